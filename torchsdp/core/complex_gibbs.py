"""Pickles of earlier releases look for this class here."""

from ..linalg.hermitian import ComplexGibbs as ComplexGibbs
