"""The methods that take a `ConicModel`: Clarabel, and those of a `Program` on the lowered model."""
