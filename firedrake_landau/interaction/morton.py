"""Points sorted along a Morton curve across all ranks, so that every box is a range of them."""

from typing import NamedTuple

import numpy as np

from ..support import Array
from ..support.parallel import Delivery, Fetch, Numbering, gather_all
from .cloud import Cloud

_CODE_BITS, _MOST_LEVELS = 62, 40  # Codes must fit in 64-bit integers, and boxes stay far wider than round-off.
# Odd numbers, which keep the points of regular meshes off the sides of the boxes, and their counts off ties.
_MARGIN, _WIDENING, _OFF_TIES = 0.0003719, 1.0009173, 0.013
_SAMPLES_A_RANK = 512  # For the sample sort. More would balance the ranks better, but every rank holds all.


class Boxes(NamedTuple):
    """Boxes of one level: their Morton codes, and their ranges of globally sorted points."""

    codes: Array
    starts: Array
    counts: Array
    level: int


class MortonOrder:
    def __init__(self, cloud: Cloud, leaf_size: float) -> None:
        """The outermost box is up to twice too wide, so that on some level a box has about ``leaf_size`` points."""
        self.comm, self.dimension = cloud.comm, cloud.dimension
        self.depth = min(_MOST_LEVELS, _CODE_BITS // self.dimension)
        self.origin, self.width = cloud.low - _MARGIN * cloud.extent, _WIDENING * cloud.extent
        doublings = np.log2(self.width) - (np.log2(leaf_size) + cloud.mean_log_volume) / self.dimension
        # A whole number of leaves spans the cloud, since a thin last layer would cost as much as a full one.
        across = max(1, round(2 ** min(doublings, self.depth) + _OFF_TIES))
        self.width *= 2 ** (across - 1).bit_length() / across
        codes = self._encode(((cloud.points - self.origin) * (2**self.depth / self.width)).astype(np.int64))
        self._splitters = self._choose_splitters(codes, cloud.global_size)
        delivery = Delivery(self.comm, self._ranks_of(codes))
        codes = delivery.send(codes)
        order = np.argsort(codes, kind="stable")
        self._codes, self.points = codes[order], delivery.send(cloud.points)[order]
        self.numbering = Numbering(self.comm, len(codes))
        callers = Numbering(self.comm, cloud.size)
        # ``get`` sorts a caller's values, and ``add`` brings sorted ones back.
        self.sorting = Fetch(callers, delivery.send(callers.first + np.arange(cloud.size))[order])

    def _choose_splitters(self, codes: Array, global_size: int) -> Array:
        stride = max(1, global_size // (_SAMPLES_A_RANK * self.comm.size))
        samples = np.sort(gather_all(self.comm, np.sort(codes)[stride // 2 :: stride]))
        return samples[np.arange(1, self.comm.size) * len(samples) // self.comm.size]

    def _ranks_of(self, codes: Array) -> Array:
        return np.searchsorted(self._splitters, codes, side="right")

    def _encode(self, indices: Array) -> Array:
        """Morton codes: the bits of the indices along each axis, interleaved."""
        codes = np.zeros(len(indices), np.int64)
        for axis, column in enumerate(np.ascontiguousarray(indices.T)):
            for bit in range(self.depth):
                codes |= ((column >> bit) & 1) << (bit * self.dimension + axis)
        return codes

    def radius(self, level: int) -> float:
        """Half the width of a box."""
        return self.width / 2 ** (level + 1)

    def indices(self, codes: Array, level: int) -> Array:
        """The position of each box of a level along each axis."""
        indices = np.zeros((len(codes), self.dimension), np.int64)
        for bit in range(level):
            indices |= ((codes[:, None] >> (bit * self.dimension + np.arange(self.dimension))) & 1) << bit
        return indices

    def boxes(self, codes: Array, level: int) -> Boxes:
        bounds = np.concatenate([codes, codes + 1]) << (self.dimension * (self.depth - level))
        question = Delivery(self.comm, self._ranks_of(bounds))
        answers = self.numbering.first + np.searchsorted(self._codes, question.send(bounds))
        starts, ends = np.split(question.reply(answers), 2)
        return Boxes(codes, starts, ends - starts, level)

    def local_ranges(self, starts: Array, counts: Array) -> tuple[Array, Array]:
        """The parts of global ranges that this rank holds, as local starts and counts."""
        first, size = self.numbering.first, self.numbering.size
        low, high = np.clip(starts - first, 0, size), np.clip(starts + counts - first, 0, size)
        return low, high - low
