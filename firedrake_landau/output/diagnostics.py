"""The mass budget, and the flux through boundaries and membranes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..discrete import Density, State, System
from ..discrete.balance import MassRates
from ..discrete.faces import face_fluxes
from ..errors import InputError
from ..geometry.tags import Ids, listed_ids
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
    """On each − face, the flux to the + side."""
    densities = (density for term in system.terms_of(MembraneTerm) for density in term.densities)
    return {density: face_fluxes(density, state).crossing * density.faces.counts_crossing for density in densities}


def faces_of(system: System, ids: Ids) -> list[Array]:
    """For each density. An id need not lie on every mesh, but on some."""
    masks = {density: np.zeros(density.faces.size, bool) for density in system.densities}
    if not listed_ids(ids):
        raise InputError("The list of boundary ids is empty.")
    for name in listed_ids(ids):
        errors = []
        for density, mask in masks.items():
            try:
                mask |= density.graph.boundary_faces(name)
            except InputError as error:
                errors.append(error)
        if len(errors) == len(masks):
            system.graph.boundary_faces(name)
    return list(masks.values())


def open_boundaries(system: System) -> dict[int | str, list[Array]]:
    """The faces of each boundary on which a term changes a density, by its id as the user gave it."""
    names = (name for term in system.terms if term.densities for ids in term.ids for name in listed_ids(ids))
    return {name: faces_of(system, name) for name in names}


def outflows(system: System, leaving: Mapping[Density, Array], faces: list[Array]) -> list[float]:
    """Of each density through its faces. Without the fluxes, they are NaN."""
    local = [leaving[density][mask].sum() if leaving else math.nan for density, mask in zip(system.densities, faces)]
    return total(system.comm, np.array(local)).tolist()
