"""Newton's method by PETSc's SNES, kept inside the equations' domain and judged block by block."""

import math
from contextlib import nullcontext
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..errors import ConvergenceError, DomainError
from ..geometry import Graph
from ..support import EPSILON, TINY, Array, everywhere, total
from ..support.arrays import EMPTY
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
# A linear solve gains at least the first factor. It goes by the second beyond what is likely to be needed.
_MAX_FORCING, _FORCING_MARGIN = 1e-2, 5
# A Jacobian is kept within this relative distance, for as long as each iteration leaves this share of the residual.
_NEAR, _CONTRACTION = 2e-3, 0.03
_STIFF = 100  # Round-off so far above the tolerance can hide an error in slow terms, which only the step shows.
# Relative steps that count as zero: at once, and after they have stopped shrinking. The second pair is round-off.
_SETTLED_STEPS, _ROUND_OFF_STEPS = (1e-7, 1e-4), (1e-13, 1e-10)
_MAX_HIDDEN_NOISE = 1e6  # The round-off inside a compiled form can be so much more than its derivatives suggest.
_REASON = PETSc.SNES.ConvergedReason


def newton_options(options: SolverOptions) -> OptionsManager:
    """Options that start with ``snes_`` go to the nonlinear solver; its Krylov method is ``snes_ksp_``."""
    return checked_manager(_DEFAULTS | options.given, options.prefix, "landau_", is_nonlinear=True)


class Problem(Protocol):
    def residual(self, unknown: Array, is_near: bool = False) -> Residual:
        """Raises ``DomainError`` where the equations are not defined.

        If it ``is_near`` the last point that was not, it may have that one's magnitudes and entries.
        """

    def restrained(self, unknown: Array, proposed: Array) -> Array:
        """The next iterate, within the bounds that are known beforehand."""


class Newton:
    """It keeps the Jacobian's pattern, the preconditioner and PETSc's objects from one solve to the next."""

    def __init__(
        self, graph: Graph, layout: Layout, options: SolverOptions, manager: OptionsManager, max_iterations: int
    ) -> None:
        self.layout, self.jacobian = layout, Jacobian(layout)
        self.preconditioner = Preconditioner(graph, self.jacobian, options)
        self._options, self._max_iterations = manager, max_iterations
        self._driver: _Driver | None = None
        self.iterations, self.first_gain = 0, 1.0

    def linearise(
        self, problem: Problem, unknown: Array, earlier: Linearisation | None = None, is_near: bool = False
    ) -> Linearisation:
        with np.errstate(all="ignore"):
            residual = problem.residual(unknown, is_near)
            result = Linearisation(unknown, residual, self.jacobian, self.preconditioner, earlier)
        if not result.is_finite:
            raise DomainError("The equations hold NaN or infinite values.")
        return result

    def solve(self, problem: Problem, guess: Array, reduction: float = 0.0) -> Linearisation:
        """Damped inexact Newton: J δ = r(u) by GMRES, then u ← u − 2⁻ᵏ δ for the least k that is acceptable.

        J is kept while the steps are small and the residual falls fast. A ``DomainError`` means that the guess itself
        is outside the domain. It is enough to leave ``reduction`` times its residual, if that is small anyway.
        """
        start = self.linearise(problem, guess)
        with explaining_petsc():
            # After an exception PETSc's objects may be left locked, and are not used again.
            driver, self._driver = self._driver or _Driver(self.layout, self._options, self._max_iterations), None
            failure = driver.solve(search := _Search(self, problem, start, driver.tolerances, reduction))
        if failure is None:
            self._driver = driver
        elif not isinstance(failure, DomainError):
            raise failure
        if not search.has_converged:
            cause = f" At the edge of the model's domain: {search.obstacle}" if search.obstacle else ""
            raise ConvergenceError(
                f"Newton's method did not converge in {driver.snes.getIterationNumber()} iterations "
                f"({reason_name(driver.snes)}).{cause}"
            )
        return search.here


class _Driver:
    """PETSc's SNES, which calls the present search. The callbacks hold only a list, so that there is no cycle."""

    def __init__(self, layout: Layout, options: OptionsManager, max_iterations: int) -> None:
        self._searches, self._guard, self._options = searches, guard, _ = list[_Search](), Guard(), options
        matrix = shell_matrix(layout.comm, Shell(lambda values: searches[0].base.product(values), guard), layout.size)
        self._solution, residual = matrix.createVecs()
        self.snes = snes = PETSc.SNES().create(layout.comm)
        snes.setFunction(Shell(lambda values: searches[0].weighted_residual(values), guard).mult, residual)
        snes.setJacobian(lambda solver, *_: guard(searches[0].prepare, solver), matrix)
        use_gmres(snes.getKSP(), Shell(lambda values: searches[0].base.precondition(values), guard))
        snes.setOptionsPrefix(options.options_prefix)
        snes.getKSP().setOptionsPrefix(options.options_prefix + "snes_")
        snes.setTolerances(max_it=max_iterations)
        with options.inserted_options():
            snes.setFromOptions()
        if snes.getType().startswith("ksp"):
            # One linear solve is all that a linear step takes anyway, and would leave any other unsolved.
            snes.setType("newtonls")
            snes.getLineSearch().setType("basic")
        snes.setLineSearchPreCheck(lambda _, step: bool(guard(searches[0].restrain, step)))
        snes.setConvergenceTest(lambda _, count, norms: guard(searches[0].verdict, count) or guard.verdict)
        self.tolerances = *snes.getTolerances()[:2], snes.getKSP().getTolerances()[0]
        self._has_user_options = options.parameters.keys() != _DEFAULTS.keys()  # Some are read at each solve.

    def solve(self, search: "_Search") -> BaseException | None:
        """Returns any exception that ended it."""
        self._searches[:], self._solution.array_w[:] = [search], search.here.unknown
        with self._options.inserted_options() if self._has_user_options else nullcontext(), np.errstate(all="ignore"):
            self._guard.solve(self.snes, None, self._solution)
        self._searches.clear()
        failure, self._guard.failure = self._guard.failure, None
        return failure


class _Search:
    """One solve. ``here`` is the latest point, and ``base`` the one at which the Jacobian was taken."""

    def __init__(
        self, newton: Newton, problem: Problem, start: Linearisation, tolerances: tuple[float, ...], reduction: float
    ) -> None:
        self._newton, self._problem, self._layout = newton, problem, newton.layout
        self.here = self.base = start
        relative, self._tolerance, self._tightest = tolerances
        self._reduced = max(relative, reduction) * start.norms
        # The relative size of the last two Newton steps, before any restraint.
        self._steps = self._earlier_steps = self._least_norms = np.full(len(start.norms), np.inf)
        self._allowed, self._distance = np.zeros(len(start.norms)), 0.0
        self._stalled, self.has_converged = 0, False
        self.obstacle: DomainError | None = None

    def weighted_residual(self, unknown: Array) -> Array:
        if not everywhere(self._layout.comm, not np.count_nonzero(unknown != self.here.unknown)):
            self.here = self._newton.linearise(self._problem, unknown.copy(), self.base)
        return self.here.weights * self.here.values

    def prepare(self, snes: PETSc.SNES) -> None:
        here, newton = self.here, self._newton
        snes.getSolutionUpdate().array_w[:] = 0  # PETSc does not clear a last step whose norm has underflowed.
        if snes.getIterationNumber() == 1:  # The next solve's first iteration is likely to gain as much as this one's.
            newton.first_gain = here.error / (self.base.error + TINY)
        if not here.base:
            here.prepare()
            self.base, self._distance = here, 0.0
        gain = max(self._distance, *self._steps) if snes.getIterationNumber() else newton.first_gain
        newton.preconditioner.uses, newton.preconditioner.wanted = 0, self._forcing(gain)
        snes.getKSP().setTolerances(rtol=newton.preconditioner.wanted)
        newton.iterations += 1

    def _forcing(self, gain: float) -> float:
        """The missing digits are shared among as many iterations as are needed if each can gain this factor."""
        if any(self._is_stiff & (self.here.norms <= self._allowed)):
            return self._tightest  # The residual is mostly round-off, under which a rough solve would miss slow terms.
        missing = min(min(self._allowed / (self.here.norms + TINY)) / _FORCING_MARGIN + TINY, _MAX_FORCING)
        best = max(min(gain / _FORCING_MARGIN, _MAX_FORCING), self._tightest, EPSILON)
        return max(missing ** (1 / math.ceil(math.log(missing) / math.log(best))), self._tightest)

    def restrain(self, step: PETSc.Vec) -> bool:
        """Shorten the step until the equations are defined, and have not grown out of all proportion."""
        layout, here, start, full = self._layout, self.here, self.here.unknown, step.array_r.copy()
        lengths, sizes = total(layout.comm, layout.sums(np.abs([full, start - full])))
        self._earlier_steps, self._steps = self._steps, lengths / np.maximum(sizes, TINY)
        is_empty = here.magnitude + here.norms <= EMPTY
        if np.count_nonzero(is_empty) and (self._steps[~is_empty] <= _ROUND_OFF_STEPS[0]).all():
            # The others' round-off must not wake an empty block, which would then be solved to its own tiny size.
            full[layout.spread(is_empty)], self._steps[is_empty] = 0, 0
        self._distance += max(self._steps)
        for halvings in range(_HALVINGS):
            change = start - self._problem.restrained(start, start - full / 2**halvings)
            try:
                trial = self._newton.linearise(self._problem, start - change, self.base, self._distance < _NEAR)
                if trial.base and any(trial.norms > self._allowed + _CONTRACTION * here.error * here.magnitude):
                    trial = self._newton.linearise(self._problem, start - change, self.base)
            except DomainError as error:
                self.obstacle, self._distance = error, np.inf
                continue
            if trial.base or halvings >= _HALVINGS_FOR_GROWTH or self._is_in_proportion(trial):
                self.here, step.array_w[:] = trial, change
                return True
            self._distance = np.inf
        raise DomainError("No step stays inside the domain.")

    def _is_in_proportion(self, trial: Linearisation) -> bool:
        """Blocks with a size are measured together, since one that is nearly empty may rightly grow by any factor."""
        has_size, magnitude = self.base.residual.sizes > 0, self.base.magnitude
        limits = _MAX_GROWTH * np.where(has_size, magnitude[has_size].sum(), magnitude)
        return bool(((trial.norms <= limits) | (limits == 0)).all())

    def _has_steps_below(self, limit: float, limit_if_stagnant: float) -> Array:
        return self._steps <= np.where(self._steps > self._earlier_steps / 2, limit_if_stagnant, limit)

    def verdict(self, iterations: int) -> int:
        """Converged if in each block ‖r‖₁ ≤ max(atol × size, rtol ‖r₀‖₁) + 2 ε × magnitude, and the steps agree."""
        if not (here := self.here).base:
            sizes, self._noise = here.residual.sizes, 2 * EPSILON * here.magnitude + EMPTY
            wanted = np.minimum(np.maximum(self._tolerance * sizes, self._reduced), LOOSEST * sizes)
            self._allowed = wanted + self._noise
            self._is_stiff = (sizes > 0) & (here.magnitude > EMPTY) & (self._noise > _STIFF * wanted)
        are_met = all(abs(c.defect) <= c.tolerance for c in here.residual.constraints)
        if not iterations:
            self.has_converged = are_met and not any(here.norms)
            return _REASON.CONVERGED_FNORM_ABS if self.has_converged else _REASON.ITERATING
        is_solved = here.norms <= self._allowed
        if any(self._is_stiff):
            is_solved &= ~self._is_stiff | self._has_steps_below(*_SETTLED_STEPS)
        if any(~is_solved & (is_noise := here.norms <= _MAX_HIDDEN_NOISE * self._noise)):
            is_solved |= is_noise & self._has_steps_below(*_ROUND_OFF_STEPS)
        self.has_converged = are_met and all(is_solved)
        if self.has_converged:
            return _REASON.CONVERGED_FNORM_ABS
        has_improved = (here.norms < _PROGRESS * self._least_norms) & ~is_solved
        self._stalled = 0 if any(has_improved) else self._stalled + 1
        self._least_norms = np.minimum(self._least_norms, here.norms)
        return _REASON.DIVERGED_LOCAL_MIN if self._stalled >= _STALLED else _REASON.ITERATING
