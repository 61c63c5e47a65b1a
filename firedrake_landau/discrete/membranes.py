"""Membranes. Half a cell, the membrane and another half cell act in series, and are again one link."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..geometry import Graph
from ..model.conditions import Membrane
from ..solvers.linear import LinearSolver
from ..solvers.matrix import Stencil
from ..solvers.options import SolverOptions
from ..support.arrays import Array, norms
from ..support.duals import Values, value_of, where
from ..support.parallel import anywhere, largest, require
from .flux import LinearFlux, Link
from .formulas import cached
from .places import Place
from .point import Point
from .symbols import Symbols


class Membranes:
    def __init__(self, membranes: Sequence[Membrane], symbols: Symbols, graph: Graph) -> None:
        self._graph, self._linear, self._areas = graph, LinearFlux(graph), norms(graph.edges.areas)
        self._masks = [graph.edges_of(own.ids) for own in membranes]
        if not all(anywhere(graph.comm, mask.any()) for mask in self._masks):
            raise InputError("A Membrane's ids must mark interior facets. On the boundary, use Robin.")
        require(graph.comm, (sum(self._masks) <= 1).all(), "A facet has more than one Membrane.")  # type: ignore[union-attr]
        self.is_crossed = np.any(self._masks, axis=0)
        self._permeabilities = [
            (symbols.formula(own.permeability, "A Membrane's permeability"), mask)
            for own, mask in zip(membranes, self._masks)
            if own.permeability is not None
        ]
        self._partitions = [
            (symbols.formula(own.partition, "A Membrane's partition"), mask)
            for own, mask in zip(membranes, self._masks)
            if own.partition is not None
        ]
        for _, mask in self._partitions:
            message = "A Membrane with a partition must lie between regions with different ids."
            require(graph.comm, (graph.edges.rises[mask] != 0).all(), message)
        self.formulas = [formula for formula, _ in (*self._permeabilities, *self._partitions)]
        self.partitions_hold_state = any(formula.holds_state for formula, _ in self._partitions)
        self._resistances = cached(graph.comm, [formula for formula, _ in self._permeabilities], self._new_resistances)
        self._solubilities = cached(graph.comm, [formula for formula, _ in self._partitions], self._new_solubilities)
        self.potential = cached(graph.comm, [formula for formula, _ in self._partitions], self._new_potential)

    def _new_resistances(self, point: Point) -> Values:
        result: Values = np.zeros(len(self._areas))
        for formula, mask in self._permeabilities:
            values = formula.checked(where(mask, formula.at(point, Place.FACES), 1.0), non_negative=True)
            result = where(mask, 1 / np.maximum(values * self._areas, 1e-150), result)
        return result

    def _new_solubilities(self, point: Point) -> tuple[Values, Values]:
        """At the tails and at the heads."""
        result: Values = np.ones(len(self._areas))
        for formula, mask in self._partitions:
            result = formula.checked(where(mask, formula.at(point, Place.FACES), result))
        require(self._graph.comm, (value_of(result) > 0).all(), "A Membrane's partition must be positive.")
        return where(self._graph.edges.rises < 0, result, 1.0), where(self._graph.edges.rises > 0, result, 1.0)

    def _new_potential(self, point: Point) -> Array:
        """The partitions as a potential whose least value is zero. It is NaN if they drive a flux round a loop."""
        graph, (tails, heads) = self._graph, map(value_of, self._solubilities(point))
        jumps, weights = np.log(tails / heads), np.ones(len(tails))
        if not anywhere(graph.comm, jumps.any()):
            return np.zeros(graph.size)
        solver = LinearSolver(graph, SolverOptions({"ksp_rtol": 1e-13}), is_reused=True)
        solver.use(Stencil(np.zeros(graph.size), weights, weights, 1.0))
        values = solver.solve(graph.sum_at_cells(-jumps, jumps))[0]
        is_sound = largest(graph.comm, np.abs(graph.differences(values) - jumps)) < 1e-7 * largest(
            graph.comm, np.abs(jumps)
        )
        return values - graph.parts.spread(graph.parts.minima(values)) if is_sound else np.full(graph.size, np.nan)

    def __call__(
        self, link: Link, point: Point, diffusivities: tuple[Values, Values], jumps: Values, flow: Values
    ) -> Link:
        """``link`` is what the edges would have in perfect contact; the rest is what it was made from."""
        edges, halves = self._graph.edges, []
        for diffusivity, part in zip(diffusivities, (edges.fractions, 1 - edges.fractions)):
            conductance = edges.weights / part * diffusivity
            halves.append(self._linear.rates(Link(conductance, conductance * part * jumps - flow)))
        (to_face, to_tail), (to_head, from_head) = halves
        at_tail, at_head = self._solubilities(point)
        back, on = at_tail * to_tail + 1e-100, at_head * to_head + 1e-100
        whole = back * on * self._resistances(point) + back + on
        forward, backward = to_face * on / whole + 1e-290, from_head * back / whole + 1e-290
        rise = np.log(backward) - np.log(forward)
        is_small = np.abs(rise) < 1e-3
        series = forward * (1 + rise * (1 / 2 + rise * (1 / 6 + rise / 24)))
        conductance = where(is_small, series, (backward - forward) / where(is_small, 1.0, rise))
        return Link(*(where(self.is_crossed, new, old) for new, old in zip((conductance, conductance * rise), link)))
