"""Polynomial interpolation of a kernel between two boxes, with a measurement of its error."""

import itertools
import math

import numpy as np
from numpy.polynomial import chebyshev

from ..support.arrays import Array, dots, norms, row_products
from .evaluator import Evaluator

_TOUCHING = 2.000001  # In radii, with room for round-off: boxes whose centres are this close hold the singularity.
_MOST_ALONG = 4096  # Probes on the line between two boxes in 1D. There are fewer where each costs more.


class Interpolation:
    """W(x, y) ≈ Σᵢⱼ Lᵢ(x) W(xᵢ, yⱼ) Lⱼ(y), for tensor Lagrange polynomials L on Chebyshev nodes.

    The nodes lie in [−1, 1]ᵈ, and the last axis varies fastest. There are enough of them for boxes one box apart.
    The largest error may be ``slack`` times the tolerance: it lies between the boxes' nearest points, and matters
    only if the mass is concentrated there. It is then measured against that mass's potential on itself, which for
    a singular kernel dwarfs that between the boxes.
    """

    def __init__(self, kernel: Evaluator, tolerance: float) -> None:
        self.kernel, self.tolerance, dimension = kernel, tolerance, kernel.dimension
        # Each further node gains this factor: the size of the Bernstein ellipse that reaches the singularity.
        self.slack, gain = 2 if kernel.is_singular else 1, 3 + math.sqrt(8)
        if kernel.is_singular and dimension == 3:
            self.slack, gain = 16, 2 + math.sqrt(5)
        self.order = order = max(3, math.ceil(math.log(1 / (self.slack * tolerance), gain)))
        self.size = order**dimension
        line = chebyshev.chebpts1(order)
        self.nodes = np.array(list(itertools.product(line, repeat=dimension)))
        # Row k holds the coefficient of T_k in each Lagrange polynomial.
        self.coefficients = np.linalg.inv(chebyshev.chebvander(line, order - 1))
        # The polynomials (columns) at the nodes (rows) of the lower and the upper half of the line.
        self.halves = np.stack([self._line((line + side) / 2) for side in (-1, 1)])
        scattered = np.random.default_rng(0).uniform(-1, 1, (32, dimension))
        probes = np.vstack([list(itertools.product((-1.0, 0.0, 1.0), repeat=dimension)), scattered])
        self._probes, self._at_probes = probes, self.at(probes)

    def _line(self, points: Array) -> Array:
        return np.cos(np.arccos(points)[:, None] * np.arange(self.order)) @ self.coefficients

    def at(self, points: Array) -> Array:
        """Each polynomial (columns) at each point (rows)."""
        return row_products(self._line(column) for column in points.T)

    def matrix(self, target: Array, source: Array, radius: float) -> Array:
        """The kernel between the nodes of two boxes with these centres."""
        return self.kernel.block(target + radius * self.nodes, source + radius * self.nodes)

    def assess(self, target: Array, source: Array, radius: float) -> tuple[float, float]:
        """The kernel's largest magnitude between two boxes, and its interpolant's largest error."""
        kernel = self.kernel
        apart = kernel.nearest_image(target - source)
        if kernel.is_singular and (np.abs(apart) <= _TOUCHING * radius).all():
            return np.inf, np.inf
        nearest, farthest = norms(np.maximum(np.abs(apart) + np.array([[-2], [2]]) * radius, 0))
        if kernel.table and nearest < kernel.table.end and farthest > kernel.table.start:
            return np.inf, np.inf
        # A narrow kernel shows only where the boxes, or their images, come closest.
        closest = np.clip(apart / (2 * radius), -1, 1)[None]
        rows, columns = np.vstack([self._probes, -closest]), np.vstack([self._probes, closest])
        at_rows, at_columns = (np.vstack([self._at_probes, self.at(sign * closest)]) for sign in (-1, 1))
        exact = kernel.block(target + radius * rows, source + radius * columns)
        # A thin shell shows on the way from there to where they are farthest apart.
        count = int(np.clip(2 * (farthest - nearest) / kernel.resolution, 2, _MOST_ALONG // kernel.dimension**2))
        line = np.linspace(-closest[0], np.where(apart < 0, -1.0, 1.0), count)
        along = kernel.pairs(target + radius * line, source - radius * line)
        with np.errstate(invalid="ignore", over="ignore"):
            matrix = self.matrix(target, source, radius)
            error = np.abs(at_rows @ matrix @ at_columns.T - exact).max()
            error = np.maximum(error, np.abs(dots(self.at(line) @ matrix, self.at(-line)) - along).max())
        magnitude = max(np.abs(exact).max(), np.abs(matrix).max(), np.abs(along).max())
        return (float(magnitude), float(error)) if np.isfinite(error) else (np.inf, np.inf)
