"""Reductions of a `ConicModel`, each beside its inverse.

None has to be exact. What comes back through them is judged on the given model, so a slip costs only an attempt.
"""
