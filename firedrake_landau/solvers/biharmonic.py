"""An approximate inverse for an equation of fourth order, on which ILU and multigrid fail.

With the graph's matrix K of −Δ, its version K_c for a coefficient c, and the volumes V, a step's matrix is about

    J = w + K_c (a/c + V⁻¹K).

For s = max(a, 0)/c + √(w / cV) it is within a factor of two, wherever a ≥ 0, of the product of two M-matrices:

    (w + K_c s) (V s)⁻¹ (V s + K).
"""

import numpy as np
from firedrake.petsc import PETSc

from ..geometry import Graph
from ..support import TINY, Array, largest
from .inverse import Inverse
from .matrix import CellMatrix, Stencil, multiply, taken

_FLOOR = 1e-12  # of w and c, as a share of the diagonal and of the largest c


class Biharmonic:
    inverses: list[Inverse]  # of the two factors

    def __init__(self, graph: Graph) -> None:
        self._graph, self.factors = graph, [CellMatrix(graph), CellMatrix(graph)]

    def take(self, block: PETSc.Mat, local_diagonal: Array) -> None:
        """w, a and c follow from the block's column sums, its diagonal, and that diagonal's part of second order."""
        graph, weights, cells = self._graph, self._graph.edges.weights, slice(self._graph.size)
        self._diagonal = taken(block.getDiagonal())
        whole, local, sums = self._diagonal[cells], local_diagonal[cells], graph.sum_at_cells(weights, weights) + TINY
        w = np.maximum(multiply(block, np.ones(len(self._diagonal)), transposed=True)[cells], _FLOOR * np.abs(whole))
        tails, heads = graph.ends(graph.volumes)
        c = (whole - local) / (sums**2 / graph.volumes + graph.sum_at_cells(weights**2 / heads, weights**2 / tails))
        c = np.maximum(c, _FLOOR * largest(graph.comm, np.abs(c)))
        s = np.maximum(local - w, 0) / sums / c + np.sqrt(w / (c * graph.volumes))
        conductances, self._between = weights * np.add(*graph.ends(c)) / 2, graph.volumes * s
        forward, backward = (conductances * end for end in graph.ends(s))
        for matrix, stencil in zip(self.factors, [(w, forward, backward), (self._between, weights, weights)]):
            matrix.assemble(Stencil(*stencil, 1.0), 1.0)
        block.destroy()

    def solve(self, rhs: Array, tolerance: float, _is_rough: bool) -> Array:
        """Values on faces, which follow those in the cells, are only divided by their diagonal."""
        (first, second), solution, size = self.inverses, rhs / self._diagonal, self._graph.size
        solution[:size] = second.solve(self._between * first.solve(rhs[:size], tolerance), tolerance)
        return solution
