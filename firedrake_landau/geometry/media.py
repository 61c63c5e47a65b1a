"""Graphs for tensor diffusivities and interfaces. Downstream they are volumes and edges like any other.

With a tensor D, the Voronoi diagram is that of the metric D⁻¹, so two-point fluxes stay consistent and positive.
Species with different tensors have different edges and pieces. The common graph has them all, and each species
has a copy of it in which those of the others have no weight.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import AccuracyWarning, InputError
from ..support import internals
from ..support.arrays import Array, dots, norms
from ..support.parallel import Comm, anywhere, everywhere, require, total
from . import orthogonal
from .build import Faces, assembled, faces_of
from .cells import Cells
from .graph import Graph
from .joints import JOINT, Cuts, across, cuts_of, joints_of
from .patch import Patch, patch_of


def _checked(comm: Comm, cells: Cells, tensors: Array) -> Array:
    """On a surface only the tangential part counts, and the normal gets its mean."""
    sizes = np.abs(tensors).max(axis=(1, 2), initial=0.0)[:, None]
    skews = np.abs(tensors - tensors.transpose(0, 2, 1))
    require(comm, (skews <= 1e-10 * sizes[:, None]).all(), "A tensor diffusivity must be symmetric.")
    if not cells.is_flat:
        frames = cells.frames(cells.shape.vertices.mean(axis=0)[None])[:, 0]
        along = np.linalg.pinv(frames) @ frames
        tensors = along @ tensors @ along
        means = np.trace(tensors, axis1=1, axis2=2) / cells.shape.dimension
        tensors = tensors + means[:, None, None] * (np.eye(along.shape[1]) - along)
    is_positive = (np.linalg.eigvalsh(tensors) >= -1e-12 * sizes).all()
    require(comm, is_positive, "A tensor diffusivity must have no negative eigenvalue.")
    return (tensors + tensors.transpose(0, 2, 1)) / 2


def _is_along_grid(patch: Patch, tensors: Array) -> bool:
    axes = orthogonal.sides_of(patch) / norms(orthogonal.sides_of(patch))[..., None]
    entries = np.abs(axes @ tensors @ axes.transpose(0, 2, 1))
    crossed = entries * (1 - np.eye(axes.shape[1]))
    return everywhere(
        patch.numbering.comm, (crossed <= 1e-8 * entries.max(axis=(1, 2), keepdims=True, initial=0.0)).all()
    )


def _metrics(patch: Patch, tensors: Array) -> Array:
    """For each cell: its own, and those across its facets."""
    values = np.linalg.eigvalsh(tensors)
    require(
        patch.numbering.comm,
        (values[:, 0] > 1e-7 * values[:, -1]).all(),
        "A tensor diffusivity may be degenerate only if it is diagonal, on a mesh of rectangles or boxes. "
        "For a diffusivity that vanishes in places, write a scalar factor times a tensor.",
    )
    extra = 3 - tensors.shape[1]
    own = np.pad(np.linalg.inv(tensors), ((0, 0), (0, extra), (0, extra)))
    return np.concatenate([own[:, None], across(patch, own)], axis=1)


def _group(cuts: Cuts, is_orthogonal: bool, tensors: Array | None, index: int) -> tuple[Faces, Array, Array]:
    """The faces of one geometry, their ``JOINT``s, and the pieces' shares."""
    faces = faces_of(cuts.opened, is_orthogonal, None if tensors is None else _metrics(cuts.patch, tensors))
    *joined, joints, shares = joints_of(cuts, faces.pieces)
    joints = np.concatenate([np.zeros(len(faces.near), JOINT), joints])
    joints["group"] = index
    interfaces, near, far = map(np.concatenate, zip(faces, joined))
    return Faces(interfaces, near, far, faces.pieces), joints, shares


def graphs_with(
    mesh: internals.Mesh, tensors: Sequence[Array | None], ids: tuple[int, ...], materials: Array
) -> tuple[Graph, list[Graph]]:
    """The common graph and each species' own, for tensors in the owned cells and the cuts of ``cuts_of``."""
    if len(ids) > 62:
        raise InputError("At most 62 ids of interior facets can have conditions. Give several facets one id.")
    patch = patch_of(mesh)
    is_grid, cuts = orthogonal.is_orthogonal(patch), cuts_of(mesh, patch, ids, materials)
    tensors = [None if own is None else _checked(mesh.comm, patch.cells, own) for own in tensors]
    shapes: list[Array | None] = []
    groups = []
    for own in tensors:
        shape = None if own is None or (is_grid and _is_along_grid(patch, own)) else own
        matches = [everywhere(mesh.comm, np.array_equal(shape, known)) for known in shapes]  # type: ignore[arg-type]
        groups.append(matches.index(True) if any(matches) else len(shapes))
        shapes += [shape] * (not any(matches))
    parts = [_group(cuts, is_grid and shape is None, shape, index) for index, shape in enumerate(shapes)]
    faces = Faces(*map(np.concatenate, zip(*(part[0] for part in parts))))
    graph, joints = assembled(mesh, patch, faces, False, np.concatenate([part[1] for part in parts]))

    edges, boundary = graph.edges, graph.boundary
    is_inside, marks = cuts.is_cut[boundary.hosts, boundary.facets], cuts.marks[boundary.hosts, boundary.facets]
    masks = {name: mask & ~is_inside for name, mask in boundary.masks.items()}
    masks |= {name: masks.get(name, False) | (marks >> bit & 1 > 0) for bit, name in enumerate(ids)}
    areas = joints["area"][:, : mesh.geometric_dimension]
    graph = replace(
        graph,
        edges=replace(
            edges,
            slanted=np.where(areas.any(axis=1, keepdims=True), areas, edges.areas),
            masks={name: joints["marks"] >> bit & 1 > 0 for bit, name in enumerate(ids)},
            rises=joints["rise"],
        ),
        boundary=replace(
            boundary, masks=masks, shares=np.concatenate([part[2] for part in parts]), is_inside=is_inside
        ),
        has_common_faces=len(shapes) == 1,
    )
    of_pieces = np.repeat(np.arange(len(parts)), [len(part[2]) for part in parts])
    owns = [
        _own_graph(graph, own, shapes[group] is not None, areas, joints["group"] == group, of_pieces == group)
        for own, group in zip(tensors, groups)
    ]
    # Boundary data is evaluated once for all species, at each piece's own foot.
    conormals = boundary.normals
    for directions, group in zip((own.boundary.conormals for own in owns), groups):
        if directions is not None:
            conormals = np.where((of_pieces == group)[:, None], directions, conormals)
    return replace(graph, boundary=replace(graph.boundary, conormals=conormals)), owns


def _own_graph(
    graph: Graph, tensors: Array | None, is_in_metric: bool, joint_areas: Array, is_edge: Array, is_piece: Array
) -> Graph:
    edges, boundary = graph.edges, graph.boundary
    if tensors is not None:
        is_joint, ends = norms(joint_areas) > 0, graph.ends(tensors)
        normals = edges.areas / norms(edges.areas)[:, None]
        tails, heads = (np.maximum(np.einsum("ei,eij,ej->e", normals, own, normals), 0) for own in ends)
        resistances = np.maximum(edges.fractions * heads + (1 - edges.fractions) * tails, 1e-300)
        weights, areas = edges.weights * tails * heads / resistances, edges.areas
        fractions = np.where(tails * heads > 0, edges.fractions * heads / resistances, edges.fractions)
        if is_in_metric:
            steps = np.linalg.solve((ends[0] + ends[1]) / 2, edges.offsets[..., None])[..., 0]
            weights, fractions = np.where(is_joint, [weights, fractions], [edges.weights, edges.fractions])
            areas = np.where(is_joint[:, None], areas, edges.weights[:, None] * steps)
            _warn_if_unresolved(graph, ends, is_edge & ~is_joint)
        edges = replace(edges, weights=weights, slanted=areas, fractions=fractions)
        pulls = np.einsum("pij,pj->pi", graph.halo.extend(tensors)[boundary.cells], boundary.normals)
        sizes = np.maximum(dots(pulls, boundary.normals), 0)
        conormals = pulls / sizes[:, None] if is_in_metric else None
        boundary = replace(boundary, conductivities=sizes, conormals=conormals)
    return replace(
        graph,
        edges=replace(edges, weights=edges.weights * is_edge, slanted=edges.areas * is_edge[:, None]),
        boundary=replace(boundary, areas=boundary.areas * is_piece),
    )


def _warn_if_unresolved(graph: Graph, ends: tuple[Array, Array], is_counted: Array) -> None:
    """Strong anisotropy makes long edges, along which the domain or the tensor itself may change too much."""
    lengths, values = norms(graph.edges.offsets), np.linalg.eigvalsh(ends[0])
    carried = graph.edges.weights * lengths**2 * is_counted
    mismatches = np.trace(np.linalg.solve(*ends) + np.linalg.solve(*ends[::-1]), axis1=1, axis2=2) / (
        2 * values.shape[1]
    )
    is_poor = (values[:, -1] > 10 * values[:, 0]) & ((lengths > graph.extent / 4) | (mismatches > 3))
    poor, whole = total(graph.comm, np.array([carried @ is_poor, carried.sum()]))
    if anywhere(graph.comm, poor > 0.2 * whole):
        message = "The diffusivity is more anisotropic than this mesh can resolve, so fluxes may be far off."
        warnings.warn(f"{message} Refine the mesh.", AccuracyWarning, stacklevel=2)
