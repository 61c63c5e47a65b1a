"""From blocks of elements to a mesh that Firedrake accepts: one straight cell type, and no spare nodes."""

import re
from dataclasses import dataclass, field

import numpy as np

from ..errors import MeshError
from ..geometry.parts import components
from ..support.arrays import Array, dots, norms, padded
from .readers import Block, Contents

# The dimension and the number of corners. meshio lists a curved element's corners first.
_KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
    "wedge": (3, 6),
    "pyramid": (3, 5),
}
_FACETS = {
    "line": ("vertex", [[0], [1]]),
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]),
    "hexahedron": ("quad", [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]),
}


@dataclass
class CleanMesh:
    points: Array
    dimension: int  # of the surrounding space
    cells: Block  # each once; its tags are in ``cell_sets``
    cell_sets: dict[int, Array]
    facets: Block  # only those with a tag
    twins: Array  # pairs of a node and the one that it is a periodic copy of
    notices: list[str] = field(default_factory=list)


def _straightened(block: Block) -> Block:
    kind = re.sub(r"\d+$", "", block.kind).removeprefix("VTK_LAGRANGE_").lower()
    kind = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(kind, kind)
    if kind not in _KINDS:
        raise MeshError(f"Cells of type {block.kind} are not supported.")
    return Block(kind, np.asarray(block.nodes[:, : _KINDS[kind][1]], np.int64), block.tags)


def _joined(kind: str, blocks: list[Block]) -> Block:
    nodes = [np.zeros((0, _KINDS[kind][1]), np.int64), *(block.nodes for block in blocks if block.kind == kind)]
    return Block(
        kind,
        np.concatenate(nodes),
        np.concatenate([np.zeros(0, np.int64), *(b.tags for b in blocks if b.kind == kind)]),
    )


def _halved(quads: Block, points: Array) -> Block:
    """Two triangles each, along the diagonal that leaves the smaller one larger, and never outside."""
    corners = points[quads.nodes]
    turns = np.cross(np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners)
    areas = dots(turns, turns.sum(axis=1, keepdims=True))
    is_rolled = np.minimum(areas[:, 0], areas[:, 2]) > np.minimum(areas[:, 1], areas[:, 3]) * (1 + 1e-9)
    nodes = np.where(is_rolled[:, None], np.roll(quads.nodes, 1, axis=1), quads.nodes)
    return Block("triangle", nodes[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3), np.repeat(quads.tags, 2))


def _identities(rows: Array) -> tuple[Array, Array]:
    """The first occurrence of each set of nodes, and which of those each row is."""
    ordered = np.ascontiguousarray(np.sort(rows, axis=1))
    keys = ordered.view(f"V{ordered.itemsize * ordered.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _top_cells(blocks: list[Block], points: Array, notices: list[str]) -> Block:
    dimension = max((_KINDS[block.kind][0] for block in blocks), default=0)
    if not dimension:
        raise MeshError("The file has no cells, only points.")
    kinds = {block.kind for block in blocks if _KINDS[block.kind][0] == dimension}
    if kinds == {"triangle", "quad"}:
        quads = _joined("quad", blocks)
        notices.append(f"{len(quads.nodes)} quadrilaterals among triangles were each split in two")
        return _joined("triangle", [*blocks, _halved(quads, points)])
    if len(kinds) > 1 or not kinds <= _FACETS.keys():
        raise MeshError(
            f"It has cells of type {sorted(kinds)}; in 3D Firedrake needs only tetrahedra or only hexahedra."
        )
    return _joined(kinds.pop(), blocks)


def _twins(contents: Contents, points: Array, notices: list[str]) -> Array:
    pairs = [np.asarray(link[3], np.int64).reshape(-1, 2) for link in contents.periodic]
    size = np.ptp(points, axis=0).max()
    for (_, _, affine, _), nodes in zip(contents.periodic, pairs):
        matrix = None if affine is None or not len(affine) else np.reshape(affine, (4, 4))
        is_listed = nodes.max(initial=0) < len(points)
        shifts = points[nodes[:, 0]] - points[nodes[:, 1]] if is_listed else np.zeros((0, 3))
        is_turned = matrix is not None and not np.allclose(matrix[:3, :3], np.eye(3))
        if not is_listed or is_turned or (norms(shifts - shifts[:1]) > 1e-8 * size).any():
            notices.append("its periodic links are not plain translations, so those sides stay boundaries")
            return np.zeros((0, 2), np.int64)
    return np.concatenate([np.zeros((0, 2), np.int64), *pairs])


def _in_fewest_dimensions(points: Array, least: int) -> tuple[Array, int]:
    """Trailing coordinates that are constant are dropped."""
    spans, dimension = np.ptp(points, axis=0), 3
    while dimension > least and spans[dimension - 1] <= 1e-12 * spans.max():
        dimension -= 1
    return points * (np.arange(3) < dimension), dimension


def cleaned(contents: Contents, is_periodic: bool) -> CleanMesh:
    notices: list[str] = []
    given = [block for block in contents.blocks if len(block.nodes)]
    blocks = [_straightened(block) for block in given]
    if any(block.nodes.shape != other.nodes.shape for block, other in zip(blocks, given)):
        notices.append("its curved cells were straightened")
    points = (
        padded(np.asarray(contents.points, float).reshape(len(contents.points), -1)) if blocks else np.zeros((0, 3))
    )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise MeshError("Some of its cells refer to nodes that it does not have.")
    listed = _top_cells(blocks, points, notices)
    first, which = _identities(listed.nodes)
    order = np.argsort(first)
    cells, which = listed.nodes[first[order]], np.argsort(order)[which]
    cell_sets = {int(tag): np.unique(which[listed.tags == tag]) for tag in np.unique(listed.tags) if tag}

    facet_kind, corners = _FACETS[listed.kind]
    facets, sides = _joined(facet_kind, blocks), cells[:, corners].reshape(-1, len(corners[0]))
    identities = _identities(np.concatenate([sides, facets.nodes]))[1]
    uses = np.bincount(identities[: len(sides)], minlength=identities.max() + 1)
    if uses.max() > 2:
        raise MeshError("More than two of its cells meet at one facet, which Firedrake cannot represent.")
    kept = (facets.tags != 0) & (uses[identities[len(sides) :]] > 0)

    used, numbers = np.unique(cells), np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    if not np.isfinite(points[used]).all():
        raise MeshError("Its coordinates are not all finite.")
    twins = numbers[_twins(contents, points, notices)] if is_periodic else np.zeros((0, 2), np.int64)
    labels = components(len(used), *twins[(twins >= 0).all(axis=1)].T)[1]
    originals = np.unique(labels, return_index=True)[1][labels]
    copies = np.flatnonzero(originals != np.arange(len(used)))
    return CleanMesh(
        *_in_fewest_dimensions(points[used], _KINDS[listed.kind][0]),
        Block(listed.kind, numbers[cells], np.zeros(len(cells), np.int64)),
        cell_sets,
        Block(facet_kind, numbers[facets.nodes[kept]], facets.tags[kept]),
        np.column_stack([copies, originals[copies]]),
        notices,
    )
