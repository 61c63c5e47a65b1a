"""A KSP that keeps its factors and preconditioners, and changes method when that pays."""

from contextlib import nullcontext

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..geometry import Graph
from ..support import Array
from .costs import costs_of, pace_of_ilu
from .options import SolverOptions, explaining_petsc, tolerance_of
from .selection import Selection

_ILU_SET_UP = 2  # what factoring again costs, in iterations


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    names = {value: name for name, value in vars(solver.ConvergedReason).items() if name.isupper()}
    return names.get(solver.getConvergedReason(), "an unknown reason")


class Inverse:
    def __init__(
        self, graph: Graph, matrix: PETSc.Mat, options: SolverOptions, is_reused: bool, is_sequence: bool = False
    ) -> None:
        """In a sequence, such as that of a run's steps, each right-hand side resembles those before it."""
        self._graph, self._matrix, self._options, self._is_sequence = graph, matrix, options, is_sequence
        self._solution, self._rhs = matrix.createVecs()
        self.ksp: PETSc.KSP = None
        costs = costs_of(graph.global_size if options.blocks else matrix.getSize()[0], graph.dimension, graph.comm.size)
        self._selection = Selection(options.methods(graph, costs), costs, is_reused)
        self.method, self._recycles = "", False
        self._choose()

    def _choose(self) -> bool:
        """Take up the best method. Returns whether that is another one."""
        method = self._selection.best(self.method)
        recycles = self._is_sequence and self._selection.is_reused and method in ("ilu", "multigrid")
        if (method, recycles) == (self.method, self._recycles):
            return False
        self._manager = self._options.manager(self._graph, method, self._selection.costs, recycles)
        if self.ksp is not None:
            self.ksp.destroy()
        self.method, self.ksp = "", PETSc.KSP().create(self._graph.comm)
        self.ksp.setOperators(self._matrix)
        with explaining_petsc():
            self._manager.set_from_options(self.ksp)
        self.method, self._recycles = method, recycles
        self.ksp.setInitialGuessNonzero(False)
        self.tolerance = tolerance_of(self._manager)
        self.is_direct = self.ksp.getType() == "preonly"
        self._must_set_up, self._is_lagging = True, False
        self._fresh_pace, self._wasted = 0.0, 0.0
        self._needs_options = any("view" in key or "converged_reason" in key for key in self._manager.parameters)
        self._most_iterations = self.ksp.getTolerances()[3]
        return True

    def foresee(self, stiffness: float) -> None:
        """Spare an attempt with ILU that would be too slow."""
        self._selection.expect_of_ilu(pace_of_ilu(stiffness, self._graph.global_size, self._graph.dimension))

    def announce(self, has_changed: bool, is_similar: bool = True) -> None:
        """Say, before a new system is solved, whether its matrix differs from the last one's."""
        self._selection.note_matrix(has_changed)
        self._choose()
        if has_changed:
            self._is_lagging = True
            self._must_set_up |= self.is_direct or not is_similar or self.method == "custom"

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Solve to a tolerance relative to this right-hand side."""
        self._rhs.array_w[:] = rhs
        self._choose()
        while not self._attempt(tolerance):
            if not self.escalate():
                raise ConvergenceError(
                    f"The linear solve failed after {self.ksp.getIterationNumber()} iterations "
                    f"({reason_name(self.ksp)}). Try solver_parameters='direct' or a shorter step."
                )
        solution = self._solution.array_r.copy()
        self._review(self.ksp.getIterationNumber(), -np.log10(tolerance))
        return solution

    def escalate(self) -> bool:
        """Prepare a stronger attempt, if there is one."""
        if self._is_lagging:
            self._must_set_up = True
            return True
        return self._selection.note_failure(self.method) and self._choose()

    def _attempt(self, tolerance: float) -> bool:
        patience = self._selection.patience(-np.log10(tolerance)) if self.method == "ilu" else np.inf
        self.ksp.setTolerances(rtol=tolerance, max_it=int(min(patience, self._most_iterations)))
        self.ksp.getPC().setReusePreconditioner(not self._must_set_up)
        # Inner solvers read their options when they are first set up.
        options = self._manager.inserted_options() if self._must_set_up or self._needs_options else nullcontext()
        try:
            with explaining_petsc(), options:
                self.ksp.solve(self._rhs, self._solution)
        except ConvergenceError:
            self._solution, self._rhs = self._matrix.createVecs()  # PETSc leaves the old ones locked.
            raise
        if self._must_set_up:
            self._must_set_up, self._is_lagging, self._fresh_pace, self._wasted = False, False, 0.0, 0.0
        return self.ksp.getConvergedReason() > 0

    def _review(self, iterations: int, digits: float) -> None:
        """Renew a lagging preconditioner once it has wasted about as many iterations as that costs."""
        # Recycling costs about as much as an iteration.
        self._selection.note_solve(self.method, iterations + self._recycles, digits)
        self._fresh_pace = self._fresh_pace or iterations / digits
        self._wasted += max(0.0, iterations - 1 - self._fresh_pace * digits)
        costs = self._selection.costs
        set_up = _ILU_SET_UP if self.method == "ilu" else costs.coarsening / costs.iteration
        self._must_set_up |= self._is_lagging and self._wasted > set_up
