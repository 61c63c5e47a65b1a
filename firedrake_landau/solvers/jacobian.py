"""The Jacobian of ``Dual``s: an assembled sparse matrix, and dense linear maps that are only applied."""

from collections.abc import Callable, Container, Sequence
from typing import NamedTuple, cast

import numpy as np
from firedrake.petsc import PETSc

from ..support import Array
from ..support.duals import Columns, Values, as_dual
from .layout import Layout
from .matrix import ASSEMBLY, coo_matrix, multiply, sum_of_matrices


class LinearMap(NamedTuple):
    """``apply`` takes the ``operands``, which are the blocks of ``inputs``, to values that are laid out as ``outputs``.

    Without it the operands themselves are the output. The chain rule is then left to PETSc, which saves much memory
    if each value depends on several unknowns and is used on many edges.
    """

    inputs: Layout
    outputs: Layout
    operands: Sequence[Values]
    apply: Callable[[Array], Array] | None = None
    transposed: Callable[[Array], Array] = np.asarray


Pattern = list[tuple[int, Columns]]  # some derivatives' columns, each for one block of the rows
Sparse = dict[Layout, tuple[Pattern, Array]]  # with their weights, for each space of unknowns


class Entries(NamedTuple):
    """The numbers in a Jacobian. The summands are the rows without the terms that cancel in their sums."""

    of_residual: Sparse
    of_summands: Sparse
    # as in a ``LinearMap``
    maps: list[tuple[Layout, Layout, Sparse, Callable[[Array], Array] | None, Callable[[Array], Array]]]


def sparse_entries(blocks: Sequence[Values], diagonal: Layout | None = None) -> Sparse:
    """Factorisations want every entry on the ``diagonal`` to be stored."""
    found: dict[Layout, tuple[Pattern, list[Array]]] = {}
    for block, rows in enumerate(blocks):
        derivatives = as_dual(rows).derivatives
        if diagonal and (own := diagonal.columns[block]) not in derivatives:
            derivatives = derivatives | {own: np.zeros(own.numbers.shape)}
        for columns, weights in derivatives.items():
            pattern, parts = found.setdefault(cast(Layout, columns.space), ([], []))
            pattern.append((block, columns))
            parts.append(weights if weights.ndim == 1 else weights.ravel())
    return {space: (pattern, np.concatenate(parts)) for space, (pattern, parts) in found.items()}


def entries_of(
    layout: Layout, blocks: Sequence[Values], maps: Sequence[LinearMap], summands: Sequence[Values]
) -> Entries:
    """A dense map's operand may hold the outputs of the maps before it."""
    of_maps = [(each.inputs, each.outputs, sparse_entries(each.operands), each.apply, each.transposed) for each in maps]
    return Entries(sparse_entries(blocks, layout), sparse_entries(summands), of_maps)


class _Matrix:
    def __init__(self, rows: Layout, space: Layout, pattern: Pattern) -> None:
        self.pattern, row_indices = pattern, []
        for block, columns in pattern:
            at = rows.owned_indices[rows.blocks[block]] if columns.rows is None else rows.indices(block, columns.rows)
            row_indices.append(np.broadcast_to(at.astype(PETSc.IntType), columns.numbers.shape).ravel())
        column_indices = np.concatenate([columns.numbers.ravel() for _, columns in pattern])
        sizes = [(layout.size, layout.global_size) for layout in (rows, space)]
        self.mat = coo_matrix(rows.comm, sizes, np.concatenate(row_indices), column_indices, is_local=False)
        self._vector, self._product = self.mat.createVecs()

    def times(self, vector: Array) -> Array:
        self._vector.array_w[:] = vector
        self.mat.mult(self._vector, self._product)
        return self._product.array_r.copy()


class Derivatives:
    """The derivatives of some rows, as one matrix for each space of unknowns that they depend on."""

    def __init__(self, rows: Layout) -> None:
        self._rows = rows
        self.matrices: dict[object, _Matrix] = {}

    def assemble(self, entries: Sparse) -> None:
        matrices: dict[object, _Matrix] = {}
        for space, (pattern, weights) in entries.items():
            known = self.matrices.get(space)
            matrices[space] = known if known and known.pattern == pattern else _Matrix(self._rows, space, pattern)
            matrices[space].mat.setValuesCOO(weights, PETSc.InsertMode.INSERT_VALUES)
        self.matrices = matrices

    def times(self, changes: dict[object, Array]) -> Array:
        """Spaces without a change are left out."""
        products = [matrix.times(changes[space]) for space, matrix in self.matrices.items() if space in changes]
        return sum(products[1:], products[0]) if products else np.zeros(self._rows.size)

    def pulled(self, seed: Array, spaces: Container[object] | None = None) -> dict[object, Array]:
        """The transpose of ``times``, for all spaces or for some."""
        wanted = (space for space in self.matrices if spaces is None or space in spaces)
        return {space: multiply(self.matrices[space].mat, seed, transposed=True) for space in wanted}


class Jacobian:
    """J = ∂r/∂u + Σ (∂r/∂y) L (∂x/∂u), for maps y = L x(u).

    ``of_residual`` and ``of_summands`` act on a direction's ``changes``.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.of_residual, self.of_summands = layout, Derivatives(layout), Derivatives(layout)
        self._operands: dict[Layout, Derivatives] = {}
        self._maps: list[tuple[Layout, Callable[[Array], Array] | None]] = []  # those that the unknowns pass through
        self._all_maps: list[tuple[Layout, Callable[[Array], Array] | None, Callable[[Array], Array]]] = []
        self._pattern: list[PETSc.Mat] = []
        self._kept: dict[object, PETSc.Mat] = {}  # the products and sums in ``sparse``, for that pattern

    def assemble(self, entries: Entries, with_summands: bool = False) -> None:
        with ASSEMBLY:
            self.of_residual.assemble(entries.of_residual)
            if with_summands:
                self.of_summands.assemble(entries.of_summands)
            self._maps, self._all_maps, reached = [], [], {self.layout}
            for inputs, outputs, operand, apply, transposed in entries.maps:
                self._operands.setdefault(outputs, Derivatives(inputs)).assemble(operand)
                self._all_maps.append((outputs, apply, transposed))
                if not reached.isdisjoint(operand):
                    self._maps.append((outputs, apply))
                    reached.add(outputs)

    @property
    def direct(self) -> PETSc.Mat:
        """Without what passes through any map."""
        return self.of_residual.matrices[self.layout].mat

    @property
    def has_dense_maps(self) -> bool:
        return any(apply for _, apply in self._maps)

    @property
    def _sparse_maps(self) -> list[Layout]:
        return [outputs for outputs, apply in self._maps if apply is None]

    @property
    def pattern(self) -> list[PETSc.Mat]:
        """The matrices that make up ``sparse``. Each stays the same object for as long as it keeps its own pattern."""
        spaces = self._sparse_maps
        all_rows = [self.of_residual, *(self._operands[outputs] for outputs in spaces)]
        return [
            rows.matrices[space].mat for rows in all_rows for space in [self.layout, *spaces] if space in rows.matrices
        ]

    def sparse(self) -> PETSc.Mat:
        """All but the dense maps, multiplied out. It is the same object for as long as it keeps its pattern."""
        if self._pattern != (pattern := self.pattern):
            self._pattern, self._kept = pattern, {}
        by_unknowns: dict[object, PETSc.Mat | None] = {}
        for outputs in self._sparse_maps:
            by_unknowns[outputs] = self._multiplied_out(self._operands[outputs], by_unknowns)
        return self._multiplied_out(self.of_residual, by_unknowns)

    def _multiplied_out(self, rows: Derivatives, by_unknowns: dict[object, PETSc.Mat | None]) -> PETSc.Mat | None:
        """The chain rule through those outputs. None if the rows hold the unknowns only through dense maps."""
        kept, terms = self._kept, [rows.matrices[self.layout].mat] if self.layout in rows.matrices else []
        for space, inner in by_unknowns.items():
            if inner is not None and space in rows.matrices:
                kept[rows, space] = rows.matrices[space].mat.matMult(inner, kept.get((rows, space)))
                terms.append(kept[rows, space])
        if len(terms) < 2:
            return terms[0] if terms else None
        kept[rows] = sum_of_matrices(terms, kept.get(rows))
        return kept[rows]

    def sparse_summands(self, direction: Array) -> Array:
        return self.of_summands.times(self.changes(direction, with_dense=False))

    def sparse_times(self, direction: Array) -> Array:
        return self.of_residual.times(self.changes(direction, with_dense=False))

    def changes(self, direction: Array, with_dense: bool = True) -> dict[object, Array]:
        """Of the unknowns, and of the maps' outputs."""
        changes: dict[object, Array] = {self.layout: direction}
        for outputs, apply in self._maps:
            if with_dense or apply is None:
                operand = self._operands[outputs].times(changes)
                changes[outputs] = apply(operand) if apply else operand
        return changes

    def __call__(self, direction: Array) -> Array:
        return self.of_residual.times(self.changes(direction))

    def with_summands(self, direction: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The product, and a function of the same direction that gives the summands' with little further work."""
        changes = self.changes(direction)
        return self.of_residual.times(changes), lambda _: self.of_summands.times(changes)

    def pushed(self, changes: dict[object, Array]) -> Array:
        """The change of the residual, for changes in any spaces."""
        for outputs, apply, _ in self._all_maps:
            if not changes.keys().isdisjoint(self._operands[outputs].matrices):
                changes = changes | {outputs: (apply or np.asarray)(self._operands[outputs].times(changes))}
        return self.of_residual.times(changes)

    def pulled(self, seed: Array, spaces: Container[object] | None = None) -> dict[object, Array]:
        """The transpose of ``pushed``. It may be kept to some spaces, and to the maps whose outputs are among them."""
        seeds = self.of_residual.pulled(seed, spaces)
        for outputs, _, transposed in reversed(self._all_maps):
            if outputs in seeds:
                for space, part in self._operands[outputs].pulled(transposed(seeds.pop(outputs)), spaces).items():
                    seeds[space] = seeds.get(space, 0) + part
        return seeds


class TransposedJacobian(Jacobian):
    """Its products and its sparse part are transposed. It has no summands."""

    _source: PETSc.Mat = None

    def sparse(self) -> PETSc.Mat:
        if (matrix := super().sparse()) is not self._source:
            self._source, self._transposed = matrix, PETSc.Mat()
        return matrix.transpose(self._transposed)

    def sparse_times(self, direction: Array) -> Array:
        return self.pulled(direction, {self.layout, *self._sparse_maps})[self.layout]

    def __call__(self, direction: Array) -> Array:
        return self.pulled(direction, {self.layout, *dict(self._maps)})[self.layout]

    def with_summands(self, direction: Array) -> tuple[Array, Callable[[Array], Array]]:
        return self(direction), np.zeros_like
