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
from .preconditioner import Preconditioner

_LEAST_MAGNITUDE = 1e-250  # Far below EMPTY, yet it keeps the shares of an empty species defined.
_RANK_TOLERANCE = 1e-15  # Singular values below this share are round-off: the constraints depend on each other.


class Constraint(NamedTuple):
    """``rows @ residual = 0`` gives way to ``defect = 0``. The arrays run over all unknowns."""

    rows: Array
    derivatives: Array | None  # of the defect; None if that is ``rows @`` the residual's summands
    defect: float
    scale: float  # of the terms of the defect
    tolerance: float = np.inf  # of the defect, if a small residual is not enough
    # How the equations share what is taken out of them. By default that is round-off, and goes with their sizes.
    shares: Array | None = None


def _inverse(matrix: Array, units: Array) -> Array:
    """Of a small matrix whose rows have these units, and whose columns may differ by any factor."""
    if matrix.size == 1:
        return 1 / matrix if matrix[0, 0] else matrix
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()) == len(matrix):
        return np.diag(1 / matrix.diagonal())
    rows = np.where(units > EMPTY, units, 1.0)
    scaled = np.nan_to_num(matrix / rows[:, None], posinf=0.0, neginf=0.0)
    columns = np.maximum(np.abs(scaled).max(axis=0), TINY)
    return np.linalg.pinv(scaled / columns, rcond=_RANK_TOLERANCE) / columns[:, None] / rows


class Constraints:
    """The residual r + Sᵀ (G d − R r), with the constraints' rows R, defects d, gains G, and shares S with R Sᵀ = I.

    ``summed(direction)`` is the product of the summands' Jacobian with a direction.
    """

    def __init__(self, comm: Comm, constraints: Sequence[Constraint], magnitude: Array) -> None:
        self._comm, self._count = comm, len(constraints)
        self.needs_summands = any(constraint.derivatives is None for constraint in constraints)
        if not constraints:
            return
        magnitude = magnitude + _LEAST_MAGNITUDE
        self._rows, self._derivatives, shares = np.empty((3, len(constraints), len(magnitude)))
        for i, constraint in enumerate(constraints):
            self._rows[i] = constraint.rows
            self._derivatives[i] = 0 if constraint.derivatives is None else constraint.derivatives
            shares[i] = np.sign(constraint.rows) * magnitude if constraint.shares is None else constraint.shares
        self._is_summed = np.array([constraint.derivatives is None for constraint in constraints])
        sizes = total(comm, np.abs(self._rows) @ magnitude)
        self._shares = np.dot(_inverse(total(comm, self._rows @ shares.T), sizes).T, shares)
        # These give a defect the size that its terms have in the equations.
        self._scales = scales = np.array([constraint.scale for constraint in constraints])
        self._gains = np.divide(sizes, scales, out=np.ones(len(scales)), where=(scales > 0) & (sizes > EMPTY))

    def residual(self, plain: Array, constraints: Sequence[Constraint]) -> Array:
        """With the defects of these constraints, which are otherwise the same."""
        if not self._count:
            return plain
        defects = [constraint.defect for constraint in constraints]
        return plain + np.dot(self._gains * defects - total(self._comm, self._rows @ plain), self._shares)

    def load(self, plain: Array) -> Array:
        """The right-hand side that stands for a plain one. What has separate derivatives is to stay as it is."""
        if not self._count:
            return plain
        return plain + (self._gains * self._is_summed - 1) * total(self._comm, self._rows @ plain) @ self._shares

    def _local_changes(self, direction: Array, summed: Operator) -> Array:
        changes = self._derivatives @ direction
        return changes + self._is_summed * (self._rows @ summed(direction)) if self.needs_summands else changes

    def product(self, plain: Array, direction: Array, summed: Operator) -> Array:
        """The Jacobian's product with a direction, from the one without constraints."""
        if not self._count:
            return plain
        changes = self._gains * self._local_changes(direction, summed)
        return plain + np.dot(total(self._comm, changes - self._rows @ plain), self._shares)

    def inverse(self, plain: Preconditioner, summed: Operator) -> Operator:
        """The inverse of ``product`` by block elimination, from that of the plain Jacobian, which may be near singular.

        The responses to a similar system's shares save a solve for each constraint, but make the inverse inexact.
        """
        if not self._count:
            return plain
        if (responses := plain.responses) is None or len(responses) != self._count:
            plain.responses = responses = np.array([plain(share) for share in self._shares])
        changes = total(self._comm, np.array([self._local_changes(response, summed) for response in responses]))
        corrections = np.dot(_inverse(changes.T, self._scales).T, responses)

        def solve(rhs: Array) -> Array:
            sums = total(self._comm, self._rows @ rhs)
            solution = plain(rhs - np.dot(sums, self._shares))
            missing = sums / self._gains - total(self._comm, self._local_changes(solution, summed))
            return solution + np.dot(missing, corrections)

        return solve
