"""Finding the sums of masses that no unknown can change, in each connected part of the mesh.

Σ c_s mass_s is such a sum if c is orthogonal to the factors of every source that densities share, and cancels the
derivatives of all their other gains, cell by cell and face by face. So a source that matches a sink counts however it
is written. A sum that passes only at this one state does a step no harm: its balance is true anyway.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..support import EPSILON, Array, sum_into, total
from ..support.duals import Columns, Dual, Values, as_dual
from .balance import Balance
from .system import System
from .unknowns import Density

_ROUND_OFF = 32 * EPSILON
_UNDERFLOW = 1e-280  # Smaller derivatives have lost digits, and say nothing.
_PREFERENCE = 1e6  # The pivoting prefers the largest density to the smallest by this factor, which round-off allows.


class Conserved(NamedTuple):
    part: int
    weights: Array  # of the densities
    source: float  # the rate at which the sum changes all the same
    source_magnitude: float
    pivot: int  # the density that appears in no other sum


def _triangle(rows: Array) -> Array:
    """A few rows with the same null space and singular values."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def _derivative_rows(gains: Sequence[Sequence[Values]], labels: Array) -> list[tuple[Array, Array]]:
    """Rows with each density's derivative by one unknown in one cell or face, scaled to one; and their parts."""
    tables: dict[Columns, Array] = {}
    for position, terms in enumerate(gains):
        for columns, weights in (entry for term in terms for entry in as_dual(term).derivatives.items()):
            tables.setdefault(columns, np.zeros((*weights.shape, len(gains))))[..., position] += weights
    found = []
    for table in tables.values():
        sizes = np.abs(table).max(axis=-1)
        places = np.nonzero(sizes > _UNDERFLOW)
        found.append((table[places] / sizes[places][:, None], labels[places[0]]))
    return found


def _null_space(rows: Array, sizes: Array) -> list[tuple[int, Array]]:
    """A basis in echelon form, with the largest densities first, so that a trace species keeps a sum of its own."""
    _, values, vectors = np.linalg.svd(np.vstack([rows, np.zeros(len(sizes))]))
    basis = vectors[np.sum(values > _ROUND_OFF * values[0]) :]
    if not len(basis):
        return []
    basis[:, np.abs(basis).max(axis=0) < _ROUND_OFF] = 0
    ranks = np.argsort(np.argsort(sizes)) / len(sizes)
    pivots = linalg.qr(basis * _PREFERENCE**ranks, pivoting=True)[2][: len(basis)]
    basis = np.linalg.solve(basis[:, pivots], basis)
    is_kept = np.abs(basis) > _ROUND_OFF * np.abs(basis).max(axis=1, keepdims=True)
    return list(zip(pivots, np.where(is_kept, basis, 0.0)))


def conserved_sums(system: System, balances: Mapping[Density, Balance], masses: Array) -> list[Conserved]:
    """``masses`` are by density and part."""
    parts, count = system.graph.parts, len(balances)
    cell_gains, face_gains, shared = zip(*((b.cell_gains, b.face_gains, b.exchanges) for b in balances.values()))
    if not any((*cell_gains, *face_gains, *shared)):
        return [Conserved(part, np.eye(count)[s], 0.0, 0.0, s) for part in range(parts.count) for s in range(count)]

    labels = parts.labels, system.symbols.places.face_parts
    found = _derivative_rows(cell_gains, labels[0]) + _derivative_rows(face_gains, labels[1])
    for source in {id(source): source for some in shared for source in some}.values():
        rate, factors = as_dual(source.rate), np.array([source.factors.get(density, 0.0) for density in balances])
        is_active = np.any([rate.value != 0, *(weights.any(axis=1) for weights in rate.derivatives.values())], axis=0)
        active = np.unique(labels[source.on_faces][is_active])
        found.append((np.tile(factors / (np.abs(factors).max() or 1.0), (len(active), 1)), active))
    nothing = np.zeros((0, count))
    local_rows = [
        _triangle(np.vstack([nothing, *(rows[where == part] for rows, where in found)])) for part in range(parts.count)
    ]
    all_rows = system.comm.allgather(local_rows)

    # The sum and the magnitude of the gains without and with derivatives, by density and part.
    sums = np.zeros((2, 2, count, parts.count))
    for gains, where in zip((cell_gains, face_gains), labels):
        for position, gain in ((position, gain) for position, some in enumerate(gains) for gain in some):
            both = as_dual(gain).value, as_dual(gain).magnitude
            sums[int(isinstance(gain, Dual)), :, position] += [_sums(where, side, parts.count) for side in both]
    (fixed, fixed_magnitude), (varying, varying_magnitude) = total(system.comm, sums)

    conserved = []
    for part in range(parts.count):
        for pivot, weights in _null_space(np.vstack([rows[part] for rows in all_rows]), masses[:, part]):
            gain, magnitude = weights @ fixed[:, part], np.abs(weights) @ fixed_magnitude[:, part]
            noise, rest = _ROUND_OFF * (np.abs(weights) @ varying_magnitude[:, part]), weights @ varying[:, part]
            if abs(rest) > noise:
                gain, magnitude = gain + rest, magnitude + abs(rest)
            conserved.append(Conserved(part, weights, gain * (abs(gain) > _ROUND_OFF * magnitude), magnitude, pivot))
    return conserved


def _sums(labels: Array, values: Array, count: int) -> Array:
    # NumPy's own sum is pairwise, and so more accurate.
    return values.sum(keepdims=True) if count == 1 else sum_into(labels, values, count)


class Ledger:
    """Remembers masses for as long as the conserved sums agree with them, so that round-off cannot pile up."""

    def __init__(self) -> None:
        self._booked: Array | None = None

    def targets(self, conserved: Sequence[Conserved], masses: Array) -> Array:
        """The masses to conserve, by density and part."""
        booked = self._booked
        if booked is None or any(
            abs(weights @ (masses - booked)[:, part]) > 2 * _ROUND_OFF * (np.abs(weights) @ np.abs(masses[:, part]))
            for part, weights, *_ in conserved
        ):
            self._booked = booked = masses
        return booked
