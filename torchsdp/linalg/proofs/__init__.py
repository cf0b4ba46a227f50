"""Proved lower bounds on the least eigenvalue of a float64 matrix, rounding error included.

There are three kinds of proof: a dense Cholesky factorization (`dense`), a sparse one (`linalg.sparse_cholesky`), and
a Lanczos run from random vectors (`krylov`). `choice` picks among them. `eigenvalue` uses them to bound λ_min of any
operator, and `definite` to confirm a bound that the caller already believes.
"""
