"""The mass budget, and the flux through boundaries and membranes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..discrete import Density, State, System
from ..discrete.balance import MassRates
from ..discrete.faces import face_fluxes
from ..geometry.tags import listed_ids
from ..support import Array, total
from ..terms.membranes import MembraneTerm


class Budget(NamedTuple):
    """Masses for each unit of time. The mass changes at ``source - decay - outflow``."""

    source: float
    decay: float
    outflow: float


def budget(system: System, rates: list[MassRates]) -> Budget:
    local = np.sum([[each.gained.sum(), each.lost.sum(), each.leaving.sum()] for each in rates], axis=0)
    return Budget(*total(system.comm, local).tolist())


def through_membranes(system: System, state: State) -> dict[Density, Array]:
    """On each − face, the flux to the + side. Between regions of one id, + lies along the normal's nearest axis."""
    boundary = system.graph.boundary
    along_axis = np.take_along_axis(boundary.normals, np.abs(boundary.normals).argmax(axis=1)[:, None], axis=1)[:, 0]
    is_minus = np.where(boundary.orientations, boundary.orientations, along_axis) > 0
    terms = system.terms_of(MembraneTerm)
    return {d: face_fluxes(d, state).crossing * (is_minus & term.faces) for term in terms for d in term.densities}


def open_boundaries(system: System) -> dict[int | str, Array]:
    """The faces of each boundary on which a term changes a density, by its id as the user gave it."""
    names = (name for term in system.terms if term.densities for ids in term.ids for name in listed_ids(ids))
    return {name: system.graph.boundary_faces(name) for name in names}


def outflows(system: System, leaving: Mapping[Density, Array], faces: Array) -> list[float]:
    """Of each density through these faces. Without the fluxes, they are NaN."""
    local = [leaving[density][faces].sum() if leaving else math.nan for density in system.densities]
    return total(system.comm, np.array(local)).tolist()
