"""Kernels that are a short sum of products, found by Nyström's method from a few landmark points."""

import numpy as np

from ..support.arrays import Array, chunks
from ..support.memory import require_memory
from ..support.parallel import gather_all, total
from .cloud import Cloud, Unsuitable
from .evaluator import Evaluator

_LANDMARKS = 384  # Three times the largest rank, so that a kernel of higher rank shows as such.
_LARGEST_RANK = 128  # This bounds the memory and the work for each point.
# Singular values are dropped below this share of the tolerance, since the inverse amplifies errors, or at round-off.
_CUTOFF, _ROUND_OFF = 1e-4, 3e-15


def _decomposed(matrix: Array, is_symmetric: bool) -> tuple[Array, ...]:
    """Orthogonal matrices on either side of a diagonal. Eigenvectors keep a symmetric sum exactly so."""
    if not is_symmetric:
        return tuple(np.linalg.svd(matrix))
    values, vectors = np.linalg.eigh(matrix)
    return vectors, values, vectors.T


class LowRankSum:
    """W(x, y) ≈ W(x, S) W(S, S)⁺ W(S, y), for landmarks S and a truncated pseudo-inverse."""

    def __init__(self, kernel: Evaluator, cloud: Cloud, tolerance: float) -> None:
        self._comm = cloud.comm
        if kernel.is_singular:
            raise Unsuitable("the kernel is singular")
        landmarks = gather_all(cloud.comm, cloud.points[cloud.sample(_LANDMARKS, seed=40)])
        core = kernel.block(landmarks, landmarks)
        left, values, right = cloud.comm.bcast(_decomposed(core, kernel.is_symmetric) if cloud.comm.rank == 0 else None)
        kept = np.abs(values) > max(_CUTOFF * tolerance, _ROUND_OFF) * np.abs(values).max()
        if kept.sum() > _LARGEST_RANK:
            raise Unsuitable(f"the kernel's rank on this mesh is above {_LARGEST_RANK}")
        self.bytes = (8 if kernel.is_symmetric else 16) * int(kept.sum()) * cloud.size
        require_memory(cloud.comm, self.bytes, "The low-rank convolution", "Use a larger tolerance or more nodes.")
        self._weights = 1 / values[kept]
        self._sources = np.empty((kept.sum(), cloud.size))
        self._targets = self._sources if kernel.is_symmetric else np.empty_like(self._sources)
        for chunk in chunks(cloud.size, len(landmarks)):
            self._sources[:, chunk] = left[:, kept].T @ kernel.block(landmarks, cloud.points[chunk])
            if not kernel.is_symmetric:
                self._targets[:, chunk] = right[kept] @ kernel.block(cloud.points[chunk], landmarks).T

    def apply(self, masses: Array) -> Array:
        return (self._weights * total(self._comm, self._sources @ masses)) @ self._targets
