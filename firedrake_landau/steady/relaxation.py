"""Reaching a steady state by backward Euler steps of growing length, the last of which are Newton's method."""

import math
from typing import NamedTuple

import numpy as np

from ..discrete import State, Subsystem, System, Unknown
from ..discrete.balance import explicit_bound
from ..discrete.continuation import NEGATIVE_SOURCE, Continuation, Verdict, solve_or_explain
from ..errors import ConvergenceError, DomainError, PositivityError, StepError
from ..solvers import SolverOptions
from ..stepping.implicit import ImplicitSolver
from ..support import TINY, Array, everywhere, largest
from ..support.arrays import EMPTY
from .equations import DEPTH, NEGLIGIBLE_SOURCE, SteadyEquations, gibbs_densities, is_deep
from .timescales import Slowest, diffusive_rate, slowest_process, uneven

# A final step is this many times the slowest time scale. Longer ones would let round-off move neutral modes.
_LONG = 1e4
# In units of the time to diffuse across the mesh: the first step, that after which diffusion has had its time, and
# the shortest that is worth trying.
_FIRST, _DIFFUSED, _SHORTEST = 0.01, 10, 1e-8
# To follow the dynamics, a step may move about the first fraction of the mass. Below the second steps grow at the fast
# rate, and below the third a disturbance is not yet seen to grow.
_FOLLOWING, _CALM, _STILL = 0.25, 1e-3, 1e-6
_FAST_GROWTH, _GROWTH, _ACCELERATING = 30.0, 5.0, 1.2  # of steps; and of the speed, beyond which they stop growing
# A density's change is measured against no less than these fractions of its own, and of any, largest mass so far.
_OF_ITSELF, _OF_ANY = 0.01, 1e-3
# Once round-off stops the progress, the change may be the first multiple of the tolerance. Cell by cell it may be the
# second multiple, or then the third number.
_STALLED, _IN_CELLS, _STALLED_IN_CELLS = 1000, 100, 1e-4
_PATIENCE, _LIFT = 2, 0.01  # the failed steps before a first leap, and the share of its peak that lifts a density
_ASTRAY = 0.01  # No more of a species' last move may be against a leap.
_WARY = 6  # So many steps close in on a length that has failed. Otherwise every other step would fail.
_REMNANT = 1e-18  # Below this fraction of its largest mass so far, a species has died out.
_DYING = 1e-12  # Those below this one go with it, or they would feed each other in turn.
_SPREAD, _RETURNED = 1e-3, 1e-7  # So much of the mass is moved to test a state, which must come back this near.
_ROUND_OFF = 1e-13  # No larger change of a density is put down to the rounding of the other unknowns.


class Settled(NamedTuple):
    state: State
    change: float  # in the last step
    slowest: Slowest


class Relaxation(Continuation):
    def __init__(self, system: System, options: SolverOptions, tolerance: float, max_iterations: int) -> None:
        super().__init__(max_iterations)
        solver, self.system, self.options, self._tolerance = ImplicitSolver(system, options), system, options, tolerance
        self.subsystem, self.solve_algebraic = solver.subsystem(), solver.solve_algebraic
        self.is_linear = not (system.is_nonlinear or system.has_interactions)

    def settle(self, state: State, follows_dynamics: bool, first_step: float | None = None) -> Settled:
        """Without following the dynamics, the longest step is tried first, and leads to a nearby state."""
        system, self._follows = self.system, follows_dynamics and not self.is_linear
        self._rate, self._gibbs = diffusive_rate(system, state), gibbs_densities(system, state)
        self._slowest = slowest_process(system, state, self._gibbs, self.options)
        self._most, self._speed = system.densities.norms(state.densities), 0.0
        self._change = self._deepest = math.inf
        self._is_diffused, self._failures, self._patience = False, 0, _PATIENCE
        self._failed_at, self._too_long = 0, 0.0
        state = self.solve(state, first_step or (_FIRST / self._rate if self._follows else _LONG / self._slowest.rate))
        return Settled(state, self._change, self._slowest)

    def equations(self, state: State, tau: float) -> SteadyEquations:
        # Until diffusion has had its time, the true fluxes decide where the mass goes.
        self._is_diffused |= bool(tau * self._rate > _DIFFUSED)
        return SteadyEquations(self.subsystem, state, tau, gibbs=self._gibbs * self._is_diffused, gibbs_rate=self._rate)

    def iterate(self, state: State, tau: float, with_true_fluxes: bool = False) -> State:
        self.iterations += 1
        equations = SteadyEquations(self.subsystem, state, tau) if with_true_fluxes else self.equations(state, tau)
        state = solve_or_explain(equations, state)
        if self.system.densities.any_negative(state.densities):
            raise PositivityError(NEGATIVE_SOURCE)
        is_fed = any(abs(kept.source) > NEGLIGIBLE_SOURCE * kept.source_magnitude for kept in equations.conserved)
        if is_fed and not self.system.has_nonlinear_sources:
            raise _NoOutlet("There is no steady state: a part with no outlet has a net source or inflow.")
        return state

    def shortened(self, state: State, tau: float, failure: StepError) -> float | None:
        if isinstance(failure, _NoOutlet) or (isinstance(failure, PositivityError) and self.is_linear):
            raise failure
        self._failures, self._failed_at, self._too_long = self._failures + 1, self.iterations, tau
        tau = tau / _GROWTH if math.isfinite(self._change) else min(tau / 10, _DIFFUSED / self._rate)
        return tau if tau >= _SHORTEST * min(explicit_bound(self.system, state), 1 / self._rate) else None

    def review(self, before: State, after: State, tau: float) -> Verdict:
        most, tolerance = self._most, self._tolerance
        moved = self.distance(before, after, np.maximum(_OF_ITSELF * most, _OF_ANY * most.max())) if most.max() else 0.0
        if self._follows and moved > 2 * _FOLLOWING:
            return Verdict(before, tau / 4)
        if self._failures >= self._patience:
            self._patience *= 2  # A leap that fails is dear.
            after, tau = self._leap(before, after) or (after, tau)
        last, last_deepest = self._change, self._deepest
        self._change = change = self.distance(before, after)
        self._deepest = deepest = self._deepest_change(before, after)
        after = self._without_remnants(after)
        if tau * self._slowest.rate >= _LONG / 2:
            is_near = change <= tolerance or last / 2 < change <= _STALLED * tolerance
            is_near_in_cells = deepest <= _IN_CELLS * tolerance or last_deepest / 2 < deepest <= _STALLED_IN_CELLS
            self._slowest = slowest_process(self.system, after, self._gibbs, self.options)
            if is_near and is_near_in_cells and tau * self._slowest.rate >= math.sqrt(_LONG):
                return Verdict(after, None)
        growth = _FAST_GROWTH if self.is_linear or moved < _CALM else _GROWTH
        if self._follows:
            # A disturbance that grows must not be overtaken: a long step would turn it back.
            is_growing, self._speed = moved > _STILL and moved / tau > _ACCELERATING * self._speed, moved / tau
            growth = min(1.0 if is_growing else growth, _FOLLOWING / (moved + TINY))
        if self.iterations <= self._failed_at + _WARY and tau < self._too_long:
            growth = min(growth, math.sqrt(self._too_long / tau))
        return Verdict(after, min(tau * growth, _LONG / self._slowest.rate))

    def _leap(self, before: State, state: State) -> tuple[State, float] | None:
        """One very long step, past a front that shorter ones can move only by a few cells each.

        Ahead of the front an empty cell seems to absorb without limit, so Newton's guess is lifted off zero.
        There may be several steady states, so the step stands only if each species is already heading that way.
        """
        system, densities, values = self.system, self.system.densities, state.densities
        peaks = densities.join({d: np.full(d.size, largest(system.comm, state[d])) for d in densities})
        tau = _LONG / slowest_process(system, state, self._gibbs, self.options).rate
        guess = system.state(values + _LIFT * (peaks - values), state.values)
        try:
            end = SteadyEquations(self.subsystem, state, tau).solve(guess)
        except (StepError, DomainError):
            return None
        motion, leap = values - before.densities, end.densities - values
        is_ahead = densities.norms(motion * (motion * leap < 0)) <= _ASTRAY * densities.norms(motion)
        is_ahead |= densities.norms(leap) <= _STILL * densities.norms(values)
        return (end, tau) if is_ahead.all() and not densities.any_negative(end.densities) else None

    def giving_up(self, failure: StepError | None) -> Exception:
        if isinstance(failure, PositivityError):
            return failure
        return ConvergenceError(
            f"No steady state was found in {self.iterations} steps of pseudo-time; the last changed the density by "
            f"{self._change:.1e} of itself.{f' {failure}' if failure else ''} There may be none, or a barrier may be "
            "too high for round-off. Raise max_iterations, or start from the end of a Stepper's run."
        )

    def distance(self, left: State, right: State, floors: Array | float = 0.0) -> float:
        return self.system.densities.distance(left.densities, right.densities, floors)

    def _deepest_change(self, before: State, after: State) -> float:
        """Cell by cell, since the smallest densities may carry the flux that matters. Fronts count only in l1."""
        comm, changes = self.system.comm, [0.0]
        for old, new in ((before[d], after[d]) for d in self.system.densities if is_deep(d)):
            floor = DEPTH * largest(comm, new) + EMPTY
            changes.append(largest(comm, np.abs(new - old) / (np.maximum(new, old) + floor), 0.0))
        return max(changes)

    def _without_remnants(self, state: State) -> State:
        """A species that dies out would shrink for ever. If anything supplies it, the next step brings it back."""
        densities, masses = self.system.densities, self.system.densities.norms(state.densities)
        is_gone = masses < _REMNANT * self._most
        is_gone = is_gone.any() & (masses < _DYING * self._most)
        self._most = np.maximum(self._most * ~is_gone, masses)
        if not is_gone.any():
            return state
        gone: list[Unknown] = [each for d, flag in zip(densities, is_gone) if flag for each in (d, d.faces)]
        gone += [flux.unknown for flux in self.system.symbols.totals if flux.density in gone]
        values = {unknown: values * (unknown not in gone) for unknown, values in state.values.items()}
        return self.system.state(np.concatenate([values[density] for density in densities]), values)

    def is_determined(self, state: State) -> bool:
        """Whether the state comes back after some of its mass has been spread unevenly over the mesh."""
        densities = self.system.densities
        tilt = densities.join({density: 2 + uneven(density.graph) for density in densities})
        spread = tilt * densities.spread(densities.part_masses(state.densities) / (densities.part_masses(tilt) + TINY))
        try:
            mixed = self.solve_algebraic((1 - _SPREAD) * state.densities + _SPREAD * spread)
            return self.distance(self.settle(mixed, False).state, state) < _RETURNED
        except (StepError, DomainError):
            return False

    def polished(self, state: State) -> State:
        """Fit the densities to the rounded values of the fields, which would otherwise show in a small net flux."""
        system = self.system
        hidden = [term for term in self.subsystem.algebraic.values() if not term.is_visible]
        if len(hidden) == len(self.subsystem.algebraic) or not any(d.faces.any_open for d in system.densities):
            return state
        subsystem = Subsystem(system, self.options, True, hidden)
        try:
            fitted = SteadyEquations(subsystem, state, _LONG / diffusive_rate(system, state)).solve(state)
        except StepError:
            return state
        # A number that acts only through a field is now free to go anywhere.
        stay = all(np.allclose(fitted[d], state[d], rtol=_ROUND_OFF, atol=0) for d in system.densities if d.is_number)
        return fitted if self._deepest_change(state, fitted) <= _ROUND_OFF and everywhere(system.comm, stay) else state


class _NoOutlet(ConvergenceError):
    """Unlike other failures, no shorter step can mend it."""
