"""The package's exceptions. Each is raised on every rank, with the user's state unchanged."""

import firedrake


class InputError(ValueError):
    """An argument or a coefficient cannot be used."""


class MeshError(InputError):
    """A mesh, or a mesh file, cannot be used."""


class DomainError(InputError):
    """The model is not defined at these densities. Solvers step back from it, so only given densities raise it."""


class StepError(RuntimeError):
    """A step could not be taken. A shorter one may succeed."""


class ConvergenceError(StepError, firedrake.ConvergenceError):
    """A linear, nonlinear or eigenvalue solve failed, or an approximation missed its tolerance."""


class PositivityError(StepError, ValueError):
    """The density would have become negative."""


class CheckpointError(OSError):
    """A checkpoint could not be written or read."""


class AccuracyWarning(UserWarning):
    """The computation goes on, but its result is probably less accurate than expected."""
