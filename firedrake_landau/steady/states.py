"""Solving for a steady state directly."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..discrete.point import Point
from ..discrete.system import Densities, System
from ..errors import AccuracyWarning, ConvergenceError, DomainError, InputError, StepError
from ..model.species import Mixture, Model
from ..solvers.options import SolverOptions
from ..support import internals
from ..support.arrays import Array
from ..support.parallel import largest, total
from .doubts import BLOCKED, FAMILY, doubts_about_state
from .relaxation import Relaxation, Settled
from .spectrum import Spectrum, Stability

_DEPARTURES = 5
# How far from an unstable state a disturbance is followed, relative to the density.
_AWAY = 0.05


class SteadyReport(NamedTuple):
    iterations: int
    residual: float  # the relative l1 change in the last step, which is long enough to reach the steady state


def steady_state(
    model: Model | Mixture,
    rho: Densities,
    *,
    stable: bool = True,
    tolerance: float = 1e-10,
    max_iterations: int = 300,
    face_value: str = "harmonic",
    solver_parameters: Mapping[str, object] | str | None = None,
    options_prefix: str | None = None,
) -> SteadyReport:
    """Replace ``rho`` with a steady state, starting from it. Every sum of masses that the model conserves is kept.

    The search roughly follows the dynamics, checks the state's stability, and leaves an unstable one on the
    side that the dynamics would. With ``stable=False`` it goes to a nearby state, whether stable or not.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
    system = System(model, rho, None, face_value)
    relaxation = Relaxation(system, SolverOptions(solver_parameters, options_prefix), tolerance, max_iterations)
    start = relaxation.solver.complete(system.read())
    settled = relaxation.settle(start, follows_dynamics=stable)
    if stable and not relaxation.is_linear and not system.is_convex:
        settled = _stable_state(relaxation, start, settled)
    report, doubts = (
        SteadyReport(relaxation.steps, settled.change),
        doubts_about_state(system, np.asarray(settled.point.densities)),
    )
    if settled.is_blocked and not relaxation.is_determined(settled.point):
        doubts.append(BLOCKED)
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    internals.write_together(
        system.assignments(relaxation.solver.complete.adopt(relaxation.fitted_to_fields(settled.point)))
    )
    return report


def _stable_state(relaxation: Relaxation, start: Point, settled: Settled) -> Settled:
    stability, rate = Stability(relaxation.unknowns), 0j
    for departures in range(_DEPARTURES + 1):
        try:
            spectrum = stability.spectrum(settled.point, min(2, stability.most_rates), must_see_all=False)
        except ConvergenceError as error:
            warnings.warn(f"The steady state's stability could not be checked. {error}", AccuracyWarning, stacklevel=3)
            return settled
        if spectrum.is_stable:
            is_neutral = (np.abs(spectrum.rates) < spectrum.noise) & ~spectrum.is_symmetry
            if is_neutral.any() and relaxation.system.has_live_supplies:
                warnings.warn(FAMILY, AccuracyWarning, stacklevel=3)
            return settled
        rate = spectrum.rates[spectrum.growing[0]]
        # With longer steps backward Euler would damp the disturbance, or turn it back.
        step = -rate.real / abs(rate) ** 2 / 2
        try:
            start = _departure(relaxation, start, settled.point, spectrum, step)
            found = relaxation.settle(start, True, step)
        except StepError:
            break
        if departures and relaxation.distance(found.point, settled.point) < 1e-6:
            break
        settled = found
    motion = "oscillates and grows" if abs(rate.imag) > 1e-6 * abs(rate) else "grows"
    raise ConvergenceError(
        f"No stable steady state was found: at the last one, a disturbance {motion} at the rate {-rate.real:.3g}. "
        "Use stable=False to get that state, or a Stepper to see where the dynamics lead."
    )


def _departure(relaxation: Relaxation, start: Point, unstable: Point, spectrum: Spectrum, step: float) -> Point:
    """Repeat the approach with steps that let the instability show, to see on which side it leads away."""
    point, distance = start, relaxation.distance(start, unstable)
    for _ in range(20):
        if distance < 1e-9:
            break
        try:
            new = relaxation.advance(point, step)
        except StepError:
            break
        point, last, distance = new, distance, relaxation.distance(new, unstable)
        if distance > last:
            if distance > _AWAY:
                return point
            break
    system, centre = relaxation.system, np.asarray(unstable.densities)
    modes = spectrum.modes[spectrum.growing]
    direction = _part_along(system, modes, np.asarray(point.densities) - centre, centre)
    size = _AWAY * (largest(system.graph.comm, centre) or largest(system.graph.comm, start.densities) or 1e-3)
    for shift in size / largest(system.graph.comm, np.abs(direction)) * 0.25 ** np.arange(8):
        try:
            return relaxation.solver.complete(_displaced(system, centre, shift * direction))
        except (DomainError, ConvergenceError):
            continue
    raise StepError("The unstable state lies on the edge of the model's domain.")


def _part_along(system: System, modes: Array, offset: Array, centre: Array) -> Array:
    """The offset's share in the span of the modes, or the first mode if that is only round-off."""
    comm, volumes = system.graph.comm, system.graph.volumes
    rows = np.reshape([*modes, offset, centre] * np.sqrt(volumes), (len(modes) + 2, -1))
    products = total(comm, rows @ rows.T)
    shares = np.linalg.lstsq(products[:-2, :-2], products[:-2, -2], rcond=1e-10)[0]
    if shares @ products[:-2, -2] > 1e-20 * products[-1, -1]:
        return np.tensordot(shares, modes, 1)
    # From an empty state the only way is up.
    return modes[0] * (1 if system.graph.integrate(modes[0]) >= 0 else -1)


def _displaced(system: System, centre: Array, shift: Array) -> Array:
    """The shift is halved until hardly any cell would go negative. What is then cut off is taken from the rest."""
    graph = system.graph
    for _ in range(30):
        if graph.integrate(np.maximum(-(centre + shift), 0)) <= 1e-3 * graph.integrate(np.abs(shift)):
            break
        shift = shift / 2
    result = np.maximum(centre + shift, 0)
    wanted, found = graph.parts.sums(graph.volumes * np.array([centre + shift, result]))
    return result * graph.parts.spread(np.divide(wanted, found, out=np.zeros_like(found), where=wanted > 0))
