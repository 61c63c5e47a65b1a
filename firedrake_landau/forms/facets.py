"""The form as plain facet integrals, between points whose connecting segments are normal to the facets."""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..errors import InputError
from ..expressions import Program
from ..geometry import Graph
from ..geometry.topology import boundary_measure, facet_measures
from ..model.conditions import Condition, Dirichlet, Inflow, Robin
from ..support import internals
from ..support.arrays import Array, dots, norms
from ..support.parallel import largest, require

# Circumcentres that coincide, as on split squares, are kept this many cell widths apart.
_LEAST_DISTANCE = 1e-6
_SERIES = (1 / 47900160, -1 / 1209600, 1 / 30240, -1 / 720, 1 / 12)


def bernoulli(z: Any) -> Any:
    """z / (eᶻ − 1) as UFL. It and its derivatives are accurate near zero and finite everywhere."""
    is_small = abs(z) < 0.25
    # Each branch sees only arguments that are harmless to it, because compiled forms evaluate both.
    small, large = ufl.conditional(is_small, z, 0), ufl.conditional(is_small, 1, abs(z))
    series = 0.0
    for coefficient in _SERIES:
        series = (series + coefficient) * small * small
    decay = ufl.exp(-large)
    return ufl.conditional(is_small, 1 - small / 2 + series, large * decay / (1 - decay) + ufl.max_value(-z, 0))


def cell_points(mesh: internals.Mesh, points: Array) -> firedrake.Function:
    function = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "DG", 0))
    function.dat.data_wo[...] = points.reshape(function.dat.data_ro.shape)
    return function


def circumcentres(mesh: internals.Mesh, graph: Graph) -> firedrake.Function:
    """Refuses a mesh on which they would not give a consistent M-matrix."""
    if graph.cells.shape.factors != (2,):
        raise InputError("Circumcentres need a mesh of triangles; use method='graph'.")
    sides = graph.cells.vertices[:, 1:] - graph.cells.vertices[:, :1]
    weights = np.linalg.solve(sides @ sides.transpose(0, 2, 1), dots(sides, sides)[..., None] / 2)
    centres = cell_points(mesh, graph.cells.vertices[:, 0] + (weights * sides).sum(axis=1))
    left, right = _sides(_half_distance(mesh, centres))
    overlap = ufl.max_value(-(left + right), 0) * ufl.avg(
        firedrake.TestFunction(firedrake.FunctionSpace(mesh, "DG", 0))
    )
    overlaps = internals.assemble(overlap * facet_measures(mesh, 0)[0]).dat.data_ro
    require(
        graph.comm,
        (overlaps <= _LEAST_DISTANCE * norms(sides).max(axis=1) ** 2).all(),
        "Circumcentres need a Delaunay mesh, and this one is not: the form would be inconsistent. Use method='graph'.",
    )
    return centres


def _sides(expression: Any) -> tuple[Any, Any]:
    return expression("+"), expression("-")


def _half_distance(mesh: internals.Mesh, centres: Any) -> Any:
    return ufl.dot(ufl.SpatialCoordinate(mesh) - centres, ufl.FacetNormal(mesh))


def _nan_if_moved(mesh: internals.Mesh) -> Any:
    """One, or NaN once the coordinates have changed: a plain form has no other way to refuse."""
    frozen = firedrake.Function(mesh.coordinates.function_space(), val=mesh.coordinates.dat.data_ro_with_halos.copy())
    shift = ufl.SpatialCoordinate(mesh) - frozen
    slack = (1e-13 * largest(mesh.comm, np.abs(frozen.dat.data_ro))) ** 2
    margin = firedrake.Constant(slack) - ufl.dot(shift, shift)
    return ufl.conditional(margin >= 0, 1, ufl.sqrt(margin))


def holds_cell_data(expression: Any) -> bool:
    fields = (source for source in Program(expression).inputs if not source.is_parameter)
    return any(not isinstance(source.node, ufl.SpatialCoordinate) and not source.degree for source in fields)


def at_points(expression: Any, mesh: internals.Mesh, points: Any, shifts_functions: bool = True) -> Any:
    """The expression's value at one point of each cell. Polynomials get there by their Taylor series."""
    expression, position = expand_derivatives(expression), ufl.SpatialCoordinate(mesh)
    replacements = {position: points}
    for source in Program(expression).inputs if shifts_functions else ():
        if not (source.is_parameter or isinstance(source.node, ufl.SpatialCoordinate | ufl.ExternalOperator)):
            term = total = source.node
            for order in range(1, 1 + source.degree):
                term = ufl.grad(term)
                along = term
                for count in range(1, order + 1):
                    along = ufl.dot(along, points - position) / count
                total = total + along
            replacements[source.node] = total
    return ufl.replace(expression, replacements)


def interior_form(
    rho: Any, v: Any, potential: Any, diffusivity: Any, mesh: internals.Mesh, centres: Any, is_orthogonal: bool
) -> Any:
    near, far = _sides(_half_distance(mesh, centres))
    if not is_orthogonal:
        near = far = ufl.max_value(near + far, _LEAST_DISTANCE * ufl.FacetArea(mesh)) / 2
    left, right = _sides(at_points(diffusivity, mesh, centres))
    conductance = left * right / ufl.max_value(near * right + far * left, 1e-300)
    left, right = _sides(at_points(potential, mesh, centres))
    flux = conductance * (bernoulli(right - left) * rho("+") - bernoulli(left - right) * rho("-"))
    return _nan_if_moved(mesh)("+") * flux * (v("+") - v("-")) * facet_measures(mesh, 0)[0]


def boundary_forms(
    rho: Any,
    v: Any,
    potential: Any,
    diffusivity: Any,
    mesh: internals.Mesh,
    centroids: Any,
    conditions: Sequence[Condition],
    slope: Any = None,
) -> list[Any]:
    """``slope`` is the gradient of a potential that has no values of its own on the boundary."""
    distance = _half_distance(mesh, centroids)
    foot = centroids + distance * ufl.FacetNormal(mesh)
    conductance = at_points(diffusivity, mesh, centroids) / distance * _nan_if_moved(mesh)
    rise = at_points(potential, mesh, foot) - at_points(potential, mesh, centroids)
    if slope is not None:
        rise = ufl.dot(slope, foot - centroids)
    outward, inward = conductance * bernoulli(rise), conductance * bernoulli(-rise)

    def flux(condition: Condition) -> Any:
        if isinstance(condition, Dirichlet):
            return outward * rho - inward * at_points(condition.value, mesh, foot)
        if isinstance(condition, Robin):
            share = condition.rate / ufl.max_value(condition.rate + inward, 1e-300)
            return share * (outward * rho - inward * condition.outside)
        return -condition.flux if isinstance(condition, Inflow) else ufl.max_value(-conductance * rise, 0) * rho

    return [flux(condition) * v * boundary_measure(mesh, condition.ids, 0) for condition in conditions]
