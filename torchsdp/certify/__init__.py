"""Judging, apart from solving: residuals, the gap, proofs, and the one loop that ends every solve."""
