"""The exact sum over all pairs: a stored matrix for small meshes, otherwise in bounded memory."""

import numpy as np

from ..support.arrays import Array, chunks
from .cloud import Cloud
from .evaluator import Evaluator

_LARGEST_STORED = 6000  # Points. The matrix then takes 288 MB.


class DirectSum:
    """Σⱼ W(xᵢ, xⱼ) mⱼ, term by term. Without a matrix, each rank broadcasts its sources in turn."""

    def __init__(self, kernel: Evaluator, cloud: Cloud) -> None:
        self._kernel, self._cloud = kernel, cloud
        self._counts = np.array(cloud.comm.allgather(cloud.size))
        self._matrix = None
        if cloud.global_size <= _LARGEST_STORED:
            self._matrix = kernel.block(cloud.points, np.concatenate(cloud.comm.allgather(cloud.points)))
        else:
            kernel.compile(cloud.comm)
        self.bytes = 0 if self._matrix is None else self._matrix.nbytes

    def apply(self, masses: Array) -> Array:
        cloud, comm = self._cloud, self._cloud.comm
        if self._matrix is not None:
            everything = np.empty(cloud.global_size)
            comm.Allgatherv(np.ascontiguousarray(masses), [everything, self._counts])
            return self._matrix @ everything
        result = np.zeros(cloud.size)
        for rank, count in enumerate(self._counts):
            is_mine = rank == comm.rank
            sources = np.column_stack([masses, cloud.points]) if is_mine else np.empty((count, 1 + cloud.dimension))
            comm.Bcast(sources, root=rank)
            for columns in chunks(count, 256):
                for rows in chunks(cloud.size, 2048):
                    result[rows] += self._kernel.block(cloud.points[rows], sources[columns, 1:]) @ sources[columns, 0]
        return result
