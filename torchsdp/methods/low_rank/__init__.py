"""An augmented Lagrangian on X = VVᵀ, for large sparse programs."""
