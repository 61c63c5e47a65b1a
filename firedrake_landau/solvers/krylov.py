"""PETSc's GMRES, for operators that are Python functions of arrays."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from firedrake.petsc import PETSc

from ..support import TINY, Array, Comm
from ..support.garbage import Temporaries

Operator = Callable[[Array], Array]
_Result = TypeVar("_Result")
_RESTART = 120  # Long, since restarts stall on dense couplings that the preconditioner leaves out.
MAX_ITERATIONS = 2 * _RESTART


class Guard:
    """Calls functions on PETSc's behalf. The first exception, Ctrl-C included, is kept and ends the calls."""

    def __init__(self) -> None:
        self.failure: BaseException | None = None

    def __call__(self, function: Callable[..., _Result], *arguments: object) -> _Result | None:
        try:
            return None if self.failure else function(*arguments)
        except BaseException as error:
            self.failure = error
            return None

    def solve(self, solver: PETSc.KSP | PETSc.SNES, rhs: PETSc.Vec | None, solution: PETSc.Vec) -> None:
        """Ctrl-C can also strike between PETSc and a guarded call, and then comes back inside an error code."""
        try:
            solver.solve(rhs, solution)
        except PETSc.Error as error:
            self.failure = self.failure or error.__cause__ or error

    @property
    def verdict(self) -> int:
        return PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_DOMAIN if self.failure else 0


class Shell:
    """A function as a PETSc matrix or preconditioner. After a failure it gives NaN, which stops the solver.

    The function must not keep its argument.
    """

    def __init__(self, function: Operator, guard: Guard) -> None:
        self._function, self._guard = function, guard

    def mult(self, _: object, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        values = self._guard(self._function, vector.array_r)
        result.array_w[:] = np.nan if values is None else values

    apply = mult


def shell_matrix(comm: Comm, shell: Shell, size: int) -> PETSc.Mat:
    return PETSc.Mat().createPython([(size, None)] * 2, shell, comm=comm).setUp()


def use_gmres(ksp: PETSc.KSP, preconditioner: Shell) -> None:
    ksp.setType("fgmres")
    ksp.setGMRESRestart(_RESTART)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(preconditioner)


def gmres(
    comm: Comm, operator: Operator, rhs: Array, tolerance: float, preconditioner: Operator
) -> tuple[Array, float]:
    """Flexible GMRES for A x = b: the best solution found, and its ‖b − A x‖ / ‖b‖."""
    guard = Guard()
    with Temporaries() as temporary:
        matrix = temporary(shell_matrix(comm, Shell(operator, guard), len(rhs)))
        solution, vector = map(temporary, matrix.createVecs())
        ksp = temporary(PETSc.KSP().create(comm))
        ksp.setOperators(matrix)
        use_gmres(ksp, Shell(preconditioner, guard))
        ksp.setTolerances(rtol=tolerance, atol=TINY, max_it=MAX_ITERATIONS)
        vector.array_w[:] = rhs
        guard.solve(ksp, vector, solution)
        if guard.failure:
            raise guard.failure
        return solution.array_r.copy(), ksp.getResidualNorm() / (vector.norm() or 1.0)
