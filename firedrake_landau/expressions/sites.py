"""Fixed sets of points at which the schemes need coefficients."""

from dataclasses import dataclass, field

import numpy as np

from ..geometry import Graph
from ..geometry.cells import Cells
from ..support import internals
from ..support.arrays import Array, dots
from .bound import BoundProgram, Polynomials
from .program import filled


@dataclass
class Sites:
    """``Function``s take the mean of their polynomials in one or two anchor cells for each point."""

    graph: Graph
    points: Array
    anchors: list[tuple[Array, Array]]  # local cells, and the points in those cells' coordinates
    normals: Array | None = None
    _bases: dict[int, list[Array]] = field(default_factory=dict)

    @classmethod
    def centroids(cls, graph: Graph) -> "Sites":
        return cls(graph, graph.centroids, [(np.arange(graph.size), graph.centroids)])

    @classmethod
    def faces(cls, graph: Graph) -> "Sites":
        edges = graph.edges
        from_head = graph.ends(graph.centroids)[1] - (1 - edges.fractions[:, None]) * edges.offsets
        return cls(graph, graph.face_points, [(edges.tails, graph.face_points), (edges.heads, from_head)])

    @classmethod
    def on_boundary(cls, graph: Graph, chosen: Array, points: Array) -> "Sites":
        boundary = graph.boundary
        return cls(graph, points[chosen], [(boundary.hosts[chosen], points[chosen])], boundary.normals[chosen])

    def inputs(self, program: BoundProgram) -> list[Array | float | None]:
        """The program's inputs here, with None for those that are given."""
        sampled = {i: self._sample(program.fields[i], nodal) for i, nodal in program.nodal_values().items()}
        return program.inputs_at(self.points, sampled.get, self.normals)

    def evaluate(self, program: BoundProgram) -> Array:
        """One value for each point, or one row for a vector."""
        results = program.run(self.inputs(program))
        columns = [filled(result, (len(self.points),)) for result in results]
        return np.column_stack(columns) if program.shape else columns[0]

    def _sample(self, source: Polynomials, nodal: Array) -> Array:
        nodal = self.graph.halo.extend(nodal)
        if not source.degree:
            return np.mean([nodal[cells, 0] for cells, _ in self.anchors], axis=0)
        if source.degree not in self._bases:
            mesh_cells = Cells(self.graph.cells.shape, self.graph.halo.extend(self.graph.cells.vertices))
            self._bases[source.degree] = [
                internals.tabulate(source.space, mesh_cells[cells].reference_points(points))
                for cells, points in self.anchors
            ]
        pairs = zip(self._bases[source.degree], self.anchors)
        return np.mean([dots(basis, nodal[cells]) for basis, (cells, _) in pairs], axis=0)
