"""Proves a cut optimal, by branch and bound on the relaxation with hypermetric inequalities."""
