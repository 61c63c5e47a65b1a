"""Time schemes. Each turns a state into the next densities, and changes nothing of the user's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ..discrete.balance import Fluxes, balances_at, explicit_bound, rate_of_change, require_defined
from ..discrete.system import Lagging, System
from ..errors import DomainError, InputError, PositivityError, StepError
from ..support.arrays import EPSILON, Array
from ..support.parallel import anywhere, require, total
from .implicit import NEGATIVE_SOURCE, ImplicitSolver
from .limiter import LimiterReport, limited_rows, require_weighting
from .ringing import ringing_of_charges, ringing_of_densities
from .state import State

# The part of a negative supply that may overdraw cells, as discretisation error, and be limited.
_OVERDRAFT = 0.02
# The part of a species' mass that stiff sinks may overdraw, as they do in its far tails, and be limited.
_NEGLIGIBLE = 1e-10
# Ringing of this relative size is worth a warning.
_NOTABLE = 1e-2


class Step(NamedTuple):
    densities: Array
    fluxes: list[Fluxes]
    limiter: LimiterReport = LimiterReport()
    caveat: str | None = None  # to warn of, if the step is accepted
    # What the explicit terms saw, and what they would have seen in a fully implicit step.
    laggings: tuple[Lagging, Lagging] | None = None
    order: int | None = None  # if it is not the scheme's


class Scheme(ABC):
    order: ClassVar[int] = 1
    keeps_steps: ClassVar[bool] = True  # whether its implicit steps are likely to keep their length
    allows_negative = False

    @abstractmethod
    def propose(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        """The step, before any check of its sign."""

    def step(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        step = self.propose(solver, state, t, dt)
        require(solver.system.graph.comm, step.densities.min(initial=0.0) >= 0, NEGATIVE_SOURCE, PositivityError)
        return step

    def positivity_bound(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> float:
        return np.inf

    def error_constant(self, spans: Array) -> float:
        """A step's error over the next derivative. ``spans`` lead to its end from as many levels as its order."""
        return float(spans[0] ** 2 / 2 if len(spans) == 1 else spans[0] ** 3 / 12)


@dataclass(frozen=True)
class FirstOrder(Scheme):
    """Backward Euler with W∗ρ from the old density: positive for any step.

    Sources and inflows are taken at the fraction ``source_time`` of the step, other coefficients at its end.
    In a model with reactions, or with sources that hold densities or fields, all are taken at the end.
    """

    source_time: float = 0.5
    _implicit_share: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.source_time <= 1:
            raise InputError(f"source_time is a fraction of the step, from 0 to 1, not {self.source_time}.")

    def propose(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        solver.system.set_time(t + dt, t + self.source_time * dt)
        lagging = Lagging([(1.0, state.densities)], self._implicit_share)
        new, fluxes = solver.step(state, dt, lagging)
        return Step(new, fluxes, laggings=(lagging, lagging._replace(blend=[(1.0, new)])))


@dataclass(frozen=True)
class EnergyStable(FirstOrder):
    """As ``FirstOrder`` with W∗ρ at the mean of the old and new densities: the free energy falls for any step."""

    _implicit_share: ClassVar[float] = 0.5


@dataclass(frozen=True)
class ForwardEuler(Scheme):
    """The explicit scheme. It refuses a step that would make the density negative."""

    def propose(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        system, old = solver.system, state.densities
        system.set_time(t)
        balances = balances_at(system, solver.complete(old))
        new = old + dt * rate_of_change(system, balances)
        # A step right at the bound empties a cell only up to round-off.
        new[(new < 0) & (new >= -8 * EPSILON * old)] = 0
        if anywhere(system.graph.comm, not (new >= 0).all()):
            bound = self.positivity_bound(solver, state, t, dt)
            advice = f"ForwardEuler would go negative at dt = {dt:.6g}; it stays positive up to dt = {bound:.6g}."
            raise PositivityError(advice if dt > bound else NEGATIVE_SOURCE)
        if obstacle := _obstacle(solver, new, t + dt):
            raise StepError(f"ForwardEuler would leave the model's domain at dt = {dt:.6g}: {obstacle} Shorten dt.")
        return Step(new, [balance.fluxes for balance in balances])

    def positivity_bound(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> float:
        solver.system.set_time(t)
        return explicit_bound(solver.system, solver.complete(state.densities))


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

    def propose(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        if not state.past:
            return self.startup.propose(solver, state, t, dt)
        solver.system.set_time(t + dt / 2)
        middle, fluxes = solver.step(state, dt / 2, lagging := Lagging(state.blend(dt / 2)), of_midpoints=True)
        new = 2 * middle - state.densities
        return Step(new, fluxes, laggings=(lagging, Lagging([(0.5, state.densities), (0.5, new)])))

    def step(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        system, step = solver.system, self.propose(solver, state, t, dt)
        if state.past and (ringing := ringing_of_charges(system, state, step.densities)) is not None:
            damped = _first_order(solver, state, t, dt, "A field rings, since dt is far above its relaxation time")
            return damped if ringing > _NOTABLE else damped._replace(caveat=None)
        if self.limiter and anywhere(system.graph.comm, step.densities.min(initial=0.0) < 0):
            _refuse_overdraft(system, step, dt)
            if _sinks_overshoot(system, step, dt):
                return _first_order(solver, state, t, dt, "Sinks or outflow empty cells within one step")
            densities, report = limited_rows(system.graph, step.densities, self.weighting)
            step = step._replace(densities=densities, limiter=report)
        if state.past and _obstacle(solver, step.densities, t + dt):
            return _first_order(solver, state, t, dt, "The step would pass a saturation or leave the model's domain")
        if ringing_of_densities(system.graph, state, step.densities, dt, _NOTABLE):
            return step._replace(
                caveat="SecondOrder rings: stiff modes change sign at every step. Use BDF(), or shorten dt."
            )
        return step

    def positivity_bound(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> float:
        system, lagging = solver.system, Lagging(state.blend(dt / 2))
        system.set_time(t + dt / 2)
        # An extrapolation may lie where nonlinear terms are not defined.
        is_nonlinear = system.holds_state or any(species.energy for species in system.species)
        point = solver.complete(state.densities if is_nonlinear else state.extrapolated(dt / 2))
        return 2 * explicit_bound(system, point, system.felt(point, lagging))


def _first_order(solver: ImplicitSolver, state: State, t: float, dt: float, cause: str) -> Step:
    return (
        FirstOrder()
        .step(solver, state, t, dt)
        ._replace(caveat=f"{cause}, so SecondOrder took a first-order step. Shorten dt, or use BDF().")
    )


def _obstacle(solver: ImplicitSolver, densities: Array, t: float) -> DomainError | None:
    """Why the model is not defined at densities that no implicit solve has seen, if it is not."""
    system = solver.system
    if system.holds_state or any(species.energy for species in system.species):
        system.set_time(t)
        try:
            require_defined(system, solver.complete(densities, with_surfaces=False))
        except DomainError as error:
            return error
    return None


def _refuse_overdraft(system: System, step: Step, dt: float) -> None:
    """The limiter must not hide a supply that takes out more than is there."""
    for density, source, _, inflow, _ in step.fluxes:
        supplies = [part for part in (source, inflow) if part is not None]
        drawn = -dt * total(system.graph.comm, float(sum(np.minimum(part, 0).sum() for part in supplies)))
        if -system.graph.integrate(np.minimum(density, 0)) > _OVERDRAFT * drawn:
            raise PositivityError(NEGATIVE_SOURCE)


def _sinks_overshoot(system: System, step: Step, dt: float) -> bool:
    """Whether mass was removed twice over, so that moving it between cells would be no repair."""
    graph = system.graph
    for new, (density, source, decay, _, _) in zip(step.densities, step.fluxes):
        sinks = np.zeros(graph.size) if decay is None else np.abs(decay)
        if system.has_live_supplies and source is not None:
            sinks += np.maximum(-source, 0)
        overdrawn = graph.integrate(np.maximum(-new, 0) * (dt * sinks > 2 * graph.volumes * np.abs(density)))
        if overdrawn > _NEGLIGIBLE * graph.integrate(np.abs(new)) or (graph.parts.sums(graph.volumes * new) < 0).any():
            return True
    return False
