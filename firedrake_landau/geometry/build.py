"""Building a mesh's graph, and keeping it while the mesh stays where it is."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..errors import MeshError
from ..support import Array, internals, norms, sum_into
from ..support.parallel import Delivery, Halo, Numbering, everywhere, largest, total
from . import orthogonal, topology
from .graph import Boundary, Edges, Graph
from .patch import Patch, patch_of
from .tags import BoundaryNames, require_mesh
from .voronoi import voronoi_interfaces

CLOSURE_TOLERANCE = 1e-6  # Round-off stays far below this share of a perimeter, and a lost interface far above.
# Interfaces this much smaller than their cells' perimeters are the round-off of a tie.
_NEGLIGIBLE = 1e-12


def graph_of(mesh: internals.Mesh) -> Graph:
    """The mesh's cell graph. It is built once, and again if the coordinates have changed."""
    require_mesh(mesh)
    cache = internals.cache_of(mesh)
    if "graph" not in cache or not _fits(mesh, cache["graph"]):
        with PETSc.Log.Event("LandauGeometry"):
            cache["graph"] = _build(mesh)
    return cache["graph"]


def require_unmoved(mesh: internals.Mesh, graph: Graph, owner: str) -> None:
    if not _fits(mesh, graph):
        raise MeshError(f"The mesh's coordinates have changed since this {owner} was made. Make a new one.")


def _fits(mesh: internals.Mesh, graph: Graph) -> bool:
    return everywhere(mesh.comm, not np.count_nonzero(mesh.coordinates.dat.data_ro != graph.coordinates))


class Faces(NamedTuple):
    interfaces: Array  # with an owned tail
    near: Array  # the distances from them to the tails
    far: Array
    boundary: Array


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
    interfaces, boundary_faces = voronoi_interfaces(patch, metrics)
    if metrics is None:
        interfaces, boundary_faces = _without_slivers(patch.numbering, interfaces, boundary_faces)
    else:  # The interfaces' areas are projected, and cannot be compared with those of the boundary faces.
        interfaces = _without_slivers(patch.numbering, interfaces, boundary_faces[:0])[0]
        boundary_faces = _without_slivers(patch.numbering, interfaces[:0], boundary_faces)[1]
    halves = norms(interfaces["offset"]) / 2
    return Faces(interfaces, halves, halves, boundary_faces)


def assembled(
    mesh: internals.Mesh, patch: Patch, faces: Faces, is_orthogonal: bool, labels: Array
) -> tuple[Graph, Array]:
    """The graph, with two-point weights |σ| / (d_tail + d_head); and the interfaces' labels in its edges' order."""
    numbering, dimension = patch.numbering, mesh.geometric_dimension
    interfaces, near, far, boundary_faces = faces
    cut = np.flatnonzero(~numbering.owns(interfaces["head"]))
    delivery = Delivery(mesh.comm, numbering.owners(interfaces["head"][cut]))
    tails, heads, areas, offsets, near, far, labels = (
        np.concatenate([rows, delivery.send(rows[cut])])
        for rows in (*(interfaces[name] for name in ("tail", "head", "area", "offset")), near, far, labels)
    )
    halo = Halo(numbering, np.concatenate([tails[len(interfaces) :], heads[cut], boundary_faces["cell"]]))
    tails, heads = halo.local_numbers(tails), halo.local_numbers(heads)
    order = np.argsort(tails * halo.size + heads, kind="stable")  # Both ranks thus list cut edges in one order.
    edges = Edges(
        tails.astype(np.int32)[order],
        heads.astype(np.int32)[order],
        (areas / (near + far))[order],
        offsets[:, :dimension].take(order, axis=0),
        (near / (near + far))[order],
    )
    boundary = Boundary(
        halo.local_numbers(boundary_faces["cell"]),
        boundary_faces["host"].copy(),
        boundary_faces["facet"].copy(),
        boundary_faces["area"].copy(),
        boundary_faces["centre"][:, :dimension].copy(),
        boundary_faces["normal"][:, :dimension].copy(),
        boundary_faces["arm"][:, :dimension].copy(),
        topology.boundary_masks(mesh, patch.cells.shape, boundary_faces["host"], boundary_faces["facet"]),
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


def _without_slivers(numbering: Numbering, interfaces: Array, boundary_faces: Array) -> tuple[Array, Array]:
    ends = np.concatenate([interfaces["tail"], interfaces["head"], boundary_faces["cell"]])
    areas = np.concatenate([interfaces["area"], interfaces["area"], boundary_faces["area"]])
    halo = Halo(numbering, ends)
    ends = halo.local_numbers(ends)
    perimeters = halo.extend(halo.collect(sum_into(ends, areas, halo.size)))
    count = len(interfaces)
    at_tail, at_head, on_boundary = np.split(areas > _NEGLIGIBLE * perimeters[ends], [count, 2 * count])
    return interfaces.compress(at_tail | at_head), boundary_faces.compress(on_boundary)


def _check_closure(graph: Graph) -> None:
    defects = graph.closure_defects
    count = total(graph.comm, int(np.sum(~(defects <= CLOSURE_TOLERANCE))))
    if count:
        raise MeshError(
            f"The control volumes of {count} cells do not close (by up to {largest(graph.comm, defects):.1e} "
            "of the perimeter), so fluxes would be wrong. The mesh may overlap itself, or have cells "
            "too thin for the precision of their coordinates."
        )
