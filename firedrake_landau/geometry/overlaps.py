"""Moving cell data between two simplicial meshes of one domain, however they are partitioned."""

import itertools

import numpy as np

from ..errors import MeshError
from ..support.arrays import Array, dots, norms, padded, sum_into, tree_of
from ..support.native import library_beside
from ..support.parallel import Comm, Delivery, require
from .cells import Cells
from .shapes import mean_of

_SLACK = 1e-6  # Of a cell's size or volume: far above the round-off of clipping, and far below a real gap.
_LEAST_SHARE = 1e-12  # Smaller overlaps are the round-off of cells that only touch.


class _Balls:
    def __init__(self, vertices: Array) -> None:
        self.centres = mean_of(vertices)
        self.arms = vertices - self.centres[:, None]
        self.radii = norms(self.arms).max(axis=1, initial=0.0)

    def pairs_with_smaller(self, others: "_Balls", may_tie: bool) -> tuple[Array, Array]:
        found = tree_of(others.centres).query_ball_point(self.centres, 2 * self.radii, return_sorted=False)
        larger = np.repeat(np.arange(len(found)), np.fromiter(map(len, found), np.int64))
        other = np.fromiter(itertools.chain.from_iterable(found), np.int64)
        is_smaller = (np.less_equal if may_tie else np.less)(others.radii[other], self.radii[larger])
        is_near = norms(self.centres[larger] - others.centres[other]) < self.radii[larger] + others.radii[other]
        return larger[is_smaller & is_near], other[is_smaller & is_near]


class Overlaps:
    """Each source cell goes to the ranks whose targets it may meet, and is cut by them there."""

    def __init__(self, comm: Comm, sources: Cells, targets: Cells) -> None:
        vertices, corners = padded(sources.vertices), padded(targets.vertices)
        box = corners.min(axis=(0, 1), initial=np.inf), corners.max(axis=(0, 1), initial=-np.inf)
        low, high = vertices.min(axis=1), vertices.max(axis=1)
        slack = _SLACK * norms(high - low)[:, None]
        meets = [((high + slack >= first) & (low - slack <= last)).all(axis=1) for first, last in comm.allgather(box)]
        ranks, self._sent = np.nonzero(meets)
        self._delivery, self._size = Delivery(comm, ranks), len(targets)
        old, new = _Balls(self._delivery.send(vertices[self._sent])), _Balls(corners)
        pairs = old.pairs_with_smaller(new, True), new.pairs_with_smaller(old, False)[::-1]
        cells, hosts = map(np.concatenate, zip(*pairs))

        offsets, sums = old.centres[cells] - new.centres[hosts], np.zeros((len(cells), 4))
        duals = _barycentric_gradients(new.arms)
        library_beside(__file__, comm)(
            "overlaps", len(cells), corners.shape[1], cells, hosts, np.ascontiguousarray(old.arms), offsets, duals, sums
        )
        is_kept = sums[:, 0] > _LEAST_SHARE
        if not targets.is_flat:
            # On a surface, only cells in one plane overlap.
            within = np.einsum("pv,pvx->px", dots(duals[hosts], offsets[:, None]), new.arms[hosts])
            is_kept &= norms(offsets - within) < _SLACK * (old.radii[cells] + new.radii[hosts])
        self._cells, self._hosts, sums = cells[is_kept], hosts[is_kept], sums[is_kept]

        # Round-off is taken out, so that each source is handed over exactly once, about its centroid.
        replies = self._delivery.reply(np.column_stack([sum_into(self._cells, row, len(old.radii)) for row in sums.T]))
        totals = np.column_stack([sum_into(self._sent, row, len(sources)) for row in replies.T])
        require(comm, (np.abs(totals[:, 0] - 1) < _SLACK).all(), "The two meshes do not cover one domain.", MeshError)
        totals = self._fetch(totals)
        self._shares = sums[:, 0] / totals[:, 0]
        self._arms = (sums[:, 1:] / sums[:, :1] - totals[:, 1:] / totals[:, :1])[:, : sources.vertices.shape[-1]]

    def _fetch(self, rows: Array) -> Array:
        """For each overlap, its source's row."""
        return self._delivery.send(rows[self._sent])[self._cells]

    def __call__(self, amounts: Array, gradients: Array | None = None) -> Array:
        """What each target T receives: Σ_S m_S |S ∩ T| / |S| (1 + g_S · (x_{S∩T} − x_S)), a conservative remap.

        The ``gradients`` g are those within the sources S, relative to their means.
        """
        parts = self._shares * self._fetch(amounts)
        if gradients is not None:
            parts *= 1 + dots(self._fetch(gradients), self._arms)
        return sum_into(self._hosts, parts, self._size)


def _barycentric_gradients(arms: Array) -> Array:
    sides = arms[:, 1:] - arms[:, :1]
    gradients = np.linalg.solve(sides @ sides.transpose(0, 2, 1), sides)
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
