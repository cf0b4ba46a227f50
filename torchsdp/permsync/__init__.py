"""Permutation synchronization: the strong and weak relaxations, and recovery of consistent matches."""
