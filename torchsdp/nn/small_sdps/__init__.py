"""A batch of small regularized SDPs with the same constraints, held densely and solved together."""
