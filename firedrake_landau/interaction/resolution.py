"""Making a sum of point values right for kernels that the cells do not resolve.

Smooth kernels are left as they are. A jump or a thin shell away from zero is smoothed over about a cell. For a narrow
or strongly singular kernel, each cell's own term is chosen so that the nearby cells sum a constant density exactly.
Both keep the sum symmetric, and are second order.
"""

import math
import warnings
from collections.abc import Callable
from copy import copy

import numpy as np

from ..errors import AccuracyWarning
from ..expressions.refinement import canonical_order
from ..geometry import Graph
from ..geometry.cells import Cells, measures
from ..geometry.shapes import shape_with
from ..support.arrays import Array, chunks, dots, norms, padded, sum_into, tree_of
from ..support.parallel import gather_all, largest, total
from . import singularity
from .cloud import Cloud
from .evaluator import Evaluator
from .radial import SPHERES, Radial, is_radial

_REMEDY = "so W∗ρ is at best first order, and may be far off. Refine the mesh, or smooth the kernel over a few cells."


def _widths(graph: Graph) -> tuple[float, float]:
    """That of a typical cell, and of the largest."""
    arms = graph.cells.vertices - graph.centroids[:, None]
    widths = 2 * np.sqrt(dots(arms, arms).max(axis=1, initial=0.0) / graph.dimension)
    typical = math.exp(total(graph.comm, float(np.log(widths).sum())) / graph.global_size)
    # Rounded, so that the partition's round-off decides nothing.
    return float(f"{typical:.10e}"), float(f"{largest(graph.comm, widths):.10e}")


def own_terms(
    kernel: Evaluator,
    graph: Graph,
    cloud: Cloud,
    at_faces: bool,
    sum_over_cells: Callable[[Evaluator], Array],
    keeps_zero: bool,
) -> Array | None:
    """Adapt the kernel to the mesh, and return what each cell's mass adds to its own potential, beyond the sum."""
    typical, widest = _widths(graph)
    kernel.resolution, longest = typical, float(norms(cloud.high - cloud.low)) or widest
    balls = singularity.self_terms(kernel, graph) if kernel.is_singular else None
    kernel.is_radial = is_radial(kernel, longest)
    if not kernel.is_radial:
        if not kernel.is_always_resolved:
            _warn_if_unresolved(kernel, graph, cloud)
        return balls
    exact = Radial(copy(kernel), graph.dimension)
    zone = exact.rough_zone(typical, longest + 4 * typical)
    reach = max(8 * widest, math.sqrt(typical * longest) * graph.cells.is_flat)
    if zone:
        kernel.smooth_by(exact.smoothed(zone, typical))
    if zone and zone[0] == 0:
        # The smoothed kernel reaches through walls, and the exact one must give the integral, well inside the window.
        is_narrow, is_strong, reach = True, False, max(reach, 5 * zone[1])
        kernel.is_singular, balls = False, None
    else:
        exact = Radial(copy(kernel), graph.dimension)
        is_narrow, is_strong = exact.is_unresolved_at_zero(widest, longest)
    # On a curved surface the integral near a cell is known only for a kernel that is narrow.
    if not (is_narrow or (is_strong and graph.cells.is_flat)):
        return balls
    if at_faces:
        if is_narrow:
            warnings.warn(
                f"face_value='pointwise' needs a kernel that the cells resolve, {_REMEDY}",
                AccuracyWarning,
                stacklevel=2,
            )
        return balls
    kernel.is_singular |= not keeps_zero  # The value at zero, which may be huge, is left out if the method can.
    reach = min([reach, *(0.49 * period for period in kernel.periods.values())])
    return (_integrals_around(exact, graph, reach) - sum_over_cells(kernel.windowed(reach))) / graph.volumes


def _integrals_around(kernel: Radial, graph: Graph, reach: float) -> Array:
    """Of the windowed kernel over the domain, about each centroid: over all space, less the cones behind facets."""
    edges = np.unique([*np.linspace(0, reach, 2049), *np.geomspace(1e-9 * reach, reach / 16, 1024)])
    inside = np.concatenate([[0.0], np.cumsum(kernel.integrals(edges, reach).values)])
    result = np.full(graph.size, SPHERES[graph.dimension] * inside[-1])
    facets = graph.exterior_facets
    corners, normals = (gather_all(graph.comm, rows) for rows in (facets.simplices, facets.normals[facets.owners]))
    corners = np.take_along_axis(corners, canonical_order(corners)[:, :, None], axis=1)
    for period in graph.periods:
        corners, normals = np.concatenate([corners - period, corners, corners + period]), np.tile(normals, (3, 1))
    if not len(corners):
        return result
    centres, points, weights = corners.mean(axis=1), corners, np.ones(1)
    if graph.dimension > 1:
        simplex = shape_with((graph.dimension - 1,))
        reference, weights = simplex.quadrature(31 if graph.dimension == 2 else 11)
        points = Cells(simplex, corners).positions(reference)
    tree, radius = tree_of(centres), reach + norms(corners - centres[:, None]).max()
    near = np.flatnonzero(tree.query(graph.centroids, distance_upper_bound=radius)[0] < np.inf)
    for chunk in chunks(len(near), 200 * len(weights)):
        pairs = tree_of(graph.centroids[near[chunk]]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        cells, facet = near[chunk][pairs["i"]], pairs["j"]
        origins = graph.centroids[cells, None]
        distances = norms(points[facet] - origins)
        shares = weights / distances**graph.dimension
        missing = dots(shares, inside[-1] - np.interp(distances, edges, inside)) / shares.sum(axis=1)
        arms = corners[facet] - origins
        result -= sum_into(cells, np.sign(dots(arms[:, 0], normals[facet])) * _solid_angles(arms) * missing, graph.size)
    return result


def _solid_angles(arms: Array) -> Array:
    """Of simplices, from the vectors to their vertices."""
    if arms.shape[1] == 1:
        return np.ones(len(arms))
    units = padded(arms) / norms(arms)[..., None]
    cosines = dots(units, np.roll(units, 1, axis=1))
    if arms.shape[1] == 2:
        return np.arctan2(measures(units), cosines[:, 0])
    return 2 * np.arctan2(measures(units), 1 + cosines.sum(axis=1))


def _warn_if_unresolved(kernel: Evaluator, graph: Graph, cloud: Cloud) -> None:
    """Compare a few rows of point values with quadrature over the cells."""
    rows = gather_all(graph.comm, cloud.points[cloud.sample(4, seed=70)])
    points, weights = graph.cells.shape.quadrature(3)
    sums = np.zeros((2, len(rows)))
    for chunk in chunks(graph.size, 4 * len(rows) * len(points)):
        plain = kernel.block(rows, graph.centroids[chunk])
        spread = graph.cells[chunk].positions(points).reshape(-1, rows.shape[1])
        means = kernel.block(rows, spread).reshape(len(rows), -1, len(points)) @ (weights / weights.sum())
        sums += np.nan_to_num(np.abs([plain - means, means])) @ graph.volumes[chunk]
    gaps, sizes = total(graph.comm, sums)
    if (gaps > (5e-3 if kernel.has_jumps else 0.2) * sizes).any():
        message = (
            f"The cells do not resolve this kernel, which is not a symmetric function of the distance alone, {_REMEDY}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
