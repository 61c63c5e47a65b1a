"""Distributed sparse matrices that act on ``Dual``s as well as on arrays."""

import operator

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from .arrays import Array, offsets_of, ranges, sum_into
from .duals import Dual, Values, chain, value_of
from .parallel import Halo, Numbering, largest
from .recording import one_call

_product = one_call(operator.matmul)


def entries_of(matrix: PETSc.Mat, rows: Array | None = None) -> tuple[Array, Array, Array]:
    """For all local rows or the given ones: each entry's place among them, its global column and its value."""
    starts, columns, values = matrix.getValuesCSR()
    counts = np.diff(starts)
    if rows is not None:
        counts, chosen = counts[rows], ranges(starts[rows], counts[rows])
        columns, values = columns[chosen], values[chosen]
    return np.repeat(np.arange(len(counts)), counts), columns.astype(np.int64), values


class Gather:
    """Each of ``size`` results is a weighted sum of a few values, which are given by their global numbers."""

    def __init__(self, numbering: Numbering, size: int, rows: Array, numbers: Array, weights: Array) -> None:
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=size)
        # Rows without entries need some value to point at.
        self._halo = Halo(numbering, numbers if numbering.size or not numbering.total else np.append(numbers, 0))
        self._is_empty = counts == 0
        indices, starts = self._halo.local_numbers(numbers[order]), offsets_of(counts)[:-1]
        # Short rows are filled up with their first value, which adds nothing to a Jacobian's pattern.
        width = int(largest(numbering.comm, counts, 1.0))
        self._indices = np.tile(np.where(counts > 0, np.append(indices, 0)[starts], 0), (width, 1)).T
        self._weights = np.zeros((width, size)).T
        places = rows[order], np.arange(len(rows)) - starts[rows[order]]
        self._indices[places], self._weights[places] = indices, weights[order]
        self._matrix = sparse.csr_array((weights[order], (rows[order], indices)), shape=(size, self._halo.size))

    def __call__(self, owned: Values) -> Values:
        extended = self._halo.extend(owned)
        if isinstance(extended, Dual):
            return extended.combined(self._indices, self._weights, self._is_empty)
        return _product(self._matrix, extended)


class Spread:
    """The local value ``sources[i]`` adds to the result with the global number ``targets[i]``, with some weight.

    Only the results that ``is_wanted`` marks receive anything.
    """

    def __init__(self, numbering: Numbering, sources: Array, targets: Array, is_wanted: Array) -> None:
        self._halo, self._sources, self._targets = Halo(numbering, targets), sources, targets
        self._places = self._halo.local_numbers(targets)
        self._is_wanted = self._halo.extend(is_wanted.astype(float))[self._places]

    def __call__(self, weights: Array, values: Values) -> Values:
        weights, values = weights * self._is_wanted, values[self._sources]
        terms = chain(weights * value_of(values), (weights, values))
        return terms.summed(self._targets, self._add_up) if isinstance(terms, Dual) else self._add_up(terms)

    def _add_up(self, terms: Array) -> Array:
        return self._halo.collect(sum_into(self._places, terms, self._halo.size))
