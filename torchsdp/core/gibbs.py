"""Pickles of earlier releases look for these classes here."""

from ..linalg.psd import DenseGibbs as DenseGibbs
from ..linalg.psd import FactorGibbs as FactorGibbs
from ..linalg.psd import FeasiblePoint as FeasiblePoint
from ..linalg.psd import Gibbs as Gibbs
