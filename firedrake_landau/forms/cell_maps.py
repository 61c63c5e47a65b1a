"""Maps between cell arrays that the external operators evaluate, with their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.flux import LinearFlux
from ..errors import InputError
from ..expressions import Memo
from ..geometry import Graph
from ..interaction.convolution import Convolution, Operator
from ..solvers.matrix import CellMatrix, Stencil, multiply, scaled
from ..support.arrays import Array
from ..support.parallel import require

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


def _bernoulli_slope(z: Array, bernoulli: Array) -> Array:
    is_small = np.abs(z) < 0.02
    small, large = np.where(is_small, z, 0), np.where(is_small, 1, z)
    return np.where(
        is_small, -1 / 2 + small / 6 - small**3 / 180 + small**5 / 5040, bernoulli * (1 - bernoulli - z) / large
    )


class Divergence(CellMap):
    """The stepper's net outflow over the volume, from the density, the potential and the diffusivity."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._flux = graph, LinearFlux(graph)

    @cached_property
    def _cells(self) -> CellMatrix:
        return CellMatrix(self.graph)

    def _parts(self, rows: Array) -> Sequence[Array]:
        graph, fractions = self.graph, self.graph.edges.fractions
        require(graph.comm, not (rows[2] < 0).any(), "diffusivity is negative somewhere.")
        at_tails, at_heads = graph.ends(rows[2])
        # The harmonic mean is homogeneous: it equals the sum of each end's value times its derivative.
        denominator = np.maximum(fractions * at_heads + (1 - fractions) * at_tails, 1e-300)
        by_tail = graph.edges.weights * fractions * (at_heads / denominator) ** 2
        by_head = graph.edges.weights * (1 - fractions) * (at_tails / denominator) ** 2
        jumps = graph.differences(rows[1])
        forward, backward = self._flux.rates(np.ones(len(jumps)), jumps)
        return (
            by_tail * at_tails + by_head * at_heads,
            by_tail,
            by_head,
            jumps,
            forward,
            backward,
            *graph.ends(rows[0]),
        )

    def value(self, rows: Array) -> Array:
        conductance, _, _, _, forward, backward, tails, heads = self._parts(rows)
        fluxes = conductance * (forward * tails - backward * heads)
        return self.graph.sum_at_cells(fluxes, -fluxes) / self.graph.volumes

    def matrix(self, rows: Array, index: int) -> PETSc.Mat:
        conductance, by_tail, by_head, jumps, forward, backward, tails, heads = self._parts(rows)
        if index == 0:
            rates = conductance * forward, conductance * backward
        elif index == 1:
            mobility = -conductance * (
                _bernoulli_slope(jumps, forward) * tails + _bernoulli_slope(-jumps, backward) * heads
            )
            rates = mobility, mobility
        else:
            drop = forward * tails - backward * heads
            rates = by_tail * drop, -by_head * drop
        self._cells.assemble(Stencil(np.zeros(self.graph.size), *rates, 1.0), scale=1.0, is_padded=False)
        return scaled(self._cells.mat, 1 / self.graph.volumes)


class Convolving(CellMap):
    """W∗ρ without the kernel's strength, which stays in UFL."""

    def __init__(self, convolution: Convolution, graph: Graph) -> None:
        self.graph, self._convolution = graph, convolution
        self.has_matrix = graph.global_size <= _LARGEST_DENSE
        self._dense: Memo[PETSc.Mat] = Memo()

    def value(self, rows: Array) -> Array:
        return self._convolution.operator().apply(rows[0])

    def product(self, rows: Array, index: int, direction: Array, transposed: bool) -> Array:
        volumes = self.graph.volumes
        return volumes * self.value((direction / volumes)[None]) if transposed else self.value(direction[None])

    def matrix(self, rows: Array, index: int) -> PETSc.Mat:
        return self._dense(self._profile_matrix, self._convolution.operator()).copy()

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
