"""Finding the sums of masses that no unknown can change, in each connected part of the mesh.

Σ c_s mass_s is such a sum if c is orthogonal to the factors of every source that densities share, and cancels the
derivatives of all their other gains, cell by cell and face by face. So a source that matches a sink counts however it
is written. A sum that passes only at this one state does a step no harm: its balance is true anyway.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..support import EPSILON, TINY, Array, one_call, sum_into, total
from ..support.duals import Columns, Dual, as_dual
from .balance import Balance
from .system import System
from .term import Source
from .unknowns import Density

_ROUND_OFF = 32 * EPSILON
_UNDERFLOW = 1e-280  # Smaller derivatives have lost digits, and say nothing.
_INTERVAL = 16  # A sum may come to be conserved, so after so many steps they are sought again.
_PIVOT_SHARE = 0.1  # A pivot in which more has cancelled than this, beside the best, would magnify round-off.


class Conserved(NamedTuple):
    part: int
    weights: Array  # of the densities
    source: float  # the rate at which the sum changes all the same
    source_magnitude: float
    pivot: int  # the density that appears in no other sum


class Gains(NamedTuple):
    """A row for each term that changes some mass."""

    factors: Array  # by density
    is_fixed: Array  # whether it belongs to one density, and depends on no unknown
    sums: Array  # by part


def gains_in(balances: Mapping[Density, Balance]) -> list[Source]:
    return list({id(gain): gain for balance in balances.values() for gain in balance.gains}.values())


def summed_gains(system: System, gains: Sequence[Source]) -> tuple[Gains, Array]:
    """With the magnitudes of the sums."""
    factors = np.reshape([_factors(system, gain) for gain in gains], (-1, len(system.densities)))
    is_fixed = np.array([len(gain.factors) == 1 and not isinstance(gain.rate, Dual) for gain in gains], bool)
    rates, places = [as_dual(gain.rate) for gain in gains], [gain.on_faces for gain in gains]
    sums = _sums(system, places, *(rate.value for rate in rates))
    return Gains(factors, is_fixed, sums), _sums(system, places, *(rate.magnitude for rate in rates))


def _factors(system: System, gain: Source) -> Array:
    return np.array([gain.factors.get(density, 0.0) for density in system.densities])


def _parts_of(system: System, on_faces: bool, places: Array | slice) -> Array:
    if system.parts.count == 1:
        return np.zeros_like(places)
    return (system.symbols.places.face_parts if on_faces else system.parts.labels)[places]


@one_call
def _sums(system: System, on_faces: Sequence[bool], *terms: Array) -> Array:
    if (count := system.parts.count) == 1:  # NumPy's own sum is pairwise, and so more accurate.
        sums = [np.add.reduce(term) for term in terms]
    else:
        sums = [sum_into(_parts_of(system, kind, slice(None)), term, count) for kind, term in zip(on_faces, terms)]
    return total(system.comm, np.array(sums).reshape(-1, count))


def _rows_to_cancel(system: System, gains: Sequence[Source]) -> list[tuple[Array, Array]]:
    """With their parts: each density's derivative by one unknown in one place, or the factors of a shared source."""
    tables: dict[tuple[Columns, bool], Array] = {}
    found = []
    for gain in gains:
        rate, factors = as_dual(gain.rate), _factors(system, gain)
        if len(gain.factors) > 1:
            arrays = rate.value, *rate.derivatives.values()
            is_active = np.any([each.any(axis=tuple(range(each.ndim - 1))) for each in arrays], axis=0)
            active = np.unique(_parts_of(system, gain.on_faces, np.flatnonzero(is_active)))
            found.append((np.tile(factors, (len(active), 1)), active))
            continue
        for columns, weights in rate.derivatives.items():
            # NumPy is slow along short axes, so that of the densities comes first.
            terms = np.multiply.outer(factors, weights)
            tables[columns, gain.on_faces] = tables.get((columns, gain.on_faces), 0) + np.array([terms, np.abs(terms)])
    for (_, on_faces), (sums, magnitudes) in tables.items():
        table = sums * (np.abs(sums) > _ROUND_OFF * magnitudes)
        places = np.flatnonzero(table.any(axis=0) & ~((table != 0) & (np.abs(table) < _UNDERFLOW)).any(axis=0))
        rows = table.reshape(len(table), table[0].size).take(places, axis=1).T
        found.append((rows, _parts_of(system, on_faces, places % max(table.shape[-1], 1))))
    return found


def _null_space(rows: Array, sizes: Array) -> tuple[dict[int, Array], Array]:
    """A basis in echelon form, by its pivots; and a few of the rows that have the same null space.

    In this Gaussian elimination a number is zero if it is the round-off of its own terms, so no unit plays a part.
    Each row eliminates the density that it would exhaust first, so that a trace species keeps a sum of its own.
    """
    basis, pivots, used = np.eye(len(sizes)), np.arange(len(sizes)), []
    while len(basis) and len(rows):
        products = rows @ basis.T
        shares = np.abs(products) / np.maximum(np.abs(rows) @ np.abs(basis.T), TINY)
        if shares.max() <= _ROUND_OFF:
            break
        used.append(best := int(shares.argmax()) // len(basis))
        products = np.where(shares[best] > _ROUND_OFF, products[best], 0.0)
        candidates = np.flatnonzero(shares[best] >= _PIVOT_SHARE * shares[best].max())
        gone = candidates[np.argmin(np.log(sizes[pivots[candidates]] + TINY) - np.log(np.abs(products[candidates])))]
        change = np.outer(products / products[gone], basis[gone])
        basis = np.where(np.abs(basis - change) > _ROUND_OFF * np.abs(change), basis - change, 0.0)
        basis, pivots = np.delete(basis, gone, axis=0), np.delete(pivots, gone)
    return dict(zip(pivots, basis)), rows[used]


class Ledger:
    """Remembers the conserved sums. It also remembers masses for as long as those agree, or round-off would pile up."""

    def __init__(self, system: System) -> None:
        self._system, self._bases, self.age = system, list[dict[int, Array]](), np.inf
        self._booked: Array | None = None

    @property
    def is_due(self) -> bool:
        return self.age >= _INTERVAL

    def seek(self, gains: Sequence[Source], masses: Array) -> None:
        """``masses`` are by density and part."""
        found, nothing = _rows_to_cancel(self._system, gains), np.zeros((0, len(masses)))
        local = (np.vstack([nothing, *(rows[at == part] for rows, at in found)]) for part in range(masses.shape[1]))
        all_rows = self._system.comm.allgather([_null_space(*each)[1] for each in zip(local, masses.T)])
        self._bases = [_null_space(np.vstack(rows), sizes)[0] for rows, sizes in zip(zip(*all_rows), masses.T)]
        self.age = 0

    def conserved(self, gains: Gains, magnitudes: Array) -> tuple[list[Conserved], bool]:
        """The sums that were last found, with their sources; and whether those seem not to depend on the unknowns."""
        conserved, is_fixed = [], True
        for part, basis in enumerate(self._bases):
            for pivot, weights in basis.items():
                if not len(gains.factors):
                    conserved.append(Conserved(part, weights, 0.0, 0.0, pivot))
                    continue
                shares = gains.factors @ weights
                shares *= np.abs(shares) > _ROUND_OFF * (np.abs(gains.factors) @ np.abs(weights))
                shares = shares * [gains.is_fixed, ~gains.is_fixed]
                (gain, rest), (magnitude, noise) = shares @ gains.sums[:, part], np.abs(shares) @ magnitudes[:, part]
                if abs(rest) > _ROUND_OFF * noise:
                    gain, magnitude, is_fixed = gain + rest, magnitude + abs(rest), False
                conserved.append(
                    Conserved(part, weights, gain * (abs(gain) > _ROUND_OFF * magnitude), magnitude, pivot)
                )
        return conserved, is_fixed

    def targets(self, conserved: Sequence[Conserved], masses: Array) -> Array:
        """The masses to conserve, by density and part."""
        booked = self._booked
        if booked is None or any(
            abs(weights @ (masses - booked)[:, part]) > 2 * _ROUND_OFF * (np.abs(weights) @ np.abs(masses[:, part]))
            for part, weights, *_ in conserved
        ):
            self._booked = booked = masses
        return booked
