"""A few eigenvalues of a distributed operator. Firedrake's default build has no SLEPc."""

import numpy as np
from scipy import linalg

from ..errors import ConvergenceError
from ..support.arrays import Array
from ..support.parallel import Comm, total
from .krylov import Operator

_BLOCKS, _RESTARTS = 10, 40


class _Subspace:
    """An orthonormal basis, with the operator's image of each vector."""

    def __init__(self, comm: Comm, operator: Operator, shape: tuple[int, ...], capacity: int) -> None:
        self._comm, self._operator, self._shape = comm, operator, shape
        self._basis, self._images = np.empty((2, capacity, int(np.prod(shape))))
        self.size = 0

    @property
    def basis(self) -> Array:
        return self._basis[: self.size]

    @property
    def images(self) -> Array:
        return self._images[: self.size]

    def norms(self, vectors: Array) -> Array:
        return np.sqrt(total(self._comm, np.sum(np.abs(vectors) ** 2, axis=-1)))

    def extend(self, vector: Array) -> bool:
        """Add the vector, unless it is in the span already."""
        vector = vector.ravel()
        before = self.norms(vector)
        for _ in range(2):
            vector = vector - total(self._comm, self.basis @ vector) @ self.basis
        if not (after := self.norms(vector)) > 1e-8 * before:
            return False
        self._basis[self.size] = vector / after
        self._images[self.size] = self._operator(self._basis[self.size].reshape(self._shape)).ravel()
        self.size += 1
        return True

    def ritz_pairs(self) -> tuple[Array, Array]:
        """Values by falling size, and their vectors as rows of coefficients."""
        projected = total(self._comm, self.basis @ self.images.T)
        values, vectors = self._comm.bcast(np.linalg.eig(projected) if self._comm.rank == 0 else None)
        order = np.argsort(-np.abs(values), kind="stable")
        return values[order], vectors.T[order]

    def shrink(self, coefficients: Array) -> None:
        rotation = linalg.orth(np.vstack([coefficients.real, coefficients.imag]).T).T
        self._basis[: len(rotation)], self._images[: len(rotation)] = (rotation @ self.basis, rotation @ self.images)
        self.size = len(rotation)


def _real_parts(values: Array, vectors: Array) -> Array:
    """The two members of a complex pair give the real and the imaginary part."""
    return np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)


def ritz_values(comm: Comm, operator: Operator, start: Array, steps: int) -> Array:
    """Arnoldi's estimates of the outermost eigenvalues."""
    space = _Subspace(comm, operator, start.shape, steps)
    while space.size < steps and space.extend(space.images[-1] if space.size else start):
        pass
    return space.ritz_pairs()[0] if space.size else np.zeros(0)


def dominant_eigenpairs(
    comm: Comm, operator: Operator, start: Array, count: int, tolerance: float
) -> tuple[Array, Array]:
    """The largest eigenvalues, by a restarted block Arnoldi method, which also finds repeated ones."""
    width = len(start)
    space = _Subspace(comm, operator, start.shape[1:], _BLOCKS * width)
    for vector in start:
        space.extend(vector)
    for _ in range(_BLOCKS * _RESTARTS):
        values, coefficients = space.ritz_pairs()
        vectors = coefficients[:width] @ space.basis
        residuals = coefficients[:width] @ space.images - values[:width, None] * vectors
        is_open = space.norms(residuals) > tolerance * np.abs(values[:width])
        if space.size >= count and not is_open[:count].any():
            return values[:count], _real_parts(values[:count], vectors[:count]).reshape(count, *start.shape[1:])
        if space.size + width > _BLOCKS * width:
            space.shrink(coefficients[: 3 * width])
        if not sum(space.extend(residual) for residual in _real_parts(values[:width], residuals)[is_open]):
            break
    raise ConvergenceError("The eigenvalue iteration did not converge. Ask for fewer rates, or refine the mesh.")
