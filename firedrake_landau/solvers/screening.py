"""A field's equation as it is once the species have responded: its Schur complement, approximately.

With K the field's own matrix, A a species' matrix and B, C their couplings, that is K - Σ C A⁻¹ B. To long waves
a species is a conductor, and A is its storage alone. To short ones it is in equilibrium, and screens them as in
Debye's theory. For constant coefficients the sum of the two inverses is within a factor of two of the true one,
whatever the step and the mesh. Both matrices are sparse, and suit multigrid.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..support import TINY, largest, smallest
from ..support.garbage import Temporaries
from .jacobian import Factors
from .matrix import multiply, scaled, sum_of_matrices, taken

# A steady state has no storage. This fraction of the diagonal stands in for it.
_LEAST_STORAGE = 1e-8
# Below this share of K's diagonal, the response is not worth two further solvers.
_NEGLIGIBLE = 0.1
# A response of the other sign, beyond this share of the largest, could make the complement indefinite.
_MAX_AMPLIFYING = 1e-3


class Screening:
    """``species`` has the rows of each density. ``factors`` lead from the field, through cell values, to those."""

    def __init__(self, field: PETSc.IS, species: Sequence[PETSc.IS], factors: Factors) -> None:
        self._field, self._species, self._factors = field, species, factors
        self.long_waves: PETSc.Mat = None
        self.short_waves: PETSc.Mat = None

    def update(self, matrix: PETSc.Mat) -> bool:
        """Follow the whole sparse Jacobian. Returns whether the species weaken the field, and notably."""
        field, (by_cells, by_unknowns), comm = self._field, self._factors, self._field.comm.tompi4py()
        with Temporaries() as temporary:
            first, end = by_cells.getOwnershipRangeColumn()
            cells = temporary(PETSc.IS().createStride(end - first, first, 1, comm))
            averaging = temporary(by_unknowns.createSubMatrix(cells, field))
            conducting, shielding = [], []
            for rows in self._species:
                transport = temporary(matrix.createSubMatrix(rows, rows))
                loads = temporary(matrix.createSubMatrix(field, rows))
                drift = temporary(by_cells.createSubMatrix(rows, cells))
                diagonal = np.abs(taken(transport.getDiagonal())) + TINY
                column_sums = multiply(transport, np.ones(len(diagonal)), transposed=True)
                storage = np.maximum(column_sums, _LEAST_STORAGE * diagonal)
                conducting.append(temporary(temporary(scaled(loads, -1 / storage, by_columns=True)).matMult(drift)))
                shielding.append(temporary(scaled(loads, -taken(drift.getDiagonal()) / diagonal, by_columns=True)))
            stiffness = temporary(matrix.createSubMatrix(field, field))
            responses = [temporary(temporary(sum_of_matrices(t)).matMult(averaging)) for t in (conducting, shielding)]
            self.long_waves = sum_of_matrices([responses[0], stiffness], self.long_waves)
            self.short_waves = sum_of_matrices([responses[1], stiffness], self.short_waves)
            scale = np.abs(taken(stiffness.getDiagonal())) + TINY
            long, short = (taken(response.getDiagonal()) / scale for response in responses)
        return largest(comm, long) > _NEGLIGIBLE and smallest(comm, short) > -_MAX_AMPLIFYING * largest(comm, short)
