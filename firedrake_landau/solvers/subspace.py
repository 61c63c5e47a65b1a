"""A distributed orthonormal basis, with an operator's image of each vector."""

import numpy as np
from scipy import linalg

from ..support import Array, Comm, total
from .krylov import Operator

_INDEPENDENT = 1e-10  # A vector with a smaller share outside the span would add only round-off.


def real_parts(values: Array, vectors: Array) -> Array:
    """The two members of a complex pair give the real and the imaginary part."""
    return np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)


class Subspace:
    def __init__(self, comm: Comm, operator: Operator, length: int) -> None:
        self._comm, self._operator = comm, operator
        self._rows, self._size = np.empty((2, 8, length)), 0

    @property
    def basis(self) -> Array:
        return self._rows[0, : self._size]

    @property
    def images(self) -> Array:
        return self._rows[1, : self._size]

    def norms(self, vectors: Array) -> Array:
        return np.sqrt(total(self._comm, np.sum(np.abs(vectors) ** 2, axis=-1)))

    def outside(self, vector: Array) -> Array:
        """(I − Vᵀ V) x, by classical Gram-Schmidt, twice."""
        for _ in range(2):
            vector = vector - total(self._comm, self.basis @ vector) @ self.basis
        return vector

    def extend(self, vector: Array, least: float = _INDEPENDENT) -> bool:
        """Add the vector, unless all but this fraction of it is in the span already."""
        before, vector = self.norms(vector), self.outside(vector)
        if not (after := self.norms(vector)) > least * before:
            return False
        if self._size == self._rows.shape[1]:
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)], axis=1)
        self._rows[:, self._size] = vector / after, self._operator(vector / after)
        self._size += 1
        return True

    def ritz_pairs(self) -> tuple[Array, Array]:
        """Rayleigh-Ritz: the eigenvalues of V A Vᵀ by falling size, and their vectors as rows of coefficients."""
        projected = total(self._comm, self.basis @ self.images.T)
        values, vectors = self._comm.bcast(np.linalg.eig(projected) if self._comm.rank == 0 else None)
        order = np.argsort(-np.abs(values), kind="stable")
        return values[order], vectors.T[order]

    def residuals(self, values: Array, coefficients: Array) -> Array:
        """A x − θ x for each Ritz pair."""
        return coefficients @ self.images - (values[:, None] * coefficients) @ self.basis

    def shrink(self, coefficients: Array) -> None:
        """A thick restart: keep only the real span of these combinations."""
        rotation = linalg.orth(np.vstack([coefficients.real, coefficients.imag]).T).T
        self._rows[:, : len(rotation)] = rotation @ self.basis, rotation @ self.images
        self._size = len(rotation)
