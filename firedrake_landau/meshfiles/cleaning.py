"""From blocks of elements to a mesh that Firedrake accepts: one straight cell type, and no spare nodes."""

from dataclasses import dataclass

import numpy as np

from ..errors import MeshError
from ..support.arrays import Array, dots, padded
from .contents import KINDS, NO_TAG, SIDES, Block, Contents, Copies, Names, count_used_nodes
from .nodes import distinct_rows, originals_at_same_place, originals_of, periodic_pairs

_TIE = 1e-9  # Areas that agree to this share are equal, so that round-off does not choose a diagonal.
_FLAT = 1e-12  # A coordinate that varies by this share of the mesh's extent is constant but for round-off.


@dataclass
class CleanMesh:
    points: Array
    dimension: int  # of the surrounding space
    cells: Block  # each once; its tags are in ``cell_sets``
    cell_sets: dict[int, Array]
    facets: Block  # only those with a tag
    twins: Array  # pairs of a node and the one that it is a periodic copy of
    names: Names  # no two alike in one dimension
    notices: list[str]


def _joined(kind: str, blocks: list[Block]) -> Block:
    alike = [Block(kind, np.zeros((0, KINDS[kind][1]), np.int64), np.zeros(0, np.int64))]
    alike += [block for block in blocks if block.kind == kind]
    _, nodes, tags = zip(*alike)
    return Block(kind, np.concatenate(nodes), np.concatenate(tags))


def _halved(quads: Block, points: Array) -> Block:
    """Two triangles each, along the diagonal that leaves the smaller one larger, and never outside."""
    corners = points[quads.nodes]
    turns = np.cross(np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners)
    areas = dots(turns, turns.sum(axis=1, keepdims=True))
    is_rolled = np.minimum(areas[:, 0], areas[:, 2]) > np.minimum(areas[:, 1], areas[:, 3]) * (1 + _TIE)
    nodes = np.where(is_rolled[:, None], np.roll(quads.nodes, 1, axis=1), quads.nodes)
    return Block("triangle", nodes[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3), np.repeat(quads.tags, 2))


def _identities(rows: Array) -> tuple[Array, Array]:
    """The first occurrence of each set of nodes, and which of those each row is."""
    return distinct_rows(np.sort(rows, axis=1))


def _top_cells(blocks: list[Block], points: Array, notices: list[str]) -> Block:
    dimension = max((block.dimension for block in blocks), default=0)
    if not dimension:
        raise MeshError("It has no cells: it is truncated, or holds only points.")
    kinds = {block.kind for block in blocks if block.dimension == dimension}
    if kinds == {"triangle", "quad"}:
        quads = _joined("quad", blocks)
        notices.append(f"{len(_identities(quads.nodes)[0])} quadrilaterals among triangles were each split in two")
        return _joined("triangle", [*blocks, _halved(quads, points)])
    if len(kinds) > 1 or not kinds <= SIDES.keys():
        raise MeshError(
            f"It has cells of type {sorted(kinds)}; in 3D Firedrake needs only tetrahedra or only hexahedra."
        )
    return _joined(kinds.pop(), blocks)


def _sides(kind: str, cells: Array) -> Array:
    corners = SIDES[kind][1]
    return cells[:, corners].reshape(-1, len(corners[0]))


def _is_manifold(cells: Block) -> bool:
    return bool(np.bincount(_identities(_sides(cells.kind, cells.nodes[_identities(cells.nodes)[0]]))[1]).max() <= 2)


def _node_map(points: Array, cells: Block, facets: Block, copies: Copies, notices: list[str]) -> Array:
    """The node that takes each one's place."""
    used = np.unique(cells.nodes)
    originals = originals_at_same_place(points, np.union1d(used, facets.nodes))
    count = len(used) - len(np.unique(originals[used]))
    if count and (copies is Copies.SLIT or not _is_manifold(cells._replace(nodes=originals[cells.nodes]))):
        notices.append(
            f"{count} of its nodes coincide with others and were kept apart, so no mass passes there. "
            "If that is no slit, merge them in the mesher"
        )
        return np.arange(len(points))
    if count and copies is Copies.SEAM:
        notices.append(f"{count} of its nodes coincide with others, and were merged")
    return originals


def _with_unique_names(block: Block, names: Names) -> tuple[Block, Names]:
    """Tags that share a name get a further tag, which covers them all."""
    numbers: dict[str, list[int]] = {}
    for number in np.unique(block.tags).tolist():
        if name := names.get((block.dimension, number)):
            numbers.setdefault(name, []).append(number)
    unique = {}
    for name, tags in numbers.items():
        number = tags[0] if len(tags) == 1 else max(int(block.tags.max()), 0) + 1
        if len(tags) > 1:
            nodes = block.nodes[np.isin(block.tags, tags)]
            block = _joined(block.kind, [block, Block(block.kind, nodes, np.full(len(nodes), number))])
        unique[block.dimension, number] = name
    return block, unique


def _in_fewest_dimensions(points: Array, least: int) -> tuple[Array, int]:
    """Trailing coordinates that are constant are dropped."""
    spans, dimension = np.ptp(points, axis=0), 3
    while dimension > least and spans[dimension - 1] <= _FLAT * spans.max():
        dimension -= 1
    return points * (np.arange(3) < dimension), dimension


def _straight_blocks(contents: Contents, notices: list[str]) -> list[Block]:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    if any(block.nodes.shape[1] < KINDS[block.kind][1] for block in blocks):
        raise MeshError("Some of its cells have too few nodes: it is truncated or damaged.")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(contents.points) for block in blocks):
        raise MeshError("Some of its cells refer to nodes that it does not have.")
    if any(block.nodes.shape[1] > KINDS[block.kind][1] for block in blocks):
        notices.append("its curved cells were straightened")
    if blocks and contents.is_open_ended:
        spare = len(contents.points) - count_used_nodes(blocks)
        notices += [f"{spare} of its nodes belong to no cell, so it may be truncated"] * bool(spare)
    return [block._replace(nodes=block.nodes[:, : KINDS[block.kind][1]]) for block in blocks]


def _tagged_facets(kind: str, cells: Array, facets: Block, notices: list[str]) -> Block:
    sides = _sides(kind, cells)
    of_sides, of_facets = np.split(_identities(np.concatenate([sides, facets.nodes]))[1], [len(sides)])
    uses = np.bincount(of_sides, minlength=of_facets.max(initial=0) + 1)
    if uses.max() > 2:
        raise MeshError("More than two of its cells meet at one facet, which Firedrake cannot represent.")
    if (strays := len(np.unique(of_facets[uses[of_facets] == 0]))) and facets.dimension:
        notices.append(f"{strays} of its {facets.kind} elements are no side of any cell, and were left out")
    kept = (facets.tags != NO_TAG) & (uses[of_facets] > 0)
    return Block(facets.kind, facets.nodes[kept], facets.tags[kept])


def cleaned(contents: Contents, is_periodic: bool) -> CleanMesh:
    notices = list(dict.fromkeys(contents.notices))
    blocks = _straight_blocks(contents, notices)
    points = padded(np.asarray(contents.points, float).reshape(len(contents.points), -1)) if blocks else np.zeros(0)
    listed = _top_cells(blocks, points, notices)
    facets = _joined(SIDES[listed.kind][0], blocks)
    if not np.isfinite(points[np.union1d(listed.nodes, facets.nodes)]).all():
        raise MeshError("Its coordinates are not all finite.")
    originals = _node_map(points, listed, facets, contents.copies, notices)
    listed, facets = (block._replace(nodes=originals[block.nodes]) for block in (listed, facets))
    if collapsed := int((np.diff(np.sort(listed.nodes, axis=1), axis=1) == 0).any(axis=1).sum()):
        raise MeshError(f"{collapsed} of its cells are collapsed: they have the same node twice.")

    listed, region_names = _with_unique_names(listed, contents.names)
    first, which = _identities(listed.nodes)
    order = np.argsort(first)
    cells, which = listed.nodes[first[order]], np.argsort(order)[which]
    cell_sets = {int(tag): np.unique(which[listed.tags == tag]) for tag in np.unique(listed.tags) if tag != NO_TAG}
    facets, side_names = _with_unique_names(_tagged_facets(listed.kind, cells, facets, notices), contents.names)

    used, numbers = np.unique(cells), np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    twins = numbers[originals[periodic_pairs(contents.periodic * is_periodic, points, notices)]]
    masters = originals_of(len(used), twins[(twins >= 0).all(axis=1)])
    copies = np.flatnonzero(masters != np.arange(len(used)))
    return CleanMesh(
        *_in_fewest_dimensions(points[used], listed.dimension),
        Block(listed.kind, numbers[cells], np.zeros(len(cells), np.int64)),
        cell_sets,
        facets._replace(nodes=numbers[facets.nodes]),
        np.column_stack([copies, masters[copies]]),
        region_names | side_names,
        notices,
    )
