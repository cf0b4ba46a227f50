"""The method that both twins follow, for each graph on its own.

With M = βA and y = βλ, X = exp(diag y − τM) must have a unit diagonal x at τ = 1. Each point is shifted to
Tr X = n, where Σy is the dual objective. The corrector is Newton's step for log x = 0, which is also right far
from the solution, and is cut back until Σy rises. Near the solution for one τ, the path's tangent predicts a
larger one: y is almost linear in τ.
"""

import sys

# The rows of τM start at this norm, where y_i = −log cosh ‖row i‖ is a good guess.
FIRST_NORM = 3.0
# τ grows by this factor. A prediction that fails is tried again with the factor's square root.
GROWTH = 4.0
# If it fails below this factor too, τ stays as it is for a step.
LEAST_GROWTH = 1.1
# A prediction is allowed once Newton's decrement for each node, and |log x|, are below these.
NEAR_DECREMENT = 0.05
NEAR_LOGARITHM = 1.0
# A prediction, or a warm start, is kept if log x has at most this range.
WIDEST_MISS = 4.0
# A corrector with less than this share of the plain Newton step's slope is replaced by that step.
LEAST_SLOPE = 0.1
# This is Armijo's constant, at its usual value.
SUFFICIENT_RISE = 1e-4
# A step that fails is divided by this.
CUT = 3.0
# The line search gives up at this length.
SHORTEST_STEP = 1e-6
EPSILON = sys.float_info.epsilon
# Σy errs by this share of n times the spectrum's width. A smaller rise is judged by log x instead.
ROUNDING = 500 * EPSILON
# This share of the Hessian's diagonal is added, so that it always factors.
RIDGE = 16 * EPSILON
