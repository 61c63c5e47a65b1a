"""The Jacobian of ``Dual``s: an assembled sparse matrix, and dense linear maps that are only applied."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..support import Array
from ..support.duals import Columns, Dual, Values, as_dual
from .layout import Layout
from .matrix import ASSEMBLY, coo_matrix, sum_of_matrices


class LinearMap(NamedTuple):
    """``apply`` takes the ``operand``, which is laid out as ``inputs``, to values that are laid out as ``outputs``.

    Without it the operand itself is the output, and must depend on the unknowns alone. The chain rule is then left
    to PETSc, which saves much memory if each value depends on several unknowns and is used on many edges.
    """

    inputs: Layout
    outputs: Layout
    operand: Dual
    apply: Callable[[Array], Array] | None = None


class _Matrix:
    """The derivatives with these columns, each for one block of the rows."""

    def __init__(self, rows: Layout, space: Layout, pattern: list[tuple[int, Columns]]) -> None:
        self.pattern, row_indices = pattern, []
        for block, columns in pattern:
            at = rows.owned_indices[rows.blocks[block]] if columns.rows is None else rows.indices(block, columns.rows)
            row_indices.append(np.repeat(at, columns.numbers.shape[1]))
        column_indices = np.concatenate([columns.numbers.ravel() for _, columns in pattern])
        sizes = [(layout.size, layout.global_size) for layout in (rows, space)]
        self.mat = coo_matrix(rows.comm, sizes, np.concatenate(row_indices), column_indices, is_local=False)
        self._vector, self._product = self.mat.createVecs()

    def fill(self, weights: list[Array]) -> None:
        self.mat.setValuesCOO(np.concatenate([part.ravel() for part in weights]), PETSc.InsertMode.INSERT_VALUES)

    def times(self, vector: Array) -> Array:
        self._vector.array_w[:] = vector
        self.mat.mult(self._vector, self._product)
        return self._product.array_r.copy()


class Derivatives:
    """The derivatives of some rows, as one matrix for each space of unknowns that they depend on."""

    def __init__(self, rows: Layout) -> None:
        self._rows = rows
        self.matrices: dict[object, _Matrix] = {}

    def assemble(self, blocks: Sequence[Values]) -> None:
        terms = [(block, *term) for block, rows in enumerate(blocks) for term in as_dual(rows).derivatives.items()]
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


class Factors(NamedTuple):
    """One term of the sparse Jacobian, as the product of two matrices."""

    by_outputs: PETSc.Mat
    by_unknowns: PETSc.Mat


class Jacobian:
    """J = ∂r/∂u + Σ (∂r/∂y) L (∂x/∂u), for maps y = L x(u).

    ``of_residual`` and ``of_summands`` act on a direction's ``changes``.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.of_residual, self.of_summands = layout, Derivatives(layout), Derivatives(layout)
        self._operands: dict[Layout, Derivatives] = {}
        self._maps: Sequence[LinearMap] = ()
        self._products: list[PETSc.Mat] = []
        self._sum: PETSc.Mat = None
        self._terms: tuple[PETSc.Mat, dict[object, Factors]] | None = None

    def assemble(self, blocks: Sequence[Values], maps: Sequence[LinearMap], summands: Sequence[Values] = ()) -> None:
        """A dense map's operand may hold the outputs of the maps before it."""
        with ASSEMBLY:
            # Factorisations want every diagonal entry to be stored.
            zeros = [0.0 * unknown for unknown in self.layout.unknowns(np.zeros(self.layout.size))]
            self.of_residual.assemble([zero + block for zero, block in zip(zeros, blocks)])
            if summands:
                self.of_summands.assemble(summands)
            self._maps = maps
            for inputs, outputs, operand, _ in maps:
                self._operands.setdefault(outputs, Derivatives(inputs)).assemble([operand])

    @property
    def direct(self) -> PETSc.Mat:
        """Without what passes through any map."""
        return self.of_residual.matrices[self.layout].mat

    @property
    def factors(self) -> dict[object, Factors]:
        """Of the maps that are not dense, by their outputs."""
        matrices = self.of_residual.matrices
        return {
            outputs: Factors(matrices[outputs].mat, self._operands[outputs].matrices[self.layout].mat)
            for _, outputs, _, apply in self._maps
            if apply is None and outputs in matrices
        }

    def sparse(self) -> PETSc.Mat:
        """All but the dense maps, multiplied out. It is the same object for as long as it keeps its pattern."""
        direct, factors = self.direct, self.factors
        if self._terms != (direct, factors):
            self._terms, self._sum, self._products = (direct, factors), None, [None] * len(factors)
        if not factors:
            return direct
        self._products = [left.matMult(right, old) for (left, right), old in zip(factors.values(), self._products)]
        self._sum = sum_of_matrices([direct, *self._products], self._sum)
        return self._sum

    def sparse_summands(self, direction: Array) -> Array:
        return self.of_summands.times(self.changes(direction, with_dense=False))

    def sparse_times(self, direction: Array) -> Array:
        return self.of_residual.times(self.changes(direction, with_dense=False))

    def changes(self, direction: Array, with_dense: bool = True) -> dict[object, Array]:
        """Of the unknowns, and of the maps' outputs."""
        changes: dict[object, Array] = {self.layout: direction}
        for _, outputs, _, apply in self._maps:
            if with_dense or apply is None:
                operand = self._operands[outputs].times(changes)
                changes[outputs] = apply(operand) if apply else operand
        return changes

    def __call__(self, direction: Array) -> Array:
        return self.of_residual.times(self.changes(direction))
