"""Second order where drift dominates.

A flux is a face density times the drop in the chemical potential, and upwinding makes that density first order.
Each edge's coefficients are multiplied by a better face density over the plain one, from a parabola in log ρ through
the two cells that has the upwind cell's gradient. Any positive factor keeps the M-matrix, the equilibria and the energy
law. It fades smoothly to one where there is no drift to correct for, and where log ρ is not resolved, as beside vacuum.

So that no new extremum appears, the face's log ρ may differ from each cell's by at most twice that cell's distance from
the highest or lowest of its neighbours. That alone would flatten smooth peaks, so a cell from which all its
neighbours slope away counts as higher than its value. The edge of a plateau is no such cell.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..discrete import Density, Places, State, sum_of
from ..solvers import Layout
from ..support import TINY, Array, Dual, Values, chain, dots, largest, value_of, where
from ..support.arrays import offsets_of
from ..support.native import library_beside
from .flux import EdgeCoefficients
from .internal_energy import VACUUM, InternalEnergy

_FLOOR = 1e-26  # This fraction of the largest density is added, so that vacuum has a logarithm.
_LARGEST_PECLET = 1e6  # Beyond it the flux is fully upwinded.
_REACH, _GREATEST_FACTOR = 2.0, 2.0  # as in slope limiters
_PEAK_SHARE, _UNIFORMITY = 0.4, 3  # A parabola needs a third. The other is a power of the curvatures' ratio.
_ROUND_OFF = 1e-9  # The limiter allows this much in log ρ, so that it leaves a uniform state's derivatives alone.


class _Rings(NamedTuple):
    """A row for each cell, in which entries repeat if it has few neighbours."""

    cells: Array  # itself, and its neighbours
    edges: Array  # to those
    is_head: Array  # whether the cell is that edge's head
    weights: Array  # T / Σ T |x_L − x_K|², and zero for repeats


class Reconstruction:
    def __init__(self, density: Density, places: Places, energy: InternalEnergy | None) -> None:
        self._density, self._places, self._graph, self._energy = density, places, places.graph, energy
        self._library = library_beside(__file__, self._graph.comm, strict=False)
        self._offsets = np.ascontiguousarray(self._graph.edges.offsets.T)
        self._layouts = [Layout(self._graph.comm, [self._graph.size]) for _ in range(3)]

    @cached_property
    def _rings(self) -> _Rings:
        graph, edges, uncut = self._graph, self._graph.edges, self._density.faces.uncut_edges
        near, far = np.concatenate([edges.tails, edges.heads]), np.concatenate([edges.heads, edges.tails])
        halves = np.flatnonzero((near < graph.size) & (True if uncut is None else np.tile(uncut, 2) > 0))
        halves, counts = (
            halves[np.argsort(near[halves], kind="stable")],
            np.bincount(near[halves], minlength=graph.size),
        )
        columns, cells = np.arange(int(largest(graph.comm, counts, 1.0))), np.arange(graph.size)[:, None]
        table = np.append(halves, 0)[offsets_of(counts)[:-1, None] + columns % np.maximum(counts, 1)[:, None]]
        is_head, own_edges = np.divmod(table, len(edges.tails))
        weights = edges.weights[own_edges] * (columns < counts[:, None])
        weights = weights / (dots(weights, dots(edges.offsets, edges.offsets)[own_edges]) + TINY)[:, None]
        return _Rings(
            np.hstack([cells, np.where(counts[:, None] > 0, far[table], cells)]), own_edges, is_head > 0, weights
        )

    def __call__(self, coefficients: EdgeCoefficients, density: Values, state: State) -> EdgeCoefficients:
        if self._graph.global_size == 1:
            return coefficients
        graph, edges, is_fitted = self._graph, self._graph.edges, int(self._energy is None)
        density = np.maximum(density, 0.0) + (_FLOOR * largest(graph.comm, value_of(density), 0.0) + TINY)
        peclets, logs = self._peclets(coefficients, density), np.log(density)
        # Of log ρ from tail to head: the true difference, and those that each end's gradient predicts.
        actual, is_forward = graph.differences(logs), value_of(peclets) < 0
        ends = [graph.ends(component(logs)) for component in self._density.within_regions(self._places).gradient]
        at_tails, at_heads = (
            sum_of((1, step * pair[end]) for step, pair in zip(self._offsets, ends)) for end in (0, 1)
        )
        operands = peclets, actual, where(is_forward, at_tails, at_heads)
        arguments = is_fitted, *map(value_of, operands)
        (exponents,) = self._library.entrywise("exponents", 1, edges.fractions, *arguments)
        if any(isinstance(operand, Dual) for operand in operands):
            exponents = chain(
                exponents, *zip(self._library.entrywise("derivatives", 3, edges.fractions, *arguments), operands)
            )

        above, below = (
            self._along_flow(_REACH * (self._highest(signed + allowance) - signed), is_forward)
            for signed, allowance in zip((logs, -logs), self._extrema(state, at_tails, at_heads))
        )
        rise = np.where(is_forward, 1.0, -1.0) * actual
        highest = np.minimum(np.minimum(below[0], np.maximum(above[1] + rise, 0.0)), np.log(_GREATEST_FACTOR))
        lowest = -np.minimum(above[0], np.maximum(below[1] - rise, 0.0))
        return coefficients.times(np.exp(np.minimum(np.maximum(exponents, lowest - _ROUND_OFF), highest + _ROUND_OFF)))

    def _peclets(self, coefficients: EdgeCoefficients, density: Values) -> Values:
        conductance, drift = coefficients
        if self._energy:
            conductance = conductance * np.minimum(*self._graph.ends(self._energy.diffusivity(density)))
        return drift / np.maximum(conductance, np.abs(drift) / _LARGEST_PECLET + VACUUM)

    def _along_flow(self, values: Values, is_forward: Array) -> tuple[Values, Values]:
        """At each edge's upwind end, and at its other."""
        tails, heads = self._graph.ends(values)
        return where(is_forward, tails, heads), where(is_forward, heads, tails)

    def _extrema(self, state: State, at_tails: Values, at_heads: Values) -> list[Values]:
        """How far a smooth peak within each cell may lie above its value, and a trough below.

        That is a share of the least slope with which its neighbours fall away, or of the second difference. It fades
        unless the curvature around is nearly uniform, or else a ripple beside a front would grow.
        """
        rings, (*layouts, of_curvatures) = self._rings, self._layouts
        curvatures = state.named(
            np.abs(_row_sums(at_heads - at_tails, rings.edges, rings.weights)), of_curvatures, False
        )
        least, most = (-self._highest(-curvatures), self._highest(curvatures))
        shares, found = _PEAK_SHARE * (least / (most + VACUUM)) ** _UNIFORMITY, []
        bend = least / (rings.weights.sum(axis=1) + TINY)  # times the squared spacing
        slopes = np.where(rings.is_head, -value_of(at_tails)[rings.edges], value_of(at_heads)[rings.edges])
        for sign, layout in zip((1.0, -1.0), layouts):
            chosen = sign * _largest_in_rows(sign * slopes)
            slope = _row_sums(at_heads, rings.edges, chosen * ~rings.is_head)
            slope = slope - _row_sums(at_tails, rings.edges, chosen * rings.is_head)
            found.append(state.named(shares * np.minimum(np.maximum(-slope, 0.0), bend), layout, False))
        return found

    def _highest(self, values: Values) -> Values:
        """Among each cell and its neighbours."""
        values, cells = self._graph.halo.extend(values), self._rings.cells
        if isinstance(values, Dual):
            return values.combined(cells, _largest_in_rows(values.value[cells]))
        return values[cells].max(axis=1)


def _largest_in_rows(table: Array) -> Array:
    """One in the place of each row's largest entry, and zero elsewhere."""
    return 1.0 * (np.arange(table.shape[1]) == table.argmax(axis=1)[:, None])


def _row_sums(values: Values, indices: Array, factors: Array) -> Values:
    return values.combined(indices, factors) if isinstance(values, Dual) else dots(values[indices], factors)
