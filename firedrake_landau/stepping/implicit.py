"""One backward Euler step of a whole model: by the paper's linear solves, or else by Newton's method."""

import math
from typing import NamedTuple, cast

import numpy as np
from firedrake.petsc import PETSc

from ..discrete import AlgebraicTerm, Equations, Extrapolation, State, Subsystem, System
from ..discrete.algebraic import AlgebraicSolver
from ..discrete.balance import MassRates
from ..discrete.continuation import Continuation, Verdict
from ..discrete.forcing import Forcing
from ..errors import ConvergenceError, DomainError, StepError
from ..solvers import SolverOptions
from ..solvers.newton import newton_options
from ..support import TINY, Array
from ..support.arrays import combined
from .journal import BackwardEuler, Combination, Journal
from .levels import TimeLevels
from .linear_step import LinearStep

_MAX_ITERATIONS, _MAX_FAILURES = 200, 30  # in pseudo-time; beyond them a shorter step is cheaper
_GROWTH, _SHRINKAGE, _LONG = 3, 10, 30  # of the pseudo-time step, which hardly matters beyond _LONG time steps
_INSTANT = 1e-9  # of a step
# Picard iteration removes all but this share of the extrapolation's error, or reaches the solves' own. After
# the first number of iterations it stops if a limiter makes it cycle, and after the second in any case.
_PICARD_TOLERANCE, _SOLVED, _PATIENCE, _MAX_PICARD = 5e-4, 1e-10, 5, 30


Solved = tuple[Array, list[MassRates]]  # the new densities, and what changed their masses


class Start(NamedTuple):
    """For a step that starts from other densities than the newest, and ends so far ahead of those."""

    densities: Array
    ahead: float
    reduction: float = 0.0  # of the extrapolation's residual, that is enough for Newton's method


class ImplicitSolver:
    def __init__(self, system: System, options: SolverOptions, keeps_steps: bool = True) -> None:
        self.system, self._options, self.solve_algebraic = system, options, AlgebraicSolver(system)
        self._linear_steps = [LinearStep(system, density, options, keeps_steps) for density in system.densities]
        self.forcing, self.journal = Forcing(system), Journal()
        newton_options(options)  # Faulty options are refused at once, even if no step needs them.
        self._subsystems: dict[tuple[AlgebraicTerm, ...], Subsystem] = {}
        self._last: tuple[Subsystem, State] | None = None
        self._earlier: dict[int, State] = {}  # the solutions that are time levels, by the identity of their densities
        self._linear_solves = 0
        self.is_patient = True  # False while a shorter step would be cheaper than continuation

    @property
    def solves(self) -> int:
        return self._linear_solves + sum(subsystem.newton.iterations for subsystem in self._subsystems.values())

    @property
    def ksp(self) -> PETSc.KSP:
        return self._last[0].newton.preconditioner.ksp if self._last else self._linear_steps[0].linear.inverse.ksp

    def subsystem(self, extrapolation: Extrapolation | None = None) -> Subsystem:
        """The densities, and the algebraic unknowns that must be solved for with them."""
        coupled = tuple(term for term in self.system.algebraic if term.is_coupled(extrapolation))
        if coupled not in self._subsystems:
            self._subsystems[coupled] = Subsystem(self.system, self._options, True, coupled)
        return self._subsystems[coupled]

    def step(
        self,
        levels: TimeLevels,
        step: float,
        extrapolation: Extrapolation,
        of_midpoints: bool = False,
        start: Start | None = None,
    ) -> Solved:
        """At the system's time.

        A flux that reads the density's profile would be unstable with an extrapolated one, from a Courant number near
        one. So it gets the profile by Picard iteration. Every iterate has the step's guarantees.
        """
        system, start = self.system, start or Start(levels.densities, step)
        new, rates = self._solve(levels, step, extrapolation, of_midpoints, start)
        if any(density.flux.reads_extrapolation() for density in system.densities):
            first = change = self._distance(new, combined(extrapolation.blend))
            for count in range(_MAX_PICARD):
                last, last_change = new, change
                new, rates = self._solve(levels, step, extrapolation._replace(iterate=last), of_midpoints, start)
                change = self._distance(new, last)
                # The error that is left is about the change times the rate of contraction.
                is_stalled = change <= _SOLVED or (count >= _PATIENCE and change >= last_change)
                if change**2 <= _PICARD_TOLERANCE * first * last_change or is_stalled:
                    break
        return new, rates

    def constrained(self, densities: Array, dt: float) -> Array:
        """With the values that have no storage solved for, by a step too short to move the others."""
        solved, _ = self.step(TimeLevels(densities), _INSTANT * dt, Extrapolation([(1.0, densities)]))
        return self.where_stored(densities, solved)

    def where_stored(self, densities: Array, others: Array) -> Array:
        """The densities, but the others in cells without storage."""
        is_stored = self.system.densities.storage > 0
        blend = [(1.0 * is_stored, densities), (1.0 * ~is_stored, others)]
        return self.journal.note(np.where(is_stored, densities, others), Combination(blend))

    def solve_again(self, old: Array, step: float, extrapolation: Extrapolation) -> State:
        """One of a step's solves, for a replay."""
        self.journal.entries = {}
        new, _ = self._solve(TimeLevels(old), step, extrapolation, False, Start(old, step))
        return cast(BackwardEuler, self.journal.entries[id(new)][1]).state

    def _distance(self, new: Array, old: Array) -> float:
        """The largest change in a cell, relative to its density's peak."""
        peaks = self.system.densities.peaks
        return float(np.max(peaks(new - old) / (peaks(new) + TINY)))

    def _solve(
        self, levels: TimeLevels, step: float, extrapolation: Extrapolation, of_midpoints: bool, start: Start
    ) -> Solved:
        new, rates = self._solution(levels, step, extrapolation, of_midpoints, start)
        if self.journal.entries is not None:
            state = self._earlier.get(id(new)) or self.system.state(new)
            self.journal.note(new, BackwardEuler(state, start.densities, extrapolation, step, self.system.clocks()))
        return new, rates

    def _solution(
        self, levels: TimeLevels, step: float, extrapolation: Extrapolation, of_midpoints: bool, start: Start
    ) -> Solved:
        system, (old, ahead, _) = self.system, start
        before = system.state(old).under(extrapolation)
        if not any(term.is_implicit(extrapolation) for term in system.terms):
            is_guess_needed = not all(solver.linear.inverse.is_direct for solver in self._linear_steps)
            if (best := extrapolation.iterate) is None:
                best = combined(levels.guess(ahead, of_midpoints)) if is_guess_needed else old
            guesses = system.densities.split(best)
            self._linear_solves += 1
            rates = [solve(before, step, guess) for solve, guess in zip(self._linear_steps, guesses.values())]
            return np.concatenate([each.values for each in rates]) if len(rates) > 1 else rates[0].values, rates

        equations = Equations(self.subsystem(extrapolation), before, step)
        state = self._from_last_solution(equations, levels, start, of_midpoints, extrapolation.iterate)
        if state is None:
            guess = self.solve_algebraic(levels.densities, visible_only=True)
            state = _StepContinuation(equations).solve(guess, math.inf)
        self._last, wanted = (
            (equations.subsystem, state),
            [id(levels.densities), *(id(each) for each, _ in levels.past)],
        )
        self._earlier = {key: self._earlier[key] for key in wanted if key in self._earlier} | {
            id(state.densities): state
        }
        if not of_midpoints:
            self.solve_algebraic.adopt(state)
        return state.densities, list(equations.rates.values())

    def _from_last_solution(
        self, equations: Equations, levels: TimeLevels, start: Start, of_midpoints: bool, iterate: Array | None
    ) -> State | None:
        if not ((levels.past or iterate is not None) and self._last and self._last[0] is equations.subsystem):
            return None
        system, last, old = self.system, self._last[1].values, levels.densities
        guesses = [system.state(old if iterate is None else iterate, last)]
        if iterate is None and not system.densities.have_front(old):  # A front is not smooth in time.
            blend = levels.guess(start.ahead, of_midpoints)
            if all(id(level) in self._earlier for _, level in blend):
                states = [(weight, self._earlier[id(level)].values) for weight, level in blend]
                unknowns = [each for each in equations.subsystem.algebraic if all(each in known for _, known in states)]
                last = last | {each: combined([(weight, known[each]) for weight, known in states]) for each in unknowns}
            guesses.insert(0, system.state(np.maximum(combined(blend), np.minimum(old / 2, 2 * old)), last))
        for guess in guesses:
            try:
                return equations.solve(guess, start.reduction * (guess is not guesses[-1]))
            except DomainError:
                continue
            except ConvergenceError:
                if not self.is_patient:
                    raise
                break
        return None


class _StepContinuation(Continuation):
    """Unlike a sequence of ever longer steps, this also gets past a fold in the step's solutions."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(_MAX_ITERATIONS)
        self._equations, self._failures = equations, list[StepError]()

    def equations(self, state: State, tau: float) -> Equations:
        """Adding |K| (ρ − ρᵏ) / τ to the residual gives a shorter step from a mean of the old densities and ρᵏ."""
        whole, start = self._equations, self._equations.start
        if tau > _LONG * whole.step:
            return whole
        step = 1 / (1 / whole.step + 1 / tau)
        mean = step / whole.step * start.densities + step / tau * state.densities
        return Equations(whole.subsystem, whole.system.state(mean).under(start.extrapolation), step)

    def review(self, before: State, after: State, tau: float) -> Verdict:
        return Verdict(after, None if tau > _LONG * self._equations.step else _GROWTH * tau)

    def shortened(self, state: State, tau: float, failure: StepError) -> float | None:
        if not isinstance(failure, ConvergenceError):
            raise failure
        self._failures.append(failure)
        return min(tau, self._equations.step) / _SHRINKAGE if len(self._failures) <= 1 + _MAX_FAILURES else None

    def giving_up(self, failure: StepError | None) -> Exception:
        return ConvergenceError(f"The step could not be solved. {self._failures[0]} Try a shorter step.")
