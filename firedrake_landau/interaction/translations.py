"""Which pairs of boxes on one level can be interpolated, and the matrices that couple them."""

import math
from typing import NamedTuple

import numpy as np

from ..support import Array, sum_into
from ..support.arrays import chunks
from ..support.memory import require_memory
from ..support.parallel import gather_all, total
from .chebyshev import Interpolation
from .morton import MortonOrder

ROUGH, SMOOTH, NEGLIGIBLE = range(3)
# The errors, in allowances, that may come from leaving out vectors of the basis and blocks of a matrix.
_TRUNCATION, _DROPPED = 0.06, 0.006
_NEGLIGIBLE = 0.1  # In allowances. Smaller entries are left out, and their errors share one sign.
_BLOCK = 8  # vectors of the basis that are kept or dropped together
_STRIP = 16  # as in tree.c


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


def _in_strips(matrices: Array, negligible: Array) -> tuple[Array, Array]:
    """Each one's rows in strips, without the blocks that do not matter, and how many columns are left of each strip.

    Boxes that are far apart need only the first vectors of the basis. The transposed matrix keeps the same blocks.
    """
    count, rank = matrices.shape[:2]
    blocks = matrices.reshape(count, rank // _BLOCK, _BLOCK, rank // _BLOCK, _BLOCK)
    matters = np.einsum("mikjl,mikjl->mij", blocks, blocks) > negligible[:, None, None] ** 2
    kept = np.pad(
        (blocks * matters[:, :, None, :, None]).reshape(matrices.shape), [(0, 0), (0, -rank % _STRIP), (0, 0)]
    )
    strips = kept.reshape(count, -1, _STRIP, rank).swapaxes(2, 3)
    depths = (strips.any(axis=3) * np.arange(1, rank + 1)).max(axis=2)
    return strips, np.maximum.accumulate(depths[:, ::-1], axis=1)[:, ::-1]


class Couplings(NamedTuple):
    """The far interactions of one level, laid out for ``translate`` in tree.c."""

    basis: Array
    matrices: Array  # in units of the scale
    depths: Array
    kinds: Array  # the matrix that each pair uses


class Translations:
    """Pairs fall into classes that share a matrix: by offset if the kernel allows, else one each.

    A pair and its mirror image share a class, and every decision rests on global quantities, so
    a symmetric kernel gives a symmetric operator, which does not depend on the partition.
    """

    def __init__(self, order: MortonOrder, interpolation: Interpolation, level: int, scale: float) -> None:
        """A class's allowance for errors is the tolerance times its largest entry, or times ``scale`` if larger."""
        self._kernel, self._order, self._interpolation = interpolation.kernel, order, interpolation
        self._radius, self._scale = order.radius(level), scale
        self._is_shared = self._kernel.is_translation_invariant

    def classify(self, targets: Array, sources: Array, work: Array, is_counted: Array) -> Array:
        """The verdict on each pair of boxes, given by indices; ``work`` is the cost of summing it."""
        comm, tolerance, offsets = self._order.comm, self._interpolation.tolerance, targets - sources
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
        assessed: dict[tuple[float, ...], Array] = {}
        for index in self._my_share(np.flatnonzero(savings > self._interpolation.size**2)):
            target, source = self._centres(index)
            if self._is_shared and self._kernel.is_radial and not self._kernel.periods:
                target = np.sort(np.abs(target))  # Reflections and turns of an offset are all alike.
            if (key := (*target, *source)) not in assessed:
                directions = [(target, source), (source, target)][: 1 if self._kernel.is_symmetric else 2]
                findings = [self._interpolation.assess(*centres, self._radius) for centres in directions]
                assessed[key] = np.max(findings, axis=0)
            magnitude, error = assessed[key]
            self._allowances[index] = tolerance * max(self._scale, magnitude)
            if magnitude <= _NEGLIGIBLE * tolerance * self._scale:
                self._verdicts[index] = NEGLIGIBLE
            elif error < self._interpolation.slack * self._allowances[index]:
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
            matrix = self._interpolation.matrix(target, source, self._radius)
            return matrix if basis is None else basis.T @ matrix @ basis

        target, source = self._centres(index)
        matrix = between(target, source)
        return matrix, matrix.T if self._kernel.is_symmetric else between(source, target)

    def _basis(self) -> Array:
        """Orthonormal columns that span the rows and columns of every matrix.

        The randomised range finder: the leading left singular vectors of Σ_c M_c Ω_c / allowance_c, for random Ω.
        """
        comm, size = self._order.comm, self._interpolation.size
        smooth = np.flatnonzero(self._verdicts == SMOOTH)
        if not self._is_shared or not len(smooth):
            return np.eye(size, size if len(smooth) or not self._is_shared else 1)
        sketch = np.zeros((size, min(size, 5 * self._interpolation.order**2) + 8))
        width = self._interpolation.order**2
        for index in self._my_share(smooth):
            matrix, mirrored = self._matrices(index)
            parts = [matrix, mirrored] + [matrix.T, mirrored.T] * (not self._kernel.is_symmetric)
            # One matrix has a far lower rank than all together, so a narrow sample of its columns will do.
            random = np.random.default_rng(index)
            narrow = random.uniform(-1, 1, (size, width)) * np.sqrt(3 / width) if width < size else np.eye(size)
            samples = np.hstack([part @ narrow for part in parts])
            sketch += samples @ random.uniform(-1, 1, (samples.shape[1], sketch.shape[1])) / self._allowances[index]
        sketch = total(comm, sketch)
        vectors, values = comm.bcast(np.linalg.svd(sketch, full_matrices=False)[:2] if comm.rank == 0 else None)
        # A singular value s of the sketch stands for entries of about s / size^1.5 allowances.
        rank = max(1, int(np.sum(values > _TRUNCATION * size**1.5)))
        return vectors[:, : -(-rank // _BLOCK) * _BLOCK]

    def couplings(self, chosen: Array, precision: np.dtype) -> Couplings:
        """The matrices Uᵀ M U that the chosen pairs need, in the basis U."""
        basis = self._basis()
        basis = np.pad(basis, [(0, 0), (0, -basis.shape[1] % _BLOCK)])
        rank, strips = basis.shape[1], -(-basis.shape[1] // _STRIP)
        used, members = np.unique(self._members[chosen], return_inverse=True)
        shape = len(used), 2, strips, rank, _STRIP
        size = precision.itemsize * math.prod(shape)
        require_memory(self._order.comm, size, "The tree convolution", "Use a larger tolerance.")
        matrices, depths = np.empty(shape, precision), np.empty(shape[:3], np.int64)
        for some in chunks(len(used), 2 * rank**2):
            negligible = _DROPPED * self._interpolation.size * self._allowances[used[some]] / self._scale
            both = np.array([matrix for index in used[some] for matrix in self._matrices(index, basis)]) / self._scale
            for whole, part in zip((matrices, depths), _in_strips(both, negligible.repeat(2))):
                whole[some] = part.reshape(whole[some].shape)
        return Couplings(basis, matrices, depths, 2 * members + self._is_mirrored[chosen])
