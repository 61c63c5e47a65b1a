"""Choosing among ILU, multigrid and LU by what the solves so far have cost."""

import math
from collections import ChainMap
from collections.abc import Sequence

from .costs import Costs

# A run is expected to go on for as long as it has lasted, and at least for so many solves.
_SHORTEST = 16
# So many solves in a row with changing matrices, or with one matrix, make it the expectation.
_CHANGES, _REPEATS = 3, 8
# Iterations for each digit. ILU's depend on the step, and this is their least.
_PACES = {"ilu": 0.4, "multigrid": 1.6}
_FIRST_DIGITS = 6.0  # what a solve is expected to gain, before any has been seen
_MEMORY = 0.7  # the weight of the past in the running means
_PREFERENCE = 0.85  # The present method is kept unless another is clearly better, and LU wins a tie by its accuracy.
# ILU gets so many iterations, and so many times the price of the next method, since its work is lost if it stops.
_GRACE, _PATIENCE = 10, 1.5


class Selection:
    """A method is taken up once its set-up would be repaid. That costs at most twice what foresight would."""

    def __init__(self, methods: Sequence[str], costs: Costs, is_reused: bool) -> None:
        self.methods, self.costs, self.is_reused = list(methods), costs, is_reused
        self._streak, self._expected = 0, dict(_PACES)
        self._forget()

    def _forget(self) -> None:
        self._solves, self._matrices, self._digits = 0, 0, _FIRST_DIGITS
        self._paces = ChainMap({}, self._expected)  # What was observed overrides what was expected.
        self._failed: set[str] = set()

    def expect_of_ilu(self, pace: float) -> None:
        self._expected["ilu"] = max(_PACES["ilu"], pace)

    def note_matrix(self, has_changed: bool) -> None:
        self._matrices += has_changed
        self._streak = self._streak + 1 if has_changed == self.is_reused else 0
        is_disproved = self.is_reused and has_changed and self._solves <= 2 * self._streak
        if is_disproved or self._streak >= (_CHANGES if self.is_reused else _REPEATS):
            self.is_reused, self._streak = not self.is_reused, 0
            self._forget()

    def note_solve(self, method: str, iterations: float, digits: float) -> None:
        self._solves += 1
        if method in self._paces:
            weight = min(_MEMORY, 1 - 1 / self._solves)
            work = weight * self._paces[method] * self._digits + (1 - weight) * iterations
            self._digits = weight * self._digits + (1 - weight) * digits
            self._paces[method] = work / self._digits

    def note_failure(self, method: str) -> bool:
        """Returns whether another method is left to try. If not, all get a new chance with the next system."""
        self._failed.add(method)
        if method == "direct" or self._failed >= set(self.methods):
            self._failed.clear()
        return bool(self._failed)

    def _price(self, method: str, is_set_up: bool) -> float:
        """Of each solve to come: its work, plus any set-up spread over the solves that are expected."""
        costs, share = self.costs, 0.0 if is_set_up else 1 / max(_SHORTEST, self._solves)
        if method == "direct":
            changes = 0.0 if self.is_reused else min(1, (self._matrices + 1) / (self._solves + 1))
            return costs.substitution + share * costs.analysis + max(share, changes) * costs.factoring
        solve = costs.checks + costs.iteration * max(1, self._paces[method] * self._digits)
        return solve + (share * costs.coarsening if method == "multigrid" else 0)

    def best(self, current: str) -> str:
        methods = [method for method in self.methods if method not in self._failed] if self._failed else self.methods
        if len(methods) < 2:
            return methods[0]
        discounts = {current: _PREFERENCE, "direct": _PREFERENCE}
        return min(methods, key=lambda method: self._price(method, method == current) * discounts.get(method, 1))

    def patience(self, digits: float) -> float:
        """The iterations of ILU after which it pays to start again with another method."""
        others = [self._price(method, False) for method in set(self.methods) - self._failed - {"ilu"}]
        price = min(others, default=math.inf)
        return _GRACE + _PATIENCE * max(1, digits / self._digits) * price / self.costs.iteration
