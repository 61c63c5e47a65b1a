"""Array types, and the few index manipulations that NumPy lacks."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas
from scipy.spatial import cKDTree

from .recording import one_call

Array = NDArray[Any]
# Arrays, and the weights with which to combine them.
Blend = Sequence[tuple[float, Array]]
EPSILON = float(np.finfo(float).eps)
TINY = 1e-300  # Keeps a divisor from being zero, and leaves any other number as it is.
EMPTY = 1e-200  # A sum of magnitudes below this is of nothing at all, and dividing by it could overflow.
_CHUNK = 2**19  # Work arrays of so many doubles, four megabytes, stay in the cache.


def norms(vectors: Array) -> Array:
    return np.sqrt(dots(vectors, vectors))


def dots(left: Array, right: Array) -> Array:
    return np.einsum("...i,...i->...", left, right)


def padded(vectors: Array) -> Array:
    """The vectors with three components each, as the C code wants them."""
    result = np.zeros((*vectors.shape[:-1], 3))
    result[..., : vectors.shape[-1]] = vectors
    return result


def row_products(factors: Iterable[Array]) -> Array:
    """The Kronecker product of matrices, taken row by row."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1]), factors)


def offsets_of(counts: Array) -> Array:
    """Where each of a row of blocks starts, followed by their total size."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(starts: Array, counts: Array) -> Array:
    """The concatenation of ``arange(start, start + count)``."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


@one_call
def sum_into(indices: Array, values: Array, size: int) -> Array:
    """``result[i]`` is the sum of the values whose index is ``i``."""
    return np.bincount(indices, values, minlength=size).astype(float, copy=False)


def chunks(size: int, width: int = 1) -> Iterator[slice]:
    """Slices of ``range(size)`` that keep work arrays of ``width`` numbers a row to a few megabytes."""
    step = max(1, _CHUNK // max(1, width))
    return (slice(start, min(size, start + step)) for start in range(0, size, step))


@one_call
def combined(blend: Blend) -> Array:
    """Σ wⱼ xⱼ, by BLAS's axpy. It may be the only array itself."""
    (weight, densities), *others = blend
    if weight == 1 and not others:
        return densities
    result = weight * densities
    for weight, densities in others:
        if result.size:
            blas.daxpy(densities.ravel(), result.ravel(), a=weight)
    return result


def tree_of(points: Array) -> cKDTree:
    """Splitting at medians never ends for many equal coordinates, once fast-math code has turned off subnormals."""
    return cKDTree(points, balanced_tree=False)
