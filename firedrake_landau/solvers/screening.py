"""A field's equation as it is once the species have responded: its Schur complement, approximately.

With K the field's own matrix, A a species' matrix and B, C their couplings, that is K - Σ C A⁻¹ B. To long waves
a species is a conductor, and A is its storage alone. To short ones it is in equilibrium, and screens them as in
Debye's theory. For constant coefficients the sum of the two inverses is within a factor of two of the true one,
whatever the step and the mesh. Both matrices are sparse, and suit multigrid.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..support import TINY, Array, largest, smallest
from ..support.garbage import Temporaries
from .inverse import Inverse
from .matrix import multiply, scaled, submatrix, sum_of_matrices, taken

# A steady state has no storage. This fraction of the diagonal stands in for it.
_LEAST_STORAGE = 1e-8
# Below this share of the field's own diagonal, the response is not worth a further solver.
_NEGLIGIBLE = 0.1
# A response of the other sign, beyond this share of the largest, could make the complement indefinite.
_MAX_AMPLIFYING = 1e-3


def screened(matrix: PETSc.Mat, field: slice, cells: slice, species: Sequence[slice]) -> tuple[PETSc.Mat, Array] | None:
    """The matrix for long waves, and what short ones add to the diagonal in the cells. None if neither is notable.

    The field's unknowns end with its values in the ``cells``. ``species`` has the rows of each density.
    """
    comm, conducting, shielding = matrix.comm.tompi4py(), [], np.zeros(cells.stop - cells.start)
    with Temporaries() as temporary:
        diagonal = np.abs(taken(matrix.getDiagonal())) + TINY
        for rows in species:
            transport, loads, drift = (
                temporary(submatrix(matrix, *at)) for at in ((rows, rows), (field, rows), (rows, field))
            )
            column_sums = multiply(transport, np.ones(len(shielding)), transposed=True)
            storage = np.maximum(column_sums, _LEAST_STORAGE * diagonal[rows])
            conducting.append(temporary(temporary(scaled(loads, -1 / storage, by_columns=True)).matMult(drift)))
            charges, drives = (
                taken(temporary(submatrix(matrix, *at)).getDiagonal()) for at in ((cells, rows), (rows, cells))
            )
            shielding -= charges * drives / diagonal[rows]
        response = temporary(sum_of_matrices(conducting))
        long, short = taken(response.getDiagonal()) / diagonal[field], shielding / diagonal[cells]
        if largest(comm, long) > _NEGLIGIBLE and smallest(comm, short) > -_MAX_AMPLIFYING * largest(comm, short):
            return sum_of_matrices([response, temporary(submatrix(matrix, field, field))]), shielding
    return None


class Condensed:
    """[A B; C D] with a diagonal D, for the nodes and the cells. Only ``schur`` = A − B D⁻¹ C needs an inverse."""

    inverse: Inverse

    def __init__(self, matrix: PETSc.Mat, field: slice, cells: slice, shielding: Array | float) -> None:
        nodes, self._count = slice(field.start, cells.start), cells.start - field.start
        self._diagonal = taken(matrix.getDiagonal())[cells] + shielding
        self._upper, self._lower = submatrix(matrix, nodes, cells), submatrix(matrix, cells, nodes)
        with Temporaries() as temporary:
            product = temporary(self._upper.matMult(temporary(scaled(self._lower, -1 / self._diagonal))))
            self.schur = sum_of_matrices([product, temporary(submatrix(matrix, nodes, nodes))])

    def solve(self, rhs: Array, tolerance: float, is_rough: bool) -> Array:
        on_nodes, in_cells = rhs[: self._count], rhs[self._count :]
        nodes = self.inverse.solve(on_nodes - multiply(self._upper, in_cells / self._diagonal), tolerance, is_rough)
        return np.concatenate([nodes, (in_cells - multiply(self._lower, nodes)) / self._diagonal])
