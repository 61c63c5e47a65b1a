"""Cutting simplices along the zero sets of functions, so that no part straddles a jump."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.cells import measures
from ..support import Array, norms

# Unequal weights for the axes choose among equally long edges, whatever the order of the vertices.
_SKEW, _TILT = np.array([1, 1.001, 1.0027]), 1e-3  # near enough to 1 and 0 that a longest edge is still chosen


class Simplices(NamedTuple):
    cells: Array  # the cell or facet that each is a part of
    vertices: Array

    def select(self, which: Array | slice) -> "Simplices":
        return Simplices(self.cells[which], self.vertices[which])

    def sizes(self) -> Array:
        """The measures, relative to that of the reference simplex."""
        return measures(self.vertices[:, 1:] - self.vertices[:, :1])


# From points, indexed by simplex and point, to values indexed by switch, simplex and point.
Switches = Callable[[Array, Array], Array]


def joined(groups: list[Simplices]) -> Simplices:
    return Simplices(*(np.concatenate(arrays) for arrays in zip(*groups)))


def may_be_cut(cells: Array, vertices: Array, switches: Switches) -> Array:
    """Whether some switch comes closer to zero than it varies, which also catches a bulging zero set."""
    values = switches(cells, np.concatenate([vertices, vertices.mean(axis=1, keepdims=True)], axis=1))
    with np.errstate(invalid="ignore"):
        return (np.abs(values).min(axis=-1) < np.ptp(values, axis=-1)).any(axis=0)


def _split(simplices: Simplices, first: Array | int, second: Array | int, points: Array) -> Simplices:
    """Cut each simplex in two at a point of the edge between two of its vertices."""
    halves = [Simplices(simplices.cells, simplices.vertices.copy()) for _ in range(2)]
    for half, vertex in zip(halves, (first, second)):
        half.vertices[np.arange(len(points)), vertex] = points
    return joined(halves)


def bisected(simplices: Simplices) -> Simplices:
    """Longest-edge bisection. All first halves come before all second ones."""
    vertices = simplices.vertices
    first, second = np.array(list(itertools.combinations(range(vertices.shape[1]), 2))).T
    steps = vertices[:, second] - vertices[:, first]
    skew = _SKEW[: steps.shape[-1]]
    longest = np.argmax(norms(steps * skew) + _TILT * np.abs(steps @ skew), axis=1)
    rows = np.arange(len(vertices))
    return _split(simplices, first[longest], second[longest], vertices[rows, first[longest]] + steps[rows, longest] / 2)


def _cut_along(simplices: Simplices, values: Array) -> Simplices:
    """Cut each edge ab on which the values v change sign, at a + (b − a) v_a / (v_a − v_b)."""
    # The values ride along as one more coordinate, so that new vertices interpolate them.
    values = np.where(np.isfinite(values), values, 0.0)
    simplices = Simplices(simplices.cells, np.concatenate([simplices.vertices, values[..., None]], axis=-1))
    for a, b in itertools.combinations(range(values.shape[1]), 2):
        crossed = np.sign(simplices.vertices[:, a, -1]) * np.sign(simplices.vertices[:, b, -1]) < 0
        cut = simplices.select(crossed)
        start, end = cut.vertices[:, a], cut.vertices[:, b]
        points = start + (end - start) * (start[:, -1] / (start[:, -1] - end[:, -1]))[:, None]
        points[:, -1] = 0
        simplices = joined([simplices.select(~crossed), _split(cut, a, b, points)])
    return Simplices(simplices.cells, simplices.vertices[..., :-1])


def cut_at_switches(simplices: Simplices, switches: Switches, count: int, bisections: int) -> Simplices:
    """The cuts are exact for switches that are linear between those before them, else second order."""
    settled = []
    for _ in range(bisections):
        near = may_be_cut(*simplices, switches)
        settled.append(simplices.select(~near))
        simplices = bisected(simplices.select(near))
    for index in range(count):
        simplices = _cut_along(simplices, switches(*simplices)[index])
    return joined([*settled, simplices])
