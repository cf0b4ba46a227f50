"""Max-Cut: the relaxation, its rounding and bound, and the one-call solvers."""
