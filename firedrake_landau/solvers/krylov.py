"""PETSc's GMRES and Newton-Krylov methods, for operators that are Python functions of arrays."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..errors import ConvergenceError, StepError
from ..support.arrays import Array
from ..support.parallel import Comm, total
from .inverse import reason_name

Operator = Callable[[Array], Array]
_RESTART = 120


class _Shell:
    """A function as a PETSc matrix or preconditioner. An exception is kept for the caller."""

    def __init__(self, function: Operator | None, shape: tuple[int, ...], failures: list[BaseException]) -> None:
        self.function, self._shape, self._failures = function, shape, failures

    def mult(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        values = vector.array_r.reshape(self._shape).copy()
        try:
            result.array_w[:] = (values if self.function is None else self.function(values)).ravel()
        except Exception as error:
            self._failures.append(error)
            result.array_w[:] = np.nan

    apply = mult


def _shell_matrix(comm: Comm, shell: _Shell, size: int) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython([(size, total(comm, size))] * 2, shell, comm=comm)
    matrix.setUp()
    return matrix


def _use_gmres(ksp: PETSc.KSP, preconditioner: _Shell) -> None:
    ksp.setType("fgmres")
    ksp.setGMRESRestart(_RESTART)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(preconditioner)


def gmres(
    comm: Comm, operator: Operator, rhs: Array, tolerance: float, preconditioner: Operator | None = None
) -> tuple[Array, bool]:
    """The best solution found, and whether it meets the tolerance."""
    failures: list[BaseException] = []
    matrix = _shell_matrix(comm, _Shell(operator, rhs.shape, failures), rhs.size)
    ksp = PETSc.KSP().create(comm)
    solution, vector = matrix.createVecs()
    try:
        ksp.setOperators(matrix)
        _use_gmres(ksp, _Shell(preconditioner, rhs.shape, failures))
        ksp.setTolerances(rtol=tolerance, atol=1e-300, max_it=2 * _RESTART)
        vector.array_w[:] = rhs.ravel()
        ksp.solve(vector, solution)
        if failures:
            raise failures[0]
        return solution.array_r.reshape(rhs.shape).copy(), ksp.getConvergedReason() > 0
    finally:
        for item in (ksp, matrix, solution, vector):
            item.destroy()


class Equations(Protocol):
    def residual(self, unknown: Array) -> Array: ...

    def linearise(self, unknown: Array) -> tuple[Operator, Operator | None]:
        """The Jacobian at the point of the last residual, and a preconditioner for it."""


def newton(comm: Comm, equations: Equations, guess: Array, options: petsctools.OptionsManager) -> Array:
    """Solve with a SNES. A residual that raises ``StepError`` makes the line search step back."""
    failures: list[BaseException] = []
    jacobian, preconditioner = _Shell(None, guess.shape, failures), _Shell(None, guess.shape, failures)

    def residual(_: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        _Shell(equations.residual, guess.shape, failures).mult(None, vector, result)

    def linearise(_: Any, vector: PETSc.Vec, *__: Any) -> None:
        try:
            jacobian.function, preconditioner.function = equations.linearise(vector.array_r.reshape(guess.shape))
        except Exception as error:
            failures.append(error)
            jacobian.function = lambda values: np.full_like(values, np.nan)

    matrix = _shell_matrix(comm, jacobian, guess.size)
    snes = PETSc.SNES().create(comm)
    solution, vector = matrix.createVecs()
    try:
        snes.setFunction(residual, vector)
        snes.setJacobian(linearise, matrix)
        _use_gmres(snes.getKSP(), preconditioner)
        snes.setOptionsPrefix(options.options_prefix)
        snes.getKSP().setOptionsPrefix(options.options_prefix + "snes_")
        solution.array_w[:] = guess.ravel()
        with options.inserted_options():
            snes.setFromOptions()
            snes.solve(None, solution)
        for failure in failures:
            if not isinstance(failure, StepError) or snes.getConvergedReason() < 0:
                raise failure
        if snes.getConvergedReason() < 0:
            raise ConvergenceError(
                f"The nonlinear solve failed after {snes.getIterationNumber()} iterations "
                f"({reason_name(snes)}). Try a shorter step."
            )
        return solution.array_r.reshape(guess.shape).copy()
    finally:
        for item in (snes, matrix, solution, vector):
            item.destroy()
