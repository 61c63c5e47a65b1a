"""Nodes that stand for the same point: copies at one place, and periodic twins."""

import numpy as np

from ..geometry.parts import components
from ..support.arrays import EPSILON, Array, norms, tree_of
from .contents import Link

_SAME_PLACE = 32 * EPSILON  # Relative to the largest coordinate: the round-off of a few operations.
_SAME_SHIFT = 1e-8  # Relative to the mesh's extent. It allows for coordinates that were printed with fewer digits.


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first occurrence of each row, and which of those each row is. Comparing bytes is faster than by columns."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def originals_of(count: int, pairs: Array) -> Array:
    """For each node, the first of those that the pairs link it to."""
    labels = components(count, *pairs.T)[1]
    return np.unique(labels, return_index=True)[1][labels]


def originals_at_same_place(points: Array, used: Array) -> Array:
    """For each of the used nodes, the first that coincides with it to round-off. The others stand for themselves."""
    first, which = distinct_rows(points[used] + 0.0)  # Adding zero turns −0 into 0.
    distinct = used[first]
    close = tree_of(points[distinct]).query_pairs(_SAME_PLACE * np.abs(points[used]).max(), output_type="ndarray")
    return originals_of(len(points), np.concatenate([np.column_stack([used, distinct[which]]), distinct[close]]))


def periodic_pairs(links: list[Link], points: Array, notices: list[str]) -> Array:
    none, size = np.zeros((0, 2), np.int64), np.ptp(points, axis=0).max()
    pairs = [np.asarray(link.nodes, np.int64) for link in links]
    for (_, affine), nodes in zip(links, pairs):
        is_listed = nodes.max(initial=0) < len(points)
        shifts = points[nodes[:, 0]] - points[nodes[:, 1]] if is_listed else np.zeros((0, 3))
        linear = np.reshape(affine, (4, 4))[:3, :3] if affine is not None and len(affine) else np.eye(3)
        is_turned = not np.allclose(linear, np.eye(3))
        if not is_listed or is_turned or (norms(shifts - shifts[:1]) > _SAME_SHIFT * size).any():
            notices.append("its periodic links are not plain translations, so those sides stay boundaries")
            return none
    return np.concatenate([none, *pairs])
