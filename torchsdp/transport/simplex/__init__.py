"""The unregularized problem, by a network simplex on the few pairs that matter."""
