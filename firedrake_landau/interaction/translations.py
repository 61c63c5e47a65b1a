"""Which pairs of boxes on one level can be interpolated, and the matrices that couple them."""

import numpy as np

from ..support.arrays import Array, sum_into
from ..support.memory import require_memory
from ..support.parallel import gather_all, total
from .chebyshev import Interpolation
from .evaluator import Evaluator
from .morton import MortonOrder

ROUGH, SMOOTH, NEGLIGIBLE = range(3)
_TRUNCATION = 0.1
_LANES = 8  # tree.c works on this many coefficients at a time


def _unique_rows(rows: Array) -> tuple[Array, Array]:
    """Like ``np.unique(axis=0)`` with the inverse, but many times faster."""
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        values, ranks = np.unique(column, return_inverse=True)
        keys = keys * len(values) + ranks
        if keys.max(initial=0) >= 2**31:
            keys = np.unique(keys, return_inverse=True)[1]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], inverse


class Translations:
    """Pairs fall into classes that share a matrix: by offset if the kernel allows, else one each.

    A pair and its mirror image share a class, and every decision rests on global quantities, so
    a symmetric kernel gives a symmetric operator, which does not depend on the partition.
    """

    def __init__(
        self,
        kernel: Evaluator,
        order: MortonOrder,
        interpolation: Interpolation,
        level: int,
        tolerance: float,
        scale: float,
    ) -> None:
        self._kernel, self._order, self._interpolation = kernel, order, interpolation
        self._radius = order.width / 2 ** (level + 1)
        self._tolerance, self._scale = tolerance, scale
        self._is_shared = kernel.is_translation_invariant

    def classify(self, targets: Array, sources: Array, work: Array, is_counted: Array) -> Array:
        """The verdict on each pair of boxes, given by indices; ``work`` is the cost of summing it."""
        comm, offsets = self._order.comm, targets - sources
        self._is_mirrored = offsets[np.arange(len(offsets)), np.argmax(offsets != 0, axis=1)] < 0
        mirrored = self._is_mirrored[:, None]
        if self._is_shared:
            classes, members = _unique_rows(np.where(mirrored, -offsets, offsets))
            savings = gather_all(comm, sum_into(members, work * is_counted, len(classes)))
            start = sum(comm.allgather(len(classes))[: comm.rank])
            self._classes, merged = _unique_rows(gather_all(comm, classes))
            self._members, savings = merged[start + members], sum_into(merged, savings, len(self._classes))
        else:
            both = np.where(mirrored, np.hstack([sources, targets]), np.hstack([targets, sources]))
            self._classes, self._members = _unique_rows(both)
            savings = np.zeros(len(self._classes))
            savings[self._members] = work
        self._verdicts, self._allowances = np.zeros(len(savings), np.int64), np.zeros(len(savings))
        for index in self._my_share(np.flatnonzero(savings > self._interpolation.size**2)):
            directions = [self._centres(index), self._centres(index)[::-1]][: 1 if self._kernel.is_symmetric else 2]
            findings = [self._interpolation.assess(self._kernel, *centres, self._radius) for centres in directions]
            magnitude, error = np.max(findings, axis=0)
            self._allowances[index] = self._tolerance * max(self._scale, magnitude)
            if magnitude <= 0.1 * self._tolerance * self._scale:
                self._verdicts[index] = NEGLIGIBLE
            elif error < self._allowances[index]:
                self._verdicts[index] = SMOOTH
        if self._is_shared:
            self._verdicts, self._allowances = total(comm, self._verdicts), total(comm, self._allowances)
        return self._verdicts[self._members]

    def _my_share(self, classes: Array) -> Array:
        comm = self._order.comm
        return classes[comm.rank :: comm.size] if self._is_shared else classes

    def _centres(self, index: int) -> tuple[Array, Array]:
        centres = 2 * self._radius * self._classes[index].reshape(-1, self._order.dimension)
        if self._is_shared:
            return centres[0], np.zeros_like(centres[0])
        return tuple(self._order.origin + self._radius + centres)

    def _matrices(self, index: int, basis: Array | None = None) -> tuple[Array, Array]:
        """The matrix of a class and that of its mirror image, in a basis if one is given."""

        def between(target: Array, source: Array) -> Array:
            matrix = self._interpolation.matrix(self._kernel, target, source, self._radius)
            return matrix if basis is None else basis.T @ matrix @ basis

        target, source = self._centres(index)
        matrix = between(target, source)
        return matrix, matrix.T if self._kernel.is_symmetric else between(source, target)

    def _basis(self) -> Array:
        """Orthonormal columns that span the rows and columns of every matrix, from a random sketch."""
        comm, size = self._order.comm, self._interpolation.size
        smooth = np.flatnonzero(self._verdicts == SMOOTH)
        if not self._is_shared or not len(smooth):
            return np.eye(size, size if len(smooth) or not self._is_shared else 1)
        sketch = np.zeros((size, min(size, 5 * self._interpolation.order**2) + 8))
        for index in self._my_share(smooth):
            matrix, mirrored = self._matrices(index)
            parts = [matrix, mirrored] + [matrix.T, mirrored.T] * (not self._kernel.is_symmetric)
            random = np.random.default_rng(index).uniform(-1, 1, (len(parts), *sketch.shape))
            sketch += sum(part @ factor for part, factor in zip(parts, random)) / self._allowances[index]
        sketch = total(comm, sketch)
        vectors, values = comm.bcast(np.linalg.svd(sketch, full_matrices=False)[:2] if comm.rank == 0 else None)
        # A singular value s of the sketch stands for entries of about s / size^1.5 allowances.
        rank = max(1, int(np.sum(values > _TRUNCATION * size**1.5)))
        return vectors[:, : -(-rank // _LANES) * _LANES]

    def matrices(self, chosen: Array) -> tuple[Array, Array, Array]:
        """The basis, the matrices in it that map source rows to target rows, and which each pair uses."""
        basis = self._basis()
        basis = np.pad(basis, [(0, 0), (0, -basis.shape[1] % _LANES)])
        rank = basis.shape[1]
        used, members = np.unique(self._members[chosen], return_inverse=True)
        require_memory(self._order.comm, 16 * len(used) * rank**2, "The tree convolution", "Use a larger tolerance.")
        matrices = np.empty((len(used), 2, rank, rank))
        for position, index in enumerate(used):
            matrices[position] = [matrix.T for matrix in self._matrices(index, basis)]
        return basis, matrices, 2 * members + self._is_mirrored[chosen]
