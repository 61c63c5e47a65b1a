"""The matrix of an implicit step, as a PETSc Mat with a fixed pattern."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..geometry import Graph
from ..support.arrays import Array
from ..support.native import library_beside
from ..support.parallel import anywhere, largest

# Below this fraction of a cell's outgoing rates, its diagonal term would be lost to round-off.
_LEAST_DOMINANCE = 1e-13
_ASSEMBLY = PETSc.Log.Event("LandauAssemble")


def multiply(matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    vector, result = matrix.createVecs()[:: -1 if transposed else 1]
    vector.array_w[:] = values
    (matrix.multTranspose if transposed else matrix.mult)(vector, result)
    product = result.array_r.copy()
    vector.destroy()
    result.destroy()
    return product


def sum_of_matrices(terms: Sequence[PETSc.Mat], result: PETSc.Mat | None = None) -> PETSc.Mat:
    """A given ``result``, from an earlier call with terms of the same patterns, is overwritten."""
    structure = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
    if result is None:
        result, structure = terms[0].duplicate(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
    result.zeroEntries()
    for term in terms:
        result.axpy(1.0, term, structure)
    return result


def scaled(matrix: PETSc.Mat, row_factors: Array | float) -> PETSc.Mat:
    result, factors = matrix.copy(), matrix.createVecLeft()
    factors.array_w[:] = row_factors
    result.diagonalScale(factors)
    return result


@dataclass(frozen=True, eq=False)
class Stencil:
    """The map x ↦ diagonal x + step × (net outflow), for edge fluxes forward x_tail − backward x_head."""

    diagonal: Array
    forward: Array
    backward: Array
    step: float


class EdgeSums:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._library = library_beside(__file__, graph.comm)
        self._edges = len(graph.edges.tails), graph.edges.tails, graph.edges.heads

    def outflow(self, forward: Array, backward: Array, values: Array) -> tuple[Array, float]:
        """Each cell's net outflow, and this rank's sum of one-way fluxes."""
        halo = self.graph.halo
        outflow, values = np.zeros(halo.size), np.ascontiguousarray(halo.extend(values))
        gross = self._library("add_outflow", *self._edges, forward, backward, values, outflow, returns=ctypes.c_double)
        return outflow[: self.graph.size], gross

    def entries(self, stencil: Stencil, scale: float, off_diagonal: Array) -> Array:
        """Fill in the scaled off-diagonal entries, and return the sums that balance them."""
        outgoing = np.zeros(self.graph.halo.size)
        arguments = stencil.forward, stencil.backward, float(scale * stencil.step), outgoing, off_diagonal
        self._library("matrix_entries", *self._edges, *arguments)
        return outgoing[: self.graph.size]


class CellMatrix:
    """``mat`` holds ``scale`` times the stencil, with ``padding`` added to keep it non-singular."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.sums = graph, EdgeSums(graph)
        numbers, edges = graph.halo.global_numbers, graph.edges
        ends = np.column_stack([edges.tails, edges.heads])
        rows = np.concatenate([numbers[: graph.size], np.where(ends < graph.size, numbers[ends], -1).ravel()])
        columns = np.concatenate([numbers[: graph.size], numbers[ends[:, ::-1]].ravel()])
        self.mat = PETSc.Mat().create(graph.comm)
        self.mat.setSizes([(graph.size, graph.global_size)] * 2)
        self.mat.setType("aij")
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        self.mat.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self.mat.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
        self._entries = np.empty(len(rows))
        self.scale = 1.0
        self.padding: Array | None = None

    def assemble(self, stencil: Stencil, scale: float | None = None) -> None:
        """Without a scale, the largest entry is brought near one, so that units play no part."""
        size = self.graph.size
        with _ASSEMBLY:
            self.scale = 1.0 if scale is None else scale
            outgoing = self.sums.entries(stencil, self.scale, self._entries[size:])
            diagonal = self.scale * stencil.diagonal
            least = _LEAST_DOMINANCE * outgoing
            self.padding = None
            if anywhere(self.graph.comm, (least > diagonal).any()):
                self.padding = np.maximum(least - diagonal, 0) / self.scale
                diagonal = np.maximum(diagonal, least)
            np.add(diagonal, outgoing, out=self._entries[:size])
            if scale is None:
                self.scale = 2.0 ** -np.frexp(largest(self.graph.comm, self._entries[:size]))[1]
                self._entries *= self.scale
            self.mat.setValuesCOO(self._entries, PETSc.InsertMode.INSERT_VALUES)
