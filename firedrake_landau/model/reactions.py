"""Reactions between species, in the bulk or on surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..expressions.symbolic import Coefficient, as_expression, is_uniform
from ..geometry.tags import Ids
from .checks import store


@dataclass(frozen=True, eq=False)
class Reaction:
    """A reaction of rate r, by which ∂t ρᵢ gains νᵢ r.

    Parameters
    ----------
    rate
        r, as UFL of either sign.
    changes
        The stoichiometric coefficients νᵢ: a number or a ``Constant`` for each species. On interior facets the two
        sides share that; a pair says what the − side and the + side gain.
    on
        Boundary ids. The reaction then takes place there, for each unit of area, and densities mean their values
        at the surface.

    Examples
    --------
    >>> Reaction(k * (a * b - c), [-1, -1, 1])  # A + B ⇌ C
    >>> Reaction(k * c("-"), [(-1, 1)], on="membrane")  # a pump
    """

    rate: Coefficient
    changes: Sequence[Coefficient | Sequence[Coefficient]]
    on: Ids | None = None

    def __post_init__(self) -> None:
        store(self, "rate", as_expression(self.rate, "A Reaction's rate"))
        if not isinstance(self.changes, list | tuple | np.ndarray):
            raise InputError("A Reaction's changes must be a list, with a number for each species.")
        changes = tuple(as_expression(change, "A Reaction's change", None) for change in self.changes)
        store(self, "changes", changes)
        if any(change.ufl_shape not in ((), (2,) if self.on is not None else ()) for change in changes):
            raise InputError("Each of a Reaction's changes must be a number or, on interior facets, a pair.")
        if not all(map(is_uniform, changes)):
            raise InputError("A Reaction's changes must be numbers or Constants. Put what varies into its rate.")
