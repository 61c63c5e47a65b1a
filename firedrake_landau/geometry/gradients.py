"""Least-squares gradients of cell data, from its jumps across the edges."""

import numpy as np

from ..support.arrays import Array, dots, ranges, sum_into
from ..support.parallel import Fetch, Numbering
from ..support.sparse import Gather
from .graph import Graph


def weighted_sums(graph: Graph, jumps: Array) -> Array:
    """Σ weight × jump × offset over each cell's edges."""
    products = (graph.edges.weights * jumps * offset for offset in graph.edges.offsets.T)
    return np.column_stack([graph.sum_at_cells(product, product) for product in products])


def moments(graph: Graph) -> Array:
    return np.stack([weighted_sums(graph, offset) for offset in graph.edges.offsets.T], axis=1)


def inverses(cell_moments: Array, cutoff: float) -> Array:
    """Directions in which a cell has no neighbours are left out."""
    return np.linalg.pinv(cell_moments, rcond=cutoff, hermitian=True)


def _inverse_moments(graph: Graph, cell_moments: Array) -> Array:
    # On a surface the neighbours are nearly in a plane, and say nothing about its normal.
    return inverses(cell_moments, 1e-10 if graph.cells.is_flat else 0.1)


def slope_along(graph: Graph, cells: Array, directions: Array) -> Gather:
    """The map from cell values to ``direction · gradient`` in these local cells, ghosts included."""
    edges, halo = graph.edges, graph.halo
    inverse = _inverse_moments(graph, halo.extend(moments(graph))[cells])
    pulls = np.einsum("cij,cj->ci", inverse, directions)

    # A table with a row for each end of an edge, sorted by cell: the other end, and the weighted offset to it.
    near, far = np.concatenate([edges.tails, edges.heads]), np.concatenate([edges.heads, edges.tails])
    arms = edges.weights[:, None] * edges.offsets
    order = np.argsort(near, kind="stable")[: np.sum(near < graph.size)]
    table = np.column_stack([halo.global_numbers[far], np.concatenate([arms, -arms])])[order]
    numbering, starts = Numbering(graph.comm, len(table)), graph.adjacency[0][: graph.size + 1]
    spans = np.column_stack([numbering.first + starts[:-1], np.diff(starts)])
    first, counts = halo.extend(spans)[cells].astype(np.int64).T
    found = Fetch(numbering, ranges(first, counts)).get(table)

    rows = np.repeat(np.arange(len(cells)), counts)
    weights = dots(found[:, 1:], pulls[rows])
    return Gather(
        halo.numbering,
        len(cells),
        np.concatenate([np.arange(len(cells)), rows]),
        np.concatenate([halo.global_numbers[cells], found[:, 0].astype(np.int64)]),
        np.concatenate([-sum_into(rows, weights, len(cells)), weights]),
    )


def gradient_maps(graph: Graph) -> list[Gather]:
    """For each axis, the map from cell values to that component of their gradient."""
    edges, numbers = graph.edges, graph.halo.global_numbers
    near, far = np.concatenate([edges.tails, edges.heads]), np.concatenate([edges.heads, edges.tails])
    arms, is_owned = edges.weights[:, None] * edges.offsets, near < graph.size
    near, far, arms = near[is_owned], far[is_owned], np.concatenate([arms, -arms])[is_owned]
    weights = np.einsum("eij,ej->ie", _inverse_moments(graph, moments(graph))[near], arms)
    rows, columns = (np.concatenate([np.arange(graph.size), ends]) for ends in (near, far))
    entries = (np.concatenate([-sum_into(near, own, graph.size), own]) for own in weights)
    return [Gather(graph.halo.numbering, graph.size, rows, numbers[columns], own) for own in entries]
