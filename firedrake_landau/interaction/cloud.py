"""The points that a sum runs over, and random choices among them that ignore the partition."""

import itertools
from functools import cached_property
from typing import Protocol

import numpy as np

from ..support import Array
from ..support.parallel import Comm, bounding_box, gather_all, total


class Sum(Protocol):
    """A linear map from the masses at a cloud's points to the potential there."""

    bytes: int

    def apply(self, masses: Array) -> Array: ...


class Unsuitable(Exception):
    """A method does not apply to this kernel or cloud. Raised on every rank."""


class Cloud:
    """This rank's points. Those with zero volume are only targets."""

    def __init__(self, comm: Comm, points: Array, volumes: Array) -> None:
        self.comm, self.points, self.volumes = comm, points, volumes
        self.size, self.dimension = points.shape
        self.global_size = int(total(comm, self.size))
        self.low, self.high = bounding_box(comm, points)
        self.extent = float((self.high - self.low).max()) or 1.0

    @property
    def mean_log_volume(self) -> float:
        """To base 2, of the volume that a typical point has to itself."""
        logs = np.log2(self.volumes[self.volumes > 0])
        whole, count = total(self.comm, np.array([logs.sum(), len(logs)]))
        return float(whole / count + np.log2(count / self.global_size))

    @cached_property
    def _positions(self) -> Array:
        """As integers. The odd factor and shift keep the points of regular meshes away from where they round."""
        return ((self.points - self.low) * (2**30 * 0.9137 / self.extent) + 0.371).astype(np.uint64)

    def noise(self, seed: int) -> Array:
        """A number in (0, 1) for each point: a multiplicative hash of its position, and of nothing else."""
        state = np.full(self.size, seed + 1, np.uint64)
        for column in self._positions.T:
            for _ in range(2):
                state = (state + column) * np.uint64(0x9E3779B97F4A7C15)
                state ^= state >> np.uint64(29)
        return ((state >> np.uint64(12)) + 0.5) / 2**52

    def _lowest(self, scores: Array, count: int) -> Array:
        best = np.sort(np.partition(scores, count)[:count] if count < self.size else scores)
        return scores <= np.sort(gather_all(self.comm, best))[:count][-1]

    def sample(self, count: int, seed: int) -> Array:
        """A mask of points: half chosen by number, half by volume, and those in the corners.

        Weighted sampling without replacement takes the points with the least −log(u)/weight, for uniform u.
        """
        waits = -np.log(self.noise(seed))
        chosen = self._lowest(waits, count // 2)
        chosen |= self._lowest(-np.log(self.noise(seed + 1)) / np.maximum(self.volumes, 1e-300), count // 2)
        slant = np.random.default_rng(seed).uniform(0.5, 1, self.dimension)
        for signs in itertools.product((-1, 1), repeat=self.dimension):
            chosen |= self._lowest((self.points - self.low) @ (slant * np.array(signs)), 1)
        return chosen
