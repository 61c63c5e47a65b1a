"""PETSc's matrices in terms of arrays, and the matrix of an implicit step, whose pattern is fixed."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..geometry import Graph
from ..support import Array, Comm, anywhere, largest
from ..support.native import library_beside

# Below this fraction of a cell's outgoing rates, its diagonal term would be lost to round-off.
_LEAST_DOMINANCE = 1e-13
ASSEMBLY = PETSc.Log.Event("LandauAssemble")


def coo_matrix(comm: Comm, sizes: Sequence[tuple[int, int]], rows: Array, columns: Array, is_local: bool) -> PETSc.Mat:
    """An AIJ matrix for ``setValuesCOO``. It ``is_local`` if each rank gives entries only to its rows."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(sizes)
    matrix.setType("aij")
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, is_local)
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix


def taken(vector: PETSc.Vec) -> Array:
    """The values of a vector that is no longer needed, and is destroyed."""
    values = vector.array_r.copy()
    vector.destroy()
    return values


def multiply(matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    vector, result = matrix.createVecs()[:: -1 if transposed else 1]
    vector.array_w[:] = values
    (matrix.multTranspose if transposed else matrix.mult)(vector, result)
    vector.destroy()
    return taken(result)


def sum_of_matrices(terms: Sequence[PETSc.Mat], result: PETSc.Mat | None = None) -> PETSc.Mat:
    """A given ``result``, from an earlier call with terms of the same patterns, is overwritten."""
    structure = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
    if result is None:
        result, structure = terms[0].duplicate(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
    result.zeroEntries()
    for term in terms:
        result.axpy(1.0, term, structure)
    return result


def scaled(matrix: PETSc.Mat, factors: Array | float, by_columns: bool = False) -> PETSc.Mat:
    """diag(factors) A, or else A diag(factors), as a new matrix."""
    result, vector = matrix.copy(), matrix.createVecRight() if by_columns else matrix.createVecLeft()
    vector.array_w[:] = factors
    result.diagonalScale(*((None, vector) if by_columns else (vector, None)))
    vector.destroy()
    return result


@dataclass(frozen=True, eq=False)
class Stencil:
    """The map x ↦ diagonal x + step × (net outflow), for edge fluxes forward x_tail − backward x_head."""

    diagonal: Array
    forward: Array
    backward: Array
    step: float


class CellMatrix:
    """``mat`` holds ``scale`` times the stencil, with ``padding`` added to keep it non-singular."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._library = graph, library_beside(__file__, graph.comm)
        numbers, edges = graph.halo.global_numbers, graph.edges
        self._edges = len(edges.tails), edges.tails, edges.heads
        ends = np.column_stack([edges.tails, edges.heads])
        rows = np.concatenate([numbers[: graph.size], np.where(ends < graph.size, numbers[ends], -1).ravel()])
        columns = np.concatenate([numbers[: graph.size], numbers[ends[:, ::-1]].ravel()])
        self.mat = coo_matrix(graph.comm, [(graph.size, graph.global_size)] * 2, rows, columns, is_local=True)
        self.mat.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
        self._entries = np.empty(len(rows))
        self.scale = 1.0
        self.padding: Array | None = None

    def outflow(self, stencil: Stencil, values: Array) -> tuple[Array, float]:
        """Each cell's Σ (forward x_tail − backward x_head) over its edges, and this rank's sum of one-way fluxes."""
        outflow, values = np.zeros(self.graph.halo.size), np.ascontiguousarray(self.graph.halo.extend(values))
        arguments = *self._edges, stencil.forward, stencil.backward, values, outflow
        magnitude = self._library("add_outflow", *arguments, returns=ctypes.c_double)
        return outflow[: self.graph.size], magnitude

    def assemble(self, stencil: Stencil, scale: float | None = None) -> None:
        """Without a scale, the largest entry is brought near one, so that units play no part."""
        size, outgoing = self.graph.size, np.zeros(self.graph.halo.size)
        with ASSEMBLY:
            self.scale = 1.0 if scale is None else scale
            rates = stencil.forward, stencil.backward, float(self.scale * stencil.step)
            self._library("matrix_entries", *self._edges, *rates, outgoing, self._entries[size:])
            diagonal, outgoing = self.scale * stencil.diagonal, outgoing[:size]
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
