"""Following steady states as a parameter changes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import firedrake
import numpy as np
from scipy.optimize import brentq

from ..discrete import Rho
from ..errors import ConvergenceError, InputError, StepError
from ..expressions import is_parameter
from ..model.species import Mixture, Model
from ..solvers import SolverOptions
from ..support import Array, internals
from ..support.arguments import as_count, as_number
from ..support.parallel import gather_all, largest, total
from ..terms.build import system_of
from .arclength import PARAMETER, UNKNOWNS, Curve
from .relaxation import Relaxation
from .spectrum import Spectrum, Stability

# Rates this close, relative to that of diffusion, are taken for one that the mesh has split.
_CLOSE = 1e-2
_EQUAL, _ZERO = 1e-5, 1e-6  # On that scale, rates this close cross together, and one this small is at its crossing.
_SLOW_SCALE = 30  # If reactions are far slower than diffusion, the scale is this multiple of the leading rates.
_MAX_ITERATIONS = 300  # to find the first steady state, as in ``steady_state``
_LEAST_SPAN = 0.1  # Lengths in the parameter are measured against at least this fraction of its value.
# A step grows by the first factor after at most so many corrections, and shrinks by the second after a failure.
_GROWTH, _QUICK, _SHRINKAGE = 1.5, 5, 3
_SHORTEST, _ATTEMPTS = 1e-6, 8  # A branch has stalled at this fraction of the longest step; a new one after so many.
_MAX_CORRECTION = 0.3  # A longer correction, relative to the step, may have reached another branch.
_SECANT_STEPS, _MOST_MODES = 12, 32  # to locate a crossing, and to look at for those that cross with it


@dataclass(frozen=True)
class BranchEvent:
    """A "fold", a "bifurcation" (a real rate crosses zero) or a "hopf" point (a complex pair does).

    At a bifurcation ``mode`` is the direction of the new branch. Where a symmetry offers several, it
    is the most sharply peaked.
    """

    kind: str
    parameter: float
    rho: Rho
    mode: Rho | None = None


@dataclass
class Branch:
    """Arrays with an entry for each point. ``rates`` has a row of leading rates for each."""

    parameter: Array
    free_energy: Array
    rates: Array
    is_stable: Array
    measure: Array
    events: list[BranchEvent] = field(default_factory=list)
    reason: str = "parameter"


@dataclass(frozen=True)
class _Station:
    point: Array
    tangent: Array
    spectrum: Spectrum


def follow_branch(
    model: Model | Mixture,
    rho: Rho,
    parameter: firedrake.Constant,
    until: float,
    *,
    switch_at: BranchEvent | None = None,
    direction: int | None = 1,
    step: float | None = 0.05,
    max_points: int | None = 200,
    rates: int | None = 4,
    measure: Callable[[Rho], float] | None = None,
    tolerance: float | None = 1e-8,
    solver_parameters: Mapping[str, object] | str | None = None,
) -> Branch:
    """Follow the steady state near ``rho`` as the ``Constant`` moves to ``until``, through any folds.

    Every sum of masses that the model conserves keeps its value. ``rho`` and the parameter end at the last point.

    Parameters
    ----------
    switch_at, direction
        Start from this bifurcation of another branch, along ``direction`` (±1) times its mode.
    step, max_points
        The largest step, relative to the density and to the parameter's range; and the most points.
    rates
        How many leading rates to compute at each point.
    measure
        ``measure(rho)`` is recorded at each point; by default it is the maximum.
    tolerance
        For the relative change of the last correction.

    Returns
    -------
    Branch
        Its ``reason`` is "parameter" if it ends at ``until``, and otherwise "max_points" or "stalled".

    Examples
    --------
    >>> branch = follow_branch(Model(interaction=kernels.MaierSaupe(strength)), rho, strength, until=8.0)
    >>> [event.parameter for event in branch.events]
    """
    until, step, rates = as_number(until, "until"), as_number(step, "step", 0.05), as_count(rates, "rates", 4)
    direction, max_points = as_count(direction, "direction", 1), as_count(max_points, "max_points", 200)
    system, tolerance = system_of(model, rho), as_number(tolerance, "tolerance", 1e-8)
    terminals = system.symbols.terminals
    if not is_parameter(parameter) or parameter.ufl_shape or not any(parameter is found for found in terminals):
        raise InputError("The parameter must be a scalar Constant that the model uses.")
    if switch_at is not None and switch_at.kind != "bifurcation":
        raise InputError(f"Branches can be switched only at a bifurcation, not at a {switch_at.kind}.")
    original = float(parameter)
    start = original if switch_at is None else switch_at.parameter
    if not (math.isfinite(until) and until != start and 0 < step <= 1 and direction in (1, -1)):
        raise InputError("until must be finite and differ from the start, step in (0, 1], and direction 1 or -1.")
    written = [*system.functions, *(term.unknown.function for term in system.algebraic)]
    kept = [(parameter, original), *((f, f.dat.data_ro.copy()) for f in written if f is not None)]
    try:
        internals.set_parameter(parameter, start)
        relaxation = Relaxation(system, SolverOptions(solver_parameters), tolerance, _MAX_ITERATIONS)
        if switch_at is None:
            state = relaxation.settle(relaxation.solve_algebraic(system.read()), follows_dynamics=False).state
        else:
            state = relaxation.solve_algebraic(system.vector_of(switch_at.rho))
        curve = Curve(relaxation, state, parameter, max(abs(until - start), _LEAST_SPAN * abs(start)), tolerance)
        follower, origin = _Follower(curve, rho, rates, measure), curve.origin
        if switch_at is None:
            first = follower.station(origin, np.append(0 * origin[UNKNOWNS], until - start))
        else:
            first = follower.leave(origin, curve.direction(direction * system.vector_of(switch_at.mode)), step)
        return follower.follow(first, until, step, max_points)
    except BaseException:
        internals.write_together(kept)
        raise


def _scale_of(here: _Station, there: _Station) -> float:
    """What rates are compared with: that of diffusion, or the leading ones if reactions are much slower."""
    spectra = here.spectrum, there.spectrum
    leading = [np.abs(each.rates[~each.is_symmetry][: 1 + len(each.growing)]).min(initial=np.inf) for each in spectra]
    crossing = [np.abs(each.rates[each.growing]).max(initial=0.0) for each in spectra]
    return min(here.spectrum.scale, _SLOW_SCALE * max(*leading, *crossing))


class _Follower:
    def __init__(self, curve: Curve, rho: Rho, count: int, measure: Callable[[Rho], float] | None) -> None:
        self.curve, self._rho, self._count, self._measure = curve, rho, count, measure
        self._system, self._stability = curve.system, Stability(curve.subsystem)
        self._rows: list[tuple[float, float, Array, bool, float]] = []
        self._events: list[BranchEvent] = []

    def station(self, point: Array, previous: Array) -> _Station:
        return _Station(point, self.curve.tangent(point, previous), self._spectrum(point, self._count))

    def _spectrum(self, point: Array, count: int) -> Spectrum:
        return self._stability.spectrum(self.curve.state(point), count)

    def _densities(self, point: Array) -> Array:
        return self.curve.state(point).densities

    def _publish(self, point: Array) -> None:
        internals.write_together(self._system.assignments(self.curve.solve_algebraic.adopt(self.curve.state(point))))

    def leave(self, bifurcation: Array, mode: Array, length: float) -> _Station:
        mode = self.curve.unit(mode)
        for _ in range(_ATTEMPTS):
            try:
                return self.station(self.curve.corrected(bifurcation, bifurcation + length * mode, mode)[0], mode)
            except StepError:
                length /= _SHRINKAGE
        raise ConvergenceError(f"No new branch was found at the parameter value {bifurcation[PARAMETER]:.6g}.")

    def follow(self, here: _Station, until: float, longest: float, max_points: int) -> Branch:
        self._record(here)
        length, reason = longest, "max_points"
        while len(self._rows) < max_points and reason == "max_points":
            try:
                there, length, has_arrived = self._step(here, until, length)
            except StepError:
                length /= _SHRINKAGE
                reason = "stalled" if length < _SHORTEST * longest else reason
                continue
            self._find_events(here, there)
            self._record(there)
            here, length, reason = there, min(length, longest), "parameter" if has_arrived else reason
        self._publish(here.point)
        parameters, energies, rates, are_stable, measures = map(np.array, zip(*self._rows))
        return Branch(parameters, energies, rates, are_stable, measures, self._events, reason)

    def _step(self, here: _Station, until: float, length: float) -> tuple[_Station, float, bool]:
        curve = self.curve
        curve.measure_from(here.point)
        tangent = curve.unit(here.tangent)
        guess = here.point + length * tangent
        point, iterations = curve.corrected(here.point, guess, tangent)
        if curve.dot(point - guess, point - guess) > (_MAX_CORRECTION * length) ** 2:
            raise StepError("The step may have jumped to another branch.")
        has_arrived = (point[PARAMETER] - until) * (here.point[PARAMETER] - until) <= 0
        if has_arrived:
            share = (until - here.point[PARAMETER]) / (point[PARAMETER] - here.point[PARAMETER])
            guess = np.append((here.point + share * (point - here.point))[UNKNOWNS], until)
            point = curve.corrected(guess, guess, np.append(0 * guess[UNKNOWNS], 1.0))[0]
            point[PARAMETER] = until  # to the last digit
        return self.station(point, tangent), length * (_GROWTH if iterations <= _QUICK else 1), has_arrived

    def _record(self, station: _Station) -> None:
        system, densities = self._system, self._densities(station.point)
        self._publish(station.point)
        measure = largest(system.comm, densities) if self._measure is None else self._measure(self._rho)
        energy = system.free_energy(densities)
        # All rows have the same length, so here the last pair may be split.
        rates = station.spectrum.rates[: self._count]
        rates = np.pad(rates, (0, self._count - len(rates)), constant_values=np.nan)
        self._rows.append((station.point[PARAMETER], energy, rates, station.spectrum.is_stable, measure))

    def _find_events(self, here: _Station, there: _Station) -> None:
        curve = self.curve
        chord = there.point - here.point
        normal = curve.unit(chord)

        def between(share: float) -> Array:
            return curve.corrected(here.point, here.point + share * chord, normal)[0]

        if here.tangent[PARAMETER] * there.tangent[PARAMETER] < 0:
            fold = between(brentq(lambda share: curve.tangent(between(share), normal)[PARAMETER], 0, 1, xtol=_EQUAL))
            self._add_event("fold", fold)
            return
        fewer, more = sorted((here.spectrum, there.spectrum), key=lambda spectrum: len(spectrum.growing))
        found = math.nan
        for index in more.growing[len(fewer.growing) :]:
            # Rates that are equal, or conjugate, cross together.
            if not abs(more.rates[index].real - found) < _EQUAL * _scale_of(here, there):
                self._locate_crossing(here, there, between, more.modes[index])
                found = more.rates[index].real

    def _locate_crossing(self, here: _Station, there: _Station, between: Callable[[float], Array], mode: Array) -> None:
        """Record where the rate of this mode has zero real part."""
        curve, system, scale = self.curve, self._system, _scale_of(here, there)

        def rate_in(spectrum: Spectrum) -> complex:
            others = (curve.unit(curve.direction(other)) for other in spectrum.modes)
            overlaps = [abs(curve.dot(curve.direction(mode), other)) for other in others]
            return spectrum.rates[np.argmax(overlaps)]

        ends = [(0.0, rate_in(here.spectrum)), (1.0, rate_in(there.spectrum))]
        if ends[0][1].real * ends[1][1].real > _CLOSE * scale * max(abs(rate) for _, rate in ends):
            return  # A mode has entered or left the computed ones, or stopped being a symmetry's.
        for _ in range(_SECANT_STEPS):
            (first, at_first), (last, at_last) = ends
            share = float(np.clip(last - at_last.real * (last - first) / ((at_last - at_first).real or 1.0), 0, 1))
            try:
                point = between(share)
            except StepError:
                # A mesh without the symmetry opens a small gap in the branch here.
                point, rate = here.point + share * (there.point - here.point), at_last
                break
            rate = rate_in(self._spectrum(point, self._count))
            if abs(rate.real) < _ZERO * scale:
                break
            ends = [ends[1] if rate.real * at_last.real < 0 else (first, at_first / 2), (share, rate)]
        if abs(rate.imag) > _CLOSE * scale:
            self._add_event("hopf", point)
        else:
            mode, densities = self._most_peaked(self._critical_modes(point, scale)), self._densities(point)
            # An empty species can only grow.
            growth = system.densities.masses(mode) @ (system.densities.norms(densities) == 0)
            self._add_event("bifurcation", point, system.as_functions(-mode if growth < 0 else mode))

    def _add_event(self, kind: str, point: Array, mode: Rho | None = None) -> None:
        rho = self._system.as_functions(self._densities(point))
        self._events.append(BranchEvent(kind, float(point[PARAMETER]), rho, mode))

    def _critical_modes(self, point: Array, scale: float) -> Array:
        count = self._count
        while True:
            spectrum = self._spectrum(point, count)
            sizes = np.where(spectrum.is_symmetry, np.inf, np.abs(spectrum.rates))
            is_critical = sizes <= sizes.min() + _CLOSE * scale
            if not is_critical[-1] or 2 * count > min(_MOST_MODES, self._system.graph.global_size / 2):
                return spectrum.modes[is_critical]
            count *= 2

    def _most_peaked(self, modes: Array) -> Array:
        """The projection of a point mass on the modes. On a sphere that is the axially symmetric one."""
        comm, weights = self._system.comm, self.curve.weights
        scaled = weights * modes
        basis = np.linalg.solve(np.linalg.cholesky(total(comm, scaled @ scaled.T)), scaled) / weights
        heights = np.sum(basis**2, axis=0)
        peaks = gather_all(comm, basis.T[np.argsort(heights)[-1:]])
        return peaks[np.argmax(np.sum(peaks**2, axis=1))] @ basis
