"""Checks on laws for facets."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..discrete import Term
from ..discrete.variables import MeanOfSides, OnSide
from ..errors import AccuracyWarning, InputError
from ..geometry import Graph
from ..geometry.submeshes import is_surface
from ..support import Array, anywhere, require
from .transport import Transport


def require_two_regions(graph: Graph, faces: Array, what: str) -> None:
    is_unclear = faces & graph.boundary.is_inside & (np.asarray(graph.boundary.orientations) == 0)
    require(graph.comm, not is_unclear.any(), f"{what} must lie between regions with different ids.")


def check_sides(terms: Sequence[Term], membranes: Sequence[Term]) -> None:
    """Sides need regions to name them, and a density that jumps should be given one."""
    for term in terms:
        for formula in term.formulas if term.faces is not None else ():
            variables, faces, graph = formula.variables.values(), np.asarray(term.faces), formula.places.graph
            if any(isinstance(variable, OnSide) for variable in variables):
                is_inside = anywhere(graph.comm, (faces & graph.boundary.is_inside).any())
                if not is_inside and formula.mesh.submesh_parent is None:
                    raise InputError(f"{formula.name} holds a restriction, but only interior facets have two sides.")
                require_two_regions(graph, faces, f"{formula.name} names a side, and so")
            bare = {variable.unknown for variable in variables if isinstance(variable, MeanOfSides)}
            if any(anywhere(graph.comm, (faces & each.faces).any()) for each in membranes if each.densities[0] in bare):
                message = f"{formula.name} holds a density that jumps at a Membrane, and takes the mean of its sides."
                warnings.warn(f"{message} Write c('-'), c('+') or avg(c).", AccuracyWarning, stacklevel=5)


def check_immobile(transports: Sequence[Transport], terms: Sequence[Term]) -> None:
    """What a surface gives to a bulk species that cannot move stays in one cell, whose size then sets its density."""
    for transport in (each for each in transports if each.model.diffusivity == 0 and each.model.drift is None):
        feeding = [term for term in terms if transport.density in term.densities and term.exchanges_mass]
        if (
            feeding
            and not is_surface(transport.density.places.mesh)
            and all(term.faces is not None for term in feeding)
        ):
            message = (
                "A species without diffusion or drift is fed only on a surface, so the mesh decides its density. Put "
                "it on Submesh(mesh, dimension - 1, ids), or on an interval make it a Function of the Real space."
            )
            if any(transport.density in formula.densities for term in feeding for formula in term.formulas):
                raise InputError(message)
            warnings.warn(message, AccuracyWarning, stacklevel=5)
