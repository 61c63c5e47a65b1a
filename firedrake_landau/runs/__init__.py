"""Runs of many steps: choosing the steps, stopping, output, history and checkpoints."""

from .history import History
from .run import Run

__all__ = ["History", "Run"]
