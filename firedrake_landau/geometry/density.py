"""Users' cell data: the checks that every entry point makes, and where the values lie."""

import firedrake
import numpy as np

from ..errors import InputError
from ..support import Array, internals, require
from . import graph_of


def is_cell_space(space: firedrake.FunctionSpace) -> bool:
    """Whether this is scalar DG0, under any of Firedrake's names for it."""
    if len(space) > 1 or space.value_shape:
        return False
    element = space.ufl_element()
    is_plain = element.family() != "Real" and element.mapping() == "identity" and not element.embedded_superdegree
    is_plain = is_plain and all(part.family() != "Real" for part in getattr(element, "factor_elements", ()))
    return is_plain and space.finat_element.space_dimension() == 1


def mesh_of(rho: firedrake.Function) -> internals.Mesh:
    if not isinstance(rho, firedrake.Function) or not is_cell_space(rho.function_space()):
        found = f"one in {rho.ufl_element()}" if isinstance(rho, firedrake.Function) else type(rho).__name__
        raise InputError(
            f"The density must be a scalar DG0 Function, not {found}. cell_average(expression, mesh) makes one."
        )
    return rho.function_space().mesh()


def checked_values(rho: firedrake.Function, may_be_negative: bool) -> Array:
    """A copy of the owned values of a DG0 function."""
    comm, values = rho.function_space().mesh().comm, rho.dat.data_ro.copy()
    require(comm, np.isfinite(values).all(), "The density holds NaN or infinite values.")
    if not may_be_negative:
        require(comm, (values >= 0).all(), "The density is negative somewhere. limit_positivity(rho) can repair it.")
    return values


def cell_centroids(mesh: internals.Mesh) -> Array:
    """The centroid x_K = ∫_K x dx / |K| of each of this rank's cells. Potentials are taken there.

    Parameters
    ----------
    mesh
        A Firedrake mesh with straight-sided cells.

    Returns
    -------
    numpy.ndarray
        One row for each cell, in the order of a DG0 function's ``dat.data``.

    Examples
    --------
    >>> rho.dat.data[:] = np.exp(-cell_centroids(mesh)[:, 0])
    """
    return graph_of(mesh).centroids.copy()


def cell_volumes(mesh: internals.Mesh) -> Array:
    """The volume |K| of each of this rank's cells.

    Parameters
    ----------
    mesh
        A Firedrake mesh with straight-sided cells.

    Returns
    -------
    numpy.ndarray
        In the order of a DG0 function's ``dat.data``.

    Examples
    --------
    >>> mass = mesh.comm.allreduce(cell_volumes(mesh) @ rho.dat.data_ro)
    """
    return graph_of(mesh).volumes.copy()
