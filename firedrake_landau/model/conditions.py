"""Boundary conditions. ``ids`` are as for ``DirichletBC``; boundaries without one are walls.

Data may hold any density, which then means its value at the surface, any field and ``convolve(...)``.
"""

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


Condition = Dirichlet | Inflow | Robin | Outflow
