"""Graph formats. `read` tells them apart, and each has a reader of its own."""
