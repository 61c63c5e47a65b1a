"""Boundary conditions. ``ids`` are as for ``DirichletBC``, or a file's names; boundaries without one are walls.

All but ``Outflow`` may also name interior facets.

Data may hold any density, which then means its value at the surface, any field and ``convolve(...)``.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from ..expressions import as_expression
from .checks import store


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The density equals ``value``."""

    value: Any
    ids: Any

    def __post_init__(self) -> None:
        store(self, "value", as_expression(self.value, "The Dirichlet value"))


@dataclass(frozen=True, eq=False)
class Inflow:
    """Mass enters at ``flux`` for each unit of area and time."""

    flux: Any
    ids: Any

    def __post_init__(self) -> None:
        store(self, "flux", as_expression(self.flux, "The inflow"))


@dataclass(frozen=True, eq=False)
class Robin:
    """The total outward flux is ``rate * (density - outside)``."""

    rate: Any
    outside: Any
    ids: Any

    def __post_init__(self) -> None:
        store(self, "rate", as_expression(self.rate, "The Robin rate"))
        store(self, "outside", as_expression(self.outside, "The outside density"))


@dataclass(frozen=True, eq=False)
class Outflow:
    """Drift carries mass out freely. Nothing diffuses across, and nothing comes in."""

    ids: Any


@dataclass(frozen=True, eq=False)
class Membrane:
    """On interior facets, the flux is ``permeability * (ρ⁻ - ρ⁺ / partition)``, with + the region of the higher id.

    ``math.inf`` is perfect contact. That and a partition of 1 are kept as None.
    """

    permeability: Any
    ids: Any
    partition: Any = 1

    def __post_init__(self) -> None:
        for name, neutral in (("permeability", math.inf), ("partition", 1)):
            value = getattr(self, name)
            is_neutral = value is None or (isinstance(value, numbers.Real) and value == neutral)
            store(self, name, None if is_neutral else as_expression(value, f"A Membrane's {name}"))


Condition = Dirichlet | Inflow | Robin | Outflow
