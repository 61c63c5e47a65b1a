import firedrake as fd
import numpy as np
import pytest
from firedrake import And, conditional, dot, exp, sin
from support import data, integral, shared

import firedrake_landau as landau
from firedrake_landau.expressions import Sites, sampled
from firedrake_landau.geometry import graph_of

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("kind", ["interval", "quadrilaterals", "tetrahedra", "prisms", "sphere"])
@pytest.mark.most_ranks(2)
def test_averages_match_firedrakes_quadrature(kind):
    mesh = shared(kind, 4)
    x = fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(exp(x[0]))
    expression = sin(dot(x, x)) * field + dot(fd.grad(field), x) * fd.Constant(3.0)
    test = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    expected = fd.assemble(expression * test * fd.dx(degree=9)).dat.data_ro / graph_of(mesh).volumes
    np.testing.assert_allclose(landau.cell_average(expression, mesh).dat.data_ro, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.most_ranks(2)
def test_every_operator_matches_interpolation():
    mesh = shared("triangles", 4)
    x, y = position = fd.SpatialCoordinate(mesh)
    matrix = fd.outer(position, position) + fd.Identity(2) * fd.Constant([[2.0, 0.5], [0.1, 3.0]])
    pair = fd.Function(fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 1))
    pair.sub(0).interpolate(position)
    pair.sub(1).interpolate(x - y)
    vector, scalar = fd.split(pair)
    smooth = [fd.sqrt, fd.ln, fd.cos, fd.tan, fd.cosh, fd.sinh, fd.tanh, fd.acos, fd.asin, fd.atan, fd.erf]
    expression = (
        sum((k + 1) * function(x) for k, function in enumerate(smooth))
        + fd.atan2(x, y) * fd.det(matrix)
        + fd.inv(matrix)[0, 1] * x**y
        + fd.max_value(x, y) * fd.min_value(x, 0.3) * abs(x - y) * fd.sign(y - 0.4)
        + conditional(fd.Or(fd.Not(x > 0.5), fd.ge(y, 0.8)), fd.div(vector), scalar * vector[1])
        + fd.bessel_J(1, x) * fd.CellVolume(mesh)
    )
    expected = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression).dat.data_ro
    np.testing.assert_allclose(sampled(expression, mesh, Sites.centroids(graph_of(mesh)), "it")(), expected, rtol=1e-11)


@pytest.mark.parametrize("kind", ["interval", "triangles", "quadrilaterals", "tetrahedra", "cubes"])
def test_boxes_that_cut_cells_have_their_exact_mass(kind):
    mesh = shared(kind, 4)
    x = fd.SpatialCoordinate(mesh)
    box = np.prod([conditional(abs(component - 0.47) < 0.3, 1, 0) for component in x], dtype=object)
    rho = landau.cell_average(5 * box, mesh)
    assert integral(rho) == pytest.approx(5 * 0.6 ** len(x), rel=1e-12)
    assert data(rho).min() >= 0


def test_curved_jumps_converge_and_can_be_normalised():
    mesh = shared("triangles", 8)
    x, y = fd.SpatialCoordinate(mesh)
    disc = conditional((x - 0.5) ** 2 + (y - 0.45) ** 2 < 0.09, 1, 0)
    errors = [abs(integral(landau.cell_average(disc, mesh, refinements=k)) / (0.09 * np.pi) - 1) for k in (3, 5)]
    assert errors[0] < 2e-3
    assert errors[1] < errors[0] / 10
    assert integral(landau.cell_average(disc, mesh, mass=7.0)) == pytest.approx(7, rel=1e-14)


def test_a_feature_inside_one_cell_is_found():
    mesh = shared("squares", 4)
    x, y = fd.SpatialCoordinate(mesh)
    speck = conditional(And(abs(x - 0.3) < 0.02, abs(y - 0.56) < 0.03), 1, 0)
    assert integral(landau.cell_average(speck, mesh)) == pytest.approx(0.04 * 0.06, rel=1e-10)


def test_a_level_set_of_a_function_is_cut():
    mesh = shared("triangles", 4)
    x, y = fd.SpatialCoordinate(mesh)
    level = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x + y)
    assert integral(landau.cell_average(conditional(level < 0.7, 1, 0), mesh)) == pytest.approx(0.245, rel=1e-12)
