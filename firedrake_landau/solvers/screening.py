"""A field's equation as it is once the species have responded: its Schur complement, approximately.

With K the field's own matrix, A a species' matrix and B, C their couplings, that is K - Σ C A⁻¹ B. To long waves
a species is a conductor, and A is its storage alone. To short ones it is in equilibrium, and screens them as in
Debye's theory. For constant coefficients the sum of the two inverses is within a factor of two of the true one,
whatever the step and the mesh. Both matrices are sparse, and suit multigrid.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..support.arrays import Array
from ..support.parallel import largest, smallest
from .jacobian import Factors
from .matrix import multiply, sum_of_matrices

# A steady state has no storage. This fraction of the diagonal stands in for it.
_LEAST_STORAGE = 1e-8
# Below this share of K's diagonal, the response is not worth two further solvers.
_NEGLIGIBLE = 0.1


def _diagonal(matrix: PETSc.Mat) -> Array:
    vector = matrix.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values


def _with_columns_scaled(matrix: PETSc.Mat, factors: Array) -> PETSc.Mat:
    result, vector = matrix.copy(), matrix.createVecRight()
    vector.array_w[:] = factors
    result.diagonalScale(R=vector)
    vector.destroy()
    return result


class Screening:
    """``species`` has the rows of each one's cells. ``factors`` lead from the field, through cell values, to those."""

    def __init__(self, field: PETSc.IS, species: Sequence[PETSc.IS], factors: Factors) -> None:
        self._field, self._species, self._factors = field, species, factors
        self.long_waves: PETSc.Mat = None
        self.short_waves: PETSc.Mat = None

    def update(self, matrix: PETSc.Mat) -> bool:
        """Follow the whole sparse Jacobian. Returns whether the species weaken the field, and notably."""
        field, temporaries = self._field, []

        def kept(item: PETSc.Mat) -> PETSc.Mat:
            temporaries.append(item)
            return item

        by_cells, by_unknowns = self._factors
        cells = PETSc.IS().createStride(
            by_cells.getLocalSize()[1], by_cells.getOwnershipRangeColumn()[0], 1, field.comm
        )
        averaging = kept(by_unknowns.createSubMatrix(cells, field))
        conducting, shielding = [], []
        for rows in self._species:
            own, loads, drift = (
                kept(whole.createSubMatrix(left, right))
                for whole, left, right in ((matrix, rows, rows), (matrix, field, rows), (by_cells, rows, cells))
            )
            diagonal = np.abs(_diagonal(own)) + 1e-300
            storage = np.maximum(multiply(own, np.ones(len(diagonal)), transposed=True), _LEAST_STORAGE * diagonal)
            conducting.append(kept(kept(_with_columns_scaled(loads, -1 / storage)).matMult(drift)))
            shielding.append(kept(_with_columns_scaled(loads, -_diagonal(drift) / diagonal)))
        stiffness = kept(matrix.createSubMatrix(field, field))
        long, short = (kept(kept(sum_of_matrices(terms)).matMult(averaging)) for terms in (conducting, shielding))
        self.long_waves = sum_of_matrices([long, stiffness], self.long_waves)
        self.short_waves = sum_of_matrices([short, stiffness], self.short_waves)
        shares = np.array([_diagonal(long), _diagonal(short)]) / (np.abs(_diagonal(stiffness)) + 1e-300)
        for item in (*temporaries, cells):
            item.destroy()
        comm = field.comm.tompi4py()
        return largest(comm, shares[0]) > _NEGLIGIBLE and smallest(comm, shares[1]) > -1e-3 * largest(comm, shares[1])
