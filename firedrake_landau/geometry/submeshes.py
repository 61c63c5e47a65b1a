"""Meshes that are regions or surfaces of another, and the graph of one cell on which a single number lives.

Cells and facets of related meshes are matched by their numbers in the mesh that all are cut from.
"""

from typing import NamedTuple

import numpy as np

from ..errors import MeshError
from ..support import TINY, Array, Comm, everywhere, internals, require, sum_into
from ..support.arrays import ranges
from ..support.parallel import Delivery, Halo, Numbering
from ..support.sparse import Gather
from .cells import Cells, cells_of
from .graph import Boundary, Edges, Graph
from .shapes import shape_with
from .tags import BoundaryNames

_SAME_PLACE = 1e-9  # of the largest coordinate


def top_of(mesh: internals.Mesh) -> internals.Mesh:
    return mesh if (parent := getattr(mesh, "submesh_parent", None)) is None else top_of(parent)


def is_surface(mesh: internals.Mesh) -> bool:
    return bool(mesh.topological_dimension < top_of(mesh).topological_dimension)


def coordinates_in_top(mesh: internals.Mesh) -> Array:
    """Where the top mesh has the vertices of each cell, halo included."""
    top, count = top_of(mesh), len(cells_of(mesh).shape.vertices)
    vertices = cells_of(top).vertices
    table = np.zeros((internals.entity_count(top), vertices.shape[-1]))
    table[internals.closures(top)[:, : vertices.shape[1]]] = vertices
    return table[internals.closures(mesh)[:, :count]]


def require_in_place(mesh: internals.Mesh) -> None:
    if top_of(mesh) is not mesh:
        own = cells_of(mesh).vertices
        gaps = np.abs(own - coordinates_in_top(mesh))
        if mesh.comm != top_of(mesh).comm or not everywhere(
            mesh.comm, (gaps <= _SAME_PLACE * np.abs(own).max(initial=0)).all()
        ):
            raise MeshError(
                "A Submesh does not lie where its parent does. It starts from the parent's first coordinates, so move "
                "both in the same way."
            )


class Entities(NamedTuple):
    """Cells or faces, each with the number of the top mesh's cell or facet that holds it, and with its measure."""

    keys: Array
    measures: Array


def cells_in_top(mesh: internals.Mesh, graph: Graph) -> Entities:
    return Entities(internals.point_numbers(top_of(mesh))[internals.closures(mesh)[: graph.size, -1]], graph.volumes)


def facets_in_top(mesh: internals.Mesh, hosts: Array, facets: Array, areas: Array) -> Entities:
    """From cells, and the facets' numbers within those."""
    points = internals.closures(mesh)[hosts, facets - 1 - mesh.ufl_cell().num_facets]
    return Entities(internals.point_numbers(top_of(mesh))[points], areas)


def mirrors_on_surface(mesh: internals.Mesh, numbering: Numbering) -> Array:
    """For each owned cell and facet: the neighbour's global number × facets + the facet's number there, or -1.

    Under its parent's default overlap, a surface's own halo lacks some neighbours.
    """
    width = mesh.ufl_cell().num_facets
    keys = internals.point_numbers(top_of(mesh))[internals.closures(mesh)[: numbering.size, -1 - width : -1]].ravel()
    delivery = Delivery(mesh.comm, keys % mesh.comm.size)
    numbers = delivery.send(width * numbering.first + np.arange(len(keys)))
    _, groups, counts = np.unique(delivery.send(keys), return_inverse=True, return_counts=True)
    require(mesh.comm, (counts <= 2).all(), "The surface branches. Give each sheet a Submesh of its own.", MeshError)
    others = sum_into(groups, numbers.astype(float), len(counts)).astype(np.int64)[groups] - numbers
    return delivery.reply(np.where(counts[groups] == 2, others, -1)).reshape(-1, width)


class Transfer:
    """Between two lists of entities, which may lie on different ranks. A target without a source gets zero.

    ``mean`` gives a target the mean of the sources that have its key. ``share`` divides their sum among the targets.
    """

    def __init__(self, comm: Comm, sources: Entities, targets: Entities) -> None:
        numberings = [Numbering(comm, len(each.keys)) for each in (sources, targets)]
        # Those with the same key meet on one rank.
        deliveries = [Delivery(comm, each.keys % comm.size) for each in (sources, targets)]
        (keys, measures, numbers), (wanted, sizes, rows) = (
            map(delivery.send, (*each, numbering.first + np.arange(numbering.size)))
            for delivery, each, numbering in zip(deliveries, (sources, targets), numberings)
        )
        order = np.argsort(keys, kind="stable")
        first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
        target, source = np.repeat(np.arange(len(wanted)), last - first), order[ranges(first, last - first)]
        means = measures[source] / (sum_into(target, measures[source], len(wanted))[target] + TINY)
        shares = sizes[target] / (sum_into(source, sizes[target], len(keys))[source] + TINY)

        self.is_used = deliveries[0].reply(np.isin(keys, wanted))
        self.is_reached = deliveries[1].reply(last > first)
        back = Delivery(comm, numberings[1].owners(rows[target]))
        entries = back.send(rows[target]) - numberings[1].first, back.send(numbers[source])
        self.mean, self.share = (
            Gather(numberings[0], len(targets.keys), *entries, back.send(weights)) for weights in (means, shares)
        )


def point_graph(mesh: internals.Mesh) -> Graph:
    """One cell of unit volume, on the first rank, with no edge and no face."""
    size, dimension = int(mesh.comm.rank == 0), mesh.geometric_dimension
    vertices = np.tile(np.outer([0.0, 1.0], np.eye(dimension)[0]), (size, 1, 1))
    indices, numbers, vectors = np.zeros(0, np.int32), np.zeros(0), np.zeros((0, dimension))
    return Graph(
        Halo(Numbering(mesh.comm, size), indices),
        Cells(shape_with((1,)), vertices),
        np.ones(size),
        vertices.mean(axis=1),
        Edges(indices, indices, numbers, vectors, numbers),
        Boundary(indices, indices, indices, numbers, vectors, vectors, vectors, {}),
        vectors,
        True,
        numbers,
        BoundaryNames(mesh),
    )
