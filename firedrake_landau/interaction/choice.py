"""Choosing a method for a sum, and checking it against exactly summed rows."""

import math
from collections.abc import Iterator

from ..errors import ConvergenceError, InputError
from . import checks
from .cloud import Cloud, Sum, Unsuitable
from .direct import DirectSum
from .evaluator import Evaluator
from .fft import FourierSum
from .lowrank import LowRankSum
from .tree import TreeSum

METHODS = ("direct", "fft", "lowrank", "tree")
# Up to these numbers of points, by dimension, a stored matrix is as fast as anything.
_SMALL = {1: 300, 2: 1500, 3: 4000}


class Choice:
    """``sum`` is the first method that meets the tolerance."""

    def __init__(self, kernel: Evaluator, cloud: Cloud, tolerance: float, requested: str) -> None:
        self.kernel, self._cloud, self._tolerance = kernel, cloud, tolerance
        self._choose(requested)

    def _choose(self, requested: str) -> None:
        kernel, cloud = self.kernel, self._cloud
        is_small = cloud.global_size <= _SMALL[cloud.dimension]
        if requested == "tree" or not is_small:
            kernel.compile(cloud.comm)
        rows = checks.SampleRows(kernel, cloud)
        self.mean_magnitude = rows.mean_magnitude
        preferred = ("direct",) if cloud.global_size <= _SMALL[1] else ("fft", "direct") if is_small else METHODS[1:]
        self.error = math.inf
        for method in preferred if requested == "auto" else (requested,):
            self.method = method
            try:
                for candidate in self._attempts(method, rows):
                    self.error = rows.error_of(candidate)
                    # The margin is for the rows that were not sampled.
                    if self.error <= self._tolerance / 2:
                        self.sum = candidate
                        return
                    del candidate  # Its memory is needed for the next.
            except Unsuitable as reason:
                if requested != "auto":
                    raise InputError(f"The {requested} method does not apply: {reason}.") from None
        raise ConvergenceError(
            f"The {self.method} convolution has an error of {self.error:.1e}, which misses the tolerance "
            f"{self._tolerance:.1e}. Use a larger tolerance or method='direct'."
        )

    def _attempts(self, method: str, rows: checks.SampleRows) -> Iterator[Sum]:
        kernel, cloud, tolerance = self.kernel, self._cloud, self._tolerance
        if method == "tree":
            # Rounded, so that round-off in the mean cannot make the tree depend on the partition.
            scale = 2.0 ** round(math.log2(rows.mean_magnitude or 1.0) + 0.1)
            for tightening in (1, 2, 8, 100):
                yield TreeSum(kernel, cloud, max(tolerance / tightening, 1e-14), scale)
        elif method == "lowrank":
            for tightening in (1, 1000):
                yield LowRankSum(kernel, cloud, tolerance / tightening)
        else:
            yield (FourierSum if method == "fft" else DirectSum)(kernel, cloud)
