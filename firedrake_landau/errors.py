"""The package's exceptions. Each is raised on every rank, with the user's state unchanged."""

import firedrake
from firedrake.petsc import PETSc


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


def cause_of(error: BaseException) -> str:
    """An error's message. PETSc's comes without its code and its stack of C functions."""
    if not isinstance(error, PETSc.Error):
        return str(error)
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
    return ". ".join(line.rstrip(". ") for line in lines if line and "() at " not in line) + "."
