"""Fixed sets of points at which the schemes need coefficients."""

from dataclasses import dataclass, field

import firedrake
import numpy as np
from finat.ufl import FiniteElementBase

from ..geometry import Graph
from ..geometry.cells import Cells
from ..support import Array, internals
from ..support.parallel import Numbering
from ..support.sparse import Gather
from .bound import BoundProgram
from .program import filled


@dataclass
class Sites:
    """``Function``s take the mean of their polynomials in one or two anchor cells for each point."""

    graph: Graph
    points: Array
    anchors: list[tuple[Array, Array]]  # local cells, and the points in those cells' coordinates
    normals: Array | None = None
    _samplers: dict[FiniteElementBase, Gather] = field(default_factory=dict)

    @classmethod
    def centroids(cls, graph: Graph) -> "Sites":
        return cls(graph, graph.centroids, [(np.arange(graph.size), graph.centroids)])

    @classmethod
    def faces(cls, graph: Graph) -> "Sites":
        edges = graph.edges
        from_head = graph.ends(graph.centroids)[1] - (1 - edges.fractions[:, None]) * edges.offsets
        return cls(graph, graph.face_points, [(edges.tails, graph.face_points), (edges.heads, from_head)])

    @classmethod
    def on_boundary(cls, graph: Graph, points: Array) -> "Sites":
        return cls(graph, points, [(graph.boundary.hosts, points)], graph.boundary.normals)

    def inputs(self, program: BoundProgram) -> list[Array | float | None]:
        """The program's inputs here, with None for those that are given."""
        nodal = program.nodal_values()
        values = {position: self.sampler(program.fields[position].space)(nodal[position].ravel()) for position in nodal}
        return program.inputs_at(self.points, values.get, self.normals)

    def evaluate(self, program: BoundProgram) -> Array:
        """One value for each point, or one row for a vector."""
        results = program.run(self.inputs(program))
        columns = [filled(result, (len(self.points),)) for result in results]
        return np.column_stack(columns) if program.shape else columns[0]

    def basis(self, space: firedrake.FunctionSpace) -> tuple[Array, Array]:
        """For each anchor and point: the local cell, and the values there of its basis of a discontinuous space."""
        cells, points = map(np.array, zip(*self.anchors))
        if space.finat_element.space_dimension() == 1:
            return cells, np.ones((*cells.shape, 1))
        shapes = Cells(self.graph.cells.shape, self.graph.halo.extend(self.graph.cells.vertices))
        bases = [internals.tabulate(space, shapes[some].reference_points(at)) for some, at in zip(cells, points)]
        return cells, np.array(bases)

    def sampler(self, space: firedrake.FunctionSpace) -> Gather:
        """The map to the points from the nodal values of a discontinuous space, which are listed cell by cell."""
        element, width, graph = space.ufl_element(), space.finat_element.space_dimension(), self.graph
        if element not in self._samplers:
            cells, basis = self.basis(space)
            nodes = width * graph.halo.global_numbers[cells][..., None] + np.arange(width)
            rows = np.broadcast_to(np.arange(len(self.points))[:, None], nodes.shape)
            entries = rows.ravel(), nodes.ravel(), basis.ravel() / len(cells)
            self._samplers[element] = Gather(Numbering(graph.comm, width * graph.size), len(self.points), *entries)
        return self._samplers[element]
