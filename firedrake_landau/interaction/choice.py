"""Choosing a method for a sum, and checking it against exactly summed rows."""

import math

import numpy as np

from ..errors import ConvergenceError, InputError
from ..support.arrays import chunks
from ..support.parallel import everywhere, gather_all, largest, require, total
from .cloud import Cloud, Sum, Unsuitable
from .direct import DirectSum
from .evaluator import Evaluator
from .fft import FourierSum
from .lowrank import LowRankSum
from .tree import TreeSum

METHODS = ("direct", "fft", "lowrank", "tree")
# Up to these numbers of points, by dimension, a stored matrix is as fast as anything.
_SMALL = {1: 300, 2: 1500, 3: 4000}
FINEST_TOLERANCE = 1e-14  # Round-off in the sums themselves is about this large.
# The factors by which a method's tolerance is tightened, one after the other, until the sampled rows are right.
_TIGHTENINGS = {"tree": (1, 2, 8, 100), "lowrank": (1, 1000)}
_MARGIN = 2  # The sampled rows must beat the tolerance by this factor, for the sake of the others.
_SAMPLED_ROWS = 40  # Each costs a sum over the whole mesh.
_ASYMMETRY = 1e-9  # Relative to the largest value. More than this is not round-off.
_SPREAD, _NEAREST = 2000, 32  # Symmetry is tested against so many points all over, and so many of the closest.
_NOT_FINITE = "The kernel is NaN or infinite away from zero."


def require_symmetric(kernel: Evaluator, cloud: Cloud) -> None:
    """Compare W(x, y) with W(y, x) for a few points x and many y, their closest neighbours included."""
    rows = gather_all(cloud.comm, cloud.points[cloud.sample(4, seed=10)])
    columns = [cloud.points[:: max(1, cloud.size // _SPREAD)]]
    for row in rows if cloud.size > _SPREAD else ():
        columns.append(cloud.points[np.argpartition(np.abs(cloud.points - row).sum(axis=1), _NEAREST)[:_NEAREST]])
    x, y = rows[:, None], np.concatenate(columns)
    forward, backward = kernel.pairs(x, y), kernel.pairs(y, x)
    require(cloud.comm, np.isfinite(forward).all() and np.isfinite(backward).all(), _NOT_FINITE)
    if largest(cloud.comm, np.abs(forward - backward), 0.0) > _ASYMMETRY * largest(cloud.comm, np.abs(forward), 0.0):
        raise InputError(
            "The kernel is not symmetric: W(z) must equal W(-z), and W(x, y) must equal W(y, x). "
            "If that is intended, give it symmetric=False."
        )


class SampleRows:
    """Exact sums Σⱼ Wᵢⱼ mⱼ at a few points i, for positive masses m and for masses of random sign."""

    def __init__(self, kernel: Evaluator, cloud: Cloud) -> None:
        self._cloud = cloud
        self._chosen = cloud.sample(_SAMPLED_ROWS, seed=20)
        rows = gather_all(cloud.comm, cloud.points[self._chosen])
        self._masses = cloud.volumes * cloud.noise(30), cloud.volumes * (2 * cloud.noise(31) - 1)
        sums = np.zeros((4, len(rows)))
        for chunk in chunks(cloud.size, len(rows)):
            block = kernel.block(rows, cloud.points[chunk])
            positive, signed = (masses[chunk] for masses in self._masses)
            with np.errstate(invalid="ignore", over="ignore"):
                sums += [block @ positive, block @ signed, np.abs(block) @ positive, block**2 @ signed**2]
        sums = total(cloud.comm, sums)
        require(cloud.comm, np.isfinite(sums).all(), _NOT_FINITE)
        self._exact = sums[:2]
        # What the sums would be without cancellation, and what random signs typically leave.
        self._sizes = sums[2].max(), np.sqrt(sums[3].max())
        self.mean_magnitude = float(sums[2].mean() / total(cloud.comm, self._masses[0].sum()))

    def error_of(self, method: Sum) -> float:
        """The largest error, relative to maxᵢ Σⱼ |Wᵢⱼ| mⱼ, or for random signs to maxᵢ (Σⱼ Wᵢⱼ² mⱼ²)^½."""
        comm, errors = self._cloud.comm, []
        for masses, exact, size in zip(self._masses, self._exact, self._sizes):
            values = method.apply(masses)
            error = np.abs(gather_all(comm, values[self._chosen]) - exact).max() / (size or 1.0)
            errors.append(error if everywhere(comm, np.isfinite(values).all()) else np.inf)
        return float(np.max(errors))


def choose(kernel: Evaluator, cloud: Cloud, tolerance: float, requested: str) -> tuple[Sum, str, float, float]:
    """The first sum that meets the tolerance, its method, its error, and the mean of |W| over pairs of points."""
    is_small = cloud.global_size <= _SMALL[cloud.dimension]
    if requested == "tree" or not is_small:
        kernel.compile(cloud.comm)
    rows, error = SampleRows(kernel, cloud), math.inf
    preferred = ("direct",) if cloud.global_size <= _SMALL[1] else ("fft", "direct") if is_small else METHODS[1:]
    for method in preferred if requested == "auto" else (requested,):
        try:
            for tightening in _TIGHTENINGS.get(method, (1,)):
                candidate = _build(method, kernel, cloud, tolerance / tightening, rows.mean_magnitude)
                error = rows.error_of(candidate)
                if error <= tolerance / _MARGIN:
                    return candidate, method, error, rows.mean_magnitude
                del candidate  # Its memory is needed for the next.
        except Unsuitable as reason:
            if requested != "auto":
                raise InputError(f"The {requested} method does not apply: {reason}.") from None
    raise ConvergenceError(
        f"The {method} convolution has an error of {error:.1e}, which misses the tolerance "
        f"{tolerance:.1e}. Use a larger tolerance or method='direct'."
    )


def _build(method: str, kernel: Evaluator, cloud: Cloud, tolerance: float, mean_magnitude: float) -> Sum:
    if method == "tree":
        # Rounded, off the ties, so that round-off in the mean cannot make the tree depend on the partition.
        scale = 2.0 ** round(math.log2(mean_magnitude or 1.0) + 0.1)
        return TreeSum(kernel, cloud, max(tolerance, FINEST_TOLERANCE), scale)
    if method == "lowrank":
        return LowRankSum(kernel, cloud, tolerance)
    return (FourierSum if method == "fft" else DirectSum)(kernel, cloud)
