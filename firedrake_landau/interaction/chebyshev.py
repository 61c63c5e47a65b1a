"""Polynomial interpolation of a kernel between two boxes, with a measurement of its error."""

import itertools

import numpy as np
from numpy.polynomial import chebyshev

from ..support.arrays import Array, dots, norms, row_products
from .evaluator import Evaluator


class Interpolation:
    """Tensor Lagrange polynomials on Chebyshev nodes in [-1, 1]^d; the last axis varies fastest."""

    def __init__(self, order: int, dimension: int) -> None:
        self.order, self.dimension, self.size = order, dimension, order**dimension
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
        return chebyshev.chebvander(points, self.order - 1) @ self.coefficients

    def at(self, points: Array) -> Array:
        """Each polynomial (columns) at each point (rows)."""
        return row_products(self._line(column) for column in points.T)

    def matrix(self, kernel: Evaluator, target: Array, source: Array, radius: float) -> Array:
        """The kernel between the nodes of two boxes with these centres."""
        return kernel.block(target + radius * self.nodes, source + radius * self.nodes)

    def assess(self, kernel: Evaluator, target: Array, source: Array, radius: float) -> tuple[float, float]:
        """The kernel's largest magnitude between two boxes, and its interpolant's largest error."""
        apart = kernel.nearest_image(target - source)
        if kernel.is_singular and (np.abs(apart) <= 2.000001 * radius).all():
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
        count = int(np.clip(2 * (farthest - nearest) / kernel.resolution, 2, 4096 // self.dimension**2))
        line = np.linspace(-closest[0], np.where(apart < 0, -1.0, 1.0), count)
        along = kernel.pairs(target + radius * line, source - radius * line)
        with np.errstate(invalid="ignore", over="ignore"):
            matrix = self.matrix(kernel, target, source, radius)
            error = np.abs(at_rows @ matrix @ at_columns.T - exact).max()
            error = np.maximum(error, np.abs(dots(self.at(line) @ matrix, self.at(-line)) - along).max())
        magnitude = max(np.abs(exact).max(), np.abs(matrix).max(), np.abs(along).max())
        return (float(magnitude), float(error)) if np.isfinite(error) else (np.inf, np.inf)
