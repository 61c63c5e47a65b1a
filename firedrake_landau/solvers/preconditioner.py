"""Approximate inverses of a Jacobian's sparse part: block by block, or by factors of the whole."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..geometry import Graph
from ..support import Array, largest, smallest, total
from ..support.garbage import Temporaries
from .costs import WHOLE_FOR_MANY_SOLVES, WHOLE_FOR_ONE_SOLVE, costs_of
from .inverse import Inverse
from .jacobian import Jacobian
from .matrix import taken
from .options import SolverOptions, can_factor
from .screening import Screening

# Added to the diagonal, in proportion, so that the matrix of a very long step is not singular.
_PADDING = 1e-13
# After so many uses for one system, blocks and old factors are checked, and replaced if they are to blame.
_PATIENCE = 12
# The rough Schur complement is given up, and old factors are renewed in any case, after so many uses.
_MAX_SCREENED_USES, _MAX_USES_OF_FACTORS = 3 * _PATIENCE, 8 * _PATIENCE
_POOR_DEFECT = 0.05  # A sweep that leaves more of the right-hand side is to blame for slow convergence.
_ITERATIONS_A_SWEEP = 8  # about what the blocks' solves take together
# Blocks are solved to the first tolerance, or to the second beside a Schur complement, which is itself rough.
_BLOCK_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 1e-2


class Group(NamedTuple):
    """Unknowns that are solved for together. If they can all shift by a constant, the group ``floats``."""

    unknowns: slice
    options: SolverOptions
    floats: bool = False
    has_cells: bool = False  # whether it starts with a density for each cell
    averages: object = None  # for a field, the outputs of the map to its values in the cells
    graph: Graph | None = None  # if it is not the system's


class _Block(NamedTuple):
    """The sum of the inverses stands for the inverse of this block."""

    unknowns: slice
    inverses: list[Inverse]


class Preconditioner:
    def __init__(self, graph: Graph, jacobian: Jacobian, options: SolverOptions, is_reused: bool = False) -> None:
        self._graph, self._jacobian, self._options, self._is_reused = graph, jacobian, options, is_reused
        self._costs = costs_of(graph.global_size, graph.dimension, graph.comm.size)
        self._is_small = graph.global_size <= WHOLE_FOR_ONE_SOLVE[graph.dimension]
        self._pattern: object = None
        self._matrix: PETSc.Mat = None
        self._parts: dict[int, PETSc.Mat] = {}  # by group, like the next
        self._screenings: dict[int, Screening] = {}
        self._inverses: dict[int, Inverse] = {}  # by the identity of the matrix
        self._is_whole: bool | None = None
        self._is_stale = False
        self._blocks: list[_Block] = []
        self._poor_uses = 0

    @property
    def ksp(self) -> PETSc.KSP | None:
        return self._blocks[0].inverses[0].ksp if self._blocks else None

    @property
    def is_exact(self) -> bool:
        return len(self._blocks) == 1 and self._blocks[0].inverses[0].is_direct and not self._is_stale

    @property
    def _is_screened(self) -> bool:
        return any(len(block.inverses) > 1 for block in self._blocks)

    def update(self, groups: Sequence[Group], weights: Array) -> None:
        """Follow the Jacobian's new values. ``weights`` make its rows comparable."""
        self._groups, self._weights, self._uses = groups, weights, 0
        if self._is_whole is None:
            graph, largest = self._graph, (WHOLE_FOR_MANY_SOLVES if self._is_reused else WHOLE_FOR_ONE_SOLVE)
            is_wanted = self._options.parameters == "direct" or graph.global_size <= largest[graph.dimension]
            # A user's choice of KSP is meant for the matrix of one species.
            is_wanted &= not any(group.options.chooses_method for group in groups)
            self._wants_factors = is_wanted and can_factor(graph, self._costs, len(groups))
            self._is_whole = len(groups) > 1 and self._wants_factors
        is_same = self._pattern == (self._jacobian.direct, self._jacobian.factors)
        self._is_stale = is_same and self._is_whole and not self._is_small
        if not self._is_stale or self._uses_of_factors > _MAX_USES_OF_FACTORS:
            self._renew(is_same)

    def _renew(self, has_same_pattern: bool) -> None:
        # What passes through a map couples different blocks.
        source = self._jacobian.sparse() if self._is_whole else self._jacobian.direct
        if has_same_pattern:
            source.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self._matrix, self._pattern = source.copy(), (self._jacobian.direct, self._jacobian.factors)
            self._parts, self._screenings, self._inverses = {}, {}, {}
        self._pad()
        self._is_stale, self._uses_of_factors = False, 0
        self._row_scales = self._column_scales = np.ones(len(self._weights))
        if self._is_whole:
            self._equilibrate()
            whole = self._inverse_of(self._matrix, self._options.pivoted(len(self._groups)))
            self._blocks = [_Block(slice(None), [whole])]
            return
        self._blocks = [
            _Block(
                group.unknowns,
                [self._inverse_of(matrix, group.options, group.graph) for matrix in self._matrices(index)],
            )
            for index, group in enumerate(self._groups)
        ]

    def _inverse_of(self, matrix: PETSc.Mat, options: SolverOptions, graph: Graph | None = None) -> Inverse:
        if id(matrix) not in self._inverses:
            options = replace(options, prefers_factors=self._wants_factors)
            self._inverses[id(matrix)] = Inverse(graph or self._graph, matrix, options, self._is_reused)
        self._inverses[id(matrix)].announce(has_changed=True)
        return self._inverses[id(matrix)]

    def _indices(self, start: int, stop: int) -> PETSc.IS:
        first = self._matrix.getOwnershipRange()[0]
        return PETSc.IS().createStride(stop - start, first + start, 1, self._graph.comm)

    def _matrices(self, index: int) -> list[PETSc.Mat]:
        """The group's diagonal block or, for a field that the species screen, the two parts of its Schur complement."""
        group = self._groups[index]
        indices = self._indices(group.unknowns.start, group.unknowns.stop)
        if group.averages in self._jacobian.factors:
            if index not in self._screenings:
                starts = [other.unknowns.start for other in self._groups if other.has_cells]
                cells = [self._indices(start, start + self._graph.size) for start in starts]
                self._screenings[index] = Screening(indices, cells, self._jacobian.factors[group.averages])
            if (screening := self._screenings[index]).update(self._matrix):
                return [screening.long_waves, screening.short_waves]
        self._parts[index] = self._matrix.createSubMatrix(indices, indices, self._parts.get(index))
        return [self._parts[index]]

    def _pad(self) -> None:
        """Add ``_PADDING``, and double the first diagonal entry of each floating group, which fixes its constant."""
        diagonal, comm = self._matrix.getDiagonal(), self._graph.comm
        values = diagonal.array_r * (1 + _PADDING)
        for group in self._groups:
            if group.graph and group.graph.global_size == 1:  # A constraint on other unknowns has no diagonal.
                values[group.unknowns] += (values[group.unknowns] == 0) / self._weights[group.unknowns]
            if group.floats:
                block = values[group.unknowns]
                block[: comm.rank == comm.allgather(len(block) > 0).index(True)] *= 2
        diagonal.array_w[:] = values
        self._matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def _equilibrate(self) -> None:
        """Bring each group's equations and unknowns near one, or pivoting would go by their units."""
        comm, (rows, columns) = self._graph.comm, np.empty((2, len(self._weights)))
        diagonal = np.abs(taken(self._matrix.getDiagonal()))
        for unknowns in (group.unknowns for group in self._groups):
            rows[unknowns] = scale = smallest(comm, self._weights[unknowns])
            columns[unknowns] = 1 / (scale * largest(comm, diagonal[unknowns]) or 1.0)
        self._row_scales, self._column_scales = rows, columns
        with Temporaries() as temporary:
            left, right = map(temporary, self._matrix.createVecs())
            left.array_w[:], right.array_w[:] = rows, columns
            self._matrix.diagonalScale(left, right)

    def _escalate(self) -> bool:
        if not self._is_stale:
            if self._is_whole or not can_factor(self._graph, self._costs, len(self._groups)):
                return False
            self._is_whole = True
        self._renew(has_same_pattern=self._is_stale)
        return True

    def __call__(self, rhs: Array) -> Array:
        self._uses, self._uses_of_factors = self._uses + 1, self._uses_of_factors + 1
        try:
            solution = self._solve(rhs)
        except ConvergenceError:
            if self._options.chooses_method or not self._escalate():
                raise
            return self(rhs)
        is_checked = self._uses % _PATIENCE == 0
        if is_checked and self._is_poor(rhs, solution) and self._are_factors_due() and self._escalate():
            return self(rhs)
        return solution

    def _is_poor(self, rhs: Array, solution: Array) -> bool:
        if self._is_screened:
            return self._uses > _MAX_SCREENED_USES
        defect = self._jacobian.sparse_times(solution) - rhs
        left, size = total(self._graph.comm, np.abs([defect, rhs]) @ self._weights)
        return not left < _POOR_DEFECT * size

    def _are_factors_due(self) -> bool:
        """Once poor sweeps have wasted what the factors of the whole would cost, which in 3D soon is very much."""
        self._poor_uses += _PATIENCE
        costs, count = self._costs, len(self._groups)
        is_cheap = self._is_stale or self._graph.dimension < 3
        return is_cheap or self._poor_uses * _ITERATIONS_A_SWEEP * costs.iteration >= count**1.5 * costs.factoring

    def _solve(self, rhs: Array) -> Array:
        """One block Gauss-Seidel sweep, xᵢ = Jᵢᵢ⁻¹ (b − J x)ᵢ.

        A Schur complement allows for the species, and so comes before them.
        """
        solution, tolerance = np.zeros_like(rhs), _ROUGH_TOLERANCE if self._is_screened else _BLOCK_TOLERANCE
        for index, (unknowns, inverses) in enumerate(sorted(self._blocks, key=lambda block: -len(block.inverses))):
            left = rhs - self._jacobian.sparse_times(solution) if index else self._row_scales * rhs
            solution[unknowns] = sum(inverse.solve(left[unknowns], tolerance) for inverse in inverses)
        return self._column_scales * solution
