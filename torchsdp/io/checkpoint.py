"""Pickles of earlier releases name `Checkpoint` here."""

from .stored.checkpoint import Checkpoint as Checkpoint
