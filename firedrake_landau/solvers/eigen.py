"""The eigenvalues of least real part of an operator A, from solves with A + shift.

Small problems go to LAPACK. For large ones SciPy's ARPACK is serial, and Firedrake's default build has no SLEPc.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from ..support import Array
from ..support.parallel import Comm, Numbering
from .krylov import Operator
from .subspace import Subspace, real_parts

# Bounds on the work: blocks between restarts, blocks in all, and searches for stray eigenvalues.
_BLOCKS, _MOST_BLOCKS, _ROUNDS = 10, 120, 20
# The relative residual that is sought, and the most that is accepted when the solves' round-off stops the progress.
_TOLERANCE, _ROUGH = 1e-9, 1e-6
# Between the shifts of the filter, and the most vectors with which one search for stray eigenvalues may end.
_SHIFT_RATIO, _LONGEST_SEARCH = 8, 160
# Such a search is judged at every so many vectors. It needs the second number of them, or of strays, to end early.
_REVIEW_INTERVAL, _SHORTEST_SEARCH = 4, 8
_FILTER_NOISE = 100  # The filter's many solves magnify the error of each by up to this.
# The first pole is so many times as far out as the line. The filter is made anew if that moves by the second share.
_FIRST_POLE, _MAX_LINE_DRIFT = 1.5, 0.1
_LEAST_IMAGINARY = 1e-7  # Round-off can turn a repeated real eigenvalue into a pair, split by about √ε.
_LEAST_INVERSE = 1e-11  # Smaller eigenvalues of the resolvent, relative to its largest, are those of constraints.
_DISTINCT = 1e-5  # Eigenvectors are known to about _ROUGH, so less than this outside the span is nothing new.


class Resolvent(Protocol):
    shift: float

    def __call__(self, vector: Array, /) -> Array: ...

    def matrix(self) -> Array: ...


class Pairs(NamedTuple):
    values: Array
    vectors: Array  # as rows


def leading(pairs: Pairs, count: int) -> Pairs:
    """The first by real part, with complex pairs whole, and with real vectors."""
    values, vectors = pairs
    is_complex = np.abs(values.imag) > _LEAST_IMAGINARY * np.abs(values)
    upper = np.flatnonzero(values.imag >= 0)
    upper = upper[np.argsort(values.real[upper], kind="stable")]
    chosen: list[tuple[complex, Array]] = []
    for index in upper[:count]:
        if len(chosen) < count:
            value = values[index] if is_complex[index] else values[index].real
            chosen.append((value, vectors[index].real))
            if values[index].imag and (is_complex[index] or len(chosen) < count):
                chosen.append((np.conj(value), vectors[index].imag))
    shape = len(chosen), vectors.shape[1]
    return Pairs(np.array([value for value, _ in chosen]), np.reshape([vector for _, vector in chosen], shape))


def all_pairs(comm: Comm, resolvent: Resolvent, size: int) -> Pairs:
    """λ = 1/μ − shift, from the resolvent's eigenvalues μ. Slow rates stay accurate, however fast the others are."""
    matrix, numbering = resolvent.matrix(), Numbering(comm, size)
    values, vectors = comm.bcast(linalg.eig(matrix) if comm.rank == 0 else None)
    is_finite = np.abs(values) > _LEAST_INVERSE * np.abs(values).max()
    return Pairs(1 / values[is_finite] - resolvent.shift, vectors[numbering.first :][:size, is_finite].T)


class Search:
    """``resolvent_at(shift, slot)`` gives resolvents that stay valid while their slots differ; this one has slot 0."""

    def __init__(
        self,
        comm: Comm,
        resolvent: Resolvent,
        resolvent_at: Callable[[float, int], Resolvent],
        random: Callable[[int], Array],
    ) -> None:
        self._comm, self._resolvent, self._resolvent_at, self._random = comm, resolvent, resolvent_at, random
        self._found = Subspace(comm, resolvent, len(random(0)))
        self.is_complete, self.error = True, _TOLERANCE

    def _pairs(self) -> Pairs:
        values, coefficients = self._found.ritz_pairs()
        return Pairs(1 / values - self._resolvent.shift, coefficients @ self._found.basis)

    def nearest(self, count: int) -> Pairs:
        """Those nearest to minus the shift, by a restarted block Arnoldi method, which also finds repeated ones."""
        width, space = count + 2, Subspace(self._comm, self._resolvent, self._found.basis.shape[1])
        history: list[float] = []
        for seed in range(width):
            space.extend(self._resolvent(self._random(seed)))
        for remaining in range(_MOST_BLOCKS, -1, -1):
            values, coefficients = space.ritz_pairs()
            residuals = space.residuals(values[:width], coefficients[:width])
            errors = space.norms(residuals) / np.abs(values[:width])
            history.append(errors[:count].max())
            # The solves' round-off can stop the progress on a strongly graded mesh.
            has_stagnated = len(history) > 2 * _BLOCKS and min(history[-_BLOCKS:]) > min(history[:-_BLOCKS]) / 2
            self.error = min(2 * history[-1], _ROUGH) if has_stagnated else _TOLERANCE
            is_open = errors > self.error
            if not is_open[:count].any() or not remaining:
                break
            if len(space.basis) + width > _BLOCKS * width:
                space.shrink(coefficients[: 3 * width])
            if not sum(map(space.extend, real_parts(values[:width], residuals)[is_open])):
                break
        values, coefficients = space.ritz_pairs()
        self.is_complete = not is_open[:count].any()
        self._keep(coefficients[:width][~is_open | (np.arange(len(is_open)) < count)] @ space.basis)
        return self._pairs()

    def _keep(self, vectors: Array) -> None:
        for vector in (*vectors.real, *vectors.imag):
            self._found.extend(vector, least=_DISTINCT)

    def leftmost(self, count: int, fastest: float, limit: float) -> Pairs:
        """Add any that lie to the left of the last wanted one, and of ``limit``, however far from the real axis.

        A Cayley transform takes the half plane left of a line to the outside of the unit circle. A product of
        them, with shifts over all scales, also damps the rest of the spectrum, so that Arnoldi's method sees
        whatever lies outside.
        """
        line, filtered = np.inf, None
        for attempt in range(_ROUNDS):
            wanted = min(np.sort(self._pairs().values.real)[:count][-1], limit)
            if filtered is None or wanted < line - _MAX_LINE_DRIFT * (abs(line) + self._resolvent.shift):
                line, filtered = wanted, self._filter(wanted, fastest)
            bound = wanted - _ROUGH * (abs(wanted) + self._resolvent.shift)
            known = np.sum(self._pairs().values.real < bound)
            is_decided = self._add_strays(filtered, self._random(100 + attempt))
            if is_decided is None or np.sum(self._pairs().values.real < bound) == known:
                self.is_complete &= bool(is_decided)
                return self._pairs()
        self.is_complete = False
        return self._pairs()

    def _filter(self, line: float, fastest: float) -> Operator:
        """The product of (p − z) / (p + z) over the poles p, and of q / (q + z), where z = A − line."""
        first = _FIRST_POLE * abs(line) + self._resolvent.shift
        count = max(2, 1 + int(np.ceil(np.log(fastest / first) / np.log(_SHIFT_RATIO))))
        *poles, last = (first * _SHIFT_RATIO**k for k in [*range(count), count + 1])
        *resolvents, damper = (self._resolvent_at(pole - line, 1 + slot) for slot, pole in enumerate([*poles, last]))

        def filtered(vector: Array) -> Array:
            for pole, resolvent in zip(poles, resolvents):
                vector = 2 * pole * resolvent(vector) - vector
            # This last factor removes what is infinitely stiff, and with it the changes of conserved sums.
            return last * damper(vector)

        return filtered

    def _add_strays(self, filtered: Operator, start: Array) -> bool | None:
        """Keep the filter's new eigenvectors outside the unit circle. False if there may be more; None if blurred."""
        space = Subspace(self._comm, lambda vector: self._found.outside(filtered(vector)), len(start))
        vector = self._found.outside(filtered(start))
        for size in range(1, _LONGEST_SEARCH + 1):
            is_exhausted = not space.extend(vector)
            if is_exhausted and size == 1:
                return True
            vector = space.images[-1]
            if size % _REVIEW_INTERVAL and not is_exhausted:
                continue
            values, coefficients = space.ritz_pairs()
            errors = space.norms(space.residuals(values, coefficients))
            is_known = errors <= _FILTER_NOISE * self.error * np.maximum(np.abs(values), 1)
            is_stray = is_known & (np.abs(values) > 1 - _ROUGH)
            is_clear = is_known | (np.abs(values) + 2 * errors < 1)
            is_decided = is_exhausted or (size >= _SHORTEST_SEARCH and is_clear.all())
            if is_decided or is_stray.sum() >= _SHORTEST_SEARCH or size == _LONGEST_SEARCH:
                is_blurred = not (is_decided or is_stray.any())
                # In a dense cluster no single vector converges, but the best still show where it lies.
                is_stray[:2] |= is_blurred & (np.abs(values) - errors > 1)[:2]
                self._keep(coefficients[is_stray] @ space.basis)
                return None if is_blurred else bool(is_decided)
        return None
