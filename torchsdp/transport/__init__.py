"""Optimal transport: its costs, the paper's problem, rounding to exact marginals, and the one-call solver."""
