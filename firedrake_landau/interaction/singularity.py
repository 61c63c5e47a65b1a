"""Whether a kernel is singular at zero, and if so what a cell contributes to its own potential."""

import itertools
import math

import numpy as np
from scipy.interpolate import CubicSpline

from ..geometry import Graph
from ..support import anywhere, largest, require, smallest
from ..support.arrays import Array, chunks, norms
from .evaluator import Evaluator

SPHERES = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # The area of the unit sphere, by dimension.
# W is continuous at zero if, over this share of a cell, it changes by less than this share of its size.
_BESIDE_ZERO, _LARGEST_CHANGE = 1e-7, 1e-2
# Halvings of the radius: about the origin, and about a centroid, whose round-off would swamp smaller shells.
_SHELLS, _SHELLS_OFF_ORIGIN = 40, 12
_DIVERGENT = 0.999  # A ratio of successive shells that cannot be told from one, at which their series diverges.
_KNOTS = 40  # Of the spline of ball averages, for each factor e in the radius.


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
    at_zero, beside, away = (kernel.pairs(points, points + fraction * step) for fraction in (0, _BESIDE_ZERO, 1))
    with np.errstate(invalid="ignore"):
        size = largest(graph.comm, np.nan_to_num(np.abs([at_zero, beside, away])), 0.0)
        continuous = np.abs(beside - at_zero) <= _LARGEST_CHANGE * size
    return anywhere(graph.comm, not (np.isfinite(at_zero).all() and continuous.all()))


def _ball_averages(
    kernel: Evaluator, centres: Array, radii: Array, directions: Array, dimension: int, shells: int
) -> Array:
    """The mean of W over balls of radius R: (d/Rᵈ) ∫₀ᴿ W̄(r) r^(d−1) dr, with W̄ the mean over the directions.

    Gauss-Legendre rules take shells of halving radius, and a geometric series the rest. NaN if that diverges.
    """
    nodes, weights = np.polynomial.legendre.leggauss(6)
    scales = 0.5 ** np.arange(shells)[:, None]
    fractions = scales * (3 + nodes) / 4
    weights = dimension * fractions ** (dimension - 1) * scales * weights / 4
    arms = (radii[:, None, None] * directions)[:, None, None] * fractions[:, :, None, None]
    centres = centres[:, None, None, None]
    with np.errstate(all="ignore"):
        parts = (kernel.pairs(centres, centres + arms).mean(axis=-1) * weights).sum(axis=-1)
        ratio = np.nan_to_num(parts[:, -1] / parts[:, -2], posinf=0, neginf=0)
        return np.where(ratio < _DIVERGENT, parts.sum(axis=1) + parts[:, -1] * ratio / (1 - ratio), np.nan)


def ball_average(kernel: Evaluator, radius: float, dimension: int) -> float:
    """The mean over one ball, for a kernel of the distance alone."""
    axis = np.eye(kernel.dimension)[:1]
    return float(np.nan_to_num(_ball_averages(kernel, 0 * axis, np.array([radius]), axis, dimension, _SHELLS)[0]))


def self_terms(kernel: Evaluator, graph: Graph) -> Array:
    """The kernel's average over a ball with each cell's volume."""
    dimension = graph.dimension
    volumes = graph.cells.volumes_and_centroids()[0] if graph.symmetry else graph.volumes
    radii = (volumes / (SPHERES[dimension] / dimension)) ** (1 / dimension)
    if kernel.is_translation_invariant:
        low, high = math.log(smallest(graph.comm, radii)) - 0.1, math.log(largest(graph.comm, radii)) + 0.1
        knots = np.linspace(low, high, 8 + int(_KNOTS * (high - low)))
        centres = np.zeros((len(knots), kernel.dimension))
        terms = _ball_averages(kernel, centres, np.exp(knots), _directions(kernel.dimension), dimension, _SHELLS)
        if np.isfinite(terms).all():
            terms = CubicSpline(knots, terms)(np.log(radii))
    else:
        terms = np.empty(graph.size)
        for chunk in chunks(graph.size, 4000):
            frames = graph.cells[chunk].frames(graph.cells.shape.vertices.mean(axis=0)[None])[:, 0]
            tangents = np.linalg.qr(frames.transpose(0, 2, 1))[0].transpose(0, 2, 1)
            centres = graph.centroids[chunk]
            directions = _directions(dimension) @ (tangents / norms(tangents)[..., None])
            terms[chunk] = _ball_averages(kernel, centres, radii[chunk], directions, dimension, _SHELLS_OFF_ORIGIN)
    require(
        graph.comm,
        np.isfinite(terms).all(),
        f"The kernel is not integrable at zero on this {dimension}-dimensional mesh: "
        f"it must be finite nearby, and grow more slowly than |z|^-{dimension}.",
    )
    return terms
