"""Derivatives of cell data by weighted least squares, as sparse maps.

The gradient g_K minimises Σ T (g·(x_L − x_K) − (f_L − f_K))² over the edges of K, and is exact for linear data.
"""

import itertools

import numpy as np
from scipy import sparse

from ..support.arrays import TINY, Array, dots, ranges, sum_into
from ..support.parallel import Fetch, Numbering
from ..support.sparse import Gather
from .graph import Graph

# Directions with less than this share of a cell's moments have no neighbours, and are left out. On a surface the
# neighbours are nearly in a plane, and say nothing about its normal.
_CUTOFF, _CUTOFF_ON_SURFACES = 1e-10, 0.1
_RIDGE = 1e-5  # This penalty on second derivatives makes them zero where too few neighbours determine them.


def _neighbours(graph: Graph, cells: Array) -> tuple[Array, Array, Array, Array]:
    """For each edge of the cells with these global numbers: the cell's position, the neighbour, T and x_L − x_K."""
    edges, halo = graph.edges, graph.halo
    near, far = np.concatenate([edges.tails, edges.heads]), np.concatenate([edges.heads, edges.tails])
    offsets = np.concatenate([edges.offsets, -edges.offsets])
    order = np.argsort(near, kind="stable")[: np.sum(near < graph.size)]
    table = np.column_stack([halo.global_numbers[far], np.tile(edges.weights, 2), offsets])[order]
    entries, starts = Numbering(graph.comm, len(table)), graph.adjacency[0][: graph.size + 1]
    spans = np.column_stack([entries.first + starts[:-1], np.diff(starts)])
    first, counts = Fetch(halo.numbering, cells).get(spans).astype(np.int64).T
    found = Fetch(entries, ranges(first, counts)).get(table)
    return np.repeat(np.arange(len(cells)), counts), found[:, 0].astype(np.int64), found[:, 1], found[:, 2:]


def _fitted(rows: Array, basis: Array, weights: Array, penalty: Array, cutoff: float) -> Array:
    """For each point, the derivative of its row's least-squares coefficients by its value: (BᵀWB + penalty)⁺ BᵀW."""
    normal = penalty.copy()
    for i, j in np.ndindex(normal.shape[1:]):
        normal[:, i, j] += sum_into(rows, weights * basis[:, i] * basis[:, j], len(normal))
    return np.einsum("pij,pj,p->pi", np.linalg.pinv(normal, rcond=cutoff, hermitian=True)[rows], basis, weights)


def _sum_of_differences(graph: Graph, cells: Array, rows: Array, others: Array, factors: Array) -> Gather:
    """Result i is the sum over its rows of factor × (f_other − f_cell). Cells have their global numbers."""
    places = np.concatenate([np.arange(len(cells)), rows]), np.concatenate([cells, others])
    entries = np.concatenate([-sum_into(rows, factors, len(cells)), factors])
    merged = sparse.csr_array((entries, places), shape=(len(cells), graph.global_size)).tocoo()
    return Gather(graph.halo.numbering, len(cells), merged.row, merged.col.astype(np.int64), merged.data)


def gradient_factors(graph: Graph, cells: Array) -> tuple[Array, Array, Array]:
    """g_K = Σ factor × (f_L − f_K): for each term, the place of K among the cells, the number of L, the factor."""
    rows, others, weights, offsets = _neighbours(graph, cells)
    no_penalty = np.zeros((len(cells), *[offsets.shape[1]] * 2))
    cutoff = _CUTOFF if graph.cells.is_flat else _CUTOFF_ON_SURFACES
    return rows, others, _fitted(rows, offsets, weights, no_penalty, cutoff)


def gradient_maps(graph: Graph) -> list[Gather]:
    """For each axis, the map from cell values to that component of their gradient."""
    cells = graph.halo.global_numbers[: graph.size]
    rows, others, factors = gradient_factors(graph, cells)
    return [_sum_of_differences(graph, cells, rows, others, component) for component in factors.T]


def differences_to_feet(graph: Graph) -> Gather:
    """f(x_f) − f_K = g_K·(x_f − x_K) for the foot x_f of each boundary face of cell K."""
    boundary = graph.boundary
    cells, steps = graph.halo.global_numbers[boundary.cells], boundary.arms + (boundary.feet - boundary.centres)
    rows, others, factors = gradient_factors(graph, cells)
    return _sum_of_differences(graph, cells, rows, others, dots(factors, steps[rows]))


def derivatives_at_faces(graph: Graph, chosen: Array, directions: Array) -> Gather:
    """direction·∇f at the centres of the chosen boundary faces, and zero on the others.

    A cell's gradient is only first order there, so a quadratic is fitted to two rings of neighbours.
    """
    boundary, dimension = graph.boundary, graph.dimension
    cells, faces = graph.halo.global_numbers[boundary.cells], np.flatnonzero(chosen)
    rows, ring, _, offsets = _neighbours(graph, cells[faces])
    parents, second_ring, _, further = _neighbours(graph, ring)
    rows, others = np.concatenate([rows, rows[parents]]), np.concatenate([ring, second_ring])
    offsets = np.concatenate([offsets, offsets[parents] + further])

    # The mesh cell's reference coordinates are of order one, and follow a surface.
    frames = graph.cells[boundary.hosts[faces]].frames(graph.cells.shape.vertices.mean(axis=0)[None])[:, 0]
    to_reference = np.linalg.pinv(frames)
    points = np.einsum("pi,pij->pj", offsets, to_reference[rows])
    centres, along = np.einsum("vfi,fij->vfj", [boundary.arms[faces], directions[faces]], to_reference)
    first, second = np.array(list(itertools.combinations_with_replacement(range(dimension), 2))).T
    basis = np.hstack([points, points[:, first] * points[:, second]])
    derivatives = np.hstack([along, along[:, first] * centres[:, second] + centres[:, first] * along[:, second]])

    weights = (others != cells[faces][rows]) / (dots(points, points) + TINY)
    penalty = np.tile(np.diag(_RIDGE * (np.arange(basis.shape[1]) >= dimension)), (len(faces), 1, 1))
    factors = dots(_fitted(rows, basis, weights, penalty, _CUTOFF), derivatives[rows])
    return _sum_of_differences(graph, cells, faces[rows], others, factors)
