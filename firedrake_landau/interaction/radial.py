"""A kernel that depends only on the distance, as a function of that: its integrals, and what a mesh misses of it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..support.arrays import Array, norms, sum_into
from .evaluator import Evaluator, Table, window
from .singularity import ball_average

SPHERES = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}
_LOBATTO = (np.array([0, 0.5 - math.sqrt(3 / 28), 0.5, 0.5 + math.sqrt(3 / 28), 1]), np.array([9, 49, 64, 49, 9]) / 180)
_MOST_PANELS, _HALVINGS = 2**15, 44
# In cell widths. With this width a lattice sums a Gaussian to 1e-3, and so the smoothed jump far better.
_SMOOTHING = 0.6


class Integrals(NamedTuple):
    values: Array  # of W r^(d-1) over each interval
    jumps: Array  # the distances at which W was found to jump


def is_radial(kernel: Evaluator, extent: float) -> bool:
    if not (kernel.is_symmetric and kernel.is_translation_invariant):
        return False
    random = np.random.default_rng(0)
    directions = random.normal(size=(8, kernel.dimension))
    radii = extent * np.concatenate([random.uniform(0, 1, 200), 10 ** random.uniform(-6, 0, 200)])
    values = np.nan_to_num(kernel.profile(radii[:, None, None] * directions / norms(directions)[:, None]))
    return bool((np.ptp(values, axis=1) <= 1e-9 * np.abs(values).max(axis=1) + 1e-13 * np.median(np.abs(values))).all())


class Radial:
    """``dimension`` is that of the cells."""

    def __init__(self, kernel: Evaluator, dimension: int) -> None:
        self._kernel, self._dimension = kernel, dimension

    def values(self, radii: Array, reach: float = math.inf) -> Array:
        """Times the window with this reach. Zero where it is not defined, which is checked where it matters."""
        values = self._kernel.profile(radii[..., None] * np.eye(self._kernel.dimension)[0])
        values = np.where(np.isfinite(values), values, 0.0)
        return values * window(radii, reach) if reach < math.inf else values

    def integrals(self, edges: Array, reach: float = math.inf) -> Integrals:
        """Over the intervals between the edges, of which the first may be zero, halving them where needed."""
        result, owners, lows, highs = np.zeros(len(edges) - 1), np.arange(len(edges) - 1), edges[:-1], edges[1:]
        if edges[0] == 0:
            # Shells of halving radius find a narrow peak, and the ball's own rule takes a singularity.
            shells = edges[1] * 0.5 ** np.arange(31)
            result[0] = (
                ball_average(self._kernel, shells[-1], self._dimension)
                * shells[-1] ** self._dimension
                / self._dimension
            )
            owners = np.concatenate([np.zeros(30, int), owners[1:]])
            lows, highs = np.concatenate([shells[1:], lows[1:]]), np.concatenate([shells[:-1], highs[1:]])

        def rule(low: Array, high: Array) -> Array:
            radii = low[:, None] + (high - low)[:, None] * _LOBATTO[0]
            return self.values(radii, reach) * radii ** (self._dimension - 1) @ _LOBATTO[1] * (high - low)

        wholes = rule(lows, highs)
        # A table's kinks are not worth chasing.
        tolerance, jumps = (1e-8 if self._kernel.table else 1e-14) * np.abs(wholes).sum(), np.zeros(0)
        for halving in range(_HALVINGS):
            middles = (lows + highs) / 2
            left, right = rule(lows, middles), rule(middles, highs)
            is_open = (
                (np.abs(left + right - wholes) > tolerance) & (halving < _HALVINGS - 1) & (len(lows) < 4 * _MOST_PANELS)
            )
            result += sum_into(owners, (left + right) * ~is_open, len(result))
            if halving == 20:
                below, above = self.values(lows), self.values(highs)
                jumps = middles[np.abs(above - below) > 1e-2 * np.maximum(np.abs(above), np.abs(below))]
                jumps = jumps[np.abs(self.values(jumps * (1 + 1e-5)) - self.values(jumps * (1 - 1e-5))) > 0]
            if not is_open.any():
                break
            owners, wholes = np.tile(owners[is_open], 2), np.concatenate([left[is_open], right[is_open]])
            lows, highs = (np.concatenate([a[is_open], b[is_open]]) for a, b in ((lows, middles), (middles, highs)))
        return Integrals(result, jumps)

    def rough_zone(self, width: float, longest: float) -> tuple[float, float] | None:
        """The distances between which it jumps, or has features away from zero that cells of this width miss."""
        count = min(int(8 * longest / width) + 1, _MOST_PANELS)
        edges = np.linspace(0, longest, count + 1)
        (masses, jumps), middles = self.integrals(edges), (edges[1:] + edges[:-1]) / 2
        means = masses * self._dimension / np.diff(edges**self._dimension)
        size = np.abs(means[middles > width]).max(initial=0.0)
        heights = np.abs(self.values(jumps * (1 + 1e-6)) - self.values(jumps * (1 - 1e-6)))
        jumps = jumps[(heights > 1e-4 * size) & (jumps > 1e-3 * width)]
        ends = [*(jumps - 3 * width), *(jumps + 3 * width)]
        if 64 < count < _MOST_PANELS:
            # The strength of the mesh's own wavelength at each distance, as the jump that would be as strong.
            wave = np.concatenate([means[::-1], means]) * np.exp(
                2j * np.pi * (np.arange(2 * count) + 0.5) * edges[1] / width
            )
            local = np.abs(ndimage.gaussian_filter1d(wave, 1.2 * width / edges[1], mode="constant", truncate=7))[count:]
            strengths = local * 2 * np.pi * 1.2 * math.sqrt(2 * math.pi)
            peaks = middles[(strengths >= 3e-2 * size) & (strengths == ndimage.maximum_filter1d(strengths, 3))]
            peaks = peaks[(peaks > 1.5 * width) & (peaks < longest - 4 * width)]
            peaks = peaks[np.abs(peaks[:, None] - jumps).min(axis=1, initial=np.inf) > width]
            ends += [*(peaks - 5 * width), *(peaks + 5 * width)]
        return (max(min(ends), 0.0), max(ends)) if ends else None

    def smoothed(self, zone: tuple[float, float], width: float) -> Table:
        """On a line, its mean over a cell. Otherwise its convolution with a Gaussian about as wide as one."""
        per_width, dimension = 64 if self._dimension == 1 else 24, self._dimension
        spacing, half = width / per_width, per_width // 2 if dimension == 1 else 4 * per_width
        nodes = np.arange(int(zone[0] / spacing), int(zone[1] / spacing) + 2)
        first = max(nodes[0] - half, 0)
        masses = self.integrals(spacing * np.arange(first, nodes[-1] + half + 1)).values
        values, sigma = np.zeros(len(nodes)), _SMOOTHING * width
        for offset in range(-half, half):
            panels = nodes + offset
            if dimension == 1:
                values += masses[np.where(panels < 0, -1 - panels, panels) - first] / width
                continue
            r, s, order = spacing * np.maximum(nodes, 1e-6), spacing * (np.abs(panels) + 0.5), dimension / 2 - 1
            shell = (r * s) ** -order * special.ive(order, r * s / sigma**2) * np.exp(-((r - s) ** 2) / (2 * sigma**2))
            values += np.where(panels < 0, 0.0, masses[np.maximum(panels - first, 0)] * shell / sigma**2)
        return Table(spacing * nodes[0], spacing, values)

    def _lattice_error(self, width: float) -> tuple[float, float]:
        """How far point values on a lattice miss the integral near zero, and the size of that integral."""
        dimension, reach = self._dimension, 16 * width
        squares, counts = np.unique(sum(np.ix_(*[np.arange(-16, 17) ** 2] * dimension)), return_counts=True)
        values = self.values(width * np.sqrt(squares), reach)
        if self._kernel.is_singular:
            values[0] = ball_average(
                self._kernel, width * (dimension / SPHERES[dimension]) ** (1 / dimension), dimension
            )
        masses = SPHERES[dimension] * self.integrals(np.linspace(0, reach, 33), reach).values
        return abs(counts @ values * width**dimension - masses.sum()), np.abs(masses).sum()

    def is_unresolved_at_zero(self, width: float, longest: float) -> tuple[bool, bool]:
        """Whether it is too narrow for cells of this width, and whether point values are below second order."""
        edges = np.unique([*np.linspace(0, 4 * width, 17), *np.geomspace(4 * width, max(longest, 16 * width), 64)])
        masses = SPHERES[self._dimension] * np.abs(self.integrals(edges).values)
        is_short = masses[:16].sum() > 0.99 * masses.sum() and longest > 4 * width
        least = 1e-5 if is_short else math.inf if self._kernel.is_singular else 1e-2
        is_narrow = self._lattice_error(width)[0] > least * masses.sum() if masses.any() else False
        (coarse, size), (fine, _) = (self._lattice_error(width * factor) for factor in (1e-4, 5e-5))
        return bool(is_narrow), bool(1e-7 * size < coarse < 2**1.8 * fine)
