"""Time schemes. Each turns the time levels into the next densities, and changes nothing of the user's."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ..discrete import Extrapolation, System, balances_at, rate_of_change
from ..discrete.balance import MassRates, explicit_bound
from ..discrete.continuation import NEGATIVE_SOURCE
from ..errors import DomainError, InputError, PositivityError, StepError
from ..support import EPSILON, Array, total
from ..support.arguments import as_number
from .implicit import ImplicitSolver
from .journal import Combination, Limiting
from .levels import TimeLevels
from .limiter import LimiterReport, limited_densities, require_weighting
from .ringing import ringing_of_densities, ringing_of_fast_modes

# The part of a negative source that may overdraw cells, as discretisation error, and be limited.
_OVERDRAFT = 0.02
# The part of a species' mass that stiff sinks may overdraw, as they do in its far tails, and be limited.
_NEGLIGIBLE = 1e-10
# Ringing of this relative size is worth a warning.
_NOTABLE = 1e-2


class Step(NamedTuple):
    densities: Array
    rates: list[MassRates]
    limiter: LimiterReport = LimiterReport()
    caveat: str | None = None  # to warn of, if the step is accepted
    # What the explicit terms saw, and what they would have seen in a fully implicit step.
    extrapolations: tuple[Extrapolation, Extrapolation] | None = None
    order: int | None = None  # if it is not the scheme's


class Scheme(ABC):
    order: ClassVar[int] = 1
    keeps_steps: ClassVar[bool] = True  # whether its implicit steps are likely to keep their length
    allows_negative = False

    @abstractmethod
    def propose(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> Step:
        """The step, before any check of its sign."""

    def step(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> Step:
        step = self.propose(solver, levels, t, dt)
        if solver.system.densities.any_negative(step.densities):
            raise PositivityError(NEGATIVE_SOURCE)
        return step

    def positivity_bound(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> float:
        return np.inf

    def error_constant(self, spans: Sequence[float]) -> float:
        """A step's error over the next derivative. ``spans`` lead to its end from as many levels as its order."""
        return float(spans[0] ** 2 / 2 if len(spans) == 1 else spans[0] ** 3 / 12)


@dataclass(frozen=True)
class FirstOrder(Scheme):
    """Backward Euler with W∗ρ from the old density: positive for any step.

        (ρⁿ⁺¹ − ρⁿ) / dt = ∇·(∇ρⁿ⁺¹ + ρⁿ⁺¹ ∇(V + W∗ρⁿ))

    Parameters
    ----------
    source_time
        The fraction of the step at which sources and inflows are taken; other coefficients are taken at its end.
        In a model with reactions, or with sources that depend on the unknowns, all are taken at the end.
    """

    source_time: float = 0.5
    _implicit_share: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "source_time", as_number(self.source_time, "source_time", 0.5))
        if not 0 <= self.source_time <= 1:
            raise InputError(f"source_time is a fraction of the step, from 0 to 1, not {self.source_time}.")

    def propose(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> Step:
        solver.system.set_time(t + dt, t + self.source_time * dt)
        extrapolation = Extrapolation([(1.0, levels.densities)], self._implicit_share)
        new, rates = solver.step(levels, dt, extrapolation)
        return Step(new, rates, extrapolations=(extrapolation, extrapolation._replace(blend=[(1.0, new)])))


@dataclass(frozen=True)
class EnergyStable(FirstOrder):
    """As ``FirstOrder`` with W∗ρ at the mean of the old and new densities: the free energy falls for any step."""

    _implicit_share: ClassVar[float] = 0.5


@dataclass(frozen=True)
class ForwardEuler(Scheme):
    """The explicit scheme ρⁿ⁺¹ = ρⁿ + dt dρ/dt(ρⁿ). It refuses a step that would make the density negative."""

    def propose(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> Step:
        system, old = solver.system, levels.densities
        if system.is_constrained:
            raise InputError("ForwardEuler cannot take a capacity of zero. Use an implicit scheme.")
        system.set_time(t)
        balances = balances_at(system, solver.solve_algebraic(old))
        new = old + dt * rate_of_change(system, balances)
        # A step right at the bound empties a cell only up to round-off.
        new[(new < 0) & (new >= -8 * EPSILON * old)] = 0
        if system.densities.any_negative(new):
            bound = self.positivity_bound(solver, levels, t, dt)
            advice = f"ForwardEuler would go negative at dt = {dt:.6g}; it stays positive up to dt = {bound:.6g}."
            raise PositivityError(advice if dt > bound else NEGATIVE_SOURCE)
        if obstacle := _obstacle(solver, new, t + dt):
            raise StepError(f"ForwardEuler would leave the model's domain at dt = {dt:.6g}: {obstacle} Shorten dt.")
        return Step(new, [balance.rates for balance in balances.values()])

    def positivity_bound(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> float:
        solver.system.set_time(t)
        return explicit_bound(solver.system, solver.solve_algebraic(levels.densities))


@dataclass(frozen=True)
class SecondOrder(Scheme):
    """An implicit half step to ρ*, with coefficients at mid-step, and then 2ρ* − ρ.

    Parameters
    ----------
    limiter
        Without it the density may go negative.
    startup
        Takes the first step, and the first after the user has changed the density.
    weighting
        The limiter's, as in ``limit_positivity``.
    """

    limiter: bool = True
    startup: Scheme = field(default_factory=FirstOrder)
    weighting: str = "volume"
    order: ClassVar[int] = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "startup", self.startup or FirstOrder())
        object.__setattr__(self, "weighting", self.weighting or "volume")
        require_weighting(self.weighting)
        if not isinstance(self.startup, Scheme) or self.startup.order != 1:
            raise InputError("startup must be a one-step scheme, such as FirstOrder().")

    @property
    def allows_negative(self) -> bool:  # type: ignore[override]
        return not self.limiter

    def propose(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> Step:
        if not levels.past:
            return self.startup.propose(solver, levels, t, dt)
        solver.system.set_time(t + dt / 2)
        extrapolation = Extrapolation(levels.blend(dt / 2))
        middle, rates = solver.step(levels, dt / 2, extrapolation, of_midpoints=True)
        new = solver.journal.note(2 * middle - levels.densities, Combination([(2.0, middle), (-1.0, levels.densities)]))
        if solver.system.is_constrained:  # Those values are solved for afterwards, since they would ring.
            new = solver.where_stored(new, middle)
        return Step(new, rates, extrapolations=(extrapolation, Extrapolation([(0.5, levels.densities), (0.5, new)])))

    def step(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> Step:
        system, step = solver.system, self.propose(solver, levels, t, dt)
        if levels.past and (ringing := ringing_of_fast_modes(system, levels, step.densities)) is not None:
            damped = _first_order(solver, levels, t, dt, "A field rings, since dt is far above its relaxation time")
            return damped if ringing > _NOTABLE else damped._replace(caveat=None)
        given = step.densities
        if self.limiter and system.densities.any_negative(given):
            _refuse_overdraft(system, step, dt)
            if _sinks_overshoot(system, step, dt):
                return _first_order(solver, levels, t, dt, "Sinks or outflow empty cells within one step")
            densities, report = limited_densities(system.densities, step.densities, self.weighting)
            step = step._replace(densities=densities, limiter=report)
        if self.limiter:
            step = step._replace(densities=solver.journal.note(step.densities, Limiting(given, self.weighting)))
        if levels.past and _obstacle(solver, step.densities, t + dt):
            return _first_order(solver, levels, t, dt, "The step would pass a saturation or leave the model's domain")
        if levels.past and system.is_constrained:
            system.set_time(t + dt)
            step = step._replace(densities=solver.constrained(step.densities, dt))
        if ringing_of_densities(system, levels, step.densities, dt, _NOTABLE):
            caveat = "SecondOrder rings: stiff modes change sign at every step. Use BDF(), or shorten dt."
            return step._replace(caveat=caveat)
        return step

    def positivity_bound(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> float:
        system, extrapolation = solver.system, Extrapolation(levels.blend(dt / 2))
        system.set_time(t + dt / 2)
        # An extrapolation may lie where nonlinear terms are not defined.
        state = solver.solve_algebraic(levels.densities if system.is_nonlinear else levels.extrapolated(dt / 2))
        return 2 * explicit_bound(system, state.under(extrapolation))


def _first_order(solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float, cause: str) -> Step:
    caveat = f"{cause}, so SecondOrder took a first-order step. Shorten dt, or use BDF()."
    return FirstOrder().step(solver, levels, t, dt)._replace(caveat=caveat)


def _obstacle(solver: ImplicitSolver, densities: Array, t: float) -> DomainError | None:
    """Why the model is not defined at densities that no implicit solve has seen, if it is not."""
    system = solver.system
    if system.is_nonlinear:
        system.set_time(t)
        try:
            state = solver.solve_algebraic(densities, visible_only=True)
            for term in system.terms:
                term.require_defined(state)
        except DomainError as error:
            return error
    return None


def _refuse_overdraft(system: System, step: Step, dt: float) -> None:
    """The limiter must not hide a source that takes out more than is there."""
    for density, rates in zip(system.densities, step.rates):
        drawn = dt * total(system.comm, float(rates.drawn(density).sum()))
        if not density.is_number and -density.graph.integrate(np.minimum(rates.values, 0)) > _OVERDRAFT * drawn:
            raise PositivityError(NEGATIVE_SOURCE)


def _sinks_overshoot(system: System, step: Step, dt: float) -> bool:
    """Whether mass was removed twice over, so that moving it between cells would be no repair."""
    unsigned = system.densities.unsigned(step.densities)
    for (density, new), rates in zip(system.densities.split(unsigned).items(), step.rates):
        sinks = np.abs(rates.lost) + system.exchanges_mass * np.maximum(-rates.gained, 0)
        integrate = density.graph.integrate
        overdrawn = integrate(np.maximum(-new, 0) * (dt * sinks > 2 * density.storage * np.abs(rates.values)))
        if overdrawn > _NEGLIGIBLE * integrate(np.abs(new)):
            return True
    return bool((system.densities.part_masses(unsigned) < 0).any())
