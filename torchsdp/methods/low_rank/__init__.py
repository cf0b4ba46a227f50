"""An augmented Lagrangian method on a thin factor V of X = V Vᵀ. `method` describes it."""
