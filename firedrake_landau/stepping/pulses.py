"""The size of a species while the tail of a pulse arrives.

A Gaussian rises from underflow by 700 powers of e. Errors relative to the present mass would have the steps follow each
of them, so until the peak they count against no less than a small share of what the pulse delivers within the run.
"""

from contextlib import suppress

import numpy as np

from ..errors import InputError, StepError
from ..support.arrays import EMPTY, Array
from .implicit import ImplicitSolver
from .levels import TimeLevels
from .schemes import FirstOrder

_SHARE = 1e-3
_SPANS = 2.0 ** np.arange(-4, 24)  # in steps. Even from an instant in the tail, one of them reaches the peak.
_LENGTHS = 0.5 / 4.0 ** np.arange(6)  # of the time to the peak. The last is shorter than any tail's rise by e.
_PEAKS = 4  # A travelling pulse peaks at a different time in each place. About so many of those are tried.
_STEEP = 10  # Half way to its peak a tail delivers less by this factor, and a ramp does not.


class ComingPulse:
    def __init__(self, solver: ImplicitSolver, until: float) -> None:
        self._solver, self._system, self._until = solver, solver.system, until
        self.floors = np.zeros(len(solver.system.densities))
        self._least, self._peak, self._rejected = self.floors + np.inf, -np.inf, 0

    def look_ahead(self, levels: TimeLevels, t: float, rejected: int) -> None:
        """Update the floors. That costs solves, so some mass must have doubled, or be zero after a rejected step."""
        if not (self._system.symbols.timed and levels.past) or t < self._peak:
            return
        masses = self._system.densities.norms(levels.densities)
        self.floors, self._least = np.zeros(len(masses)), np.minimum(self._least, masses)
        if (masses > 2 * self._least).any() or (rejected > self._rejected and not masses.all()):
            self._least, self._rejected, peaks = masses, rejected, self._peaks(t, levels.past[0][1])
            for peak in peaks[:: 1 + len(peaks) // _PEAKS]:
                # Exponential growth seems to peak where it overflows, and so must deliver nothing there.
                delivered = [self._delivered(levels, t, end) for end in {peak, min(peak, self._until)}]
                self.floors, self._peak = np.maximum(self.floors, _SHARE * np.min(delivered, axis=0)), peak

    def _peaks(self, t: float, dt: float) -> list[float]:
        """The times at which the data that are now changing first turn or level off."""
        for end in t + dt * _SPANS:
            if end not in (times := self._solver.forcing.changes(t, end)):
                break
        return [time for time in times if time < end]

    def _delivered(self, levels: TimeLevels, t: float, end: float) -> Array:
        """A lower bound on the masses at the end of a steep rise: max over h of a step h with the data of end − h."""
        masses = np.full((len(_LENGTHS), len(self.floors)), np.nan)
        for row, h in zip(masses, (end - t) * _LENGTHS):
            with self._system.confined_to(end - h, end - h), suppress(InputError, StepError):
                step = FirstOrder().step(self._solver, TimeLevels(levels.densities), end - h, h)
                row[:] = self._system.densities.norms(step.densities)
        most = np.fmax.reduce(masses)
        return np.where((_STEEP * masses[0] < most) & (most < 1 / EMPTY), most, 0.0)
