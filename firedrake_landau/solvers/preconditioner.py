"""Approximate inverses of a Jacobian's sparse part: block by block, or by factors of the whole.

They are made from a copy of it, and on all but small meshes are kept until the Jacobian has moved away from that.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..geometry import Graph
from ..support import TINY, Array, largest, smallest, total
from ..support.garbage import Temporaries, collect_garbage
from .biharmonic import Biharmonic
from .costs import WHOLE_FOR_MANY_SOLVES, WHOLE_FOR_ONE_SOLVE, costs_of, kind_of_lu
from .inverse import Inverse
from .jacobian import Jacobian
from .matrix import multiply, submatrix, taken
from .options import SolverOptions, can_factor
from .screening import Condensed, screened

# Added to the diagonal, in proportion, so that the matrix of a very long step is not singular.
_PADDING = 1e-13
# The copy is renewed once the diagonal entries have changed by these shares, in the mean. The first is for factors and
# Schur complements. A single block in 3D, which is iterated on, is always renewed.
_MAX_DRIFT, _MAX_CHEAP_DRIFT = 0.1, 0.03
# After so many uses for one system it is checked, and replaced if it is to blame. A rough one gets the second.
_PATIENCE, _MAX_ROUGH_USES = 12, 48
_POOR_DEFECT = 0.05  # A sweep that leaves more of the right-hand side is to blame for slow convergence.
_ITERATIONS_A_SWEEP = 8  # about what the blocks' solves take together
_WIDE_STENCIL = 24  # Of fourth order, factors cost eight times as much, and a sweep a third.
# Blocks are solved to the first tolerance, since GMRES does the rest; to the second if its products are dear or many.
_BLOCK_TOLERANCE, _FINE_TOLERANCE = 3e-2, 1e-3
_SHARE_OF_WANTED = 0.4  # A block that is the whole Jacobian is solved so well that one iteration of GMRES is enough.


class Group(NamedTuple):
    """Unknowns that are solved for together. If they can all shift by a constant, the group ``floats``."""

    unknowns: slice
    options: SolverOptions
    floats: bool = False
    has_cells: bool = False  # whether it starts with a density for each cell
    is_poisson: bool = False  # whether it is a field's nodes, and ends with its value in each cell
    graph: Graph | None = None  # if it is not the system's
    fourth_order_on: Graph | None = None  # for a density with a gradient energy


class _Kind(IntEnum):
    """Each takes over if the one before it fails."""

    BLOCKS = 0
    WHOLE = 1
    PIVOTED = 2


class _Block(NamedTuple):
    """The sum of the inverses stands for the inverse of this block. It has ``couplings`` to those before it."""

    unknowns: slice
    inverses: Sequence[Inverse | Condensed | Biharmonic]
    couplings: Sequence[tuple[slice, PETSc.Mat]] = ()


class Preconditioner:
    def __init__(self, graph: Graph, jacobian: Jacobian, options: SolverOptions, is_reused: bool = False) -> None:
        self._graph, self._jacobian, self._options, self._is_reused = graph, jacobian, options, is_reused
        self._costs = costs_of(graph.global_size, graph.dimension, graph.comm.size)
        self._is_small = graph.global_size <= WHOLE_FOR_ONE_SOLVE[graph.dimension]
        self._pattern: object = None
        self._matrix: PETSc.Mat = None
        self._inverses: dict[Hashable, Inverse] = {}
        self._products: dict[int, Biharmonic] = {}
        self._kind: _Kind | None = None
        self._blocks: list[_Block] = []
        self._is_stale, self._poor_uses = False, 0
        self.uses, self.wanted = 0, 1.0  # in this linear solve, and its tolerance
        self.responses: Array | None = None  # to the constraints, which are kept for as long as the copy

    @property
    def ksp(self) -> PETSc.KSP | None:
        return next((inverse.ksp for inverse in self._inverses.values()), None)

    @property
    def _is_approximate(self) -> bool:
        """Whether some block's own matrix is replaced by simpler ones."""
        return any(len(block.inverses) > 1 or isinstance(block.inverses[0], Biharmonic) for block in self._blocks)

    @property
    def _needs_fine_solves(self) -> bool:
        return self._jacobian.has_dense_maps or self._is_reused

    @property
    def _is_rough(self) -> bool:
        """Whether a sweep errs so much anyway that one cycle of multigrid is enough for each block."""
        has_cycles = any(inverse.method == "multigrid" for inverse in self._inverses.values())
        return self._is_approximate or (has_cycles and len(self._blocks) > 1 and not self._needs_fine_solves)

    def update(self, groups: Sequence[Group], weights: Array) -> None:
        """Follow the Jacobian's new values. ``weights`` make its rows comparable."""
        self._groups, self._weights, graph = groups, weights, self._graph
        if self._kind is None:
            largest = (WHOLE_FOR_MANY_SOLVES if self._is_reused else WHOLE_FOR_ONE_SOLVE)[graph.dimension]
            is_wanted = self._options.parameters == "direct" or graph.global_size <= largest
            # A user's choice of KSP is meant for the matrix of one species.
            is_wanted &= not any(group.options.chooses_method for group in groups)
            self._wants_factors = is_wanted and can_factor(graph, self._costs, len(groups))
            self._kind = self._whole_kind() if len(groups) > 1 and self._wants_factors else _Kind.BLOCKS
        if self._pattern != (pattern := self._jacobian.pattern):
            self._pattern, self._matrix, self._inverses, self._blocks = pattern, None, {}, []
        drift = self._drift() if self._blocks and not self._is_small else np.inf
        is_dear = self._is_approximate or any(inverse.is_direct for inverse in self._inverses.values())
        is_free = not is_dear and len(groups) == 1 and graph.dimension == 3
        self._is_stale = not is_free and drift < (_MAX_DRIFT if is_dear else _MAX_CHEAP_DRIFT)
        if not self._is_stale:
            responses = self.responses
            self._renew()
            self.responses = responses if drift < _MAX_CHEAP_DRIFT else None

    def _whole_kind(self) -> _Kind:
        """A coupled system is no M-matrix, but PETSc's own LU, which is the quickest, seldom misses its pivoting."""
        graph = self._graph
        return (
            _Kind.PIVOTED if kind_of_lu(graph.global_size, graph.dimension, graph.comm.size) == "mumps" else _Kind.WHOLE
        )

    def _drift(self) -> float:
        new, old = taken(self._jacobian.direct.getDiagonal()), self._diagonal
        changes = np.abs(new - old) / (np.maximum(np.abs(new), np.abs(old)) + TINY)
        return total(self._graph.comm, changes.sum()) / self._jacobian.layout.global_size

    def _renew(self) -> None:
        self._matrix = self._jacobian.sparse().copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if not self._is_small:
            self._diagonal = taken(self._jacobian.direct.getDiagonal())
        self._pad()
        self._is_stale, self.responses = False, None
        self._scales: tuple[Array, Array] | None = None  # of the rows and of the columns
        if self._kind is _Kind.PIVOTED:
            self._equilibrate()
        first, *others = self._groups
        if self._kind or not (others or first.is_poisson or self._is_product(first)):
            options = self._options.whole(len(self._groups), self._kind is _Kind.PIVOTED) if self._kind else None
            group = first._replace(options=options, graph=None) if options else first
            self._blocks = [_Block(slice(None), [self._inverse_of(self._matrix, group, None)])]
            return
        blocks = [_Block(group.unknowns, self._inverses_of(group)) for group in self._groups]
        # A Schur complement allows for the species, and so comes before them.
        self._blocks = sorted(blocks, key=lambda block: -len(block.inverses))
        for index, block in enumerate(self._blocks):
            couplings = [
                (b.unknowns, submatrix(self._matrix, block.unknowns, b.unknowns)) for b in self._blocks[:index]
            ]
            self._blocks[index] = block._replace(couplings=couplings)
        self._matrix = None
        collect_garbage(self._graph.comm)

    def _is_product(self, group: Group) -> bool:
        return group.fourth_order_on is not None and not self._wants_factors

    def _inverse_of(self, matrix: PETSc.Mat, group: Group, key: Hashable) -> Inverse:
        """Each keeps what it has learnt of the methods, and what it can of their set-ups."""
        if key not in self._inverses:
            options = replace(group.options, prefers_factors=self._wants_factors or group.options.prefers_factors)
            self._inverses[key] = Inverse(group.graph or self._graph, matrix, options, self._is_reused)
        self._inverses[key].take(matrix)
        return self._inverses[key]

    def _inverses_of(self, group: Group) -> list[Inverse | Condensed | Biharmonic]:
        """Of the group's diagonal block or, for a field that the species screen, of the two parts of its complement."""
        matrix, own, size = self._matrix, group.unknowns, self._graph.size
        key = next(index for index, each in enumerate(self._groups) if each is group)
        if (graph := group.fourth_order_on) and self._is_product(group):
            product = self._products[key] = self._products.get(key) or Biharmonic(graph)
            product.take(submatrix(matrix, own, own), taken(self._jacobian.direct.getDiagonal())[own])
            product.inverses = [self._inverse_of(each.mat, group, each) for each in product.factors]
            return [product]
        if not group.is_poisson:
            return [self._inverse_of(submatrix(matrix, own, own), group, key)]
        species = [slice(each.unknowns.start, each.unknowns.start + size) for each in self._groups if each.has_cells]
        cells = slice(own.stop - size, own.stop)
        long_waves, shielding = (screened(matrix, own, cells, species) if species else None) or (None, 0.0)
        short_waves = Condensed(matrix, own, cells, shielding)
        short_waves.inverse = self._inverse_of(short_waves.schur, group, key)
        if long_waves is None:
            return [short_waves]
        conduction = self._inverse_of(long_waves, group, (key, "long waves"))
        conduction.foresee(stiffness=np.inf)
        return [short_waves, conduction]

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
        self._scales = rows, columns
        with Temporaries() as temporary:
            left, right = map(temporary, self._matrix.createVecs())
            left.array_w[:], right.array_w[:] = rows, columns
            self._matrix.diagonalScale(left, right)

    def _escalate(self) -> bool:
        if not self._is_stale:
            if self._kind is _Kind.PIVOTED or not can_factor(self._graph, self._costs, len(self._groups)):
                return False
            self._kind, self._inverses = _Kind.PIVOTED, {}
        self._renew()
        return True

    def __call__(self, rhs: Array) -> Array:
        self.uses += 1
        try:
            solution = self._solve(rhs)
        except ConvergenceError:
            if (self._options.chooses_method and not self._is_stale) or not self._escalate():
                raise
            return self(rhs)
        is_checked = self.uses % _PATIENCE == 0
        if is_checked and self._is_poor(rhs, solution) and self._are_factors_due() and self._escalate():
            return self(rhs)
        return solution

    def _is_poor(self, rhs: Array, solution: Array) -> bool:
        if self._is_rough:
            return self.uses > _MAX_ROUGH_USES
        defect = self._jacobian.sparse_times(solution) - rhs
        left, size = total(self._graph.comm, np.abs([defect, rhs]) @ self._weights)
        return not left < _POOR_DEFECT * size

    def _are_factors_due(self) -> bool:
        """Once poor sweeps have wasted what the factors of the whole would cost, which in 3D soon is very much."""
        self._poor_uses += _PATIENCE
        costs, size = self._costs, len(self._groups) ** 1.5 * (_WIDE_STENCIL if self._products else 1)
        is_cheap = self._is_stale or self._kind or self._graph.dimension < 3
        return bool(is_cheap or self._poor_uses * _ITERATIONS_A_SWEEP * costs.iteration >= size * costs.factoring)

    def _solve(self, rhs: Array) -> Array:
        """One block Gauss-Seidel sweep, xᵢ = Jᵢᵢ⁻¹ (b − Σ_{j<i} Jᵢⱼ xⱼ)."""
        solution, rhs = np.empty(len(rhs)), self._scales[0] * rhs if self._scales else rhs
        tolerance = _FINE_TOLERANCE if self._needs_fine_solves else _BLOCK_TOLERANCE
        if len(self._groups) == 1 and not (self._is_stale or self._jacobian.has_dense_maps):
            tolerance = min(tolerance, _SHARE_OF_WANTED * self.wanted)
        is_rough = self._is_rough
        for unknowns, (first, *others), couplings in self._blocks:
            left = rhs[unknowns]
            for earlier, coupling in couplings:
                left = left - multiply(coupling, solution[earlier])
            solution[unknowns] = first.solve(left, tolerance, is_rough)
            for other in others:
                solution[unknowns] += other.solve(left, tolerance, is_rough)
        return self._scales[1] * solution if self._scales else solution
