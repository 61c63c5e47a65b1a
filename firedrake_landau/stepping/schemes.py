"""Time schemes. Each turns a state into the next densities, and changes nothing of the user's."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ..discrete.system import Fluxes, System
from ..errors import AccuracyWarning, InputError, PositivityError
from ..implicit import ImplicitSolver
from ..implicit.species import NEGATIVE_SOURCE
from ..support.arrays import EPSILON, Array
from ..support.parallel import anywhere, require, total
from .limiter import LimiterReport, limited, require_weighting
from .state import State

# The part of a negative supply that may overdraw cells, as discretisation error, and be limited.
_OVERDRAFT = 0.02


class Step(NamedTuple):
    densities: Array
    fluxes: list[Fluxes]
    limiter: LimiterReport = LimiterReport()


def _densities(fluxes: list[Fluxes]) -> Array:
    return np.stack([own.density for own in fluxes]) if len(fluxes) > 1 else fluxes[0].density[None]


class Scheme(ABC):
    order: ClassVar[int] = 1
    allows_negative = False

    @abstractmethod
    def propose(self, system: System, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        """The step, before any check of its sign."""

    def step(self, system: System, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        step = self.propose(system, solver, state, t, dt)
        require(system.graph.comm, step.densities.min(initial=0.0) >= 0, NEGATIVE_SOURCE, PositivityError)
        return step

    def positivity_bound(self, system: System, state: State, t: float, dt: float) -> float:
        return np.inf


@dataclass(frozen=True)
class FirstOrder(Scheme):
    """Backward Euler with W∗ρ from the old density: positive for any step.

    Sources and inflows are taken at the fraction ``source_time`` of the step, other coefficients at its end.
    """

    source_time: float = 0.5
    _implicit_share: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.source_time <= 1:
            raise InputError(f"source_time is a fraction of the step, from 0 to 1, not {self.source_time}.")

    def propose(self, system: System, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        old = state.densities
        with system.assuming(t + dt, old):
            data = system.data(supply_time=t + self.source_time * dt)
            fluxes = solver.step(data, dt, old, solver.guess(state, dt), [(1.0, old)], self._implicit_share)
        return Step(_densities(fluxes), fluxes)


@dataclass(frozen=True)
class EnergyStable(FirstOrder):
    """As ``FirstOrder`` with W∗ρ at the mean of the old and new densities: the free energy falls for any step."""

    _implicit_share: ClassVar[float] = 0.5


@dataclass(frozen=True)
class ForwardEuler(Scheme):
    """The explicit scheme. It refuses a step that would make the density negative."""

    def propose(self, system: System, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        old = state.densities
        with system.assuming(t, old):
            fluxes = system.fluxes(old)
        new = old + dt * system.rate_of_change(fluxes)
        # A step right at the bound empties a cell only up to round-off.
        new[(new < 0) & (new >= -8 * EPSILON * old)] = 0
        if anywhere(system.graph.comm, not (new >= 0).all()):
            bound = system.explicit_bound(fluxes)
            advice = f"ForwardEuler would go negative at dt = {dt:.6g}; it stays positive up to dt = {bound:.6g}."
            raise PositivityError(advice if dt > bound else NEGATIVE_SOURCE)
        return Step(new, fluxes)

    def positivity_bound(self, system: System, state: State, t: float, dt: float) -> float:
        return system.explicit_bound(system.fluxes(state.densities))


@dataclass(frozen=True)
class SecondOrder(Scheme):
    """An implicit half step to ρ*, with coefficients at mid-step, and then 2ρ* − ρ.

    ``startup`` takes the first step, and the first after the user has changed the density.
    ``weighting`` is the limiter's; without the limiter the density may go negative.
    """

    limiter: bool = True
    startup: Scheme = field(default_factory=FirstOrder)
    weighting: str = "volume"
    order: ClassVar[int] = 2

    def __post_init__(self) -> None:
        require_weighting(self.weighting)
        if not isinstance(self.startup, Scheme) or self.startup.order != 1:
            raise InputError("startup must be a one-step scheme, such as FirstOrder().")

    @property
    def allows_negative(self) -> bool:  # type: ignore[override]
        return not self.limiter

    def propose(self, system: System, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        if not state.past:
            return self.startup.propose(system, solver, state, t, dt)
        middle = state.extrapolated(dt / 2)
        with system.assuming(t + dt / 2, middle):
            fluxes = solver.step(
                system.data(),
                dt / 2,
                state.densities,
                solver.guess(state, dt / 2, of_midpoints=True),
                state.blend(dt / 2),
            )
        return Step(2 * _densities(fluxes) - state.densities, fluxes)

    def step(self, system: System, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        step = self.propose(system, solver, state, t, dt)
        if not self.limiter or not anywhere(system.graph.comm, step.densities.min(initial=0.0) < 0):
            return step
        _refuse_overdraft(system, step, dt)
        if not _sinks_overshoot(system, step, dt):
            rows, reports = zip(*(limited(system.graph, row, self.weighting) for row in step.densities))
            cells, sizes, masses = zip(*reports)
            return Step(np.stack(rows), step.fluxes, LimiterReport(sum(cells), max(sizes), sum(masses)))
        message = "Sinks or outflow empty cells within one step, so SecondOrder took a first-order step. Shorten dt."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
        return FirstOrder().step(system, solver, state, t, dt)

    def positivity_bound(self, system: System, state: State, t: float, dt: float) -> float:
        middle = state.extrapolated(dt / 2)
        with system.assuming(t + dt / 2, middle):
            return 2 * system.explicit_bound(system.fluxes(middle, blend=state.blend(dt / 2)))


def _refuse_overdraft(system: System, step: Step, dt: float) -> None:
    """The limiter must not hide a supply that takes out more than is there."""
    for data, _, density in step.fluxes:
        supplies = [part for part in (data.supply.source, data.supply.inflow) if part is not None]
        drawn = -dt * total(system.graph.comm, float(sum(np.minimum(part, 0).sum() for part in supplies)))
        if -system.graph.integrate(np.minimum(density, 0)) > _OVERDRAFT * drawn:
            raise PositivityError(NEGATIVE_SOURCE)


def _sinks_overshoot(system: System, step: Step, dt: float) -> bool:
    """Whether mass was removed twice over, so that moving it between cells would be no repair."""
    graph = system.graph
    for new, fluxes in zip(step.densities, step.fluxes):
        decay = fluxes.data.coefficients.decay
        is_stiff = decay is not None and ((dt * decay > 2 * graph.volumes) & (new < 0)).any()
        if anywhere(graph.comm, is_stiff) or (graph.parts.sums(graph.volumes * new) < 0).any():
            return True
    return False
