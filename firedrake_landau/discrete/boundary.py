"""The open parts of a boundary: their data, and the potential at their feet."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..expressions import Live, Sites, Watch
from ..expressions.bound import BoundProgram
from ..expressions.live import checked
from ..geometry import Graph, gradients
from ..model.conditions import Condition, Dirichlet, Inflow, Outflow, Robin
from ..support import internals
from ..support.arrays import Array, dots
from ..support.parallel import largest, require


class OpenBoundary:
    """Arrays run over the pieces that have a condition."""

    def __init__(self, conditions: Sequence[Condition], mesh: internals.Mesh, graph: Graph) -> None:
        self._graph, self._mesh, boundary = graph, mesh, graph.boundary
        masks = graph.piece_masks([condition.ids for condition in conditions])
        self.is_open = sum(masks, np.zeros(len(boundary.areas), int)) > 0
        self.cells, self.areas = boundary.cells[self.is_open], boundary.areas[self.is_open]
        self.weights = self.areas / boundary.distances[self.is_open]
        self._conditions = list(zip(conditions, masks))
        self.is_dirichlet, self.is_robin, self.is_outflow = map(self._pieces_with, (Dirichlet, Robin, Outflow))

        densities = {Dirichlet: "value", Robin: "outside"}
        self._densities = self._datum(densities, "The density given on the boundary", at_feet=True)
        self._rates = self._datum({Robin: "rate"}, "The Robin rate", at_feet=False)
        self.inflow = self._datum({Inflow: "flux"}, "The inflow", at_feet=False, may_be_negative=True)
        self.expressions = [
            value for condition in conditions for name, value in vars(condition).items() if name != "ids"
        ]

    def _pieces_with(self, kind: type) -> Array:
        masks = [mask for condition, mask in self._conditions if isinstance(condition, kind)]
        return sum(masks, np.zeros(len(self.is_open), int))[self.is_open] > 0

    def _datum(
        self, attributes: dict[Any, str], name: str, at_feet: bool, may_be_negative: bool = False
    ) -> Live[Array]:
        graph, is_open = self._graph, self.is_open
        chosen = [(getattr(c, attributes[type(c)]), mask) for c, mask in self._conditions if type(c) in attributes]
        readers = [(_Reader(value, self._mesh, graph, mask, name), mask) for value, mask in chosen]

        def compute() -> Array:
            values = np.zeros(len(is_open))
            for reader, mask in readers:
                values[mask] = reader.read(at_feet, may_be_negative)
            return values[is_open] if at_feet else (values * graph.boundary.areas)[is_open]

        return Live(Watch(graph.comm, *(value for value, _ in chosen)), compute)

    def surroundings(self) -> tuple[Array, Array]:
        """On each piece, the density outside, and the Robin rate times the area."""
        return self._densities(), self._rates()

    def potential_reader(self, potential: Any) -> "_Reader | None":
        """Cell data has no value of its own at the boundary, and is extrapolated instead."""
        reader = _Reader(potential, self._mesh, self._graph, self.is_open, "potential")
        return None if any(not field.degree for field in reader.program.fields.values()) else reader

    def at_cells(self, values: Array) -> Array:
        """The value in the cell of each piece."""
        return self._graph.halo.extend(values)[self.cells]

    def sum_by_cell(self, values: Array) -> Array:
        on_all = np.zeros(len(self.is_open))
        on_all[self.is_open] = values
        return self._graph.sum_pieces(on_all)

    @cached_property
    def _gradient_weights(self) -> Array:
        boundary = self._graph.boundary
        steps = (boundary.arms + (boundary.feet - boundary.centres))[self.is_open]
        return np.einsum("pij,pj->pi", gradients.inverses(self.at_cells(gradients.moments(self._graph))), steps)

    def extrapolated(self, jumps: Array) -> Array:
        """The rise from centroid to foot, from the jumps across edges."""
        return dots(self._gradient_weights, self.at_cells(gradients.weighted_sums(self._graph, jumps)))


class _Reader:
    """One expression on some pieces."""

    def __init__(self, expression: Any, mesh: internals.Mesh, graph: Graph, mask: Array, name: str) -> None:
        self._comm, self._name = graph.comm, name
        self.program = BoundProgram(ufl.as_ufl(expression), mesh, name, on_boundary=True)
        self._centres = Sites.on_pieces(graph, mask, graph.boundary.centres)
        self._feet = Sites.on_pieces(graph, mask, graph.boundary.feet)
        self._inside = Sites.on_pieces(graph, mask, graph.centroids[graph.boundary.hosts])

    def read(self, at_feet: bool, may_be_negative: bool) -> Array:
        values = checked(self._comm, self._centres.evaluate(self.program), self._name)
        if not may_be_negative:
            # Data that vanishes on the boundary, like sin(πx), may be negative by round-off.
            inside = np.nan_to_num(self._inside.evaluate(self.program), posinf=0, neginf=0)
            noise = 1e-10 * largest(self._comm, np.abs([values, inside]), 0.0)
            require(self._comm, (values >= -noise).all(), f"{self._name} is negative somewhere.")
            values = np.maximum(values, 0)
        if at_feet:
            # Near a corner a foot may lie beyond the boundary, where the data need not make sense.
            beyond = self._feet.evaluate(self.program)
            values = np.where(np.isfinite(beyond) & (may_be_negative | (beyond >= 0)), beyond, values)
        return values
