"""Whether a kernel is singular at zero, and if so what a cell contributes to its own potential."""

import itertools
import math

import numpy as np
from scipy.interpolate import CubicSpline

from ..geometry import Graph
from ..support.arrays import Array, chunks, norms
from ..support.parallel import anywhere, largest, require, smallest
from .evaluator import Evaluator

_UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}


def _radii(graph: Graph) -> Array:
    return (
        (graph.cells.volumes_and_centroids()[0] if graph.symmetry else graph.volumes) / _UNIT_BALL[graph.dimension]
    ) ** (1 / graph.dimension)


def _directions(dimension: int) -> Array:
    """Evenly spread unit vectors: a polygon's or an icosahedron's vertices."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    if dimension == 2:
        angles = (np.arange(8) + 0.5) * math.pi / 4
        return np.column_stack([np.cos(angles), np.sin(angles)])
    golden = (1 + math.sqrt(5)) / 2
    corners = [np.roll([0, a, b * golden], turn) for a, b, turn in itertools.product((-1, 1), (-1, 1), range(3))]
    return np.array(corners) / math.hypot(1, golden)


def is_singular(kernel: Evaluator, graph: Graph) -> bool:
    """True if the value at zero is not finite, or is not the limit, as behind a user's guard."""
    stride = max(1, graph.size // 200)
    points = graph.centroids[::stride] * (not kernel.is_translation_invariant)
    step = graph.cells.vertices[::stride, 0] - graph.centroids[::stride]
    at_zero, beside, away = (kernel.pairs(points, points + fraction * step) for fraction in (0, 1e-7, 1))
    with np.errstate(invalid="ignore"):
        size = largest(graph.comm, np.nan_to_num(np.abs([at_zero, beside, away])), 0.0)
        continuous = np.abs(beside - at_zero) <= 1e-2 * size
    return anywhere(graph.comm, not (np.isfinite(at_zero).all() and continuous.all()))


def _ball_averages(
    kernel: Evaluator, centres: Array, radii: Array, directions: Array, dimension: int, shells: int
) -> Array:
    """Gauss rules on shells of halving radius, and a geometric series for the rest; NaN if it diverges."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    scales = 0.5 ** np.arange(shells)[:, None]
    fractions = scales * (3 + nodes) / 4
    weights = dimension * fractions ** (dimension - 1) * scales * weights / 4
    arms = (radii[:, None, None] * directions)[:, None, None] * fractions[:, :, None, None]
    centres = centres[:, None, None, None]
    with np.errstate(all="ignore"):
        parts = (kernel.pairs(centres, centres + arms).mean(axis=-1) * weights).sum(axis=-1)
        ratio = np.nan_to_num(parts[:, -1] / parts[:, -2], posinf=0, neginf=0)
        return np.where(ratio < 0.999, parts.sum(axis=1) + parts[:, -1] * ratio / (1 - ratio), np.nan)


def ball_average(kernel: Evaluator, radius: float, dimension: int) -> float:
    """For a kernel of the distance alone."""
    axis = np.eye(kernel.dimension)[:1]
    return float(np.nan_to_num(_ball_averages(kernel, 0 * axis, np.array([radius]), axis, dimension, 40)[0]))


def self_terms(kernel: Evaluator, graph: Graph) -> Array:
    """The kernel's average over a ball with each cell's volume."""
    radii, dimension = _radii(graph), graph.dimension
    if kernel.is_translation_invariant:
        low, high = math.log(smallest(graph.comm, radii)) - 0.1, math.log(largest(graph.comm, radii)) + 0.1
        knots = np.linspace(low, high, 8 + int(40 * (high - low)))
        centres = np.zeros((len(knots), kernel.dimension))
        terms = _ball_averages(kernel, centres, np.exp(knots), _directions(kernel.dimension), dimension, 40)
        if np.isfinite(terms).all():
            terms = CubicSpline(knots, terms)(np.log(radii))
    else:
        terms = np.empty(graph.size)
        for chunk in chunks(graph.size, 4000):
            frames = graph.cells[chunk].frames(graph.cells.shape.vertices.mean(axis=0)[None])[:, 0]
            tangents = np.linalg.qr(frames.transpose(0, 2, 1))[0].transpose(0, 2, 1)
            directions = _directions(dimension) @ (tangents / norms(tangents)[..., None])
            terms[chunk] = _ball_averages(kernel, graph.centroids[chunk], radii[chunk], directions, dimension, 12)
    require(
        graph.comm,
        np.isfinite(terms).all(),
        f"The kernel is not integrable at zero on this {dimension}-dimensional mesh: "
        f"it must be finite nearby, and grow more slowly than |z|^-{dimension}.",
    )
    return terms
