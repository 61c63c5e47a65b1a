"""Checks on laws for the two sides of interior facets."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..discrete import Term
from ..discrete.variables import MeanOfSides, OnSide
from ..errors import AccuracyWarning
from ..geometry import Graph
from ..support import Array, anywhere, require


def require_two_regions(graph: Graph, faces: Array, what: str) -> None:
    is_unclear = faces & graph.boundary.is_inside & (np.asarray(graph.boundary.orientations) == 0)
    require(graph.comm, not is_unclear.any(), f"{what} must lie between regions with different ids.")


def check_sides(terms: Sequence[Term], membranes: Sequence[Term], graph: Graph) -> None:
    """Sides need regions to name them, and a density that jumps should be given one."""
    for term in terms:
        for formula in term.formulas if term.faces is not None else ():
            variables, faces = formula.variables.values(), np.asarray(term.faces)
            if any(isinstance(variable, OnSide) for variable in variables):
                require_two_regions(graph, faces, f"{formula.name} names a side, and so")
            bare = {variable.unknown for variable in variables if isinstance(variable, MeanOfSides)}
            if any(anywhere(graph.comm, (faces & each.faces).any()) for each in membranes if each.densities[0] in bare):
                message = f"{formula.name} holds a density that jumps at a Membrane, and takes the mean of its sides."
                warnings.warn(f"{message} Write c('-'), c('+') or avg(c).", AccuracyWarning, stacklevel=5)
