"""The form as plain facet integrals, between points whose connecting segments are normal to the facets.

On intervals, rectangles and boxes they give the very same numbers as the terms, and all of UFL works on them.
"""

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError
from ..expressions import Program
from ..expressions.bound import require_values_in_cells
from ..expressions.symbolic import is_uniform
from ..geometry import Graph
from ..geometry.topology import boundary_measure, facet_measures
from ..model.conditions import Condition, Dirichlet, Inflow, Robin
from ..support import TINY, Array, dots, internals, largest, norms, require
from ..terms.diffusivity import EQUAL

# Circumcentres that coincide, as on split squares, are kept this many cell widths apart.
_LEAST_DISTANCE = 1e-6
_ROUND_OFF = 1e-13  # of coordinates that have not moved
_SERIES_BELOW = 0.25  # There the formula for B cancels, and its series with these even terms is exact to round-off.
_SERIES = (1 / 47900160, -1 / 1209600, 1 / 30240, -1 / 720, 1 / 12)


Parts = tuple[Expr, Expr, Expr, Expr, internals.Mesh]  # ρ, v, the potential, the diffusivity and their mesh


def bernoulli(z: Expr | float) -> Expr:
    """z / (eᶻ − 1) as UFL. It and its derivatives are accurate near zero and finite everywhere."""
    is_small = abs(z) < _SERIES_BELOW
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
    test = firedrake.TestFunction(firedrake.FunctionSpace(mesh, "DG", 0))
    overlap = ufl.max_value(-(left + right), 0) * ufl.avg(test)
    overlaps = internals.assemble(overlap * facet_measures(mesh, 0)[0]).dat.data_ro
    message = "Circumcentres need a Delaunay mesh, and this one is not: the form would be inconsistent."
    is_delaunay = (overlaps <= _LEAST_DISTANCE * norms(sides).max(axis=1) ** 2).all()
    require(graph.comm, is_delaunay, f"{message} Use method='graph'.")
    return centres


def _sides(expression: Expr) -> tuple[Expr, Expr]:
    return expression("+"), expression("-")


def _half_distance(mesh: internals.Mesh, centres: Expr) -> Expr:
    return ufl.dot(ufl.SpatialCoordinate(mesh) - centres, ufl.FacetNormal(mesh))


def _nan_if_moved(mesh: internals.Mesh) -> Expr:
    """One, or NaN once the coordinates have changed: a plain form has no other way to refuse."""
    frozen = firedrake.Function(mesh.coordinates.function_space(), val=mesh.coordinates.dat.data_ro_with_halos.copy())
    shift = ufl.SpatialCoordinate(mesh) - frozen
    slack = (_ROUND_OFF * largest(mesh.comm, np.abs(frozen.dat.data_ro))) ** 2
    # The NaN is data, since a compiler may assume that arithmetic never gives one.
    return ufl.conditional(ufl.dot(shift, shift) <= firedrake.Constant(slack), 1, firedrake.Constant(np.nan))


def at_points(expression: Expr, mesh: internals.Mesh, points: Expr) -> Expr:
    """The expression's value at one point of each cell. Polynomials get there by their Taylor series."""
    expression, position = expand_derivatives(expression), ufl.SpatialCoordinate(mesh)
    replacements = {position: points}
    for source in Program(expression).inputs:
        if not (source.is_parameter or isinstance(source.node, ufl.SpatialCoordinate | ufl.ExternalOperator)):
            require_values_in_cells(source, "A coefficient")
            term = total = source.node
            for order in range(1, 1 + source.degree):
                term = ufl.grad(term)
                along = term
                for count in range(1, order + 1):
                    along = ufl.dot(along, points - position) / count
                total = total + along
            replacements[source.node] = total
    return ufl.replace(expression, replacements)


def interior_integrals(parts: Parts, centres: Expr, is_orthogonal: bool) -> ufl.Form:
    """∫ F (v⁺ − v⁻) dS, for the flux F of terms/flux.py between the two cells' centres."""
    rho, v, potential, diffusivity, mesh = parts
    near, far = _sides(_half_distance(mesh, centres))
    if not is_orthogonal:
        near = far = ufl.max_value(near + far, _LEAST_DISTANCE * ufl.FacetArea(mesh)) / 2
    left, right = _sides(at_points(diffusivity, mesh, centres))
    conductance = left * right / ufl.max_value(near * right + far * left, TINY)
    before, after = _sides(at_points(potential, mesh, centres))
    if not (is_uniform(diffusivity) or is_uniform(potential)):  # The logarithmic mean of terms/diffusivity.py.
        varies = ufl.And(conductance > 0, abs(right - left) > EQUAL * left)
        left, right = ufl.conditional(varies, left, 1), ufl.conditional(varies, right, 2)
        share = ufl.conditional(
            varies, ufl.min_value(ufl.max_value(2 * (after - before) / ufl.ln(right / left), 0), 1), 0
        )
        conductance /= 1 - share + share * conductance * (near + far) * ufl.ln(right / left) / (right - left)
    flux = conductance * (bernoulli(after - before) * rho("+") - bernoulli(before - after) * rho("-"))
    return _nan_if_moved(mesh)("+") * flux * (v("+") - v("-")) * facet_measures(mesh, 0)[0]


def boundary_integral(parts: Parts, centroids: Expr, condition: Condition) -> ufl.Form:
    """∫ F v ds, with the face's value eliminated as in discrete/faces.py."""
    rho, v, potential, diffusivity, mesh = parts
    distance, normal = _half_distance(mesh, centroids), ufl.FacetNormal(mesh)
    foot, inside = centroids + distance * normal, at_points(diffusivity, mesh, centroids)
    difference = at_points(potential, mesh, foot) - at_points(potential, mesh, centroids)
    outward, inward = (inside / distance * _nan_if_moved(mesh) * bernoulli(sign * difference) for sign in (1, -1))
    if isinstance(condition, Dirichlet):
        flux = outward * rho - inward * at_points(condition.value, mesh, foot)
    elif isinstance(condition, Inflow):
        flux = -condition.flux
    else:
        if isinstance(condition, Robin):
            rate, outside = condition.rate, condition.outside
        else:
            derivative = ufl.dot(ufl.grad(potential), normal) if extract_domains(potential) else 0
            velocity = -(inside if Program(diffusivity).has_jumps else diffusivity) * derivative
            rate, outside = ufl.max_value(velocity, 0), 0
        flux = rate / ufl.max_value(rate + inward, TINY) * (outward * rho - inward * outside)
    return flux * v * boundary_measure(mesh, condition.ids, 0)
