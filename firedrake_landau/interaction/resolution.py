"""Making a sum of point values right for kernels that the cells do not resolve.

Smooth kernels are left as they are. A jump or a thin shell away from zero is smoothed over about a cell. For a narrow
or strongly singular kernel, each cell's self term is chosen so that the nearby cells sum a constant density exactly.
Both keep the sum symmetric, and are second order.
"""

import math
import warnings
from copy import copy

import numpy as np

from ..errors import AccuracyWarning
from ..expressions.refinement import canonical_order
from ..geometry import Graph
from ..geometry.cells import Cells, measures
from ..geometry.shapes import shape_with
from ..support.arrays import Array, chunks, dots, norms, padded, sum_into, tree_of
from ..support.parallel import gather_all, largest, total
from .choice import choose
from .cloud import Cloud
from .evaluator import Evaluator
from .radial import Radial, is_radial
from .singularity import SPHERES, self_terms

# The window is smooth on the mesh if it spans so many cells, and nearly flat over the first of so many parts of it.
_WINDOW_CELLS, _WINDOW_PARTS = 8, 5
_WINDOW_PERIODS = 0.49  # Under half a period, so that the window meets no image of itself.
_FACET_DEGREES = {2: 31, 3: 11}  # Of quadrature on facets, by dimension. High, since a centroid may be close to one.
# The relative gap between point values and cell means that draws a warning. At a jump even a small one is first order.
_GAP_AT_JUMPS, _GAP_IF_SMOOTH = 5e-3, 0.2


def _warn(reason: str) -> None:
    remedy = "Refine the mesh, or smooth the kernel over a few cells."
    warnings.warn(f"{reason}, so W∗ρ is at best first order, and may be far off. {remedy}", AccuracyWarning, 3)


def _widths(graph: Graph) -> tuple[float, float]:
    """The width of a typical cell, as a geometric mean, and of the largest."""
    arms = graph.cells.vertices - graph.centroids[:, None]
    widths = 2 * np.sqrt(dots(arms, arms).max(axis=1, initial=0.0) / graph.dimension)
    typical = math.exp(total(graph.comm, float(np.log(widths).sum())) / graph.global_size)
    # Rounded, so that the partition's round-off decides nothing.
    return float(f"{typical:.10e}"), float(f"{largest(graph.comm, widths):.10e}")


def adapt_to_mesh(
    kernel: Evaluator, graph: Graph, cloud: Cloud, tolerance: float, method: str, at_faces: bool
) -> Array | None:
    """Adapt the kernel to the mesh, and return the self terms s_K: a cell's potential from a unit of its mass.

    Singularity subtraction gives s_K |K| = ∫ (χW)(x_K − y) dy − Σ_L (χW)(x_K − x_L) |L|, for a smooth window χ.
    For a weak singularity, the mean of W over a ball of volume |K| is enough.
    """
    typical, widest = _widths(graph)
    kernel.resolution, longest = typical, float(norms(cloud.high - cloud.low)) or widest
    balls = self_terms(kernel, graph) if kernel.is_singular else None
    kernel.is_radial = is_radial(kernel, longest)
    if not kernel.is_radial:
        if not kernel.is_always_resolved:
            _warn_if_unresolved(kernel, graph, cloud)
        return balls
    exact = Radial(copy(kernel), graph.dimension)
    zone = exact.rough_zone(typical, longest + 4 * typical)
    reach = max(_WINDOW_CELLS * widest, math.sqrt(typical * longest) * graph.cells.is_flat)
    if zone:
        kernel.table = exact.smoothed(zone, typical)
    if zone and zone[0] == 0:
        # The smoothed kernel reaches through walls, and the exact one must give the integral, well inside the window.
        is_narrow, is_strong, reach = True, False, max(reach, _WINDOW_PARTS * zone[1])
        kernel.is_singular, balls = False, None
    else:
        exact = Radial(copy(kernel), graph.dimension)
        is_narrow, is_strong = exact.is_unresolved_at_zero(widest, longest)
    # On a curved surface the integral near a cell is known only for a kernel that is narrow.
    if not (is_narrow or (is_strong and graph.cells.is_flat)):
        return balls
    if at_faces:
        if is_narrow:
            _warn("face_value='pointwise' needs a kernel that the cells resolve")
        return balls
    kernel.is_singular |= method != "lowrank"  # The value at zero, which may be huge, is left out if the method can.
    reach = min([reach, *(_WINDOW_PERIODS * period for period in kernel.periods.values())])
    integrals = _integrals_around(exact, graph, reach)
    windowed_sum, *_ = choose(kernel.windowed(reach), cloud, tolerance, "auto")
    return (integrals - windowed_sum.apply(graph.volumes)) / graph.volumes


def _integrals_around(kernel: Radial, graph: Graph, reach: float) -> Array:
    """∫ (χW)(x_K − y) dy over the domain: that over all space, less the cone behind each boundary facet.

    With I(r) = ∫₀ʳ χW s^(d−1) ds, a cone holds ±∫ (I(∞) − I(r)) dΩ, over the solid angle of its facet.
    """
    # I(r) is interpolated linearly, so its table is fine, and graded towards a singularity.
    edges = np.unique([*np.linspace(0, reach, 2049), *np.geomspace(1e-9 * reach, reach / 16, 1024)])
    inside = np.concatenate([[0.0], np.cumsum(kernel.integrals(edges, reach)[0])])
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
        reference, weights = simplex.quadrature(_FACET_DEGREES[graph.dimension])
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
    """Of simplices, from the vectors to their vertices.

    For unit vectors, Van Oosterom and Strackee's formula is tan(Ω/2) = |a·(b×c)| / (1 + a·b + b·c + c·a).
    """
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
    if (gaps > (_GAP_AT_JUMPS if kernel.has_jumps else _GAP_IF_SMOOTH) * sizes).any():
        _warn("The cells do not resolve this kernel")
