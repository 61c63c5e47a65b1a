"""The weighted graph on which every scheme works."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support import Dual, Values, one_call
from ..support.arrays import TINY, Array, dots, norms, offsets_of, sum_into
from ..support.duals import rows_of
from ..support.parallel import Comm, Delivery, Halo, anywhere, bounding_box, total
from .cells import Cells
from .parts import Parts
from .tags import BoundaryNames

_GRAZING = 1e-12  # A centroid this near to a face's plane, relative to the face's centre, lies in it by round-off.


def distances_to_feet(arms: Array, normals: Array) -> Array:
    """From the centroids to the faces' feet. They are positive even where a face faces away."""
    along, lengths = dots(arms, normals), norms(arms)
    return np.where(along > _GRAZING * lengths, along, lengths)


def in_series(fractions: Array, tails: Values, heads: Values) -> Values:
    """1 / (θ / D_K + (1 − θ) / D_L): the diffusivity along an edge, which is exact for a jump at its interface."""
    return tails * (heads / np.maximum(fractions * heads + (1 - fractions) * tails, TINY))


@dataclass(frozen=True)
class Edges:
    """Every edge with an owned end. One that is cut by the partition is the same on both ranks.

    They are sorted by tail and then by head, so two ranks list the edges that they share in the same order.
    """

    tails: Array  # local cell numbers, ghosts included, as int32
    heads: Array
    weights: Array  # the interface's measure over the distance between the centroids
    offsets: Array  # from the tail's centroid to the head's, across any periodic seam
    fractions: Array  # how far along the offset the interface lies
    slanted: Array | None = None  # the ``areas``, if some interfaces are not normal to their offsets
    joints: Array | None = None  # the global number of the joint that it crosses, or -1; see joints.py

    @property
    def areas(self) -> Array:
        """Each interface's measure times its normal."""
        return self.weights[:, None] * self.offsets if self.slanted is None else self.slanted


@dataclass(frozen=True)
class Boundary:
    """The boundary faces: the parts of this rank's exterior facets, and of both sides of cut interior facets.

    Each bounds the control volume of one of ``cells``. An interior one has an opposite face of the same area.
    """

    cells: Array  # local cell numbers, ghosts included
    hosts: Array  # the owned mesh cell whose facet holds the face
    facets: Array  # and that facet's number in it
    areas: Array
    centres: Array
    normals: Array
    arms: Array  # from the centroid of the face's cell to its centre
    masks: dict[int | str, Array]
    sides: Array | int = -1  # inside, twice the joint's number, plus one on the side of its edge's head
    orientations: Array | int = 0  # inside, the sign of the change in the region's id on going across
    conormals: Array | None = None  # for a tensor D, the direction D n / (n·D n) in which the foot lies
    conductivities: Array | float = 1.0  # and n·D n

    @cached_property
    def is_inside(self) -> Array:
        return np.broadcast_to(self.sides, self.areas.shape) >= 0

    @cached_property
    def distances(self) -> Array:
        return distances_to_feet(self.arms, self.normals)

    @cached_property
    def feet(self) -> Array:
        """The centroid's projection on the face's plane. If the face faces away, a point along the normal."""
        directions = self.normals if self.conormals is None else self.conormals
        return self.centres + (self.distances[:, None] * directions - self.arms)


class Facets(NamedTuple):
    """This rank's exterior facets, each cut into simplices."""

    hosts: Array
    normals: Array
    of_faces: Array
    simplices: Array  # indexed by simplex, vertex and component
    owners: Array  # the facet of each simplex


@dataclass(frozen=True, eq=False)
class Graph:
    """One rank's share of the graph. Cell data is ordered as in a DG0 ``Function``."""

    halo: Halo
    cells: Cells
    volumes: Array
    centroids: Array
    edges: Edges
    boundary: Boundary
    periods: Array  # one translation a row
    is_orthogonal: bool  # whether the interfaces are the mesh's own facets
    coordinates: Array  # the mesh's, as they were when the graph was built
    ids: BoundaryNames
    symmetry: str | None = None  # With one, volumes and areas are those of the solid.
    has_common_faces: bool = True  # False if species with different tensors each have their own

    @cached_property
    def comm(self) -> Comm:
        return self.halo.numbering.comm

    @cached_property
    def size(self) -> int:
        return self.halo.numbering.size

    @cached_property
    def global_size(self) -> int:
        return self.halo.numbering.total

    @property
    def dimension(self) -> int:
        return self.cells.shape.dimension

    @cached_property
    def volume(self) -> float:
        return float(total(self.comm, self.volumes.sum()))

    @cached_property
    def extent(self) -> float:
        """The longest side of the mesh's bounding box."""
        low, high = bounding_box(self.comm, self.cells.vertices.reshape(-1, self.centroids.shape[1]))
        return float((high - low).max())

    @cached_property
    def parts(self) -> Parts:
        return Parts(self.halo, self.edges.tails, self.edges.heads)

    @cached_property
    def adjacency(self) -> tuple[Array, Array]:
        """The neighbours of cell i are ``neighbours[starts[i]:starts[i + 1]]``."""
        cells = np.concatenate([self.edges.tails, self.edges.heads])
        neighbours = np.concatenate([self.edges.heads, self.edges.tails])[np.argsort(cells, kind="stable")]
        return offsets_of(np.bincount(cells, minlength=self.size)), neighbours

    @cached_property
    def exterior_facets(self) -> Facets:
        boundary, split = self.boundary, self.cells.shape.subdivision
        keys = boundary.hosts * len(self.cells.shape.facets) + boundary.facets
        _, first, of_faces = np.unique(keys, return_index=True, return_inverse=True)
        hosts = boundary.hosts[first]
        owners, parts = np.nonzero(boundary.facets[first, None] == split.facet_of)
        simplices = split.nodes(self.cells.vertices[hosts])[owners[:, None], split.facet_simplices[parts]]
        return Facets(hosts, boundary.normals[first], of_faces, simplices, owners)

    @cached_property
    def face_points(self) -> Array:
        """Where each edge crosses its interface, in the coordinates of its tail."""
        edges = self.edges
        return self.halo.extend(self.centroids)[edges.tails] + edges.fractions[:, None] * edges.offsets

    @cached_property
    def _outgoing(self) -> tuple[Array, Delivery]:
        """The cut edges with an owned tail, and their way to the head's rank."""
        cut = np.flatnonzero(self.edges.heads >= self.size)
        return cut, Delivery(self.comm, self.halo.numbering.owners(self.halo.global_numbers[self.edges.heads[cut]]))

    def complete_edges(self, values: Array) -> Array:
        """Values on all edges, from those on the edges with an owned tail, which come first."""
        cut, delivery = self._outgoing
        return np.concatenate([values, delivery.send(values[cut])])

    @one_call
    def integrate(self, values: Array) -> float:
        return float(total(self.comm, np.add.reduce(values * self.volumes, None)))

    @cached_property
    def _owned_edges(self) -> int:
        """Those with an owned tail come first."""
        return int(np.sum(self.edges.tails < self.size))

    @one_call
    def sum_edges(self, values: Array) -> float:
        """The sum over all edges of the mesh, each counted once."""
        return float(total(self.comm, np.add.reduce(values[: self._owned_edges])))

    def differences(self, values: Values) -> Values:
        """The value at each edge's head, less that at its tail."""
        tails, heads = self.ends(values)
        return heads - tails

    def ends(self, values: Values) -> tuple[Values, Values]:
        extended = self.halo.extend(values)
        return rows_of(extended, self.edges.tails), rows_of(extended, self.edges.heads)

    def sum_at_cells(self, at_tails: Array, at_heads: Array) -> Array:
        return self._sum_at(self.edges.tails, at_tails) + self._sum_at(self.edges.heads, at_heads)

    def exceeds_neighbours(self, values: Array, factor: float) -> Array:
        """Where a cell's value is more than this multiple of its neighbours' mean, weighted by the edges."""
        weights, (tails, heads) = self.edges.weights, self.ends(values)
        around = self.sum_at_cells(weights * heads, weights * tails)
        return values * self.sum_at_cells(weights, weights) > factor * around

    def _sum_at(self, cells: Array, values: Array) -> Array:
        return sum_into(cells, values, self.halo.size)[: self.size]

    @cached_property
    def _owned_ends(self) -> list[Array]:
        """The global number of each edge's tail and head, or -1 where another rank owns it."""
        first = np.int64(self.halo.numbering.first)
        return [np.where(ends < self.size, first + ends, -1) for ends in (self.edges.tails, self.edges.heads)]

    def net_outflow(self, fluxes: Values) -> Values:
        """For each cell, from the fluxes from tails to heads."""
        if not isinstance(fluxes, Dual):
            return self.sum_at_cells(fluxes, -fluxes)
        leaving, entering = (
            fluxes.summed(rows, partial(self._sum_at, ends))
            for rows, ends in zip(self._owned_ends, (self.edges.tails, self.edges.heads))
        )
        return leaving - entering

    def sum_faces(self, values: Array) -> Array:
        """Add up values on the boundary faces for each owned cell."""
        return self.halo.collect(sum_into(self.boundary.cells, values, self.halo.size))

    def boundary_faces(self, ids: object) -> Array:
        """A mask of the boundary faces with these ids, given as for ``DirichletBC`` or by name."""
        masks = self.boundary.masks
        names = self.ids(ids)
        if not names:
            raise InputError("The list of boundary ids is empty.")
        for name in names:
            if not isinstance(name, Hashable) or not anywhere(self.comm, name in masks and masks[name].any()):
                known = [known for known, mask in masks.items() if anywhere(self.comm, mask.any())]
                raise InputError(self.ids.unknown(name, known))
        return np.logical_or.reduce([masks[name] for name in names])

    @cached_property
    def closure_defects(self) -> Array:
        """|Σ weight × offset + Σ area × normal| over the perimeter, for each control volume.

        On a flat mesh this vanishes exactly when the fluxes of linear functions balance.
        """
        edges, boundary = self.edges, self.boundary
        gaps = [
            self.sum_at_cells(edges.weights * offset, -edges.weights * offset) + self.sum_faces(boundary.areas * normal)
            for offset, normal in zip(edges.offsets.T, boundary.normals.T)
        ]
        areas = edges.weights * norms(edges.offsets)
        perimeters = self.sum_at_cells(areas, areas) + self.sum_faces(boundary.areas)
        return norms(np.column_stack(gaps)) / np.where(perimeters > 0, perimeters, 1)
