"""A nonlinear system at one point: its residual, how near that is to round-off, and its Jacobian."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..support import total
from ..support.arrays import EMPTY, Array
from . import krylov
from .constraints import Constraint, Constraints
from .jacobian import Entries, Jacobian
from .preconditioner import Group, Preconditioner

_PRECONDITION = PETSc.Log.Event("LandauPrecondition")


class Residual(NamedTuple):
    values: Array
    magnitudes: Array
    entries: Entries | None  # if the magnitudes are new
    constraints: Sequence[Constraint]
    groups: Sequence[Group]
    sizes: Array  # for each block, the l1 norm that the tolerance is relative to
    # For each block, how far below its mean an equation may lie and still be solved to its own size.
    depths: Array | float = 1.0


class Linearisation:
    """The Jacobian and the preconditioner are shared, so only the last one to ``prepare`` can use them."""

    constraints: Constraints
    magnitude: Array

    def __init__(
        self,
        unknown: Array,
        residual: Residual,
        jacobian: Jacobian,
        preconditioner: Preconditioner,
        earlier: "Linearisation | None" = None,
    ) -> None:
        """If the residual has the magnitudes of an ``earlier`` one, that is its ``base``, whose Jacobian serves."""
        self.unknown, self.residual = unknown, residual
        self._jacobian, self._preconditioner, self._layout = jacobian, preconditioner, jacobian.layout
        layout = self._layout
        self.base = earlier if earlier and earlier.residual.magnitudes is residual.magnitudes else None
        # For each block, ``norms`` is the l1 norm of the residual, and ``magnitude`` that if nothing cancelled.
        if self.base:
            self.constraints, self.magnitude = self.base.constraints, self.base.magnitude
        else:
            self.constraints = Constraints(layout.comm, residual.constraints, residual.magnitudes)
            self.magnitude = total(layout.comm, layout.sums(residual.magnitudes))
        self.values = self.constraints.residual(residual.values, residual.constraints)
        self.norms = total(layout.comm, layout.sums(np.abs(self.values)))
        self.is_finite = math.isfinite(sum((self.norms + self.magnitude).tolist()))

    @property
    def error(self) -> float:
        """The residual over its magnitude, in the block where that is largest."""
        return max(self.norms / (self.magnitude + EMPTY))

    @cached_property
    def weights(self) -> Array:
        """1 / (the row's magnitude + depth × its block's mean), which makes equations in any units comparable."""
        if self.base:
            return self.base.weights
        means = (self.magnitude + self.norms) / [max(numbering.total, 1) for numbering in self._layout.numberings]
        # Far from the solution a step may fill the deepest rows, whose round-off would then outweigh all else.
        depths = np.maximum(self.residual.depths, np.minimum(self.norms / (self.magnitude + EMPTY), 1) ** 2)
        floors = np.where(means > EMPTY, depths * means, means.max() + EMPTY)
        return 1 / (self.residual.magnitudes + self._layout.spread(floors))

    def prepare(self) -> None:
        assert self.residual.entries is not None
        self._jacobian.assemble(self.residual.entries, self.constraints.needs_summands)
        self.residual = self.residual._replace(entries=None)  # They take much memory.

    @cached_property
    def _inverse(self) -> krylov.Operator:
        self._preconditioner.update(self.residual.groups, self.weights)
        return self.constraints.inverse(self._preconditioner, self._jacobian.sparse_summands)

    def product(self, direction: Array) -> Array:
        """The Jacobian's, with the rows multiplied by ``weights``."""
        plain, summed = self._jacobian.with_summands(direction)
        return self.weights * self.constraints.product(plain, direction, summed)

    def precondition(self, weighted: Array) -> Array:
        with _PRECONDITION:
            return self._inverse(weighted / self.weights)

    def solve(self, rhs: Array, tolerance: float) -> tuple[Array, float]:
        """The best solution found with the Jacobian, and its relative residual."""
        self._preconditioner.uses = 0
        return krylov.gmres(self._layout.comm, self.product, self.weights * rhs, tolerance, self.precondition)
