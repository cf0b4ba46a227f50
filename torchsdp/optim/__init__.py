"""Optimizers on plain tensors. Each is driven from outside, one evaluation at a time, and keeps a dataclass."""
