"""How the model's data depend on time, seen by sampling the expressions themselves. A step sees only one instant.

Every rank samples the same few points, and so reaches the same answers without talking to the others.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import ufl

from ..expressions import Live, Program, Watch
from ..expressions.program import Input
from ..interaction.cloud import Cloud
from ..support import EPSILON, Array
from ..support.parallel import gather_all
from .system import System

_SAMPLES = 65  # in time. Closing in on one of them shortens the interval 32 to 64 times.
_PEAK_ROUNDS, _ROOT_ROUNDS = 5, 14  # So many rounds of that reach a millionth of a step, and round-off.
_MOST_SWITCHES = 50  # Each search finds an earlier one, and a step with so many is too long anyway.
_SAMPLE_POINTS = 64, 80  # in space: so many are drawn, with this seed.
_ORDINARY = 0.7  # Any such number will do for a Function, or for a point other than the mesh's.
_LARGEST_EXPONENT = 300  # Its square stays finite.
# The future is searched at so many times, evenly and geometrically, from the first to the second multiple of its scale.
_FUTURE_SAMPLES, _NEAREST, _FURTHEST = 513, 1e-9, 1e6
# Data that is further from a parabola than this fraction of its range is not resolved by a step.
_SMOOTH = 5e-3

# From times to values with a row for each, and a column for each sample point or only one.
Signal = Callable[[Array], Array]


class Forcing:
    def __init__(self, system: System) -> None:
        self._system, self._symbols = system, system.symbols
        self._programs: list[Program] = []
        data = [node for node in self._symbols.terminals if not self._symbols.is_clock(node)]
        self._data_version = Live(Watch(system.graph.comm, *data), object)
        self._seen: list[object] = []

    def was_changed(self) -> bool:
        """Whether the user has changed any data since the last call."""
        last, self._seen = self._seen, [self._data_version()]
        self._seen += [value for term in self._system.algebraic for value in term.replaceable_data()]
        return not last or any(new is not old for new, old in zip(self._seen, last))

    @cached_property
    def _points(self) -> Array:
        graph = self._system.graph
        chosen = Cloud(graph.comm, graph.centroids, graph.volumes).sample(*_SAMPLE_POINTS)
        return gather_all(graph.comm, graph.centroids[chosen])

    def _run(self, program: Program, times: Array, steps: list[int]) -> list[Array]:
        def value(source: Input) -> Array | float:
            if source.is_parameter:
                return times[:, None] if self._symbols.is_clock(source.node) else source.parameter_value()
            return self._points[:, source.component[0]] if isinstance(source.node, ufl.SpatialCoordinate) else _ORDINARY

        results = program.run([value(source) for source in program.inputs], steps)
        return [np.nan_to_num(result + 0.0 * times[:, None], posinf=0, neginf=0) for result in results]

    def _all_programs(self) -> list[Program]:
        self._programs += [Program(expression) for expression in self._symbols.timed[len(self._programs) :]]
        return self._programs

    def _signals(self) -> Iterator[Signal]:
        """The data, and the peaks and fronts inside them, which a background could hide."""
        for program in self._all_programs():
            parts: list[tuple[int, Callable[[Array], Array]]] = [(step, np.asarray) for step in program.outputs]
            parts += [(step, _bounded_exp if is_exp else np.tanh) for step, is_exp in program.steep_steps()]
            yield from (partial(self._signal, program, step, shape) for step, shape in parts)

    def _signal(self, program: Program, step: int, shape: Callable[[Array], Array], times: Array) -> Array:
        return shape(self._run(program, times, [step])[0])

    def _with_peaks(self, times: Array) -> Array:
        """A narrow pulse underflows to zero at all the samples, but its exponent still points to it."""
        steps = [(program, *step) for program in self._all_programs() for step in program.steep_steps()]
        exponents = [partial(self._signal, program, step, np.asarray) for program, step, is_exp in steps if is_exp]
        peaks = [_highest(exponent, times) for exponent in exponents]
        return np.unique([*times, *peaks])

    def _switches(self) -> Iterator[Signal]:
        """Their sign changes where the data jump or kink."""
        for program in self._all_programs():
            yield from (partial(self._switch, program, list(steps)) for steps in program.switches())

    def _switch(self, program: Program, steps: list[int], times: Array) -> Array:
        first, *others = self._run(program, times, steps)
        return first - sum(others)

    def next_switch(self, start: float, end: float) -> float:
        """The last instant before the first jump or kink that happens everywhere at once, or else the end."""
        for _ in range(_MOST_SWITCHES):
            found = min((_sign_change(switch, start, end) for switch in self._switches()), default=end)
            if found >= end:
                break
            end = found
        return end

    def unresolved_times(self, start: float, end: float) -> list[float]:
        """The times at which data that a step does not resolve are furthest from a parabola."""
        if not self._all_programs():
            return []
        times, found = self._with_peaks(np.linspace(start, end, _SAMPLES)), set()
        basis = np.polynomial.legendre.legvander(2 * (times - start) / (end - start or 1.0) - 1, 2)
        for signal in self._signals():
            values = signal(times)
            gaps = np.abs(values - basis @ np.linalg.lstsq(basis, values)[0])
            if gaps.max() > _SMOOTH * np.ptp(values, axis=0).max() + 1e3 * EPSILON * np.abs(values).max():
                found.add(_furthest(signal, times, np.median(values, axis=0)))
        return sorted(found)

    def changes(self, start: float, end: float) -> list[float]:
        """Later times at which the data differ most from the present ones."""
        span = min(end - start, _FURTHEST * max(abs(start), 1.0))
        fractions = [*np.linspace(0, 1, _FUTURE_SAMPLES), *np.geomspace(_NEAREST, 1, _FUTURE_SAMPLES)]
        times = self._with_peaks(start + span * np.unique(fractions))
        found = {_furthest(signal, times, signal(times[:1])[0]) for signal in self._signals()}
        first = self.next_switch(start, start + span)
        if first < start + span:
            found.add((first + self.next_switch(first + _NEAREST * max(abs(first), first - start), start + span)) / 2)
        return sorted(found - {start})


def _bounded_exp(values: Array) -> Array:
    return np.exp(np.minimum(values, _LARGEST_EXPONENT))


def _around(times: Array, index: int) -> Array:
    return np.linspace(times[max(index - 1, 0)], times[min(index + 1, len(times) - 1)], _SAMPLES)


def _highest(signal: Signal, times: Array) -> float:
    """Closing in finds the peak of a pulse of which the samples see only the tail."""
    for _ in range(_PEAK_ROUNDS):
        index = int(signal(times).max(axis=1).argmax())
        best, times = times[index], _around(times, index)
    return float(best)


def _furthest(signal: Signal, times: Array, reference: Array) -> float:
    return _highest(lambda some: np.abs(signal(some) - reference), times)


def _sign_change(switch: Signal, start: float, end: float) -> float:
    times = np.linspace(start, end, _SAMPLES)
    if (first := switch(times[:1])).shape[1] > 1:
        return end
    found = None
    for _ in range(_ROOT_ROUNDS):
        values = switch(times)[:, 0]
        nearest = int(np.abs(values).argmin())
        if (changed := np.flatnonzero((values > 0) != (first[0, 0] > 0))).size:
            found = times[max(changed[0] - 1, 0)]
            times = np.linspace(found, times[changed[0]], _SAMPLES)
        elif 0 < nearest < _SAMPLES - 1 and abs(values[nearest]) < np.ptp(values[nearest - 1 : nearest + 2]):
            times = _around(times, nearest)  # It may dip through zero between two samples.
        else:
            break
    # A little earlier still, since the end of a step is rounded.
    return end if found is None else float(found - 4 * EPSILON * abs(found))
