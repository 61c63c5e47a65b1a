"""The exact sum for points on a regular lattice, by FFTs on slabs of it."""

import math

import numpy as np
from scipy import fft

from ..support import EPSILON, Array, Comm
from ..support.memory import require_memory
from ..support.parallel import Fetch, Numbering, everywhere, smallest
from .cloud import Cloud, Unsuitable
from .evaluator import Evaluator

# The centroids of split squares fill two ninths of their lattice.
_SPARSEST = 0.2
_OFF_LATTICE, _ULPS = 1e-11, 16  # Round-off in a centroid: relative to the mesh's extent, and in its coordinates.
_BYTES_A_POINT = 80  # Of work arrays, for each point of the padded lattice.
_TOO_LARGE = "The FFT convolution", "Use method='tree' or more nodes."


def _lattice(cloud: Cloud, periods: dict[int, float]) -> tuple[Array, Array, list[int]]:
    """The spacings, each point's indices, and the number of lattice points along each axis."""
    spacings, counts = np.ones(cloud.dimension), []
    relative = cloud.points - cloud.low
    noise = _OFF_LATTICE * (cloud.high - cloud.low) + _ULPS * EPSILON * np.abs([cloud.low, cloud.high]).max(axis=0)
    for axis, column in enumerate(relative.T):
        gap = smallest(cloud.comm, column[column > 2 * noise[axis]])
        length = periods.get(axis, cloud.high[axis] - cloud.low[axis])
        steps = round(length / gap)
        spacings[axis] = length / steps if steps else max(length, cloud.extent)
        counts.append(max(1, steps) if axis in periods else steps + 1)
    indices = np.rint(relative / spacings)
    on_lattice = (np.abs(indices * spacings - relative) <= noise).all()
    if cloud.global_size < _SPARSEST * math.prod(counts) or not everywhere(cloud.comm, on_lattice):
        raise Unsuitable("the cells do not form a uniform grid")
    return spacings, indices.astype(np.int64) % counts, counts


def _shares(size: int, ranks: int) -> Array:
    return np.diff(np.arange(ranks + 1) * size // ranks)


class FourierSum:
    """Σⱼ W(xᵢ − xⱼ) mⱼ = F⁻¹(FW · Fm), by circulant embedding: axes without a period are padded with zeros."""

    def __init__(self, kernel: Evaluator, cloud: Cloud) -> None:
        if not kernel.is_translation_invariant:
            raise Unsuitable("the kernel is not a function of the difference")
        comm, (spacings, indices, counts) = cloud.comm, _lattice(cloud, kernel.periods)
        line_length = counts[0] if cloud.dimension == 1 else 0
        width = math.isqrt(line_length)
        if line_length:
            # A line is folded into rows, which can be shared out like those of a plane.
            indices, counts = np.column_stack(divmod(indices[:, 0], width)), [-(-line_length // width), width]
        padded = [
            count if axis in kernel.periods and not line_length else fft.next_fast_len(2 * count - 1, real=True)
            for axis, count in enumerate(counts)
        ]
        self._slabs, whole = (Slabs(comm, shape, padded, *_TOO_LARGE) for shape in (counts, padded))
        self._places = Fetch(self._slabs.numbering, np.ravel_multi_index(tuple(indices.T), counts))

        axes = [np.rint(fft.fftfreq(size, 1 / size)) for size in padded]
        axes[0] = np.split(axes[0], np.cumsum(whole.rows))[comm.rank]
        steps = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        # Distances that do not occur in the mesh are left out: the kernel need not be defined there.
        steps[(np.abs(steps) >= counts).any(axis=-1)] = 0
        if line_length:
            steps = steps[..., :1] * width + steps[..., 1:]
            steps[np.abs(steps) >= line_length] = 0
        spectrum = whole.forward(kernel.pairs(steps * spacings, np.zeros(cloud.dimension)))
        self._spectrum = np.ascontiguousarray(spectrum.real if kernel.is_symmetric else spectrum)
        self.bytes = self._spectrum.nbytes + 8 * cloud.size

    def apply(self, masses: Array) -> Array:
        spectrum = self._slabs.forward(self._places.add(masses))
        spectrum *= self._spectrum
        return self._places.get(self._slabs.backward(spectrum))


class Slabs:
    """The FFT of a lattice with two or three axes, whose ``counts`` are ``padded`` with zeros.

    Ranks hold slabs across the first axis, and across the second while the first is transformed.
    """

    def __init__(self, comm: Comm, counts: list[int], padded: list[int], name: str, remedy: str) -> None:
        require_memory(comm, _BYTES_A_POINT * math.prod(padded) / comm.size, name, remedy)
        self._comm, self._counts, self._padded, self.rows = comm, counts, padded, _shares(counts[0], comm.size)
        self._columns = _shares(padded[1] if len(padded) == 3 else padded[1] // 2 + 1, comm.size)
        self._slab = (self.rows[comm.rank], *counts[1:])
        self.numbering = Numbering(comm, math.prod(self._slab))

    def forward(self, values: Array) -> Array:
        data = fft.rfft(values.reshape(self._slab), self._padded[-1], axis=-1)
        if data.ndim == 3:
            data = fft.fft(data, self._padded[1], axis=1, overwrite_x=True)
        if self._comm.size > 1:
            blocks = np.split(data, np.cumsum(self._columns)[:-1], axis=1)
            shapes = [(count, self._columns[self._comm.rank], *data.shape[2:]) for count in self.rows]
            data = np.concatenate(self._exchange(blocks, shapes))
        return fft.fft(data, self._padded[0], axis=0, overwrite_x=True)

    def backward(self, spectrum: Array) -> Array:
        """The spectrum is overwritten."""
        data = fft.ifft(spectrum, axis=0, overwrite_x=True)[: self._counts[0]]
        if self._comm.size > 1:
            shapes = [(self._slab[0], count, *data.shape[2:]) for count in self._columns]
            data = np.concatenate(self._exchange(np.split(data, np.cumsum(self.rows)[:-1]), shapes), axis=1)
        if data.ndim == 3:
            data = fft.ifft(data, axis=1, overwrite_x=True)[:, : self._counts[1]]
        return fft.irfft(data, self._padded[-1], axis=-1)[..., : self._counts[-1]].ravel()

    def _exchange(self, blocks: list[Array], shapes: list[tuple[int, ...]]) -> list[Array]:
        """Send one block to each rank, and receive one of the given shape from each."""
        sent, received = np.array([block.size for block in blocks]), np.array([math.prod(s) for s in shapes])
        buffer = np.empty(received.sum(), complex)
        self._comm.Alltoallv([np.concatenate([block.ravel() for block in blocks]), sent], [buffer, received])
        return [part.reshape(shape) for part, shape in zip(np.split(buffer, np.cumsum(received)[:-1]), shapes)]
