"""Rotation synchronization: the rotations that best explain noisy measurements between pairs."""
