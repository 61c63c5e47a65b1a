"""Where coefficients are evaluated: in cells, on edges and on boundary faces; and the maps between those."""

from enum import Enum, auto
from functools import cache, cached_property

import numpy as np

from ..expressions import Sites
from ..geometry import Graph, gradients, graph_of
from ..geometry.joints import Joints
from ..geometry.revolution import revolved
from ..geometry.submeshes import Entities, Transfer, cells_in_top, facets_in_top, point_graph, require_in_place
from ..solvers import Layout
from ..support import Array, Dual, Values
from ..support.internals import Mesh
from ..support.parallel import Numbering
from ..support.sparse import Gather

NEAR = 1e-4  # Its square still leaves digits in the coordinates of small cells.


class Place(Enum):
    CELLS = auto()
    EDGES = auto()  # where they cross their interfaces
    CENTRES = auto()  # of the boundary faces
    FEET = auto()  # of the perpendiculars from the centroids to the boundary faces
    NEAR = auto()  # inside the faces' centres, by the fraction ``NEAR`` of the distance to the centroids
    NEARER = auto()  # and by its square
    HOSTS = auto()  # the centroids of the mesh cells that hold the boundary faces


class Places:
    def __init__(self, mesh: Mesh, graph: Graph) -> None:
        self.mesh, self.graph, boundary = mesh, graph, graph.boundary
        self.cells = boundary.cells
        # Each side of an interior facet takes half of what is put in there.
        self.areas = np.where(boundary.is_inside, boundary.areas / 2, boundary.areas)
        # The weights T of the half edges from the centroids to the faces.
        self.weights = boundary.areas * boundary.conductivities / boundary.distances
        self._rows = graph.halo.global_numbers[self.cells]
        self._sites: dict[Place, Sites] = {}
        self.layout, self.transfer, self.broadcast = (
            cache(self.new_layout),
            cache(self._transfer),
            cache(self._broadcast),
        )

    def new_layout(self, on_faces: bool = False) -> Layout:
        return Layout(self.graph.comm, [len(self.cells) if on_faces else self.graph.size])

    def _entities(self, on_faces: bool) -> Entities:
        boundary = self.graph.boundary
        if on_faces:
            return facets_in_top(self.mesh, boundary.hosts, boundary.facets, boundary.areas)
        return cells_in_top(self.mesh, self.graph)

    def _transfer(self, source: "Places", from_faces: bool, to_faces: bool) -> Transfer:
        """From the cells or faces of a related mesh."""
        for mesh in (source.mesh, self.mesh):
            require_in_place(mesh)
        return Transfer(self.graph.comm, source._entities(from_faces), self._entities(to_faces))

    def _broadcast(self, place: Place) -> Gather:
        """From a number on the first rank."""
        comm, size = self.graph.comm, len(self.sites(place).points)
        return Gather(Numbering(comm, int(comm.rank == 0)), size, np.arange(size), np.zeros(size, int), np.ones(size))

    def sites(self, place: Place) -> Sites:
        if place not in self._sites:
            self._sites[place] = self._new_sites(place)
        return self._sites[place]

    def _new_sites(self, place: Place) -> Sites:
        graph, boundary = self.graph, self.graph.boundary
        if place in (Place.CELLS, Place.EDGES):
            return Sites.centroids(graph) if place is Place.CELLS else Sites.faces(graph)
        points = {Place.CENTRES: boundary.centres, Place.FEET: boundary.feet}
        inwards = graph.centroids[boundary.hosts] - boundary.centres
        points |= {Place.NEAR: boundary.centres + NEAR * inwards, Place.NEARER: boundary.centres + NEAR**2 * inwards}
        return Sites.on_boundary(graph, points.get(place, graph.centroids[boundary.hosts]))

    def behind(self, values: Values) -> Values:
        """The value in the cell of each boundary face."""
        return self.graph.halo.extend(values)[self.cells]

    def on_edges(self, values: Values) -> Values:
        """The linear interpolant, where each edge crosses its interface."""
        tails, heads = self.graph.ends(values)
        return tails + self.graph.edges.fractions * (heads - tails)

    def mean_of_sides(self, values: Values) -> Values:
        """Of each face and its opposite."""
        return values if self.graph.edges.joints is None else (values + self.joints.opposite(values)) / 2

    def sum_by_cell(self, values: Values) -> Values:
        """For each cell, the sum over its boundary faces."""
        add_up = self.graph.sum_faces
        return values.summed(self._rows, add_up) if isinstance(values, Dual) else add_up(values)

    @cached_property
    def differences_to_feet(self) -> Gather:
        return gradients.differences_to_feet(self.graph)

    @cached_property
    def gradient(self) -> list[Gather]:
        return gradients.gradient_maps(self.graph)

    @cached_property
    def joints(self) -> Joints:
        return Joints(self.graph)

    @cached_property
    def face_fractions(self) -> Array:
        """How far along its joint's edge an interior face lies from its own cell."""
        distances = self.graph.boundary.distances
        return distances / (distances + self.joints.opposite(distances))

    @cached_property
    def face_parts(self) -> Array:
        """The connected part that each face bounds."""
        return self.behind(self.graph.parts.labels).astype(np.int64)


def places_on(mesh: Mesh | None, root: Places) -> Places:
    """For a related mesh that has no density, or for the numbers."""
    if mesh is None:
        return Places(root.mesh, point_graph(root.mesh))
    return Places(mesh, revolved(graph_of(mesh), root.graph.symmetry) if root.graph.symmetry else graph_of(mesh))
