"""Maps between cell arrays that the external operators evaluate, with their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.flux import LinearFlux, Link, in_series
from ..errors import InputError
from ..expressions import Memo
from ..geometry import Graph
from ..interaction.convolution import Convolution, Operator
from ..solvers.jacobian import Jacobian
from ..solvers.layout import Layout
from ..solvers.matrix import multiply, scaled
from ..support.arrays import Array
from ..support.duals import Values, as_dual, value_of
from ..support.parallel import require
from ..support.sparse import Gather

_LARGEST_DENSE = 5000


class CellMap(ABC):
    """A function of some rows of cell values, giving one row."""

    graph: Graph
    has_matrix = True

    @abstractmethod
    def value(self, rows: Array) -> Array: ...

    @abstractmethod
    def matrix(self, rows: Array, index: int) -> PETSc.Mat:
        """A new matrix with the derivative by one row."""

    def product(self, rows: Array, index: int, direction: Array, transposed: bool) -> Array:
        matrix = self.matrix(rows, index)
        result = multiply(matrix, direction, transposed)
        matrix.destroy()
        return result


class Divergence(CellMap):
    """The stepper's net outflow over the volume, from the density, the potential and the diffusivity."""

    def __init__(self, graph: Graph, require_unchanged: Callable[[], object]) -> None:
        self.graph, self._flux, self._require_unchanged = graph, LinearFlux(graph), require_unchanged
        self._jacobians = [Jacobian(Layout(graph.comm, [graph.size])) for _ in range(3)]

    def _outflow(self, density: Values, potential: Values, diffusivity: Values) -> Values:
        graph = self.graph
        self._require_unchanged()
        require(graph.comm, not (value_of(diffusivity) < 0).any(), "diffusivity is negative somewhere.")
        conductance = graph.edges.weights * in_series(graph.edges.fractions, *graph.ends(diffusivity))
        link = Link(conductance, conductance * graph.differences(potential))
        return graph.net_outflow(self._flux.flux(link, *graph.ends(density)))

    def value(self, rows: Array) -> Array:
        return value_of(self._outflow(*rows)) / self.graph.volumes

    def matrix(self, rows: Array, index: int) -> PETSc.Mat:
        jacobian, operands = self._jacobians[index], list(rows)
        (operands[index],) = jacobian.layout.unknowns(rows[index])
        jacobian.assemble([as_dual(self._outflow(*operands))], ())
        return scaled(jacobian.direct, 1 / self.graph.volumes)


class Gradient(CellMap):
    """One component of the least-squares gradient."""

    def __init__(self, graph: Graph, slope: Gather) -> None:
        self.graph, self._slope, self._jacobian = graph, slope, Jacobian(Layout(graph.comm, [graph.size]))

    def value(self, rows: Array) -> Array:
        return self._slope(rows[0])

    def matrix(self, rows: Array, index: int) -> PETSc.Mat:
        self._jacobian.assemble([self._slope(*self._jacobian.layout.unknowns(rows[0]))], ())
        return self._jacobian.direct.copy()


class Convolving(CellMap):
    """W∗ρ without the kernel's strength, which stays in UFL."""

    def __init__(self, convolution: Convolution, graph: Graph) -> None:
        self.graph, self.convolution = graph, convolution
        self.has_matrix = graph.global_size <= _LARGEST_DENSE
        self._dense: Memo[PETSc.Mat] = Memo()

    def value(self, rows: Array) -> Array:
        return self.convolution.operator().apply(rows[0])

    def product(self, rows: Array, index: int, direction: Array, transposed: bool) -> Array:
        volumes = self.graph.volumes
        if transposed:
            return volumes * self.convolution.transposed().operator().apply(direction / volumes)
        return self.value(direction[None])

    def matrix(self, rows: Array, index: int) -> PETSc.Mat:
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
