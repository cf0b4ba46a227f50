"""A primal-dual interior-point method: few steps and many digits, at the price of a dense Schur matrix.

`path` takes the steps. `attempt` follows one path, and `method` decides which paths to follow.
"""
