"""The exact Max-Cut layer for many graphs of mixed sizes."""
