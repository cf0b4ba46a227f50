"""Douglas–Rachford splitting, or ADMM, for problems of high rank and with many simple constraints.

`iteration` takes the steps on a `SplitProblem`, and `run` decides when a point is worth judging. `method` puts a
`Program` into that form, as `conic/methods/splitting.py` does a CVXPY model.
"""
