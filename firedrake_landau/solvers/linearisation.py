"""A nonlinear system at one point: its residual, how near that is to round-off, and its Jacobian."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..support import Dual, Values, total
from ..support.arrays import EMPTY, Array
from . import krylov
from .constraints import Constraint, Constraints
from .jacobian import Jacobian, LinearMap
from .preconditioner import Group, Preconditioner

_PRECONDITION = PETSc.Log.Event("LandauPrecondition")


class Residual(NamedTuple):
    blocks: Sequence[Dual]
    maps: Sequence[LinearMap]
    constraints: Sequence[Constraint]
    groups: Sequence[Group]
    sizes: Array  # for each block, the l1 norm that the tolerance is relative to
    # The blocks without the terms that cancel in their sums, if a constraint needs them.
    summands: Sequence[Values] = ()
    # For each block, how far below its mean an equation may lie and still be solved to its own size.
    depths: Array | float = 1.0


class Linearisation:
    """The Jacobian and the preconditioner are shared, so only the last one to ``prepare`` can use them."""

    def __init__(self, unknown: Array, residual: Residual, jacobian: Jacobian, preconditioner: Preconditioner) -> None:
        self.unknown, self.residual = unknown, residual
        self._jacobian, self._preconditioner, self._layout = jacobian, preconditioner, jacobian.layout
        layout = self._layout
        with np.errstate(all="ignore"):
            self.row_magnitudes = np.concatenate([block.magnitude for block in residual.blocks])
            self.constraints = Constraints(layout.comm, residual.constraints, self.row_magnitudes)
            self.values = self.constraints.residual(np.concatenate([block.value for block in residual.blocks]))
            # For each block: the l1 norm of the residual, and what that would be if nothing cancelled.
            sums = np.array([layout.sums(np.abs(self.values)), layout.sums(self.row_magnitudes)])
            self.norms, self.magnitude = total(layout.comm, sums)
        self.is_finite = bool(np.isfinite(self.norms + self.magnitude).all())

    @cached_property
    def weights(self) -> Array:
        """1 / (the row's magnitude + depth × its block's mean), which makes equations in any units comparable."""
        means = (self.magnitude + self.norms) / [max(numbering.total, 1) for numbering in self._layout.numberings]
        floors = np.where(means > EMPTY, self.residual.depths * means, means.max() + EMPTY)
        return 1 / (self.row_magnitudes + self._layout.spread(floors))

    def prepare(self, earlier: "Linearisation | None" = None) -> None:
        """An ``earlier`` one of the same Newton solve may lend its work."""
        self._similar = earlier.constraints if earlier else None
        self._jacobian.assemble(self.residual.blocks, self.residual.maps, self.residual.summands)

    @cached_property
    def _inverse(self) -> krylov.Operator:
        self._preconditioner.update(self.residual.groups, self.weights)
        similar, self._similar = None if self._preconditioner.is_exact else self._similar, None
        return self.constraints.inverse(self._preconditioner, self._jacobian.sparse_summands, similar)

    def product(self, direction: Array) -> Array:
        """The Jacobian's, with the rows multiplied by ``weights``."""
        jacobian, changes = self._jacobian, self._jacobian.changes(direction)
        plain = jacobian.of_residual.times(changes)
        return self.weights * self.constraints.product(plain, direction, lambda _: jacobian.of_summands.times(changes))

    def precondition(self, weighted: Array) -> Array:
        with _PRECONDITION:
            return self._inverse(weighted / self.weights)

    def solve(self, rhs: Array, tolerance: float) -> tuple[Array, float]:
        """The best solution found with the Jacobian, and its relative residual."""
        return krylov.gmres(self._layout.comm, self.product, self.weights * rhs, tolerance, self.precondition)
