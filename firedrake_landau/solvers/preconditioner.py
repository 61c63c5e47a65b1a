"""Approximate inverses of a Jacobian's sparse part: block by block, or by factors of the whole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..geometry import Graph
from ..support.arrays import Array
from ..support.parallel import total
from .inverse import Inverse
from .jacobian import Jacobian
from .options import SolverOptions, can_factor, is_small

# Added to the diagonal, in proportion, so that the matrix of a very long step is not singular.
_PADDING = 1e-13
# After so many uses for one system, blocks give way to factors and old factors to new ones, if they are to blame.
_PATIENCE = 12
_BLOCK_TOLERANCE = 1e-4


class Group(NamedTuple):
    """Unknowns that are solved for together. If they can all shift by a constant, the group ``floats``."""

    unknowns: slice
    options: SolverOptions
    floats: bool = False


class Preconditioner:
    def __init__(self, graph: Graph, jacobian: Jacobian, options: SolverOptions, is_reused: bool = False) -> None:
        self._is_reused = is_reused
        self._graph, self._jacobian, self._options = graph, jacobian, options
        self._source: PETSc.Mat | None = None
        self._is_whole: bool | None = None
        self._inverses: list[Inverse] = []

    @property
    def ksp(self) -> PETSc.KSP | None:
        return self._inverses[0].ksp if self._inverses else None

    @property
    def is_exact(self) -> bool:
        return len(self._inverses) == 1 and self._inverses[0].is_direct and not self._is_stale

    def update(self, groups: Sequence[Group], weights: Array) -> None:
        """Follow the Jacobian's new values. ``weights`` make its rows comparable."""
        self._groups, self._weights, self._uses = groups, weights, 0
        if self._is_whole is None:
            # A user's choice of KSP is meant for the matrix of one species.
            is_chosen = any(group.options.chooses_method for group in groups)
            is_wanted = self._options.ladder(self._graph, self._is_reused) == ["direct"]
            self._is_whole = len(groups) > 1 and is_wanted and not is_chosen and can_factor(self._graph, len(groups))
        if self._source is not self._jacobian.sparse:
            self._source, self._matrix = self._jacobian.sparse, self._jacobian.sparse.copy()
            self._inverses = []
        self._is_stale = bool(self._inverses) and self._is_whole and not is_small(self._graph)
        if not self._is_stale or self._uses_of_factors > 8 * _PATIENCE:
            self._renew()

    def _renew(self) -> None:
        self._jacobian.sparse.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._pad()
        self._is_stale, self._uses_of_factors = False, 0
        if not self._inverses:
            self._build()
        elif not self._is_whole:
            for indices, block in self._blocks:
                self._matrix.createSubMatrix(indices, indices, block)
        for inverse in self._inverses:
            inverse.announce(has_changed=True)

    def _pad(self) -> None:
        diagonal, comm = self._matrix.getDiagonal(), self._graph.comm
        values = diagonal.array_r * (1 + _PADDING)
        for group in self._groups:
            if group.floats:
                own = values[group.unknowns]
                own[: comm.rank == comm.allgather(len(own) > 0).index(True)] *= 2
        diagonal.array_w[:] = values
        self._matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def _build(self) -> None:
        graph, numbers = self._graph, self._jacobian.layout.own_indices.astype(PETSc.IntType)
        self._blocks, inverses = [], []
        if self._is_whole:
            inverses.append(Inverse(graph, self._matrix, self._options.pivoted(len(self._groups)), self._is_reused))
        for group in () if self._is_whole else self._groups:
            indices = PETSc.IS().createGeneral(numbers[group.unknowns], comm=graph.comm)
            self._blocks.append((indices, self._matrix.createSubMatrix(indices, indices)))
            inverses.append(Inverse(graph, self._blocks[-1][1], group.options, self._is_reused))
        self._inverses = inverses

    def _escalate(self) -> bool:
        if not self._is_stale:
            if self._is_whole or not can_factor(self._graph, len(self._groups)):
                return False
            self._is_whole, self._inverses = True, []
        self._renew()
        return True

    def __call__(self, rhs: Array) -> Array:
        self._uses, self._uses_of_factors = self._uses + 1, self._uses_of_factors + 1
        try:
            solution = self._solve(rhs)
        except ConvergenceError:
            if self._options.chooses_method or not self._escalate():
                raise
            return self(rhs)
        if self._uses % _PATIENCE == 0 and self._is_poor(rhs, solution) and self._escalate():
            return self(rhs)
        return solution

    def _is_poor(self, rhs: Array, solution: Array) -> bool:
        defect = self._jacobian.sparse_times(solution) - rhs
        left, size = total(self._graph.comm, np.abs([defect, rhs]) @ self._weights)
        return not left < 0.05 * size

    def _solve(self, rhs: Array) -> Array:
        """Blocks take one Gauss-Seidel sweep."""
        if self._is_whole:
            return self._inverses[0].solve(rhs, _BLOCK_TOLERANCE)
        solution = np.zeros_like(rhs)
        for index, (group, inverse) in enumerate(zip(self._groups, self._inverses)):
            left = rhs - self._jacobian.sparse_times(solution) if index else rhs
            solution[group.unknowns] = inverse.solve(left[group.unknowns], _BLOCK_TOLERANCE)
        return solution
