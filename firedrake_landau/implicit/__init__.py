"""Backward Euler steps: of one species in a given potential, and of all with their own potentials."""

from .coupled import ImplicitSolver

__all__ = ["ImplicitSolver"]
