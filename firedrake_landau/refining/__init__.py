"""Solutions on a sequence of meshes: extrapolation with an error estimate, and local refinement."""

from .extrapolation import Solution, solve
from .stepper import RefiningStepper
