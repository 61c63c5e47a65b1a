"""Graphs for tensor diffusivities and interfaces. Downstream they are volumes and edges like any other.

With a tensor D, the Voronoi diagram is that of the metric D⁻¹, so two-point fluxes stay consistent and positive.
Species with different tensors have different edges and boundary faces. The common graph has them all, and each species
has a copy of it in which those of the others have no weight.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import AccuracyWarning, InputError
from ..support import Array, Comm, anywhere, dots, everywhere, internals, norms, require, total
from . import orthogonal
from .build import Faces, assembled, faces_of
from .cells import Cells
from .graph import Graph, in_series
from .joints import Joined, across, cuts_of, joined
from .patch import Patch, patch_of

_MOST_IDS = 62  # Each takes one bit of an integer.
_ROUND_OFF = 1e-10  # Asymmetry and negative eigenvalues up to this fraction of a tensor come from writing it.
_DIAGONAL = 1e-8  # Entries off the diagonal up to this fraction are left out, so that a grid keeps its own facets.
_DEGENERATE = 1e-7  # Below this ratio of eigenvalues, the metric's Voronoi diagram is lost in round-off.
# An edge is poor if the eigenvalues differ by the first ratio, and it spans the second fraction of the domain or its
# ends' tensors have the third mean ratio. There is a warning if such edges carry the last share of the conductance.
_STRONG_ANISOTROPY, _LONG_EDGE, _MAX_MISMATCH, _MAX_POOR_SHARE = 10, 0.25, 3, 0.2


def _checked(comm: Comm, cells: Cells, tensors: Array) -> Array:
    """On a surface only the tangential part counts, and the normal gets its mean."""
    sizes = np.abs(tensors).max(axis=(1, 2), initial=0.0)[:, None]
    skews = np.abs(tensors - tensors.transpose(0, 2, 1))
    require(comm, (skews <= _ROUND_OFF * sizes[:, None]).all(), "A tensor diffusivity must be symmetric.")
    if not cells.is_flat:
        frames = cells.frames(cells.shape.vertices.mean(axis=0)[None])[:, 0]
        along = np.linalg.pinv(frames) @ frames
        tensors = along @ tensors @ along
        means = np.trace(tensors, axis1=1, axis2=2) / cells.shape.dimension
        tensors = tensors + means[:, None, None] * (np.eye(along.shape[1]) - along)
    is_positive = (np.linalg.eigvalsh(tensors) >= -_ROUND_OFF * sizes).all()
    require(comm, is_positive, "A tensor diffusivity must have no negative eigenvalue.")
    return (tensors + tensors.transpose(0, 2, 1)) / 2


def _is_along_grid(patch: Patch, tensors: Array) -> bool:
    axes = orthogonal.sides_of(patch) / norms(orthogonal.sides_of(patch))[..., None]
    entries = np.abs(axes @ tensors @ axes.transpose(0, 2, 1))
    crossed = entries * (1 - np.eye(axes.shape[1]))
    sizes = entries.max(axis=(1, 2), keepdims=True, initial=0.0)
    return everywhere(patch.numbering.comm, (crossed <= _DIAGONAL * sizes).all())


def _metrics(patch: Patch, tensors: Array | None) -> Array | None:
    """D⁻¹ for each cell: its own, and those across its facets."""
    if tensors is None:
        return None
    values = np.linalg.eigvalsh(tensors)
    if anywhere(patch.numbering.comm, (values[:, 0] <= _DEGENERATE * values[:, -1]).any()):
        raise InputError(
            "A tensor diffusivity may be degenerate only if it is diagonal, on a mesh of rectangles or boxes. "
            "For a diffusivity that vanishes in places, write a scalar factor times a tensor."
        )
    extra = 3 - tensors.shape[1]
    inverses = np.pad(np.linalg.inv(tensors), ((0, 0), (0, extra), (0, extra)))
    return np.concatenate([inverses[:, None], across(patch, inverses)], axis=1)


def graphs_with(
    mesh: internals.Mesh, tensors: Sequence[Array | None], ids: tuple[int, ...], materials: Array
) -> tuple[Graph, list[Graph]]:
    """The common graph and that of each species, for tensors in the owned cells and the cuts of ``cuts_of``."""
    if len(ids) > _MOST_IDS:
        raise InputError(f"At most {_MOST_IDS} ids of interior facets can have conditions. Give several facets one id.")
    patch = patch_of(mesh)
    is_grid, cuts = orthogonal.is_orthogonal(patch), cuts_of(mesh, patch, ids, materials)
    tensors = [None if tensor is None else _checked(mesh.comm, patch.cells, tensor) for tensor in tensors]
    # Species share a geometry if their tensors give the same metric, or none.
    metrics: list[Array | None] = []
    geometries: list[Joined] = []
    groups, joint_count = [], 0
    for tensor in tensors:
        metric = None if tensor is None or (is_grid and _is_along_grid(patch, tensor)) else tensor
        matches = [everywhere(mesh.comm, np.array_equal(metric, known)) for known in metrics]  # type: ignore[arg-type]
        groups.append(matches.index(True) if any(matches) else len(metrics))
        if not any(matches):
            plain = faces_of(cuts.opened, is_grid and metric is None, _metrics(patch, metric))
            geometry = joined(cuts, plain, joint_count)
            geometry.joints["group"] = len(metrics)
            joint_count += total(mesh.comm, int(np.sum(geometry.sides >= 0))) // 2
            metrics, geometries = [*metrics, metric], [*geometries, geometry]
    all_faces, *labels = zip(*geometries)
    joints, sides, orientations = map(np.concatenate, labels)
    graph, joints = assembled(mesh, patch, Faces(*map(np.concatenate, zip(*all_faces))), False, joints)

    edges, boundary = graph.edges, graph.boundary
    marks, areas = cuts.marks[boundary.hosts, boundary.facets], joints["area"][:, : mesh.geometric_dimension]
    masks = {name: mask & (sides < 0) for name, mask in boundary.masks.items()}
    masks |= {name: masks.get(name, False) | (marks >> bit & 1 > 0) for bit, name in enumerate(ids)}
    edges = replace(edges, slanted=np.where(joints["number"][:, None] < 0, edges.areas, areas), joints=joints["number"])
    boundary = replace(boundary, masks=masks, sides=sides, orientations=orientations)
    graph = replace(graph, edges=edges, boundary=boundary, has_common_faces=len(metrics) == 1)
    face_groups = np.repeat(np.arange(len(geometries)), [len(geometry.sides) for geometry in geometries])
    graphs, conormals = [], boundary.normals
    for tensor, group in zip(tensors, groups):
        is_edge, is_face = joints["group"] == group, face_groups == group
        weighted = graph if tensor is None else _with_tensor(graph, tensor, metrics[group] is not None, is_edge)
        graphs.append(_restricted(weighted, is_edge, is_face))
        # Boundary data is evaluated once for all species, at each face's own foot.
        if weighted.boundary.conormals is not None:
            conormals = np.where(is_face[:, None], weighted.boundary.conormals, conormals)
    return replace(graph, boundary=replace(graph.boundary, conormals=conormals)), graphs


def _with_tensor(graph: Graph, tensors: Array, is_in_metric: bool, is_edge: Array) -> Graph:
    """An edge across a facet gets the two cells' n·Dn in series.

    One of the metric's Voronoi diagram has the vector area A = T D⁻¹ d for its offset d, and so far the weight
    A·d / d·d. D has the mean shape of the two cells' tensors, and their sizes in series.
    """
    edges, boundary, ends = graph.edges, graph.boundary, graph.ends(tensors)
    normals = edges.areas / norms(edges.areas)[:, None]
    tails, heads = (np.maximum(np.einsum("ei,eij,ej->e", normals, end, normals), 0) for end in ends)
    weights, areas = edges.weights * in_series(edges.fractions, tails, heads), edges.areas
    fractions = edges.fractions * np.divide(weights, edges.weights * tails, out=np.ones(len(tails)), where=weights > 0)
    if is_in_metric:
        is_joint = np.asarray(edges.joints) >= 0
        sizes = [np.trace(end, axis1=1, axis2=2)[:, None, None] for end in ends]
        means = (ends[0] * sizes[1] + ends[1] * sizes[0]) / (sizes[0] + sizes[1])
        steps = np.linalg.solve(means, edges.offsets[..., None])[..., 0]
        in_metric = edges.weights * dots(edges.offsets, edges.offsets) / dots(edges.offsets, steps)
        weights, fractions = np.where(is_joint, [weights, fractions], [in_metric, edges.fractions])
        areas = np.where(is_joint[:, None], areas, in_metric[:, None] * steps)
        _warn_if_unresolved(graph, ends, in_metric * (is_edge & ~is_joint))
    directions = np.einsum("fij,fj->fi", graph.halo.extend(tensors)[boundary.cells], boundary.normals)
    conductivities = np.maximum(dots(directions, boundary.normals), 0)
    conormals = directions / conductivities[:, None] if is_in_metric else None
    edges = replace(edges, weights=weights, slanted=areas, fractions=fractions)
    return replace(graph, edges=edges, boundary=replace(boundary, conductivities=conductivities, conormals=conormals))


def _restricted(graph: Graph, is_edge: Array, is_face: Array) -> Graph:
    edges = replace(graph.edges, weights=graph.edges.weights * is_edge, slanted=graph.edges.areas * is_edge[:, None])
    return replace(graph, edges=edges, boundary=replace(graph.boundary, areas=graph.boundary.areas * is_face))


def _warn_if_unresolved(graph: Graph, ends: tuple[Array, Array], weights: Array) -> None:
    """Strong anisotropy makes long edges, along which the domain or the tensor itself may change too much."""
    lengths, values = norms(graph.edges.offsets), np.linalg.eigvalsh(ends[0])
    carried = weights * lengths**2
    mismatches = np.trace(np.linalg.solve(*ends) + np.linalg.solve(*ends[::-1]), axis1=1, axis2=2) / values.shape[1] / 2
    is_too_long = (lengths > _LONG_EDGE * graph.extent) | (mismatches > _MAX_MISMATCH)
    is_poor = is_too_long & (values[:, -1] > _STRONG_ANISOTROPY * values[:, 0])
    poor, whole = total(graph.comm, np.array([carried @ is_poor, carried.sum()]))
    if poor > _MAX_POOR_SHARE * whole:
        message = "The diffusivity is more anisotropic than this mesh can resolve, so fluxes may be far off."
        warnings.warn(f"{message} Refine the mesh.", AccuracyWarning, stacklevel=2)
