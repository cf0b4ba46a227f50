"""The method that both twins follow, for each graph on its own.

With M = βA and y = βλ, X = exp(diag y − τM) must have a unit diagonal x at τ = 1. Each point is shifted to
Tr X = n, where Σy is the dual objective. The corrector is Newton's step for log x = 0, which is also right far
from the solution, and is cut back until Σy rises. Near the solution for one τ, the path's tangent predicts a
larger one: y is almost linear in τ.
"""

import sys

FIRST_NORM = 3.0  # of τM's rows at the start, where y_i = −log cosh ‖row i‖ is a good guess
GROWTH, LEAST_GROWTH = 4.0, 1.1  # of τ; a prediction that fails is tried again with the square root
NEAR_DECREMENT, NEAR_LOGARITHM = 0.05, 1.0  # Newton's decrement for each node, and |log x|, that allow a prediction
WIDEST_MISS = 4.0  # the range of log x up to which a prediction, or a warm start, is kept
LEAST_SLOPE = 0.1  # of the plain Newton step's; a corrector with less is replaced by that step
SUFFICIENT_RISE, CUT, SHORTEST_STEP = 1e-4, 3.0, 1e-6  # of the line search
EPSILON = sys.float_info.epsilon
ROUNDING = 500 * EPSILON  # of Σy, relative to n times the spectrum's width; a smaller rise is judged by log x
RIDGE = 16 * EPSILON  # of the Hessian's diagonal
