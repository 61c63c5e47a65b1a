"""Reaching a steady state by backward Euler steps of growing length, the last of which are Newton's method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..discrete.balance import explicit_bound
from ..discrete.equations import Unknowns
from ..discrete.point import Point
from ..discrete.system import System
from ..errors import ConvergenceError, DomainError, PositivityError, StepError
from ..solvers.options import SolverOptions
from ..stepping.implicit import NEGATIVE_SOURCE, ImplicitSolver, require_no_drain
from ..support.arrays import Array
from ..support.parallel import largest, smallest, total
from .equations import DEPTH, SteadyEquations, gibbs_species
from .timescales import diffusive_rate, slowest_process, uneven

# A final step is this many times the slowest time scale. Longer ones would let round-off move neutral modes.
_LONG = 1e4
# To follow the dynamics, a step may change about this fraction of the mass.
_FOLLOWING = 0.25
_REMNANT = 1e-18


class Settled(NamedTuple):
    point: Point
    change: float  # in the last step
    is_blocked: bool


class Relaxation:
    def __init__(self, system: System, options: SolverOptions, tolerance: float, max_steps: int) -> None:
        self.system, self.options, self.solver = system, options, ImplicitSolver(system, options)
        self._tolerance, self._max_steps, self.steps = tolerance, max_steps, 0
        unknowns = self.solver.unknowns(None)
        assert unknowns is not None
        self.unknowns = unknowns
        is_interacting = any(term.targets for term in system.terms)
        self.is_linear = not (system.holds_state or is_interacting or any(own.energy for own in system.species))

    def equations(self, point: Point, step: float, gibbs: Sequence[int] = (), rate: float = 1.0) -> SteadyEquations:
        return SteadyEquations(self.unknowns, point, step, gibbs=gibbs, gibbs_rate=rate)

    def advance(self, point: Point, step: float, gibbs: Sequence[int] = (), rate: float = 1.0) -> Point:
        self.steps += 1
        equations = self.equations(point, step, gibbs, rate)
        try:
            point = equations.solve(point)
        except ConvergenceError:
            require_no_drain(equations)
            raise
        if smallest(self.system.graph.comm, np.asarray(point.densities)) < 0:
            raise PositivityError(NEGATIVE_SOURCE)
        if not self.system.holds_state and any(
            abs(own.supply) > 1e-6 * own.gross_supply for own in equations.conserved
        ):
            raise _NoOutlet("There is no steady state: a part with no outlet has a net source or inflow.")
        return point

    def distance(self, left: Point, right: Point, floors: Array | float = 0.0) -> float:
        """The relative l1 distance, for the species where it is largest."""
        first, second = np.asarray(left.densities), np.asarray(right.densities)
        gaps, sizes = total(
            self.system.graph.comm,
            np.array([abs(first - second), np.maximum(first, second)]) @ self.system.graph.volumes,
        )
        return float(np.max(gaps / np.maximum(np.maximum(sizes, floors), 1e-300)))

    def _deepest_change(self, before: Point, after: Point) -> float:
        """Cell by cell, since the smallest densities may carry the flux that matters. Fronts count only in l1."""
        comm, changes = self.system.graph.comm, [0.0]
        for species, old, new in zip(self.system.species, np.asarray(before.densities), np.asarray(after.densities)):
            if not species.is_degenerate:
                floor = DEPTH * largest(comm, new) + 1e-300
                changes.append(largest(comm, np.abs(new - old) / (np.maximum(new, old) + floor), 0.0))
        return max(changes)

    def _masses(self, point: Point) -> Array:
        return total(self.system.graph.comm, np.asarray(point.densities) @ self.system.graph.volumes)

    def settle(self, point: Point, follows_dynamics: bool, first_step: float | None = None) -> Settled:
        """Without following the dynamics, the longest step is tried first, and leads to a nearby state."""
        system, tolerance = self.system, self._tolerance
        follows_dynamics &= not self.is_linear
        rate, gibbs = diffusive_rate(system, point), gibbs_species(system, point)
        slowest = slowest_process(system, point, gibbs, self.options)
        step = first_step or (0.01 / rate if follows_dynamics else _LONG / slowest.rate)
        most, speed, failure = self._masses(point), 0.0, None
        relaxing: list[int] = []
        change = last_change = deepest = last_deepest = np.inf
        while self.steps < self._max_steps:
            # Until diffusion has had its time, the true fluxes decide where the mass goes.
            relaxing = gibbs if relaxing or step * rate > 10 else []
            try:
                new = self.advance(point, step, relaxing, rate)
            except _NoOutlet as error:
                raise ConvergenceError(*error.args) from None
            except StepError as error:
                if isinstance(error, PositivityError) and self.is_linear:
                    raise
                failure, step = error, min(step / 10, 10 / rate) if not np.isfinite(change) else step / 5
                if step < 1e-8 * min(explicit_bound(system, point), 1 / rate):
                    break
                continue
            floors = np.maximum(0.01 * most, 1e-3 * most.max())
            moved = self.distance(point, new, floors) if most.max() else 0.0
            if follows_dynamics and moved > 2 * _FOLLOWING:
                step /= 4
                continue
            last_change, change, last_deepest, deepest = (
                change,
                self.distance(point, new),
                deepest,
                self._deepest_change(point, new),
            )
            point, most, failure = self._without_remnants(new, most), np.maximum(most, self._masses(new)), None
            if step * slowest.rate >= _LONG / 2:
                # Once round-off stops the progress, a somewhat larger change has to do.
                is_near = change <= tolerance or last_change / 2 < change <= 1000 * tolerance
                is_deep = deepest <= 100 * tolerance or last_deepest / 2 < deepest <= 1e-4
                slowest = slowest_process(system, point, gibbs, self.options)
                if is_near and is_deep and step * slowest.rate >= _LONG / 100:
                    return Settled(point, change, slowest.is_blocked)
            growth = 30.0 if self.is_linear or moved < 1e-3 else 5.0
            if follows_dynamics:
                # A disturbance that grows must not be overtaken: a long step would turn it back.
                is_growing, speed = moved > 1e-6 and moved / step > 1.2 * speed, moved / step
                growth = min(1.0 if is_growing else growth, _FOLLOWING / max(moved, 1e-10))
            step = min(step * growth, _LONG / slowest.rate)
        if isinstance(failure, PositivityError):
            raise failure
        raise ConvergenceError(
            f"No steady state was found in {self.steps} steps of pseudo-time; the last changed the density by "
            f"{change:.1e} of itself.{f' {failure}' if failure else ''} There may be none, or a barrier may be too "
            "high for round-off. Raise max_iterations, or start from the end of a Stepper's run."
        )

    def is_determined(self, point: Point) -> bool:
        """Whether the state comes back after some of its mass has been spread unevenly over the mesh."""
        graph, densities = self.system.graph, np.asarray(point.densities)
        tilt = np.broadcast_to(2 + uneven(graph), densities.shape)
        masses, tilted = graph.parts.sums(graph.volumes * np.array([densities, tilt]))
        mixed = 0.999 * densities + 0.001 * tilt * graph.parts.spread(masses / tilted)
        try:
            return self.distance(self.settle(self.solver.complete(mixed), False).point, point) < 1e-7
        except (StepError, DomainError):
            return False

    def fitted_to_fields(self, point: Point) -> Point:
        """Fit the densities to the fields' rounded values, which would otherwise show in a small net flux."""
        if not self.unknowns.fields or not any(species.is_open for species in self.system.species):
            return point
        unknowns = Unknowns(self.system, self.options, True, True, ())
        try:
            fitted = SteadyEquations(unknowns, point, _LONG / diffusive_rate(self.system, point)).solve(point)
        except StepError:
            return point
        return fitted if self._deepest_change(point, fitted) <= 1e-13 else point

    def _without_remnants(self, point: Point, most: Array) -> Point:
        """A species that dies out would shrink for ever. If anything supplies it, the next step brings it back."""
        is_gone = self._masses(point) < _REMNANT * most
        if not is_gone.any():
            return point
        most[is_gone] = 0
        surfaces = {index: values * (not is_gone[index]) for index, values in point.surfaces.items()}
        return Point(point.places, np.asarray(point.densities) * ~is_gone[:, None], surfaces, point.fields)


class _NoOutlet(Exception):
    """Unlike other failures, no shorter step can mend it."""
