"""Turns whatever graph a user holds into one checked sparse COO tensor."""
