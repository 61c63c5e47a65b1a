"""Maps between cell arrays that the external operators evaluate, with their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError
from ..expressions import Memo, terminals_of
from ..geometry import Graph
from ..interaction.convolution import Convolution, Operator
from ..solvers import multiply
from ..support import Array, internals, largest

_LARGEST_DENSE = 5000  # cells, for which a dense Jacobian takes 0.3 GB


class CellMap(ABC):
    """From operands that are polynomials of these ``degrees`` in each cell, to one value in each cell."""

    graph: Graph
    degrees: Sequence[int] = (0,)
    has_matrix = True

    @abstractmethod
    def value(self, values: Sequence[Array]) -> Array: ...

    @abstractmethod
    def matrix(self, values: Sequence[Array], index: int) -> PETSc.Mat | None:
        """A new matrix with the derivative by one operand, or None if that is zero."""

    def product(self, values: Sequence[Array], index: int, direction: Array, transposed: bool) -> Array | float:
        if (matrix := self.matrix(values, index)) is None:
            return 0.0
        result = multiply(matrix, direction, transposed)
        matrix.destroy()
        return result


class Convolving(CellMap):
    """W∗ρ without the kernel's strength, which stays in UFL. Real Functions in its shape are further operands."""

    def __init__(self, convolution: Convolution, graph: Graph) -> None:
        self.graph, self.convolution = graph, convolution
        self.has_matrix = graph.global_size <= _LARGEST_DENSE
        self._dense: Memo[PETSc.Mat] = Memo()
        self._functions = [f for f in terminals_of(convolution.expressions[1]) if isinstance(f, firedrake.Function)]
        self.shape_parameters = [f[i] if i else f for f in self._functions for i in np.ndindex(f.ufl_shape)]
        self.degrees = [0] * (1 + len(self.shape_parameters))

    @contextmanager
    def _shaped(self, values: Sequence[Array], index: int = 0) -> Iterator[None]:
        """A replay or a Runge-Kutta stage may give those operands other values than the Functions have."""
        if index:
            raise InputError("A form has no derivative by a kernel's shape, only by its strength. Use a Stepper.")
        present = [(function, function.dat.data_ro.copy()) for function in self._functions]
        numbers = (largest(self.graph.comm, each) for each in values[1:])
        try:
            internals.write_together([(f, np.fromiter(numbers, float, own.size)) for f, own in present])
            yield
        finally:
            internals.write_together(present)

    def value(self, values: Sequence[Array]) -> Array:
        return self.product(values, 0, values[0], False)

    def product(self, values: Sequence[Array], index: int, direction: Array, transposed: bool) -> Array:
        with self._shaped(values, index):
            return (self.convolution.apply_transposed if transposed else self.convolution.operator().apply)(direction)

    def matrix(self, values: Sequence[Array], index: int) -> PETSc.Mat:
        with self._shaped(values, index):
            return self._dense(self._profile_matrix, self.convolution.operator()).copy()

    def _profile_matrix(self, operator: Operator) -> PETSc.Mat:
        size, count = self.graph.size, self.graph.global_size
        if not self.has_matrix:
            raise InputError(
                f"The Jacobian of W∗ρ is dense, and on {count} cells would take {12e-9 * count**2:.3g} GB. Use "
                "mat_type='matfree', or give the solver a Jacobian J in which the convolution is a fixed Function."
            )
        numbers = self.graph.halo.global_numbers[:size]
        entries = np.column_stack([operator.apply(1.0 * (numbers == column)) for column in range(count)])
        pattern = np.arange(size + 1) * count, np.tile(np.arange(count), size)
        csr = *(part.astype(PETSc.IntType) for part in pattern), entries.ravel()
        return PETSc.Mat().createAIJ([(size, count)] * 2, csr=csr, comm=self.graph.comm)
