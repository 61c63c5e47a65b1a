"""A KSP that keeps its factors and preconditioners, and changes method when that pays."""

import math
from contextlib import nullcontext

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..geometry import Graph
from ..support import Array, total
from .costs import costs_of, pace_of_ilu, with_fill
from .matrix import multiply, taken
from .options import SolverOptions, explained, explaining_petsc, tolerance_of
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
        self._manager = self._options.manager(
            self._graph, method, self._selection.costs, recycles, not self._is_sequence
        )
        if self.ksp is not None:
            self.ksp.destroy()
        self.method, self.ksp = "", PETSc.KSP().create(self._graph.comm)
        self.ksp.setOperators(self._matrix)
        with explaining_petsc():
            self._manager.set_from_options(self.ksp)
        self.method, self._recycles = method, recycles
        # Costs are for BiCGStab, which applies ILU twice in an iteration. GMRES, for a rough solve, does so once.
        self._share = 0.5 if method == "ilu" and not self._is_sequence else 1.0
        self.ksp.setInitialGuessNonzero(False)
        self.tolerance = tolerance_of(self._manager)
        self.is_direct = self.ksp.getType() == "preonly"
        self._must_set_up, self._is_new, self._is_lagging = True, True, False
        self._fresh_pace, self._wasted, self._renewed = 0.0, 0.0, False
        self._needs_options = any("view" in key or "converged_reason" in key for key in self._manager.parameters)
        self._most_iterations = self.ksp.getTolerances()[3]
        return True

    def foresee(self, stiffness: float) -> None:
        """Spare an attempt with ILU that would be too slow."""
        self._selection.expect_of_ilu(pace_of_ilu(stiffness, self._matrix.getSize()[0], self._graph.dimension))

    def take(self, matrix: PETSc.Mat) -> None:
        """The next matrix, which has the same pattern. It need not be kept."""
        if matrix is not self._matrix:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        if len(self._selection.methods) > 1:
            diagonal = taken(self._matrix.getDiagonal())
            column_sums = multiply(self._matrix, np.ones(len(diagonal)), transposed=True)
            exchanged, held = total(self._graph.comm, np.abs([diagonal, column_sums]).sum(axis=1))
            self.foresee(exchanged / held if held else math.inf)
        self.announce(has_changed=True)

    def announce(self, has_changed: bool, is_similar: bool = True) -> None:
        """Say, before a new system is solved, whether its matrix differs from the last one's."""
        self._selection.note_matrix(has_changed)
        if has_changed:
            self._is_lagging = True
            self._must_set_up |= self.is_direct or not is_similar or self.method == "custom"

    def solve(self, rhs: Array, tolerance: float, is_rough: bool = False) -> Array:
        """To a tolerance relative to this right-hand side. If it ``is_rough``, one cycle of multigrid will do."""
        self._rhs.array_w[:] = rhs
        self._choose()
        if is_rough and self.method == "multigrid" and not self._must_set_up:
            self.ksp.getPC().apply(self._rhs, self._solution)
            self._selection.note_solve(self.method, 1, -math.log10(tolerance))
            return self._solution.array_r.copy()
        while not self._attempt(tolerance):
            if not self.escalate():
                raise ConvergenceError(
                    f"The linear solve failed after {self.ksp.getIterationNumber()} iterations "
                    f"({reason_name(self.ksp)}). Try solver_parameters='direct' or a shorter step."
                )
        solution = self._solution.array_r.copy()
        if len(self._selection.methods) > 1 or not self.is_direct:
            self._review(self.ksp.getIterationNumber(), -math.log10(tolerance))
        return solution

    def escalate(self) -> bool:
        """Prepare a stronger attempt, if there is one."""
        if self._is_lagging:
            self._must_set_up = True
            return True
        return self._selection.note_failure(self.method) and self._choose()

    def _attempt(self, tolerance: float) -> bool:
        if not self.is_direct:
            digits = -math.log10(tolerance)
            patience = self._selection.patience(digits) / self._share if self.method == "ilu" else math.inf
            if self._is_lagging and not self._must_set_up and self.method == "multigrid":
                patience = self._fresh_pace * digits + self._renewal
            self.ksp.setTolerances(rtol=tolerance, max_it=math.ceil(min(patience, self._most_iterations)))
            self.ksp.getPC().setReusePreconditioner(not self._must_set_up)
        # Inner solvers read their options when they are first set up, which multigrid does again and again.
        is_setting_up = self._is_new or (self._must_set_up and self.method != "direct")
        try:
            with self._manager.inserted_options() if is_setting_up or self._needs_options else nullcontext():
                self.ksp.solve(self._rhs, self._solution)
        except PETSc.Error as error:
            self._solution, self._rhs = self._matrix.createVecs()  # PETSc leaves the old ones locked.
            raise explained(error) from error
        if self._is_new and len(self._selection.methods) > 1 and self.ksp.getPC().getType() == "lu":
            self._note_fill()
        if self._must_set_up:
            self._renewed = not self._is_new and self.method != "ilu"
            self._must_set_up = self._is_new = self._is_lagging = False
            self._fresh_pace, self._wasted = 0.0, 0.0
        return self.ksp.getConvergedReason() > 0

    @property
    def _renewal(self) -> float:
        """What setting the preconditioner up again costs, in iterations."""
        costs = self._selection.costs
        return _ILU_SET_UP if self.method == "ilu" else costs.coarsening / costs.iteration

    def _note_fill(self) -> None:
        if self.ksp.getPC().getFactorSolverType() == "petsc":
            entries = self.ksp.getPC().getFactorMatrix().getInfo()["nz_used"] / self._matrix.getSize()[0]
            self._selection.costs = with_fill(self._selection.costs, entries)

    def _review(self, iterations: int, digits: float) -> None:
        """Renew a lagging preconditioner once it has wasted about as many iterations as that costs."""
        # Recycling costs about as much as an iteration.
        self._selection.note_solve(
            self.method, iterations * self._share + self._recycles + self._renewed * self._renewal, digits
        )
        self._renewed = False
        self._fresh_pace = self._fresh_pace or iterations / digits
        self._wasted += max(0.0, iterations - 1 - self._fresh_pace * digits)
        self._must_set_up |= self._is_lagging and self._wasted > self._renewal
