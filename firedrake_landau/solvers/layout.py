"""Several blocks of unknowns in one distributed vector."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..support.arrays import Array, offsets_of
from ..support.duals import Columns, Dual
from ..support.parallel import Comm, Numbering


class Layout:
    """Each rank holds its share of the first block, then of the second, and so on."""

    def __init__(self, comm: Comm, sizes: Sequence[int]) -> None:
        self.comm, self.numberings = comm, [Numbering(comm, size) for size in sizes]
        self._sizes = np.array(sizes)
        offsets = offsets_of(self._sizes)
        self._firsts = offsets[:-1] if self._sizes.all() else None  # NumPy's quicker way cannot sum an empty block.
        self.blocks = [slice(int(start), int(stop)) for start, stop in zip(offsets, offsets[1:])]
        counts = np.array([np.diff(numbering.starts) for numbering in self.numberings])
        self._starts = offsets_of(counts.T.ravel())[:-1].reshape(comm.size, -1).T
        self.size, self.global_size = int(offsets[-1]), int(counts.sum())
        self.owned_indices = self._starts[0, comm.rank] + np.arange(self.size)

    def indices(self, block: int, numbers: Array) -> Array:
        """Where the block's unknowns with these global numbers lie in the whole vector; -1 stays."""
        numbering = self.numberings[block]
        owners = numbering.owners(np.maximum(numbers, 0))
        return np.where(numbers < 0, -1, self._starts[block, owners] + numbers - numbering.starts[owners])

    @cached_property
    def columns(self) -> list[Columns]:
        return [Columns(self, self.owned_indices[block].astype(PETSc.IntType)) for block in self.blocks]

    def unknowns(self, vector: Array) -> list[Dual]:
        return [Dual.unknown(vector[block], columns) for block, columns in zip(self.blocks, self.columns)]

    def sums(self, vector: Array) -> Array:
        """This rank's sum over each block, along the last axis."""
        if self._firsts is None:
            return np.stack([vector[..., block].sum(axis=-1) for block in self.blocks], axis=-1)
        return np.add.reduceat(vector, self._firsts, -1)

    def spread(self, values: Array) -> Array:
        """Give each unknown its block's value."""
        return values.repeat(self._sizes)
