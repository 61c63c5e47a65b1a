"""A KSP that keeps its factors and preconditioners, and changes method when that pays."""

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..geometry import Graph
from ..support.arrays import Array
from .options import SolverOptions, tolerance_of

# Beyond this many iterations of ILU, multigrid is faster.
_PATIENCE = 40
# So many solves in a row with changing matrices, or with one matrix, make it the expectation.
_CHANGES, _REPEATS = 3, 8


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    names = {value: name for name, value in vars(solver.ConvergedReason).items() if name.isupper()}
    return names.get(solver.getConvergedReason(), "an unknown reason")


class Inverse:
    def __init__(self, graph: Graph, matrix: PETSc.Mat, options: SolverOptions, is_reused: bool) -> None:
        self._graph, self._matrix, self._options = graph, matrix, options
        self._solution, self._rhs = matrix.createVecs()
        self.ksp: PETSc.KSP = None
        self._is_reused, self._streak = is_reused, 0
        self._ladder = options.ladder(graph, is_reused)
        self._start(self._ladder[0])

    def _start(self, method: str) -> None:
        self._manager = self._options.manager(self._graph, method)
        if self.ksp is not None:
            self.ksp.destroy()
        self.method = method
        self.ksp = PETSc.KSP().create(self._graph.comm)
        self.ksp.setOperators(self._matrix)
        self._manager.set_from_options(self.ksp)
        self.ksp.setInitialGuessNonzero(False)
        self.tolerance = tolerance_of(self._manager)
        self.is_direct = self.ksp.getType() == "preonly"
        self._must_set_up, self._is_lagging = True, False
        self._fresh_pace, self._wasted = 0.0, 0.0
        self._needs_options = any("view" in key or "converged_reason" in key for key in self._manager.parameters)

    def announce(self, has_changed: bool, is_similar: bool = True) -> None:
        """Say, before a new system is solved, whether its matrix differs from the last one's."""
        self._streak = self._streak + 1 if has_changed == self._is_reused else 0
        if self._streak >= (_CHANGES if self._is_reused else _REPEATS):
            self._is_reused, self._streak = not self._is_reused, 0
            ladder = self._options.ladder(self._graph, self._is_reused)
            if ladder != self._ladder:
                self._ladder = ladder
                self._start(ladder[0])
        if has_changed:
            self._is_lagging = True
            self._must_set_up |= self.is_direct or not is_similar or self.method == "custom"

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Solve from a zero guess, to a tolerance relative to this right-hand side."""
        self._rhs.array_w[:] = rhs
        while not self._attempt(tolerance):
            if not self.escalate():
                raise ConvergenceError(
                    f"The linear solve failed after {self.ksp.getIterationNumber()} iterations "
                    f"({reason_name(self.ksp)}). Try solver_parameters='direct' or a shorter step."
                )
        solution = self._solution.array_r.copy()
        if not self.is_direct:
            self._review(self.ksp.getIterationNumber(), -np.log10(tolerance))
        return solution

    def escalate(self) -> bool:
        """Prepare a stronger attempt, if there is one."""
        if self._is_lagging:
            self._must_set_up = True
            return True
        if self.method == self._ladder[-1]:
            return False
        self._start(self._ladder[self._ladder.index(self.method) + 1])
        return True

    def _attempt(self, tolerance: float) -> bool:
        self.ksp.setTolerances(rtol=tolerance)
        self.ksp.getPC().setReusePreconditioner(not self._must_set_up)
        try:
            if self._must_set_up or self._needs_options:
                # Inner solvers read their options when they are first set up.
                with self._manager.inserted_options():
                    self.ksp.solve(self._rhs, self._solution)
            else:
                self.ksp.solve(self._rhs, self._solution)
        except PETSc.Error as error:
            raise ConvergenceError(f"PETSc could not solve with these solver_parameters: {error}") from error
        if self._must_set_up:
            self._must_set_up, self._is_lagging, self._fresh_pace, self._wasted = False, False, 0.0, 0.0
        return self.ksp.getConvergedReason() > 0

    def _review(self, iterations: int, digits: float) -> None:
        """Renew a lagging preconditioner once it has wasted about as many iterations as that costs."""
        self._fresh_pace = self._fresh_pace or iterations / digits
        self._wasted += max(0.0, iterations - 1 - self._fresh_pace * digits)
        if self._is_lagging and self._wasted > (2 if self.method == "ilu" else 30):
            self._must_set_up = True
        elif self.method == "ilu" and iterations > _PATIENCE:
            self.escalate()
