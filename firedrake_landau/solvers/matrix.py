"""PETSc's matrices in terms of arrays, and the matrix of an implicit step, whose pattern is fixed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..geometry import Graph
from ..support import Array, Comm, anywhere, largest, one_call
from ..support.garbage import Temporaries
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
    matrix.setPreallocationCOO(np.asarray(rows, PETSc.IntType), np.asarray(columns, PETSc.IntType))
    return matrix


def taken(vector: PETSc.Vec) -> Array:
    """The values of a vector that is no longer needed, and is destroyed."""
    values = vector.array_r.copy()
    vector.destroy()
    return values


@one_call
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


def submatrix(matrix: PETSc.Mat, rows: slice, columns: slice) -> PETSc.Mat:
    """Of a square matrix, by the local numbers on each rank."""
    first = matrix.getOwnershipRange()[0]
    with Temporaries() as temporary:
        strides = ((at.stop - at.start, first + at.start, 1, matrix.comm) for at in (rows, columns))
        return matrix.createSubMatrix(*(temporary(PETSc.IS().createStride(*stride)) for stride in strides))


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

    def residual(self, stencil: Stencil, rhs: Array, values: Array) -> tuple[Array, Array]:
        """b − A x, and this rank's sums of its magnitude, of |diagonal x| and of the one-way fluxes."""
        graph, result, sums = self.graph, np.zeros(self.graph.halo.size), np.zeros(3)
        on_edges = *self._edges, stencil.forward, stencil.backward, float(stencil.step)
        in_cells = map(np.ascontiguousarray, (stencil.diagonal, rhs, graph.halo.extend(values)))
        self._library("residual", *on_edges, graph.size, *in_cells, result, sums)
        return result[: graph.size], sums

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
            if anywhere(self.graph.comm, np.count_nonzero(least > diagonal)):
                self.padding = np.maximum(least - diagonal, 0) / self.scale
                diagonal = np.maximum(diagonal, least)
            np.add(diagonal, outgoing, out=self._entries[:size])
            if scale is None:
                self.scale = 2.0 ** -np.frexp(largest(self.graph.comm, self._entries[:size]))[1]
                self._entries *= self.scale
            self.mat.setValuesCOO(self._entries, PETSc.InsertMode.INSERT_VALUES)
