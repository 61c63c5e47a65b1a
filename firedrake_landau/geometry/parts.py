"""The connected parts of the cell graph."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..support.arrays import Array, offsets_of
from ..support.parallel import Halo, Numbering, gather_all, total
from ..support.recording import one_call


def components(size: int, tails: Array, heads: Array) -> tuple[int, Array]:
    edges = coo_array((np.ones(len(tails), bool), (tails, heads)), shape=(size, size))
    return connected_components(edges, directed=False)


class Parts:
    """``labels`` gives each owned cell's part, numbered alike on all ranks."""

    def __init__(self, halo: Halo, tails: Array, heads: Array, as_one: bool = False) -> None:
        self._comm, size = halo.numbering.comm, halo.numbering.size
        inner = (tails < size) & (heads < size)
        count, labels = components(size, tails[inner], heads[inner])
        local_parts = Numbering(self._comm, count)
        labels = halo.extend(local_parts.first + labels.astype(float)).astype(np.int64)
        edges = np.unique(np.column_stack([labels[tails[~inner]], labels[heads[~inner]]]), axis=0)
        self.count, merged = components(local_parts.total, *gather_all(self._comm, edges).T)
        self.count, self.labels = (1, np.zeros(size, int)) if as_one else (self.count, merged[labels[:size]])
        self._order = np.argsort(self.labels, kind="stable") if self.count > 1 else slice(None)
        sizes = np.bincount(self.labels, minlength=self.count)
        self._present = np.flatnonzero(sizes)
        self._starts = offsets_of(sizes)[self._present]

    def sums(self, values: Array) -> Array:
        """The sum over each part, along the last axis. It is pairwise, to keep masses to round-off."""
        if self.count == 1:
            return total(self._comm, np.add.reduce(values, -1)[..., None])
        return total(self._comm, self._local_sums(values))

    @one_call
    def _local_sums(self, values: Array) -> Array:
        result = np.zeros((*values.shape[:-1], self.count))
        result[..., self._present] = np.add.reduceat(values[..., self._order], self._starts, axis=-1)
        return result

    @one_call
    def minima(self, values: Array) -> Array:
        result = np.full(self.count, np.inf)
        result[self._present] = np.minimum.reduceat(values[self._order], self._starts)
        return gather_all(self._comm, result[None]).min(axis=0)

    def spread(self, values: Array) -> Array:
        """Give each cell its part's value, in an array that broadcasts against cell data."""
        return values if self.count == 1 else values[..., self.labels]
