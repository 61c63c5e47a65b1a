"""Newton's method by PETSc's SNES, kept inside the equations' domain and judged block by block."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..errors import ConvergenceError, DomainError
from ..geometry import Graph
from ..support.arrays import EPSILON, Array
from ..support.parallel import everywhere, total
from .inverse import reason_name
from .jacobian import Jacobian
from .krylov import Guard, Shell, shell_matrix, use_gmres
from .layout import Layout
from .linearisation import Linearisation, Residual
from .options import LOOSEST, SolverOptions
from .preconditioner import Preconditioner

_DEFAULTS = {
    "snes_atol": 1e-12,
    "snes_rtol": 0.0,
    "snes_max_linear_solve_fail": 3,
    "snes_linesearch_type": "basic",
    "snes_ksp_rtol": 1e-7,
    "snes_ksp_atol": 1e-300,
    "snes_ksp_max_it": 240,
}
_HALVINGS, _HALVINGS_FOR_GROWTH = 40, 12
_STALLED = 10  # iterations without progress
_REASON = PETSc.SNES.ConvergedReason


def newton_options(options: SolverOptions) -> OptionsManager:
    return options.nonlinear_manager(_DEFAULTS)


class Problem(Protocol):
    def residual(self, unknown: Array) -> Residual:
        """Raises ``DomainError`` where the equations are not defined."""

    def restrained(self, unknown: Array, proposed: Array) -> Array:
        """The next iterate, within the bounds that are known beforehand."""


class Newton:
    """It keeps the Jacobian's pattern and the preconditioner from one solve to the next."""

    def __init__(
        self, graph: Graph, layout: Layout, options: SolverOptions, manager: OptionsManager, max_iterations: int
    ) -> None:
        self.layout, self.jacobian = layout, Jacobian(layout)
        self.preconditioner = Preconditioner(graph, self.jacobian, options)
        self._options, self._max_iterations = manager, max_iterations
        self.iterations = 0

    def linearise(self, problem: Problem, unknown: Array) -> Linearisation:
        with np.errstate(all="ignore"):
            result = Linearisation(unknown, problem.residual(unknown), self.jacobian, self.preconditioner)
        if not result.is_finite:
            raise DomainError("The equations hold NaN or infinite values.")
        return result

    def solve(self, problem: Problem, guess: Array) -> Linearisation:
        """A ``DomainError`` means that the guess itself is outside the domain."""
        comm, guard = self.layout.comm, Guard()
        search = _Search(self, problem, self.linearise(problem, guess))
        matrix = shell_matrix(comm, Shell(lambda values: search.base.product(values), guard), self.layout.size)
        snes = PETSc.SNES().create(comm)
        solution, residual = matrix.createVecs()
        try:
            snes.setFunction(Shell(search.weighted_residual, guard).mult, residual)
            snes.setJacobian(lambda own, *_: guard(search.prepare, own.getKSP()), matrix)
            use_gmres(snes.getKSP(), Shell(lambda values: search.base.precondition(values), guard))
            snes.setOptionsPrefix(self._options.options_prefix)
            snes.getKSP().setOptionsPrefix(self._options.options_prefix + "snes_")
            snes.setTolerances(max_it=self._max_iterations)
            solution.array_w[:] = guess
            with self._options.inserted_options(), np.errstate(all="ignore"):
                snes.setFromOptions()
                if snes.getType().startswith("ksp"):
                    # One linear solve is all that a linear step takes anyway, and would leave any other unsolved.
                    snes.setType("newtonls")
                    snes.getLineSearch().setType("basic")
                snes.setLineSearchPreCheck(lambda _, step: bool(guard(search.restrain, step)))
                snes.setConvergenceTest(lambda own, *_: guard(search.verdict, own) or guard.verdict)
                snes.solve(None, solution)
            if guard.failure is not None and not isinstance(guard.failure, DomainError):
                raise guard.failure
            if not search.has_converged:
                cause = f" At the edge of the model's domain: {search.obstacle}" if search.obstacle else ""
                raise ConvergenceError(
                    f"Newton's method did not converge in {snes.getIterationNumber()} iterations "
                    f"({reason_name(snes)}).{cause}"
                )
            return search.here
        finally:
            for item in (snes, matrix, solution, residual):
                item.destroy()


class _Search:
    """One solve. ``here`` is the latest point, and ``base`` the one at which the Jacobian was taken."""

    def __init__(self, newton: Newton, problem: Problem, start: Linearisation) -> None:
        self._newton, self._problem, self._layout = newton, problem, newton.layout
        self.here = self.base = start
        self._first_norms = start.norms
        # The relative size of the last two Newton steps, before any restraint.
        self._steps = self._earlier_steps = self._least_norms = np.full(len(start.norms), np.inf)
        self._tightest, self._allowed = 0.0, np.zeros(len(start.norms))
        self._stalled, self.has_converged = 0, False
        self.obstacle: DomainError | None = None

    def weighted_residual(self, unknown: Array) -> Array:
        if not everywhere(self._layout.comm, np.array_equal(unknown, self.here.unknown)):
            self.here = self._newton.linearise(self._problem, unknown)
        return self.here.weights * self.here.values

    def prepare(self, ksp: PETSc.KSP) -> None:
        here, is_first = self.here, self.here is self.base
        here.prepare(None if is_first else self.base)
        self.base = here
        # The linear solve need be no better than the linearisation, nor than the tolerance asks.
        self._tightest = self._tightest or ksp.getTolerances()[0]
        enough = np.min((self._allowed + 1e-300) / (here.norms + 1e-300)) / 100
        ksp.setTolerances(
            rtol=max(self._tightest, min(1e-3, max(enough, 0.0 if is_first else self._steps.max() / 100)))
        )
        self._newton.iterations += 1

    def restrain(self, step: PETSc.Vec) -> bool:
        """Shorten the step until the equations are defined, and have not grown out of all proportion."""
        layout, start, full = self._layout, self.base.unknown, step.array_r.copy()
        lengths, sizes = total(layout.comm, np.array([layout.sums(np.abs(full)), layout.sums(np.abs(start - full))]))
        self._earlier_steps, self._steps = self._steps, lengths / np.maximum(sizes, 1e-300)
        # Blocks with a size are measured together, since one that is nearly empty may rightly grow by any factor.
        has_size = self.base.residual.sizes > 0
        limits = 10 * np.where(has_size, self.base.magnitude[has_size].sum(), self.base.magnitude)
        for halvings in range(_HALVINGS):
            change = start - self._problem.restrained(start, start - full / 2**halvings)
            try:
                trial = self._newton.linearise(self._problem, start - change)
            except DomainError as error:
                self.obstacle = error
                continue
            if halvings >= _HALVINGS_FOR_GROWTH or ((trial.norms <= limits) | (limits == 0)).all():
                self.here, step.array_w[:] = trial, change
                return True
        raise DomainError("No step stays inside the domain.")

    def verdict(self, snes: PETSc.SNES) -> int:
        here, steps = self.here, self._steps
        relative, tolerance = snes.getTolerances()[:2]
        sizes, noise = here.residual.sizes, 2 * EPSILON * here.magnitude
        wanted = np.minimum(np.maximum(tolerance * sizes, relative * self._first_norms), LOOSEST * sizes)
        self._allowed = np.where(wanted > noise, wanted, 0.0)
        has_stagnated = steps > self._earlier_steps / 2
        # Round-off in fast terms can hide an error in slow ones, which only the length of the step shows.
        is_stiff = (sizes > 0) & (noise > 100 * wanted)
        is_settled = ~is_stiff | (steps <= 1e-7) | (has_stagnated & (steps <= 1e-4))
        is_solved = (here.norms <= wanted + noise) & is_settled
        # The round-off inside a compiled form can be more than its derivatives suggest.
        is_solved |= ((steps <= 1e-13) | (has_stagnated & (steps <= 1e-10))) & (here.norms <= 1e6 * noise)
        is_new = snes.getIterationNumber() > 0
        self.has_converged = here.constraints.are_met and (is_solved.all() if is_new else not here.norms.any())
        if self.has_converged:
            return _REASON.CONVERGED_FNORM_ABS
        if is_new:
            has_improved = (here.norms < 0.99 * self._least_norms) & ~is_solved
            self._stalled = 0 if has_improved.any() else self._stalled + 1
            self._least_norms = np.minimum(self._least_norms, here.norms)
        return _REASON.DIVERGED_LOCAL_MIN if self._stalled >= _STALLED else _REASON.ITERATING
