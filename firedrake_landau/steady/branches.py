"""Following steady states as a parameter changes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..discrete import diagnostics
from ..discrete.system import System
from ..errors import ConvergenceError, InputError, StepError
from ..expressions import is_parameter
from ..implicit.feedback import norm_weights
from ..model.species import Mixture, Model
from ..support import internals
from ..support.arrays import Array
from ..support.parallel import gather_all, largest, total
from .arclength import Curve, Vector
from .balance import Balance
from .spectrum import Spectrum, leading_modes
from .states import settle

# Rates this close, relative to that of diffusion, are taken for one that the mesh has split.
_CLOSE = 1e-2


@dataclass(frozen=True)
class BranchEvent:
    """A "fold", a "bifurcation" (a real rate crosses zero) or a "hopf" point (a complex pair does).

    At a bifurcation ``mode`` is the direction of the new branch. Where a symmetry offers several, it
    is the most sharply peaked.
    """

    kind: str
    parameter: float
    rho: Any
    mode: Any = None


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
    point: Vector
    tangent: Vector
    spectrum: Spectrum


def follow_branch(
    model: Model | Mixture,
    rho: Any,
    parameter: Any,
    until: float,
    *,
    switch_at: BranchEvent | None = None,
    direction: int = 1,
    step: float = 0.05,
    max_points: int = 200,
    rates: int = 4,
    measure: Callable[[Any], float] | None = None,
    tolerance: float = 1e-8,
    solver_parameters: Mapping[str, Any] | str | None = None,
) -> Branch:
    """Follow the steady state near ``rho`` as the ``Constant`` moves to ``until``, through any folds.

    With ``switch_at``, start from that bifurcation of another branch, along ``direction`` (±1) times
    its mode. ``step`` is the largest step, relative to the density and to the parameter's range.
    ``measure(rho)`` is recorded at each point; by default it is the maximum. ``rho`` and the parameter
    end at the last point; ``branch.reason`` is "parameter" if that is at ``until``, and otherwise
    "max_points" or "stalled".
    """
    system = System(model, rho)
    if not is_parameter(parameter) or parameter.ufl_shape or not any(parameter is found for found in system.terminals):
        raise InputError("The parameter must be a scalar Constant that the model uses.")
    if switch_at is not None and switch_at.kind != "bifurcation":
        raise InputError(f"Branches can be switched only at a bifurcation, not at a {switch_at.kind}.")
    original, kept = float(parameter), system.read()
    start = original if switch_at is None else switch_at.parameter
    if not (math.isfinite(until) and until != start and 0 < step <= 1 and direction in (1, -1)):
        raise InputError("until must be finite and differ from the start, step in (0, 1], and direction 1 or -1.")
    try:
        if switch_at is not None:
            system.write(_values(system, switch_at.rho))
        balance = Balance(system, solver_parameters, None)
        span = max(abs(until - start), 0.1 * abs(start))
        follower = _Follower(Curve(balance, parameter, span, tolerance), rho, rates, measure)
        if switch_at is None:
            point = Vector(settle(balance, False, tolerance)[0], start)
            first = follower.station(point, follower.curve.unit(Vector(0 * kept, until - start)))
        else:
            mode = Vector(direction * _values(system, switch_at.mode), 0.0)
            first = follower.leave(Vector(balance.anchor, start), mode, step)
        return follower.follow(first, float(until), step, max_points)
    except BaseException:
        internals.set_parameter(parameter, original)
        system.write(kept)
        raise


def _values(system: System, functions: Any) -> Array:
    system.require_own_mesh(system.functions_in(functions))
    return np.stack([function.dat.data_ro for function in system.functions_in(functions)])


class _Follower:
    def __init__(self, curve: Curve, rho: Any, count: int, measure: Callable[[Any], float] | None) -> None:
        self.curve, self._rho, self._count, self._measure = curve, rho, count, measure
        self._system = curve.balance.system
        self._rows: list[tuple[Any, ...]] = []
        self._events: list[BranchEvent] = []

    def station(self, point: Vector, previous: Vector) -> _Station:
        return _Station(point, self.curve.tangent(point, previous), self._spectrum(point, self._count))

    def _spectrum(self, point: Vector, count: int) -> Spectrum:
        self.curve.image(point)
        return leading_modes(self._system, self.curve.balance.solvers, point.densities, count)

    def leave(self, bifurcation: Vector, mode: Vector, length: float) -> _Station:
        mode = self.curve.unit(mode)
        for _ in range(8):
            try:
                return self.station(self.curve.corrected(bifurcation.plus(length, mode), mode)[0], mode)
            except StepError:
                length /= 3
        raise ConvergenceError(f"No new branch was found at the parameter value {bifurcation.parameter:.6g}.")

    def follow(self, here: _Station, until: float, longest: float, max_points: int) -> Branch:
        self._record(here)
        length, reason = longest, "max_points"
        while len(self._rows) < max_points and reason == "max_points":
            try:
                there, length, has_arrived = self._step(here, until, length)
            except StepError:
                length /= 3
                reason = "stalled" if length < 1e-6 * longest else reason
                continue
            self._find_events(here, there)
            self._record(there)
            here, length, reason = there, min(length, longest), "parameter" if has_arrived else reason
        self.curve.image(here.point)
        self._system.publish(here.point.densities)
        parameters, energies, rates, are_stable, measures = map(np.array, zip(*self._rows))
        return Branch(parameters, energies, rates, are_stable, measures, self._events, reason)

    def _step(self, here: _Station, until: float, length: float) -> tuple[_Station, float, bool]:
        curve = self.curve
        curve.balance.weights = norm_weights(self._system, here.point.densities)
        tangent = curve.unit(here.tangent)
        guess = here.point.plus(length, tangent)
        point, iterations = curve.corrected(guess, tangent)
        miss = point.plus(-1, guess)
        if curve.dot(miss, miss) > (0.3 * length) ** 2:
            raise StepError("The step may have jumped to another branch.")
        has_arrived = (point.parameter - until) * (here.point.parameter - until) <= 0
        if has_arrived:
            share = (until - here.point.parameter) / (point.parameter - here.point.parameter)
            guess = Vector(here.point.plus(share, point.plus(-1, here.point)).densities, until)
            point = Vector(curve.corrected(guess, curve.unit(Vector(0 * guess.densities, 1.0)))[0].densities, until)
        return self.station(point, tangent), length * (1.5 if iterations <= 4 else 1), has_arrived

    def _record(self, station: _Station) -> None:
        system, densities = self._system, station.point.densities
        self.curve.image(station.point)
        system.publish(densities)
        measure = largest(system.graph.comm, densities) if self._measure is None else self._measure(self._rho)
        energy = diagnostics.free_energy(system, densities)
        self._rows.append(
            (station.point.parameter, energy, station.spectrum.rates, station.spectrum.is_stable, measure)
        )

    def _find_events(self, here: _Station, there: _Station) -> None:
        curve = self.curve
        chord = there.point.plus(-1, here.point)
        normal = curve.unit(chord)

        def between(share: float) -> Vector:
            return curve.corrected(here.point.plus(share, chord), normal)[0]

        if here.tangent.parameter * there.tangent.parameter < 0:
            fold = between(brentq(lambda share: curve.tangent(between(share), normal).parameter, 0, 1, xtol=1e-5))
            self._events.append(BranchEvent("fold", fold.parameter, self._system.as_functions(fold.densities)))
            return
        fewer, more = sorted((here.spectrum, there.spectrum), key=lambda spectrum: len(spectrum.growing))
        found = math.nan
        for index in more.growing[len(fewer.growing) :]:
            # Rates that are equal, or conjugate, cross together.
            if not abs(more.rates[index].real - found) < 1e-5 * more.scale:
                self._locate_crossing(here, there, between, more.modes[index])
                found = more.rates[index].real

    def _locate_crossing(
        self, here: _Station, there: _Station, between: Callable[[float], Vector], mode: Array
    ) -> None:
        """Record where the rate of this mode has zero real part."""
        curve, system, scale = self.curve, self._system, here.spectrum.scale

        def rate_in(spectrum: Spectrum) -> complex:
            overlaps = [abs(curve.dot(Vector(mode, 0.0), curve.unit(Vector(other, 0.0)))) for other in spectrum.modes]
            return spectrum.rates[np.argmax(overlaps)]

        ends = [(0.0, rate_in(here.spectrum)), (1.0, rate_in(there.spectrum))]
        if ends[0][1].real * ends[1][1].real > _CLOSE * scale * max(abs(rate) for _, rate in ends):
            return  # A mode has entered or left the computed ones, or stopped being a symmetry's.
        for _ in range(12):
            (first, at_first), (last, at_last) = ends
            share = float(np.clip(last - at_last.real * (last - first) / ((at_last - at_first).real or 1.0), 0, 1))
            try:
                point = between(share)
            except StepError:
                # A mesh without the symmetry opens a small gap in the branch here.
                point, rate = here.point.plus(share, there.point.plus(-1, here.point)), at_last
                break
            rate = rate_in(self._spectrum(point, self._count))
            if abs(rate.real) < 1e-6 * scale:
                break
            ends = [ends[1] if rate.real * at_last.real < 0 else (first, at_first / 2), (share, rate)]
        rho = system.as_functions(point.densities)
        if abs(rate.imag) > _CLOSE * scale:
            self._events.append(BranchEvent("hopf", point.parameter, rho))
        else:
            direction = system.as_functions(self._most_peaked(self._critical_modes(point)))
            self._events.append(BranchEvent("bifurcation", point.parameter, rho, direction))

    def _critical_modes(self, point: Vector) -> Array:
        count = self._count
        while True:
            spectrum = self._spectrum(point, count)
            sizes = np.where(spectrum.is_symmetry, np.inf, np.abs(spectrum.rates))
            is_critical = sizes <= sizes.min() + _CLOSE * spectrum.scale
            if not is_critical[-1] or 2 * count > min(32, self._system.graph.global_size / 2):
                return spectrum.modes[is_critical]
            count *= 2

    def _most_peaked(self, modes: Array) -> Array:
        """The projection of a point mass on the modes. On a sphere that is the axially symmetric one."""
        comm, weights = self._system.graph.comm, self.curve.balance.weights
        scaled = (weights * modes).reshape(len(modes), -1)
        basis = np.linalg.solve(np.linalg.cholesky(total(comm, scaled @ scaled.T)), scaled) / weights.ravel()
        heights = np.sum(basis**2, axis=0)
        peaks = gather_all(comm, basis.T[np.argsort(heights)[-1:]])
        return (peaks[np.argmax(np.sum(peaks**2, axis=1))] @ basis).reshape(weights.shape)
