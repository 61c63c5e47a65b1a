"""Reactions between species, in the bulk or on surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..expressions import as_expression
from ..expressions.symbolic import Coefficient, is_uniform
from ..geometry.tags import Ids
from .checks import store


@dataclass(frozen=True, eq=False)
class Reaction:
    """Species i gains ``changes[i] * rate``: ``Reaction(k * (a * b - c), [-1, -1, 1])`` is A + B ⇌ C.

    The rate is UFL of either sign, and the changes are numbers or ``Constant``s. With ``on``, the reaction takes
    place on the boundaries with those ids, for each unit of area, and densities mean their values at the surface.
    """

    rate: Coefficient
    changes: Sequence[Coefficient]
    on: Ids | None = None

    def __post_init__(self) -> None:
        store(self, "rate", as_expression(self.rate, "A Reaction's rate"))
        if not isinstance(self.changes, list | tuple | np.ndarray):
            raise InputError("A Reaction's changes must be a list, with a number for each species.")
        store(self, "changes", tuple(as_expression(change, "A Reaction's change") for change in self.changes))
        if not all(map(is_uniform, self.changes)):
            raise InputError("A Reaction's changes must be numbers or Constants. Put what varies into its rate.")
