"""Nodes that stand for the same point: copies at one place, and periodic twins."""

import numpy as np

from ..geometry.parts import components
from ..support.arrays import EPSILON, Array, norms, tree_of
from .contents import Link


def originals_of(count: int, pairs: Array) -> Array:
    """For each node, the first of those that the pairs link it to."""
    labels = components(count, *pairs.T)[1]
    return np.unique(labels, return_index=True)[1][labels]


def originals_at_same_place(points: Array, used: Array) -> Array:
    """For each of the used nodes, the first that coincides with it to round-off. The others stand for themselves."""
    keys = np.ascontiguousarray(points[used] + 0.0).view("V24").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    distinct = used[first]
    close = tree_of(points[distinct]).query_pairs(32 * EPSILON * np.abs(points[used]).max(), output_type="ndarray")
    return originals_of(len(points), np.concatenate([np.column_stack([used, distinct[which]]), distinct[close]]))


def periodic_pairs(links: list[Link], points: Array, notices: list[str]) -> Array:
    none, size = np.zeros((0, 2), np.int64), np.ptp(points, axis=0).max()
    pairs = [np.asarray(link.nodes, np.int64) for link in links]
    for (_, affine), nodes in zip(links, pairs):
        is_listed = nodes.max(initial=0) < len(points)
        shifts = points[nodes[:, 0]] - points[nodes[:, 1]] if is_listed else np.zeros((0, 3))
        is_turned = (
            affine is not None and len(affine) and not np.allclose(np.reshape(affine, (4, 4))[:3, :3], np.eye(3))
        )
        if not is_listed or is_turned or (norms(shifts - shifts[:1]) > 1e-8 * size).any():
            notices.append("its periodic links are not plain translations, so those sides stay boundaries")
            return none
    return np.concatenate([none, *pairs])
