"""How fine a mesh the densities need, and making that mesh."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..geometry import Graph
from ..geometry.cells import cells_of
from ..geometry.gradients import gradient_maps
from ..geometry.overlaps import Overlaps
from ..support import TINY, Array, anywhere, dots, largest, plex, total
from ..support.internals import Mesh

_PASSES = 60  # Each halves the cells' volumes, so these reach the next limit.
# Cells are not split below this part of the domain's width, where their coordinates run out of digits.
_SMALLEST = 1e-7
# A cell is split if it should be this many.
_SPLIT = 1.5
_IMBALANCE = 1.2  # Cells are shared out again once a rank has this many times its share.
_ROUND_OFF = 1e-14  # A sum that is uniform to this fraction does not limit its parts.
_UNDERFLOW = 1e-200  # A smaller density stays constant in its cell, since dividing by it may overflow.


def _extremes(graph: Graph, density: Array) -> tuple[Array, Array]:
    """How far the neighbours reach below and above each cell."""
    low, high = (np.copy(graph.halo.extend(density)) for _ in range(2))
    for cells, others in zip((graph.edges.tails, graph.edges.heads), graph.ends(density)[::-1]):
        np.minimum.at(low, cells, others)
        np.maximum.at(high, cells, others)
    low, high = low[: graph.size], high[: graph.size]
    return np.maximum(density - low, 0), np.maximum(high - density, 0)


def wanted_cells(graph: Graph, densities: Iterable[Array], resolution: float) -> Array:
    """Into how many each cell should be divided: n^(1 + 1/d) = |K| × variation / (resolution × mass)."""
    shares = [
        graph.volumes * np.maximum(*_extremes(graph, row)) / (graph.integrate(np.abs(row)) + TINY) for row in densities
    ]
    counts = (np.max(shares, axis=0) / resolution) ** (graph.dimension / (graph.dimension + 1))
    return np.minimum(counts, graph.volumes / (_SMALLEST * graph.extent) ** graph.dimension)


def cell_count(mesh: Mesh) -> int:
    return int(total(mesh.comm, int(mesh.cell_set.size)))


def refined(start: Mesh, graph: Graph, wanted: Array, most: float, passes: int = _PASSES) -> tuple[Mesh, bool]:
    """Refine ``start`` until it has the cells that are wanted on the graph's mesh. True if ``most`` cut that short."""
    mesh, comm, is_short = start, start.comm, False
    for _ in range(passes):
        cells = cells_of(mesh)[: mesh.cell_set.size]
        is_same = not anywhere(comm, not np.array_equal(cells.vertices, graph.cells.vertices))
        counts = wanted if is_same else Overlaps(comm, graph.cells, cells)(wanted)
        threshold, finer = _SPLIT, None
        while finer is None and (marked := total(comm, int((counts > threshold).sum()))):
            if cell_count(mesh) + marked * (2**graph.dimension - 1) <= most:
                finer = plex.bisected(mesh, counts > threshold)
            if finer is None or cell_count(finer) > most:
                finer, threshold, is_short = None, _SPLIT * threshold, True
        mesh = finer or mesh
        if finer is None or is_short or largest(comm, counts) <= _SPLIT * 2**graph.dimension:
            break
    if mesh is not start and largest(comm, float(mesh.cell_set.size)) > _IMBALANCE * cell_count(mesh) / comm.size:
        mesh = plex.rebalanced(mesh)
    return mesh, is_short


def _limited(graph: Graph, gradients: Array, below: Array | float, above: Array) -> Array:
    """Barth and Jespersen's factor for the gradients, with which no vertex is further than this from the mean."""
    differences = dots(graph.cells.vertices - graph.centroids[:, None], gradients[:, None])
    sides = (below, -differences.min(axis=1)), (above, differences.max(axis=1))
    return np.minimum(*((np.minimum(room, need) + TINY) / (need + TINY) for room, need in sides))[:, None]


def transferred(old: Graph, densities: Sequence[Array], new: Graph, is_linear: bool = True) -> Array:
    """Each cell's densities are made linear, and integrated over the new cells.

    Each stays within its neighbours' range, and their sum below its neighbours' largest.
    """
    overlaps, gradient, slopes, rows = Overlaps(old.comm, old.cells, new.cells), gradient_maps(old), [], []
    for density in densities:
        gradients = np.column_stack([component(density) for component in gradient])
        below, above = _extremes(old, density)
        # Half the density at most, so that round-off cannot make a part negative.
        slopes.append(gradients * _limited(old, gradients, np.minimum(below, np.abs(density) / 2), above))
    whole = np.sum(densities, axis=0)
    common = is_linear * _limited(
        old, np.sum(slopes, axis=0), np.inf, _extremes(old, whole)[1] + _ROUND_OFF * abs(whole)
    )
    for density, gradients in zip(densities, slopes):
        gradients *= common * np.divide(1, density, out=np.zeros(old.size), where=np.abs(density) > _UNDERFLOW)[:, None]
        if old.symmetry:
            gradients = [1, 0] / old.centroids[:, :1]  # The density is left constant, and mass grows with the radius.
        rows.append(overlaps(old.volumes * density, gradients) / new.volumes)
    return np.concatenate(rows)
