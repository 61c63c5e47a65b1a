"""Building a mesh's graph, and keeping it while the mesh stays where it is."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..errors import MeshError
from ..support import internals
from ..support.arrays import Array, norms, sum_into
from ..support.parallel import Delivery, Halo, Numbering, everywhere, largest, total
from . import orthogonal, topology
from .graph import Boundary, Edges, Graph
from .patch import Patch, patch_of
from .tags import BoundaryNames
from .voronoi import voronoi_interfaces

CLOSURE_TOLERANCE = 1e-6
# Interfaces this much smaller than their cells' perimeters are the round-off of a tie.
_NEGLIGIBLE = 1e-12


def graph_of(mesh: internals.Mesh) -> Graph:
    """The mesh's cell graph. It is built once, and again if the coordinates have changed."""
    if not isinstance(mesh, internals.Mesh):
        raise MeshError(f"Expected a Firedrake mesh, not {type(mesh).__name__}.")
    cache = internals.cache_of(mesh)
    if "graph" not in cache or not _fits(mesh, cache["graph"]):
        with PETSc.Log.Event("LandauGeometry"):
            cache["graph"] = _build(mesh)
    return cache["graph"]


def require_unmoved(mesh: internals.Mesh, graph: Graph, owner: str) -> None:
    if not _fits(mesh, graph):
        raise MeshError(f"The mesh's coordinates have changed since this {owner} was made. Make a new one.")


def _fits(mesh: internals.Mesh, graph: Graph) -> bool:
    return everywhere(mesh.comm, np.array_equal(mesh.coordinates.dat.data_ro, graph.coordinates))


class Faces(NamedTuple):
    interfaces: Array  # with an owned tail
    near: Array  # the distances from them to the tails
    far: Array
    pieces: Array


def _build(mesh: internals.Mesh) -> Graph:
    patch = patch_of(mesh)
    is_orthogonal = orthogonal.is_orthogonal(patch)
    faces = faces_of(patch, is_orthogonal)
    graph = assembled(mesh, patch, faces, is_orthogonal, np.zeros(len(faces.near), bool))[0]
    if patch.cells.is_flat:
        _check_closure(graph)
    return graph


def faces_of(patch: Patch, is_orthogonal: bool, metrics: Array | None = None) -> Faces:
    if is_orthogonal:
        return Faces(*orthogonal.facet_interfaces(patch))
    interfaces, pieces = _without_slivers(patch.numbering, *voronoi_interfaces(patch, metrics), metrics is not None)
    halves = norms(interfaces["offset"]) / 2
    return Faces(interfaces, halves, halves, pieces)


def assembled(
    mesh: internals.Mesh, patch: Patch, faces: Faces, is_orthogonal: bool, labels: Array
) -> tuple[Graph, Array]:
    """The graph, and the interfaces' labels in the order of its edges."""
    numbering, dimension, (interfaces, near, far, pieces) = patch.numbering, mesh.geometric_dimension, faces
    cut = np.flatnonzero(~numbering.owns(interfaces["head"]))
    delivery = Delivery(mesh.comm, numbering.owners(interfaces["head"][cut]))
    tails, heads, areas, offsets, near, far, labels = (
        np.concatenate([rows, delivery.send(rows[cut])])
        for rows in (*(interfaces[name] for name in ("tail", "head", "area", "offset")), near, far, labels)
    )
    halo = Halo(numbering, np.concatenate([tails[len(interfaces) :], heads[cut], pieces["cell"]]))
    tails, heads = halo.local_numbers(tails), halo.local_numbers(heads)
    order = np.argsort(tails * halo.size + heads)
    edges = Edges(
        tails.astype(np.int32)[order],
        heads.astype(np.int32)[order],
        (areas / (near + far))[order],
        offsets[:, :dimension].take(order, axis=0),
        (near / (near + far))[order],
    )
    boundary = Boundary(
        halo.local_numbers(pieces["cell"]),
        pieces["host"].copy(),
        pieces["facet"].copy(),
        pieces["area"].copy(),
        pieces["centre"][:, :dimension].copy(),
        pieces["normal"][:, :dimension].copy(),
        pieces["arm"][:, :dimension].copy(),
        topology.boundary_masks(mesh, patch.cells.shape, pieces["host"], pieces["facet"]),
    )
    graph = Graph(
        halo,
        patch.cells,
        patch.volumes,
        patch.centroids,
        edges,
        boundary,
        patch.periods,
        is_orthogonal,
        mesh.coordinates.dat.data_ro.copy(),
        BoundaryNames(mesh),
    )
    return graph, labels[order]


def _without_slivers(numbering: Numbering, interfaces: Array, pieces: Array, is_scaled: bool) -> tuple[Array, Array]:
    """In a metric the interfaces' areas are scaled, and cannot be compared with those of the pieces."""
    if is_scaled:
        return _without_slivers(numbering, interfaces, pieces[:0], False)[0], _without_slivers(
            numbering, interfaces[:0], pieces, False
        )[1]
    ends = np.concatenate([interfaces["tail"], interfaces["head"], pieces["cell"]])
    areas = np.concatenate([interfaces["area"], interfaces["area"], pieces["area"]])
    halo = Halo(numbering, ends)
    ends = halo.local_numbers(ends)
    perimeters = halo.extend(halo.collect(sum_into(ends, areas, halo.size)))
    count = len(interfaces)
    at_tail, at_head, on_boundary = np.split(areas > _NEGLIGIBLE * perimeters[ends], [count, 2 * count])
    return interfaces.compress(at_tail | at_head), pieces.compress(on_boundary)


def _check_closure(graph: Graph) -> None:
    defects = graph.closure_defects
    count = total(graph.comm, int(np.sum(~(defects <= CLOSURE_TOLERANCE))))
    if count:
        raise MeshError(
            f"The control volumes of {count} cells do not close (by up to {largest(graph.comm, defects):.1e} "
            "of the perimeter), so fluxes would be wrong. The mesh may overlap itself, or have cells "
            "too thin for the precision of their coordinates."
        )
