"""The Schur complement matrix of interior-point methods."""

from .matrix import Schur as Schur
