"""Tests of a kernel on a mesh, and of a fast sum against exactly summed rows."""

import numpy as np

from ..support.arrays import Array, chunks
from ..support.parallel import everywhere, gather_all, largest, require, total
from .cloud import Cloud, Sum
from .evaluator import Evaluator

NOT_FINITE = "The kernel is NaN or infinite away from zero."


def require_symmetric(kernel: Evaluator, cloud: Cloud) -> None:
    """Compare W(x, y) with W(y, x) for a few points x and many y, their closest neighbours included."""
    rows = gather_all(cloud.comm, cloud.points[cloud.sample(4, seed=10)])
    columns = [cloud.points[:: max(1, cloud.size // 2000)]]
    for row in rows if cloud.size > 2000 else ():
        columns.append(cloud.points[np.argpartition(np.abs(cloud.points - row).sum(axis=1), 32)[:32]])
    x, y = rows[:, None], np.concatenate(columns)
    forward, backward = kernel.pairs(x, y), kernel.pairs(y, x)
    require(cloud.comm, np.isfinite(forward).all() and np.isfinite(backward).all(), NOT_FINITE)
    require(
        cloud.comm,
        largest(cloud.comm, np.abs(forward - backward), 0.0) <= 1e-9 * largest(cloud.comm, np.abs(forward), 0.0),
        "The kernel is not symmetric: W(z) must equal W(-z), and W(x, y) must equal W(y, x). "
        "If that is intended, give it symmetric=False.",
    )


class SampleRows:
    """Exact sums at a few points, for a positive density and for masses of random sign."""

    def __init__(self, kernel: Evaluator, cloud: Cloud) -> None:
        self._cloud = cloud
        self._chosen = cloud.sample(40, seed=20)
        rows = gather_all(cloud.comm, cloud.points[self._chosen])
        self._masses = cloud.volumes * cloud.noise(30), cloud.volumes * (2 * cloud.noise(31) - 1)
        sums = np.zeros((4, len(rows)))
        for chunk in chunks(cloud.size, len(rows)):
            block = kernel.block(rows, cloud.points[chunk])
            positive, signed = (masses[chunk] for masses in self._masses)
            with np.errstate(invalid="ignore", over="ignore"):
                sums += [block @ positive, block @ signed, np.abs(block) @ positive, block**2 @ signed**2]
        sums = total(cloud.comm, sums)
        require(cloud.comm, np.isfinite(sums).all(), NOT_FINITE)
        self._exact: Array = sums[:2]
        # What the sums would be without cancellation, and what random signs typically leave.
        self._sizes = sums[2].max(), np.sqrt(sums[3].max())
        self.mean_magnitude = float(sums[2].mean() / total(cloud.comm, self._masses[0].sum()))

    def error_of(self, method: Sum) -> float:
        comm, errors = self._cloud.comm, []
        for masses, exact, size in zip(self._masses, self._exact, self._sizes):
            values = method.apply(masses)
            error = np.abs(gather_all(comm, values[self._chosen]) - exact).max() / (size or 1.0)
            errors.append(error if everywhere(comm, np.isfinite(values).all()) else np.inf)
        return float(np.max(errors))
