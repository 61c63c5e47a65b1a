"""The pairs of boxes that the tree sums exactly."""

import numpy as np

from ..support.arrays import Array, ranges
from ..support.memory import share_of_memory
from ..support.native import Library
from ..support.parallel import Halo, anywhere
from .evaluator import Evaluator
from .morton import MortonOrder

# Beyond both limits the entries are computed afresh in every product.
_STORED_BYTES_A_POINT = 10_000
_STORED_BYTES = 2**29
_STORED_SHARE = 0.5  # Of the free memory. The rest is left for the solvers.


class NearField:
    """Blocks of rows, each with runs of columns. With a symmetric kernel, a pair of local boxes is stored once."""

    def __init__(
        self, kernel: Evaluator, order: MortonOrder, library: Library, pairs: Array, precision: np.dtype, scale: float
    ) -> None:
        """Each row of ``pairs`` has the global start and count of a target box, then of a source box."""
        self._library = library
        numbering = order.numbering
        rows = np.column_stack(order.local_ranges(pairs[:, 0], pairs[:, 1]))
        starts, ends = pairs[:, 2], pairs[:, 2] + pairs[:, 3]
        first, last = numbering.first, numbering.first + numbering.size
        before = np.column_stack([rows, starts, np.minimum(ends, first) - starts])[starts < first]
        after = np.column_stack([rows, np.maximum(starts, last), ends - np.maximum(starts, last)])[ends > last]
        foreign = np.concatenate([before, after])
        self.halo = Halo(numbering, ranges(*np.unique(foreign[:, 2:], axis=0).T))
        foreign[:, 2] = self.halo.local_numbers(foreign[:, 2])
        local = np.column_stack([rows, *order.local_ranges(starts, pairs[:, 3])])
        is_directed = not kernel.is_symmetric
        local = local[(local[:, 3] > 0) & (is_directed | (local[:, 2] >= local[:, 0]))]
        is_one_way = np.concatenate([is_directed | (local[:, 2] == local[:, 0]), np.ones(len(foreign), bool)])
        runs = np.column_stack([np.concatenate([local, foreign]), is_one_way])
        runs = runs[np.lexsort([runs[:, 2], runs[:, 4], runs[:, 1], runs[:, 0]])]

        _, beginnings = np.unique(runs[:, 0] * (numbering.size + 1) + runs[:, 1], return_index=True)
        self._blocks = np.column_stack([runs[beginnings, :2], beginnings, np.diff([*beginnings, len(runs)])])
        self._blocks = np.ascontiguousarray(self._blocks, np.int64)
        self._runs = np.ascontiguousarray(runs[:, 2:], np.int32)
        self._points = np.ascontiguousarray(self.halo.extend(order.points))
        self._kernel = kernel.row_function(), kernel.parameters(), scale
        entry_count = int(runs[:, 1] @ runs[:, 3])
        size = precision.itemsize * entry_count
        too_large = anywhere(order.comm, size > max(_STORED_BYTES, _STORED_BYTES_A_POINT * numbering.size))
        is_stored = not too_large and share_of_memory(order.comm, size) <= _STORED_SHARE
        self._entries = np.empty(entry_count, precision) if is_stored else None
        if is_stored:
            self.multiply(None, None)
        self.bytes = size * is_stored + self._blocks.nbytes + self._runs.nbytes + self._points.nbytes

    def multiply(self, masses: Array | None, result: Array | None) -> None:
        """Add Σⱼ Wᵢⱼ mⱼ to the result, for masses that include the halo's. Without masses, store the entries."""
        pattern = len(self._blocks), self._blocks, self._runs, self._points
        self._library("near_field", *pattern, *self._kernel, self._entries, masses, result)
