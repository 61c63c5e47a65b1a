"""Firedrake's checkpoints forget how a submesh lies in its parent, so its cell data is saved on the parent itself.

The carrier is a function there with a node in each of the submesh's cells: DG0 for a region, and for a surface the
lowest Lagrange space that has a node inside each facet.
"""

import firedrake
import numpy as np

from ..geometry import graph_of
from ..geometry.submeshes import Entities, Transfer, cells_in_top, coordinates_in_top, top_of
from ..support import Array, everywhere, internals
from ..support.internals import Mesh


class Carrier:
    """For the submeshes of ``mesh`` that have this dimension."""

    def __init__(self, mesh: Mesh, dimension: int) -> None:
        self._mesh, self._dimension = mesh, dimension
        degree = mesh.topological_dimension if mesh.ufl_cell().is_simplex else 2
        self.space = firedrake.FunctionSpace(
            mesh, *(("CG", degree) if dimension < mesh.topological_dimension else ("DG", 0))
        )
        inside = [nodes[0] for _, nodes in sorted(self.space.finat_element.entity_dofs()[dimension].items())]
        closures = internals.closures(mesh)
        points = closures[:, -1:] if len(inside) == 1 else closures[:, -1 - len(inside) : -1]
        self._points = np.full(self.space.node_set.total_size, -1)
        self._points[self.space.cell_node_map().values_with_halo[:, inside]] = points
        self._nodes = np.flatnonzero(self._points[: self.space.node_set.size] >= 0)

    def _entities(self, submesh: Mesh) -> tuple[Entities, Entities]:
        """The submesh's cells, and the nodes. With measures of one, values move unchanged."""
        keys = (
            cells_in_top(submesh, graph_of(submesh)).keys,
            internals.point_numbers(self._mesh)[self._points[self._nodes]],
        )
        cells, nodes = (Entities(each, np.ones(len(each))) for each in keys)
        return cells, nodes

    def packed(self, submesh: Mesh, values: Array) -> firedrake.Function:
        function = firedrake.Function(self.space)
        function.dat.data_wo[self._nodes] = Transfer(self._mesh.comm, *self._entities(submesh)).mean(values)
        return function

    def unpacked(self, submesh: Mesh, function: firedrake.Function) -> Array:
        cells, nodes = self._entities(submesh)
        return Transfer(self._mesh.comm, nodes, cells).mean(function.dat.data_ro[self._nodes])

    def marker(self, submesh: Mesh) -> firedrake.Function:
        """One in the submesh's cells, and zero elsewhere."""
        return self.packed(submesh, np.ones(graph_of(submesh).size))

    def marks(self, marker: firedrake.Function, submesh: Mesh) -> bool:
        if top_of(submesh) is not self._mesh or submesh.topological_dimension != self._dimension:
            return False
        return everywhere(submesh.comm, np.array_equal(self.marker(submesh).dat.data_ro, marker.dat.data_ro))

    def submesh(self, marker: firedrake.Function, name: str) -> Mesh:
        submesh = internals.submesh_of(
            self._mesh, self._dimension, self._points[marker.dat.data_ro_with_halos > 0], name
        )
        # The parent may have been moved, which a new submesh does not see.
        coordinates = submesh.coordinates.dat.data_with_halos.reshape(-1, submesh.geometric_dimension)
        coordinates[submesh.coordinates.cell_node_map().values_with_halo] = coordinates_in_top(submesh)
        return submesh
