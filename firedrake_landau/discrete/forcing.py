"""How the model's data depend on time, of which a step sees only one instant.

A span of time is cut into pieces. Interval arithmetic bounds the data over each, and so shows what lies between the
instants at their ends. Pieces that hide something are cut again. In space the data are taken at some points, and over
boxes that cover the mesh. Every rank has the same ones, and so reaches the same answers.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property

import firedrake
import numpy as np
import ufl

from ..expressions import Live, Watch
from ..expressions.intervals import Interval, IntervalProgram
from ..expressions.program import Input
from ..interaction.cloud import Cloud
from ..support import EPSILON, TINY, Array
from ..support.parallel import bounding_box, gather_all
from .system import System

_PIECES, _ROUNDS = 16, 14  # So many rounds of cutting into so many pieces reach round-off.
_POINTS, _SEED, _BOXES = 64, 80, 64  # So many points are drawn, with this seed. 64 is a square and a cube.
_ORDINARY = 0.7  # Any such number will do for an unknown, or for a point other than the mesh's.
_FURTHEST = 1e6  # The future is searched up to this multiple of the present time.
_HUGE = 1e300  # Larger values have overflowed or met a pole, and are left out.
_ROUND_OFF = 1e3 * EPSILON  # of an expression, relative to its magnitude
# Data that is further from a parabola than this fraction of its range is not resolved by a step.
_SMOOTH = 5e-3
# Bounds are not sharp. They show a feature if it exceeds this fraction of the range.
_NOTABLE = 0.2

# From steps, and the starts and ends of pieces, to upper bounds on f and −f. The axes are step, sign, piece and place.
Bounds = Callable[[Sequence[int], Array, Array], list[Array]]


class Forcing:
    def __init__(self, system: System) -> None:
        self._system, self._symbols = system, system.symbols
        self._programs: list[IntervalProgram] = []
        data = [node for node in self._symbols.terminals if not self._symbols.is_clock(node)]
        self._data_version = Live(Watch(system.graph.comm, *data), object)
        self._seen: list[object] = []

    def was_changed(self) -> bool:
        """Whether the user has changed any data since the last call."""
        last, self._seen = self._seen, [self._data_version()]
        self._seen += [value for term in self._system.algebraic for value in term.replaceable_data()]
        return not last or any(new is not old for new, old in zip(self._seen, last))

    def next_switch(self, start: float, end: float) -> float:
        """The last instant before a jump or kink happens everywhere, enters the mesh or leaves it; or else the end."""
        for program in self._all_programs():
            if program.truths and start < end:
                end = _before_change(self._bounds(program, self._whole), program.truths, start, end)
        return end

    def unresolved_times(self, start: float, end: float) -> list[float]:
        """The times at which data that a step does not resolve are furthest from their usual values."""
        return sorted(set(self._outliers(start, end, degree=2)))

    def changes(self, start: float, end: float) -> list[float]:
        """Later times at which the data differ most from the present ones."""
        end = min(end, start + _FURTHEST * max(abs(start), 1.0))
        return sorted(set(self._outliers(start, end, degree=0)) - {start})

    def _outliers(self, start: float, end: float, degree: int) -> Iterator[float]:
        """For each signal and place at which no polynomial of this degree fits, the time of the extreme value."""
        for program in self._all_programs() if start < end else ():
            times = np.linspace(start, end, _PIECES + 1)[:, None]
            bounds, signals = self._bounds(program, self._places), list(program.signals)
            for step, (values, excess) in zip(signals, _sampled(bounds, signals, times)):
                highest, ranges = values.max(axis=1), np.ptp(values, axis=1).max(axis=0)
                # Near a singularity a box has huge bounds, so only points set the scale for other places.
                scale = np.maximum(ranges, ranges[_BOXES:].max(initial=0.0))
                noise = _ROUND_OFF * np.abs(highest).max(axis=0)
                # Boxes serve to find what appears between the points, so they pass over what is there at the start.
                noise[:_BOXES] += values[:, 0].sum(axis=0).max()
                allowed = _NOTABLE * scale + noise
                instants, found = _closed_in(bounds, step, program.signals[step], times, values, excess, allowed)
                gaps = np.maximum(np.abs(_misfit(degree) @ values).max(axis=1), found.max(axis=1) - highest)
                if (is_missed := gaps.max(axis=0) > _SMOOTH * scale + noise).any():
                    usual = np.median(values, axis=1, keepdims=True) if degree else values[:, :1]
                    furthest = np.abs(found - usual).max(axis=0).argmax(axis=0)
                    yield from instants[furthest[is_missed], is_missed].tolist()

    def _all_programs(self) -> list[IntervalProgram]:
        new = self._symbols.timed[len(self._programs) :]
        self._programs += [IntervalProgram(expression, self._symbols.is_clock) for expression in new]
        return self._programs

    @cached_property
    def _whole(self) -> Array:
        """The lowest and the highest corner of one box around the mesh."""
        vertices = self._system.graph.cells.vertices
        return np.array(bounding_box(self._system.comm, vertices.reshape(-1, vertices.shape[-1])))[:, None]

    @cached_property
    def _places(self) -> Array:
        """The corners of the boxes, and then of the points, which lie in the cells and on the boundary."""
        graph, (low, high) = self._system.graph, self._whole
        count = round(_BOXES ** (1 / low.size))
        indices = np.array(list(np.ndindex((count,) * low.size)))
        points = np.concatenate([graph.centroids, graph.boundary.centres])
        sizes = np.concatenate([graph.volumes, graph.boundary.areas * graph.extent])
        points = gather_all(graph.comm, points[Cloud(graph.comm, points, sizes).sample(_POINTS, _SEED)])
        points = np.unique(points, axis=0)  # Their order must not depend on the partition.
        return np.array([np.concatenate([low + (high - low) * (indices + side) / count, points]) for side in (0, 1)])

    def _bounds(self, program: IntervalProgram, places: Array) -> Bounds:
        def interval(source: Input) -> Interval:
            node = source.within_its_space().node
            if source.is_parameter:
                return source.parameter_value()
            if isinstance(node, ufl.SpatialCoordinate):
                return places[0, :, source.component[0]], places[1, :, source.component[0]]
            if not isinstance(node, firedrake.Function):
                return _ORDINARY
            # The boxes share out the function's range. Those that stand for unknowns are zero.
            low, high = bounding_box(self._system.comm, node.dat.data_ro.ravel())
            if low == high:
                return float(low) or _ORDINARY
            cuts = np.linspace(low, high, min(places.shape[1], _BOXES) + 1)
            at_points = np.linspace(low, high, places.shape[1] + 1 - len(cuts))
            return np.append(cuts[:-1], at_points), np.append(cuts[1:], at_points)

        def bounds(steps: Sequence[int], starts: Array, ends: Array) -> list[Array]:
            results = program.run([(starts, ends) if each is None else each for each in inputs], steps)
            return [np.array([high, -1.0 * low]) for low, high in results]

        inputs = [None if self._symbols.is_clock(source.node) else interval(source) for source in program.inputs]
        return bounds


@cache
def _misfit(degree: int) -> Array:
    """The matrix that takes evenly spaced values to their distances from the least-squares polynomial."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, _PIECES + 1), degree)
    return np.eye(_PIECES + 1) - basis @ np.linalg.pinv(basis)


@np.errstate(invalid="ignore")
def _sampled(bounds: Bounds, steps: Sequence[int], times: Array) -> list[tuple[Array, Array]]:
    """Each step's bounds at the times, and how far those over each piece between them exceed both its ends'."""
    results = []
    for both in bounds(steps, np.concatenate([times, times[:-1]]), np.concatenate([times, times[1:]])):
        values, over_pieces = both[:, : len(times)], both[:, len(times) :]
        excess = np.fmax(over_pieces - np.maximum(values[:, :-1], values[:, 1:]), 0).max(axis=0)
        results.append((np.where(np.abs(values) < _HUGE, values, 0), excess))
    return results


def _closed_in(
    bounds: Bounds, step: int, guides: list[int], times: Array, values: Array, excess: Array, allowed: Array
) -> tuple[Array, Array]:
    """The samples, with further ones: at each place, the piece that hides most is cut until it hides little."""
    rounds, places = [(times + np.zeros_like(allowed), values)], np.arange(len(allowed))
    while len(rounds) < _ROUNDS and (excess > allowed).any():
        times, promise = rounds[-1][0], excess
        # Wide bounds make many pieces look alike, but the argument of a pulse still points to it.
        for distances in (np.abs(both[0]) for both in bounds(guides, times, times)):
            promise = (excess > allowed) / (distances[:-1] + distances[1:] + TINY)
        piece = promise.argmax(axis=0)
        times = np.linspace(times[piece, places], times[piece + 1, places], _PIECES + 1)
        before, ((values, excess),) = excess.max(axis=0), _sampled(bounds, [step], times)
        # A small excess that falls is the slack of the bounds, or the tip of a pulse that the samples now see.
        allowed = np.maximum(allowed, _NOTABLE * np.minimum(before, np.abs(values).max(axis=(0, 1))))
        rounds.append((times, values))
    return np.concatenate([each[0] for each in rounds]), np.concatenate([each[1] for each in rounds], axis=1)


def _before_change(bounds: Bounds, switches: Sequence[int], start: float, end: float) -> float:
    """The last floating-point number before the bounds of some truth value change, or else the end."""
    pieces, found = np.array([[start, end]]), end
    while len(pieces):
        times = np.linspace(pieces[:, 0], pieces[:, 1], _PIECES + 1, axis=1)
        starts, ends = times[:, :-1].reshape(-1, 1), times[:, 1:].reshape(-1, 1)
        truths = np.array(
            bounds(switches, np.concatenate([starts, ends, starts]), np.concatenate([starts, ends, ends]))
        )
        before, after, within = np.split(truths.reshape(2 * len(switches), -1), 3, axis=1)
        # A piece whose ends differ holds a change. One before it may, unless its bounds are merely too wide.
        sure = np.flatnonzero((before != after).any(axis=0))[:1]
        found = starts[sure, 0].min() if len(sure) else found
        doubtful = np.flatnonzero((within != before).any(axis=0) & (starts[:, 0] < found))[:_PIECES]
        pieces = np.hstack([starts, ends])[np.append(doubtful, sure)]
        # Around t = 0, floating-point numbers are needlessly dense.
        pieces = pieces[np.nextafter(pieces[:, 0], np.inf) + EPSILON**2 * (end - start) < pieces[:, 1]]
    return float(found)
