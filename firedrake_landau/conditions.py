"""Boundary conditions. ``ids`` are as for ``DirichletBC``; boundaries without one are walls."""

from dataclasses import dataclass
from typing import Any

from .expressions import as_expression


@dataclass
class Dirichlet:
    """The density equals ``value``."""

    value: Any
    ids: Any

    def __post_init__(self) -> None:
        self.value = as_expression(self.value, "The Dirichlet value")


@dataclass
class Inflow:
    """Mass enters at ``flux`` for each unit of area and time."""

    flux: Any
    ids: Any

    def __post_init__(self) -> None:
        self.flux = as_expression(self.flux, "The inflow")


@dataclass
class Robin:
    """The total outward flux is ``rate * (density - outside)``."""

    rate: Any
    outside: Any
    ids: Any

    def __post_init__(self) -> None:
        self.rate = as_expression(self.rate, "The Robin rate")
        self.outside = as_expression(self.outside, "The outside density")


@dataclass
class Outflow:
    """Drift carries mass out freely. Nothing diffuses across, and nothing comes in."""

    ids: Any


Condition = Dirichlet | Inflow | Robin | Outflow
