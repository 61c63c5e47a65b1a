"""The Jacobian of ``Dual``s: an assembled sparse matrix, and dense linear maps that are only applied."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..support.arrays import Array
from ..support.duals import Columns, Dual, Values, as_dual
from .layout import Layout

_ASSEMBLY = PETSc.Log.Event("LandauAssemble")


class DenseMap(NamedTuple):
    """``apply`` takes the ``operand``, which is laid out as ``inputs``, to values that are laid out as ``outputs``."""

    inputs: Layout
    outputs: Layout
    operand: Dual
    apply: Callable[[Array], Array]


class _Matrix:
    """The slopes with these columns, each for one block of the rows."""

    def __init__(self, rows: Layout, space: Layout, pattern: list[tuple[int, Columns]]) -> None:
        self.pattern, row_indices = pattern, []
        for block, columns in pattern:
            own = rows.own_indices[rows.blocks[block]] if columns.rows is None else rows.indices(block, columns.rows)
            row_indices.append(np.repeat(own, columns.numbers.shape[1]))
        column_indices = [columns.numbers.ravel() for _, columns in pattern]
        self.mat = PETSc.Mat().create(rows.comm)
        self.mat.setSizes([(layout.size, layout.global_size) for layout in (rows, space)])
        self.mat.setType("aij")
        self.mat.setPreallocationCOO(
            *(np.concatenate(indices).astype(PETSc.IntType) for indices in (row_indices, column_indices))
        )
        self._vector, self._product = self.mat.createVecs()

    def fill(self, weights: list[Array]) -> None:
        self.mat.setValuesCOO(np.concatenate([part.ravel() for part in weights]), PETSc.InsertMode.INSERT_VALUES)

    def times(self, vector: Array) -> Array:
        self._vector.array_w[:] = vector
        self.mat.mult(self._vector, self._product)
        return self._product.array_r.copy()


class _Slopes:
    """The derivatives of some rows, as one matrix for each space of unknowns that they depend on."""

    def __init__(self, rows: Layout) -> None:
        self._rows = rows
        self.matrices: dict[object, _Matrix] = {}

    def assemble(self, blocks: Sequence[Values]) -> None:
        terms = [(block, *term) for block, rows in enumerate(blocks) for term in as_dual(rows).slopes.items()]
        matrices: dict[object, _Matrix] = {}
        for space in dict.fromkeys(columns.space for _, columns, _ in terms):
            assert isinstance(space, Layout)
            pattern = [(block, columns) for block, columns, _ in terms if columns.space is space]
            known = self.matrices.get(space)
            matrices[space] = known if known and known.pattern == pattern else _Matrix(self._rows, space, pattern)
            matrices[space].fill([weights for _, columns, weights in terms if columns.space is space])
        self.matrices = matrices

    def times(self, changes: dict[object, Array]) -> Array:
        """Spaces without a change are left out."""
        products = (matrix.times(changes[space]) for space, matrix in self.matrices.items() if space in changes)
        return sum(products, np.zeros(self._rows.size))


class Jacobian:
    """``of_residual`` and ``of_summands`` act on a direction's ``changes``, or on those of its sparse part alone."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.of_residual, self.of_summands = layout, _Slopes(layout), _Slopes(layout)
        self._operands: dict[Layout, _Slopes] = {}
        self._maps: Sequence[DenseMap] = ()

    def assemble(self, blocks: Sequence[Values], maps: Sequence[DenseMap], summands: Sequence[Values] = ()) -> None:
        """A map's operand may hold the outputs of the maps before it."""
        with _ASSEMBLY:
            # Factorisations want every diagonal entry to be stored.
            zeros = [0.0 * unknown for unknown in self.layout.unknowns(np.zeros(self.layout.size))]
            self.of_residual.assemble([zero + block for zero, block in zip(zeros, blocks)])
            if summands:
                self.of_summands.assemble(summands)
            self._maps = maps
            for item in maps:
                self._operands.setdefault(item.outputs, _Slopes(item.inputs)).assemble([item.operand])

    @property
    def sparse(self) -> PETSc.Mat:
        """All but the dense maps."""
        return self.of_residual.matrices[self.layout].mat

    def sparse_times(self, direction: Array) -> Array:
        return self.of_residual.times({self.layout: direction})

    def changes(self, direction: Array) -> dict[object, Array]:
        """Of the unknowns, and of the dense maps' outputs."""
        changes: dict[object, Array] = {self.layout: direction}
        for item in self._maps:
            changes[item.outputs] = item.apply(self._operands[item.outputs].times(changes))
        return changes

    def __call__(self, direction: Array) -> Array:
        return self.of_residual.times(self.changes(direction))
