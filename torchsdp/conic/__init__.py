"""Conic models, such as CVXPY's: their cones, their judge, their reductions, and the methods that take them."""
