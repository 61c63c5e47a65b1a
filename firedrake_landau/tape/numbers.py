"""Derivatives by single numbers, which are Functions of the Real space, from differences of the equations.

A number can stand where no ``Dual`` goes: in a kernel's shape, an energy, or the position of a jump. The equations are
only evaluated, so no solve's error enters. The shift is checked against one of half its size.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import firedrake
import numpy as np

from ..errors import AccuracyWarning, InputError
from ..support import Array, Comm, total

# Shifts relative to the number. They are then tried as they are, in case it is far below its scale.
_SHIFTS = 1e-4, 3e-3, 1e-6
_AGREED, _DOUBTFUL = 1e-6, 1e-3
_CENTRAL, _ONE_SIDED = {1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}  # weights, by the multiple of the shift


class Difference(NamedTuple):
    shift: float
    weights: dict[int, float]
    checked_at: float


class Number:
    """One entry of the storage of a Function."""

    def __init__(self, comm: Comm, function: firedrake.Function, index: int) -> None:
        self._comm, self.dat, self._storage, self.index = comm, function.dat, function.dat.data.reshape(-1), index
        self._difference: Difference | None = None

    def _apply(self, difference: Difference, function: Callable[[], Array]) -> Array:
        value, result = self._storage[self.index], np.zeros(())
        try:
            for multiple, weight in difference.weights.items():
                self._storage[self.index] = value + multiple * difference.shift
                result = result + weight / difference.shift * function()
        finally:
            self._storage[self.index] = value
        return result

    def derivative(self, function: Callable[[], Array]) -> Array:
        value, known = float(self._storage[self.index]), self._difference
        if known and abs(value - known.checked_at) <= abs(known.checked_at) / 2:
            try:
                return self._apply(known, function)
            except InputError:
                self._difference = None
        shifts = [shift * scale for scale in dict.fromkeys([abs(value) or 1.0, 1.0]) for shift in _SHIFTS]
        trials = []
        for shift in shifts:
            if (trial := self._checked(shift, value, function)) is not None:
                trials.append(trial)
            if trial and trial[0] <= _AGREED:
                break
        if not trials:
            raise InputError(f"The model is not defined on either side of a control's value, {value:g}.")
        error, difference, result = min(trials, key=lambda trial: trial[0])
        if np.isfinite(error):
            self._difference = difference
        if _DOUBTFUL < error < np.inf:
            message = (
                f"The model is not smooth in a control at its value {value:g}, so its derivative errs by {error:.0e}."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return result

    def _checked(
        self, shift: float, value: float, function: Callable[[], Array]
    ) -> tuple[float, Difference, Array] | None:
        """With its relative error, which is infinite if nothing changes. It is one-sided at the edge of the domain."""
        for weights, sign in ((_CENTRAL, 1), (_ONE_SIDED, 1), (_ONE_SIDED, -1)):
            whole, half = (Difference(sign * size, weights, value) for size in (shift, shift / 2))
            try:
                coarse, fine = self._apply(whole, function), self._apply(half, function)
            except InputError:
                continue
            gap, size = total(self._comm, np.array([np.abs(coarse - fine).sum(), np.abs(fine).sum()]))
            return gap / size if size else np.inf, whole, fine
        return None
