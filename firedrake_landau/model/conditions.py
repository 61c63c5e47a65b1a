"""Boundary conditions. ``ids`` are as for ``DirichletBC``, or a file's names; boundaries without one are walls.

All but ``Outflow`` may also name interior facets.

Data may depend on any density, which then means its value at the surface, any field and ``convolve(...)``.
"""

import math
import numbers
from dataclasses import dataclass

from ..expressions.symbolic import Coefficient, as_expression
from ..geometry.tags import Ids
from .checks import store


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """A given density: ρ = value.

    Parameters
    ----------
    value
        A number or UFL.
    ids
        The ids or names of boundaries or interior facets.

    Examples
    --------
    >>> Model(bcs=[Dirichlet(1.0, "inlet"), Dirichlet(0.0, [2, 3])])
    """

    value: Coefficient
    ids: Ids

    def __post_init__(self) -> None:
        store(self, "value", as_expression(self.value, "The Dirichlet value"))


@dataclass(frozen=True, eq=False)
class Inflow:
    """A given total flux J: −J·n = flux, for the outward normal n.

    Parameters
    ----------
    flux
        The mass that enters for each unit of area and time. It may use ``FacetNormal``.
    ids
        The ids or names of boundaries or interior facets.

    Examples
    --------
    >>> Model(bcs=[Inflow(0.5, 1)])
    """

    flux: Coefficient
    ids: Ids

    def __post_init__(self) -> None:
        store(self, "flux", as_expression(self.flux, "The inflow"))


@dataclass(frozen=True, eq=False)
class Robin:
    """Exchange with the surroundings: the total outward flux is J·n = rate × (ρ − outside).

    Parameters
    ----------
    rate
        The transfer coefficient, a velocity.
    outside
        The density of the surroundings.
    ids
        The ids or names of boundaries or interior facets.

    Examples
    --------
    >>> Model(bcs=[Robin(2.0, 0.1, "on_boundary")])
    """

    rate: Coefficient
    outside: Coefficient
    ids: Ids

    def __post_init__(self) -> None:
        store(self, "rate", as_expression(self.rate, "The Robin rate"))
        store(self, "outside", as_expression(self.outside, "The outside density"))


@dataclass(frozen=True, eq=False)
class Outflow:
    """Free outflow: J·n = max(v·n, 0) ρ, for the drift velocity v. Nothing diffuses across, and nothing comes in.

    Parameters
    ----------
    ids
        The ids or names of boundaries.

    Examples
    --------
    >>> Model(drift=as_vector([1, 0]), bcs=[Inflow(1, 1), Outflow(2)])
    """

    ids: Ids


@dataclass(frozen=True, eq=False)
class Membrane:
    """A resistance on interior facets: the flux is P (ρ⁻ − ρ⁺/K), with + the region of the higher id.

    Parameters
    ----------
    permeability
        P. ``math.inf`` is perfect contact, and is stored as None.
    ids
        The ids or names of interior facets.
    partition
        K, the ratio ρ⁺/ρ⁻ at equilibrium. A partition of 1 is stored as None.

    Examples
    --------
    >>> Model(bcs=[Membrane(0.1, "wall", partition=2)])
    """

    permeability: Coefficient | None
    ids: Ids
    partition: Coefficient | None = 1

    def __post_init__(self) -> None:
        for name, neutral in (("permeability", math.inf), ("partition", 1)):
            value = getattr(self, name)
            is_neutral = value is None or (isinstance(value, numbers.Real) and value == neutral)
            store(self, name, None if is_neutral else as_expression(value, f"A Membrane's {name}"))


Condition = Dirichlet | Inflow | Robin | Outflow
