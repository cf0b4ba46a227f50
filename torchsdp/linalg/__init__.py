"""Symmetric operators, their exponentials, and bounds on their spectra."""
