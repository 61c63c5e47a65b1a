"""Sums of the equations that are replaced by more accurate versions of themselves.

Fluxes cancel in the sum that gives a mass balance, but their round-off does not. At a long step, or in a deep well,
it swamps the balance itself, and the Jacobian is as good as singular. Putting the balance, worked out without
those fluxes, in place of the sum changes no solution, and keeps the equations well conditioned.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support import Comm, total
from ..support.arrays import EMPTY, TINY, Array
from .krylov import Operator

_LEAST_MAGNITUDE = 1e-250  # Far below EMPTY, yet it keeps the shares of an empty species defined.
_RANK_TOLERANCE = 1e-15  # Singular values below this share are round-off: the constraints depend on each other.


class Constraint(NamedTuple):
    """``rows @ residual = 0`` gives way to ``defect = 0``. The arrays run over all unknowns."""

    rows: Array
    derivatives: Array | None  # of the defect; None if that is ``rows @`` the residual's summands
    defect: float
    scale: float  # of the terms of the defect
    is_met: bool = True  # False if that is needed for convergence, beyond a small residual
    # How the equations share what is taken out of them. By default that is round-off, and goes with their sizes.
    shares: Array | None = None


def _inverse(matrix: Array, units: Array) -> Array:
    """Of a small matrix whose rows have these units, and whose columns may differ by any factor."""
    if matrix.size == 1:
        return 1 / matrix if matrix.any() else matrix
    rows = np.where(units > EMPTY, units, 1.0)
    scaled = np.nan_to_num(matrix / rows[:, None], posinf=0.0, neginf=0.0)
    columns = np.maximum(np.abs(scaled).max(axis=0), TINY)
    return np.linalg.pinv(scaled / columns, rcond=_RANK_TOLERANCE) / columns[:, None] / rows


class Constraints:
    """The residual r + Sᵀ (G d − R r), with the constraints' rows R, defects d, gains G, and shares S with R Sᵀ = I.

    ``summed(direction)`` is the product of the summands' Jacobian with a direction.
    """

    def __init__(self, comm: Comm, constraints: Sequence[Constraint], magnitude: Array) -> None:
        self._comm, self.are_met = comm, all(constraint.is_met for constraint in constraints)
        magnitude = magnitude + _LEAST_MAGNITUDE
        self._rows, self._derivatives, shares = np.zeros((3, len(constraints), len(magnitude)))
        for i, constraint in enumerate(constraints):
            self._rows[i] = constraint.rows
            self._derivatives[i] = 0 if constraint.derivatives is None else constraint.derivatives
            shares[i] = np.sign(constraint.rows) * magnitude if constraint.shares is None else constraint.shares
        self._is_summed = np.array([constraint.derivatives is None for constraint in constraints], bool)
        self._responses = np.zeros((0, len(magnitude)))
        self._defects = np.array([constraint.defect for constraint in constraints])
        sums = total(comm, np.column_stack([self._rows @ shares.T, np.abs(self._rows) @ magnitude]))
        self._shares = _inverse(sums[:, :-1], sums[:, -1]).T @ shares if constraints else shares
        # These give a defect the size that its terms have in the equations.
        scales, sizes = np.array([constraint.scale for constraint in constraints]), sums[:, -1]
        self._scales = scales
        self._gains = np.divide(sizes, scales, out=np.ones(len(scales)), where=(scales > 0) & (sizes > EMPTY))

    def residual(self, plain: Array) -> Array:
        return plain + (self._gains * self._defects - total(self._comm, self._rows @ plain)) @ self._shares

    def load(self, plain: Array) -> Array:
        """The right-hand side that stands for a plain one. What has separate derivatives is to stay as it is."""
        return plain + (self._gains * self._is_summed - 1) * total(self._comm, self._rows @ plain) @ self._shares

    def _local_changes(self, direction: Array, summed: Operator) -> Array:
        changes = self._derivatives @ direction
        return changes + self._is_summed * (self._rows @ summed(direction)) if self._is_summed.any() else changes

    def product(self, plain: Array, direction: Array, summed: Operator) -> Array:
        """The Jacobian's product with a direction, from the one without constraints."""
        changes = self._gains * self._local_changes(direction, summed)
        return plain + total(self._comm, changes - self._rows @ plain) @ self._shares

    def inverse(self, plain: Operator, summed: Operator, similar: "Constraints | None" = None) -> Operator:
        """The inverse of ``product`` by block elimination, from that of the plain Jacobian, which may be near singular.

        Those of a ``similar`` system save a solve for each constraint, but make the inverse inexact.
        """
        if not len(self._rows):
            return plain
        if similar and len(similar._responses) == len(self._rows):
            self._responses = responses = similar._responses
        else:
            self._responses = responses = np.array([plain(share) for share in self._shares])
        changes = total(self._comm, np.array([self._local_changes(response, summed) for response in responses]))
        corrections = _inverse(changes.T, self._scales).T @ responses

        def solve(rhs: Array) -> Array:
            sums = total(self._comm, self._rows @ rhs)
            solution = plain(rhs - sums @ self._shares)
            missing = sums / self._gains - total(self._comm, self._local_changes(solution, summed))
            return solution + missing @ corrections

        return solve
