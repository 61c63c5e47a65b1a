"""Solving for a steady state directly."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from ..adjoint.calls import Taping, listed
from ..discrete import Rho, State, System
from ..errors import AccuracyWarning, ConvergenceError, DomainError, InputError, StepError
from ..model.species import Mixture, Model
from ..solvers import SolverOptions
from ..support import Array, internals, largest, total
from ..support.arguments import as_count, as_number
from ..terms.build import system_of
from .accuracy import BLOCKED, FAMILY, warnings_about_state
from .relaxation import Relaxation, Settled
from .spectrum import Spectrum, Stability

_DEPARTURES, _APPROACHES = 5, 20  # The most unstable states to leave, and steps to see on which side of one.
# Relative to the density: how far a disturbance is followed, within what a state is the same, and has no sides.
_AWAY, _SAME, _CENTRED = 0.05, 1e-6, 1e-9
_REAL = 1e-6  # A rate whose imaginary part is below this fraction is real but for round-off.
_FROM_NOTHING = 1e-3  # the size of a disturbance where there is no density to compare with
_CUT_OFF = 1e-3  # No more than this share of a disturbance may be lost to keeping it non-negative.
_ROUND_OFF = 1e-10  # of an offset from a steady state, and of the modes' independence


class SteadyReport(NamedTuple):
    iterations: int
    residual: float  # the relative l1 change in the last step, which is long enough to reach the steady state


def steady_state(
    model: Model | Mixture,
    rho: Rho,
    *,
    stable: bool = True,
    tolerance: float | None = 1e-10,
    max_iterations: int | None = 300,
    face_value: str | None = "harmonic",
    solver_parameters: Mapping[str, object] | str | None = None,
    options_prefix: str | None = None,
) -> SteadyReport:
    """Replace ``rho`` with a steady state, starting from it. Every sum of masses that the model conserves is kept.

    The search roughly follows the dynamics, checks the state's stability, and leaves an unstable one on the
    side that the dynamics would.

    Parameters
    ----------
    stable
        If False, it goes to a nearby state, whether stable or not.
    tolerance, max_iterations
        For the relative l1 change in a very long step, and for the number of steps.
    face_value, solver_parameters, options_prefix
        As for ``Stepper``.

    Examples
    --------
    >>> steady_state(Model(potential=x[0], bcs=Dirichlet(1, 1)), rho)
    """
    tolerance = as_number(tolerance, "tolerance", 1e-10)
    max_iterations = as_count(max_iterations, "max_iterations", 300)
    if not 0 < tolerance < 1:
        raise InputError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
    system = system_of(model, rho, None, face_value)
    options = SolverOptions(solver_parameters, options_prefix)

    def search(densities: Array) -> tuple[State, float, SteadyReport]:
        return _search(Relaxation(system, options, tolerance, max_iterations), densities, stable)

    with stop_annotating():
        state, step, report = search(densities := system.read())
    if taping := Taping(system, options) if annotate_tape() else None:
        start = (program := taping.program()).input(listed(rho), densities)
    internals.write_together(system.assignments(state))
    if taping:
        taping.close(program, taping.steady(program, start, lambda new: search(new)[:2], state, step), rho)
    return report


def _search(relaxation: Relaxation, densities: Array, stable: bool) -> tuple[State, float, SteadyReport]:
    """With the length of a step that damps any disturbance a hundredfold."""
    system, start = relaxation.system, relaxation.solve_algebraic(densities)
    settled = relaxation.settle(start, follows_dynamics=stable)
    if stable and not relaxation.is_linear and not system.is_convex:
        settled = _stable_state(relaxation, start, settled)
    report, messages = SteadyReport(relaxation.iterations, settled.change), warnings_about_state(system, settled.state)
    messages += [message for term in system.terms for message in term.accuracy_warnings(start, settled.state)]
    if settled.slowest.is_blocked and not relaxation.is_determined(settled.state):
        messages.append(BLOCKED)
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    others = relaxation.solve_algebraic.adopt(state := relaxation.polished(settled.state))
    return system.state(state.densities, others.values | state.values), 100 / settled.slowest.rate, report


def _stable_state(relaxation: Relaxation, start: State, settled: Settled) -> Settled:
    stability, rate = Stability(relaxation.subsystem), 0j
    for departures in range(_DEPARTURES + 1):
        try:
            spectrum = stability.spectrum(settled.state, min(2, stability.most_rates), must_see_all=False)
        except ConvergenceError as error:
            warnings.warn(f"The steady state's stability could not be checked. {error}", AccuracyWarning, stacklevel=5)
            return settled
        if spectrum.is_stable:
            is_neutral = (np.abs(spectrum.rates) < spectrum.noise) & ~spectrum.is_symmetry
            if is_neutral.any() and relaxation.system.exchanges_mass:
                warnings.warn(FAMILY, AccuracyWarning, stacklevel=5)
            return settled
        rate = spectrum.rates[spectrum.growing[0]]
        # With longer steps backward Euler would damp the disturbance, or turn it back.
        step = -rate.real / abs(rate) ** 2 / 2
        try:
            start = _departure(relaxation, start, settled.state, spectrum, step)
            found = relaxation.settle(start, True, step)
        except StepError:
            break
        if departures and relaxation.distance(found.state, settled.state) < _SAME:
            break
        settled = found
    motion = "oscillates and grows" if abs(rate.imag) > _REAL * abs(rate) else "grows"
    raise ConvergenceError(
        f"No stable steady state was found: at the last one, a disturbance {motion} at the rate {-rate.real:.3g}. "
        "Use stable=False to get that state, or a Stepper to see where the dynamics lead."
    )


def _departure(relaxation: Relaxation, start: State, unstable: State, spectrum: Spectrum, step: float) -> State:
    """Repeat the approach with steps that let the instability show, to see on which side it leads away."""
    state, distance = start, relaxation.distance(start, unstable)
    for _ in range(_APPROACHES):
        if distance < _CENTRED:
            break
        try:
            new = relaxation.iterate(state, step, with_true_fluxes=True)
        except StepError:
            break
        state, last, distance = new, distance, relaxation.distance(new, unstable)
        if distance > last:
            if distance > _AWAY:
                return state
            break
    system, centre = relaxation.system, unstable.densities
    modes = np.asarray(spectrum.modes)[spectrum.growing]
    units = system.densities.layout.spread(system.densities.scales(np.abs(centre) + np.abs(start.densities)))
    direction = _part_along(system, modes / units, (state.densities - centre) / units, centre / units)
    size = _AWAY * (
        largest(system.comm, centre / units) or largest(system.comm, start.densities / units) or _FROM_NOTHING
    )
    for shift in size / largest(system.comm, np.abs(direction)) * 0.25 ** np.arange(8):
        try:
            return relaxation.solve_algebraic(_displaced(system, centre, shift * direction * units, units))
        except (DomainError, ConvergenceError):
            continue
    raise StepError("The unstable state lies on the edge of the model's domain.")


def _part_along(system: System, modes: Array, offset: Array, centre: Array) -> Array:
    """The offset's share in the span of the modes, or the first mode if that is only round-off."""
    rows = np.array([*modes, offset, centre]) * np.sqrt(system.densities.volumes)
    products = total(system.comm, rows @ rows.T)
    shares = np.linalg.lstsq(products[:-2, :-2], products[:-2, -2], rcond=_ROUND_OFF)[0]
    if shares @ products[:-2, -2] > _ROUND_OFF**2 * products[-1, -1]:
        return shares @ modes
    # From an empty state the only way is up.
    return modes[0] * (1 if system.densities.masses(modes[0]).sum() >= 0 else -1)


def _displaced(system: System, centre: Array, shift: Array, units: Array) -> Array:
    """The shift is halved until hardly any cell would go negative. What is then cut off is taken from the rest."""
    densities = system.densities
    for halvings in range(31):
        tried = shift / 2**halvings
        negative = np.minimum(densities.unsigned(centre + tried), 0)
        if densities.norms(negative / units).sum() <= _CUT_OFF * densities.norms(tried / units).sum():
            break
    result = centre + tried - negative
    wanted, found = densities.part_masses(centre + tried), densities.part_masses(result)
    return result * densities.spread(np.divide(wanted, found, out=np.ones_like(found), where=wanted * found > 0))
