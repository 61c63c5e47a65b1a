"""Newton's method by PETSc's SNES, kept inside the equations' domain and judged block by block."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..errors import ConvergenceError, DomainError
from ..geometry import Graph
from ..support import EPSILON, TINY, Array, everywhere, total
from ..support.arrays import EMPTY
from ..support.garbage import Temporaries
from .inverse import reason_name
from .jacobian import Jacobian
from .krylov import MAX_ITERATIONS, Guard, Shell, shell_matrix, use_gmres
from .layout import Layout
from .linearisation import Linearisation, Residual
from .options import LOOSEST, SolverOptions, checked_manager, explaining_petsc
from .preconditioner import Preconditioner

_DEFAULTS = {
    "snes_atol": 1e-12,  # relative to each block's size; errors add up over the steps
    "snes_rtol": 0.0,
    "snes_max_linear_solve_fail": 3,
    "snes_linesearch_type": "basic",
    "snes_ksp_rtol": 1e-7,  # the tightest that is asked for: two such solves reach round-off
    "snes_ksp_atol": TINY,
    "snes_ksp_max_it": MAX_ITERATIONS,
}
# A step is halved so often to stay in the domain. The second number is for a residual that merely grows.
_HALVINGS, _HALVINGS_FOR_GROWTH = 40, 12
_MAX_GROWTH = 10  # A residual so many times the magnitude of the last one's terms is an overshoot.
_STALLED, _PROGRESS = 10, 0.99  # Give up after so many iterations that leave this share of the least residual.
# The relative tolerance of a linear solve is at most the first, and by the second below what Newton's step needs.
_MAX_FORCING, _FORCING_MARGIN = 1e-3, 100
_STIFF = 100  # Round-off so far above the tolerance can hide an error in slow terms, which only the step shows.
# Relative steps that count as zero: at once, and after they have stopped shrinking. The second pair is round-off.
_SETTLED_STEPS, _ROUND_OFF_STEPS = (1e-7, 1e-4), (1e-13, 1e-10)
_MAX_HIDDEN_NOISE = 1e6  # The round-off inside a compiled form can be so much more than its derivatives suggest.
_REASON = PETSc.SNES.ConvergedReason


def newton_options(options: SolverOptions) -> OptionsManager:
    """Options that start with ``snes_`` go to the nonlinear solver; its Krylov method is ``snes_ksp_``."""
    return checked_manager(_DEFAULTS | options.given, options.prefix, "landau_", is_nonlinear=True)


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
        """Damped inexact Newton: J(u) δ = r(u) by GMRES, then u ← u − 2⁻ᵏ δ for the least k that is acceptable.

        A ``DomainError`` means that the guess itself is outside the domain.
        """
        comm, guard = self.layout.comm, Guard()
        search = _Search(self, problem, self.linearise(problem, guess))
        with Temporaries() as temporary, explaining_petsc():
            jacobian = Shell(lambda values: search.base.product(values), guard)
            matrix = temporary(shell_matrix(comm, jacobian, self.layout.size))
            solution, residual = map(temporary, matrix.createVecs())
            snes = temporary(PETSc.SNES().create(comm))
            snes.setFunction(Shell(search.weighted_residual, guard).mult, residual)
            snes.setJacobian(lambda solver, *_: guard(search.prepare, solver), matrix)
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
                snes.setConvergenceTest(lambda solver, *_: guard(search.verdict, solver) or guard.verdict)
                guard.solve(snes, None, solution)
            if guard.failure is not None and not isinstance(guard.failure, DomainError):
                raise guard.failure
            if not search.has_converged:
                cause = f" At the edge of the model's domain: {search.obstacle}" if search.obstacle else ""
                raise ConvergenceError(
                    f"Newton's method did not converge in {snes.getIterationNumber()} iterations "
                    f"({reason_name(snes)}).{cause}"
                )
            return search.here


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

    def prepare(self, snes: PETSc.SNES) -> None:
        here, is_first, ksp = self.here, self.here is self.base, snes.getKSP()
        snes.getSolutionUpdate().array_w[:] = 0  # PETSc does not clear a last step whose norm has underflowed.
        here.prepare(None if is_first else self.base)
        self.base = here
        # The linear solve need be no better than the linearisation, nor than the tolerance asks.
        self._tightest = self._tightest or ksp.getTolerances()[0]
        enough = max(np.min((self._allowed + TINY) / (here.norms + TINY)), 0.0 if is_first else self._steps.max())
        ksp.setTolerances(rtol=max(self._tightest, min(_MAX_FORCING, enough / _FORCING_MARGIN)))
        self._newton.iterations += 1

    def restrain(self, step: PETSc.Vec) -> bool:
        """Shorten the step until the equations are defined, and have not grown out of all proportion."""
        layout, start, full = self._layout, self.base.unknown, step.array_r.copy()
        lengths, sizes = total(layout.comm, np.array([layout.sums(np.abs(full)), layout.sums(np.abs(start - full))]))
        self._earlier_steps, self._steps = self._steps, lengths / np.maximum(sizes, TINY)
        is_empty = self.base.magnitude + self.base.norms <= EMPTY
        if is_empty.any() and (self._steps[~is_empty] <= _ROUND_OFF_STEPS[0]).all():
            # The others' round-off must not wake an empty block, which would then be solved to its own tiny size.
            full[layout.spread(is_empty)], self._steps[is_empty] = 0, 0
        # Blocks with a size are measured together, since one that is nearly empty may rightly grow by any factor.
        has_size = self.base.residual.sizes > 0
        limits = _MAX_GROWTH * np.where(has_size, self.base.magnitude[has_size].sum(), self.base.magnitude)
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

    def _has_steps_below(self, limit: float, limit_if_stagnant: float) -> Array:
        return self._steps <= np.where(self._steps > self._earlier_steps / 2, limit_if_stagnant, limit)

    def verdict(self, snes: PETSc.SNES) -> int:
        """Converged if in each block ‖r‖₁ ≤ max(atol × size, rtol ‖r₀‖₁) + 2 ε × magnitude, and the steps agree."""
        here, (relative, tolerance) = self.here, snes.getTolerances()[:2]
        sizes, noise = here.residual.sizes, 2 * EPSILON * here.magnitude + EMPTY
        wanted = np.minimum(np.maximum(tolerance * sizes, relative * self._first_norms), LOOSEST * sizes)
        self._allowed = np.where(wanted > noise, wanted, 0.0)
        is_stiff = (sizes > 0) & (here.magnitude > EMPTY) & (noise > _STIFF * wanted)
        is_solved = (here.norms <= wanted + noise) & (~is_stiff | self._has_steps_below(*_SETTLED_STEPS))
        is_solved |= (here.norms <= _MAX_HIDDEN_NOISE * noise) & self._has_steps_below(*_ROUND_OFF_STEPS)
        is_new = snes.getIterationNumber() > 0
        self.has_converged = here.constraints.are_met and (is_solved.all() if is_new else not here.norms.any())
        if self.has_converged:
            return _REASON.CONVERGED_FNORM_ABS
        if is_new:
            has_improved = (here.norms < _PROGRESS * self._least_norms) & ~is_solved
            self._stalled = 0 if has_improved.any() else self._stalled + 1
            self._least_norms = np.minimum(self._least_norms, here.norms)
        return _REASON.DIVERGED_LOCAL_MIN if self._stalled >= _STALLED else _REASON.ITERATING
