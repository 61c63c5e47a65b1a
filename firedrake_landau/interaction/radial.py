"""A kernel that depends only on the distance, as a function of that: its integrals, and what a mesh misses of it."""

import math

import numpy as np
from scipy import ndimage, special

from ..support import Array, norms, sum_into
from .evaluator import Evaluator, Table, window
from .singularity import SPHERES, ball_average

# The nodes and weights of five-point Gauss-Lobatto on [0, 1]. With nodes at the ends, it misses no jump.
_LOBATTO = (np.array([0, 0.5 - math.sqrt(3 / 28), 0.5, 0.5 + math.sqrt(3 / 28), 1]), np.array([9, 49, 64, 49, 9]) / 180)
_MOST_PANELS, _HALVINGS = 2**15, 44  # These bound the work, and stop bisection before the round-off of a radius.
_TOLERANCE, _TABLE_TOLERANCE = 1e-14, 1e-8  # Of bisection, relative to ∫|W|. A table's kinks are not worth chasing.
_RADIAL_SPREAD, _RADIAL_NOISE = 1e-9, 1e-13  # Round-off between directions, relative to W there and to its median.
# A panel has a jump if it is still open after so many halvings, and W differs by this share between its ends.
_JUMP_HALVINGS, _JUMP_SHARE = 20, 1e-2
# Relative to the largest mean of W, weaker jumps and ripples do less harm than smoothing them would.
_WEAKEST_JUMP, _WEAKEST_RIPPLE = 1e-4, 3e-2
_AT_ZERO = 1e-3  # In cell widths. A jump this near zero is the guard of a singularity.
_JUMP_MARGIN, _RIPPLE_MARGIN = 3, 5  # In cell widths: how far smoothing spreads each.
_ENVELOPE = 1.2  # In cell widths, of the Gaussian that locates ripples: about one of their wavelengths.
_SHORT = 0.99  # A kernel is short if this share of ∫|W| lies within four cells.
# The share of ∫|W| that point values may miss. It is small for a short kernel, whose correction is nearly exact.
_MISSED_IF_SHORT, _MISSED = 1e-5, 1e-2
# Below this order a singularity is strong, unless the relative error of point values is only that of the window.
_SECOND_ORDER, _WINDOW_ERROR = 1.8, 1e-7
# In cell widths. With this width a lattice sums a Gaussian to 1e-3, and so the smoothed jump far better.
_SMOOTHING = 0.6


def is_radial(kernel: Evaluator, extent: float) -> bool:
    """Whether W has the same value in a few random directions, at distances of every scale."""
    if not (kernel.is_symmetric and kernel.is_translation_invariant):
        return False
    random = np.random.default_rng(0)
    directions = random.normal(size=(8, kernel.dimension))
    radii = extent * np.concatenate([random.uniform(0, 1, 200), 10 ** random.uniform(-6, 0, 200)])
    values = np.nan_to_num(kernel.profile(radii[:, None, None] * directions / norms(directions)[:, None]))
    noise = _RADIAL_SPREAD * np.abs(values).max(axis=1) + _RADIAL_NOISE * np.median(np.abs(values))
    return bool((np.ptp(values, axis=1) <= noise).all())


class Radial:
    """``dimension`` is that of the cells."""

    def __init__(self, kernel: Evaluator, dimension: int) -> None:
        self._kernel, self._dimension = kernel, dimension

    def values(self, radii: Array, reach: float = math.inf) -> Array:
        """Times the window with this reach. Zero where it is not defined, which is checked where it matters."""
        values = self._kernel.profile(radii[..., None] * np.eye(self._kernel.dimension)[0])
        values = np.where(np.isfinite(values), values, 0.0)
        return values * window(radii, reach) if reach < math.inf else values

    def _change_across(self, radii: Array, spread: float) -> Array:
        """|W(r + εr) − W(r − εr)|. The spread ε must exceed 2^−_JUMP_HALVINGS, the uncertainty of a jump's place."""
        return np.abs(self.values(radii * (1 + spread)) - self.values(radii * (1 - spread)))

    def integrals(self, edges: Array, reach: float = math.inf) -> tuple[Array, Array]:
        """∫ W r^(d−1) dr between successive edges, by adaptive Gauss-Lobatto quadrature, and the radii of W's jumps.

        The first edge may be zero.
        """
        result, owners, lows, highs = np.zeros(len(edges) - 1), np.arange(len(edges) - 1), edges[:-1], edges[1:]
        if edges[0] == 0:
            # Shells of halving radius find a narrow peak, and the ball's own rule takes a singularity.
            shells = edges[1] * 0.5 ** np.arange(31)
            radius, dimension = shells[-1], self._dimension
            result[0] = ball_average(self._kernel, radius, dimension) * radius**dimension / dimension
            owners = np.concatenate([np.zeros(30, int), owners[1:]])
            lows, highs = np.concatenate([shells[1:], lows[1:]]), np.concatenate([shells[:-1], highs[1:]])

        def rule(low: Array, high: Array) -> Array:
            radii = low[:, None] + (high - low)[:, None] * _LOBATTO[0]
            return self.values(radii, reach) * radii ** (self._dimension - 1) @ _LOBATTO[1] * (high - low)

        wholes = rule(lows, highs)
        tolerance, jumps = (_TABLE_TOLERANCE if self._kernel.table else _TOLERANCE) * np.abs(wholes).sum(), np.zeros(0)
        for halving in range(_HALVINGS):
            middles = (lows + highs) / 2
            left, right = rule(lows, middles), rule(middles, highs)
            may_go_on = halving < _HALVINGS - 1 and len(lows) < 4 * _MOST_PANELS
            is_open = (np.abs(left + right - wholes) > tolerance) & may_go_on
            result += sum_into(owners, (left + right) * ~is_open, len(result))
            if halving == _JUMP_HALVINGS:
                below, above = self.values(lows), self.values(highs)
                jumps = middles[np.abs(above - below) > _JUMP_SHARE * np.maximum(np.abs(above), np.abs(below))]
                jumps = jumps[self._change_across(jumps, spread=1e-5) > 0]
            if not is_open.any():
                break
            owners, wholes = np.tile(owners[is_open], 2), np.concatenate([left[is_open], right[is_open]])
            lows, highs = (np.concatenate([a[is_open], b[is_open]]) for a, b in ((lows, middles), (middles, highs)))
        return result, jumps

    def rough_zone(self, width: float, longest: float) -> tuple[float, float] | None:
        """The distances between which W jumps, or has ripples away from zero that cells of this width miss.

        Ripples are the peaks of a Gabor transform, at the wavelength of one cell.
        """
        count = min(int(8 * longest / width) + 1, _MOST_PANELS)
        edges = np.linspace(0, longest, count + 1)
        (masses, jumps), middles = self.integrals(edges), (edges[1:] + edges[:-1]) / 2
        means = masses * self._dimension / np.diff(edges**self._dimension)
        size = np.abs(means[middles > width]).max(initial=0.0)
        heights = self._change_across(jumps, spread=1e-6)
        jumps = jumps[(heights > _WEAKEST_JUMP * size) & (jumps > _AT_ZERO * width)]
        ends = [*(jumps - _JUMP_MARGIN * width), *(jumps + _JUMP_MARGIN * width)]
        if 64 < count < _MOST_PANELS:
            # The strength of the mesh's own wavelength at each distance, as the jump that would be as strong.
            phases = np.exp(2j * np.pi * (np.arange(2 * count) + 0.5) * edges[1] / width)
            wave, sigma = np.concatenate([means[::-1], means]) * phases, _ENVELOPE * width / edges[1]
            local = np.abs(ndimage.gaussian_filter1d(wave, sigma, mode="constant", truncate=7))[count:]
            strengths = local * 2 * np.pi * _ENVELOPE * math.sqrt(2 * math.pi)
            is_peak = strengths == ndimage.maximum_filter1d(strengths, 3)
            peaks = middles[is_peak & (strengths >= _WEAKEST_RIPPLE * size)]
            # Peaks at either end of the range, or beside a jump, are those features and no ripples.
            peaks = peaks[(peaks > 1.5 * width) & (peaks < longest - 4 * width)]
            peaks = peaks[np.abs(peaks[:, None] - jumps).min(axis=1, initial=np.inf) > width]
            ends += [*(peaks - _RIPPLE_MARGIN * width), *(peaks + _RIPPLE_MARGIN * width)]
        return (max(min(ends), 0.0), max(ends)) if ends else None

    def smoothed(self, zone: tuple[float, float], width: float) -> Table:
        """On a line, the mean of W over a cell. Otherwise its convolution with a Gaussian about as wide as one:

        σ⁻² ∫ W(s) (rs)^−ν I_ν(rs/σ²) exp(−(r² + s²)/2σ²) s^(d−1) ds, for the Bessel function of order ν = d/2 − 1.
        """
        per_width, dimension = 64 if self._dimension == 1 else 24, self._dimension
        spacing, half = width / per_width, per_width // 2 if dimension == 1 else 4 * per_width
        nodes = np.arange(int(zone[0] / spacing), int(zone[1] / spacing) + 2)
        first = max(nodes[0] - half, 0)
        masses, _ = self.integrals(spacing * np.arange(first, nodes[-1] + half + 1))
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
        """|hᵈ Σₙ (χW)(hn) − ∫ χW| on a lattice of spacing h, and ∫ |χW|, for a window χ of 16 cells."""
        dimension, reach = self._dimension, 16 * width
        squares, counts = np.unique(sum(np.ix_(*[np.arange(-16, 17) ** 2] * dimension)), return_counts=True)
        values = self.values(width * np.sqrt(squares), reach)
        if self._kernel.is_singular:
            radius = width * (dimension / SPHERES[dimension]) ** (1 / dimension)
            values[0] = ball_average(self._kernel, radius, dimension)
        masses = SPHERES[dimension] * self.integrals(np.linspace(0, reach, 33), reach)[0]
        return abs(counts @ values * width**dimension - masses.sum()), np.abs(masses).sum()

    def is_unresolved_at_zero(self, width: float, longest: float) -> tuple[bool, bool]:
        """Whether it is too narrow for cells of this width, and whether point values are below second order."""
        edges = np.unique([*np.linspace(0, 4 * width, 17), *np.geomspace(4 * width, max(longest, 16 * width), 64)])
        masses = SPHERES[self._dimension] * np.abs(self.integrals(edges)[0])
        is_short = masses[:16].sum() > _SHORT * masses.sum() and longest > 4 * width
        least = _MISSED_IF_SHORT if is_short else math.inf if self._kernel.is_singular else _MISSED
        is_narrow = self._lattice_error(width)[0] > least * masses.sum() if masses.any() else False
        # The order is measured on two lattices so fine that only the singularity shows.
        (coarse, size), (fine, _) = (self._lattice_error(width * factor) for factor in (1e-4, 5e-5))
        return bool(is_narrow), bool(_WINDOW_ERROR * size < coarse < 2**_SECOND_ORDER * fine)
