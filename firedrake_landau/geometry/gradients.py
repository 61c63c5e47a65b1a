"""Least-squares gradients of cell data, from its jumps across the edges."""

import numpy as np

from ..support.arrays import Array
from .graph import Graph


def weighted_sums(graph: Graph, jumps: Array) -> Array:
    """Σ weight × jump × offset over each cell's edges."""
    products = (graph.edges.weights * jumps * offset for offset in graph.edges.offsets.T)
    return np.column_stack([graph.sum_at_cells(product, product) for product in products])


def moments(graph: Graph) -> Array:
    return np.stack([weighted_sums(graph, offset) for offset in graph.edges.offsets.T], axis=1)


def inverses(cell_moments: Array, cutoff: float = 1e-10) -> Array:
    """Directions in which a cell has no neighbours are left out."""
    return np.linalg.pinv(cell_moments, rcond=cutoff, hermitian=True)


def gradient(graph: Graph, values: Array) -> Array:
    # On a surface the neighbours are nearly in a plane, and say nothing about its normal.
    inverse = inverses(moments(graph), 1e-10 if graph.cells.is_flat else 0.1)
    return np.einsum("cij,cj->ci", inverse, weighted_sums(graph, graph.differences(values)))
