"""A coefficient in any space is right, or refused by name."""

import firedrake as fd
import numpy as np
import pytest
from support import data, shared, stepper_for

import firedrake_landau as landau

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")]


def uneven(family, degree, variant=None):
    function = fd.Function(fd.FunctionSpace(shared("triangles", 4), family, degree, variant=variant))
    function.dat.data[:] = [1 + node**2 % 7 for node in range(len(function.dat.data))]
    return function


def stepper(**terms):
    return stepper_for(landau.cell_average(1, shared("triangles", 4)), 1.0, **terms)


@pytest.mark.parametrize("space", [("Bubble", 3), ("DG", 0, "iso"), ("CG", 1, "alfeld")], ids=str)
def test_sources_and_inflows_have_firedrakes_integrals(space):
    f = uneven(*space)
    found = stepper(source=f, bcs=landau.Inflow(f, 1))
    assert found.budget().source == pytest.approx(fd.assemble(f * fd.dx), rel=1e-4)
    assert -found.outflow(1) == pytest.approx(fd.assemble(f * fd.ds(1)), abs=1e-10)


@pytest.mark.parametrize("variant", ["alfeld", "iso"])
def test_macro_elements_at_centroids_and_faces(variant):
    """Those points lie where the parts of a cell meet."""
    linear = 1 + fd.SpatialCoordinate(shared("triangles", 4))[0]
    rates = []
    for f in (linear, uneven("CG", 1, variant).interpolate(linear)):
        found = stepper(potential=f, diffusivity=f, drift=fd.grad(f**2), bcs=landau.Dirichlet(f, 2))
        rates.append(data(found.rhs()))
    np.testing.assert_allclose(*rates, atol=1e-9)


@pytest.mark.parametrize("space", [("HDiv Trace", 0), ("Quadrature", 2), ("CG", 1, "iso(3)")], ids=str)
def test_spaces_that_cannot_be_evaluated_are_named(space):
    with pytest.raises(landau.InputError, match=r"HDiv Trace|'Quadrature'|iso\(3\)"):
        stepper(bcs=landau.Inflow(uneven(*space), 1)).advance()


def test_a_form_names_them_too():
    rho = uneven("DG", 0)
    with pytest.raises(landau.InputError, match="HDiv Trace"):
        landau.form(rho, fd.TestFunction(rho.function_space()), bcs=landau.Inflow(uneven("HDiv Trace", 0), 1))


@pytest.mark.parametrize("space", [("Bubble", 3), ("Crouzeix-Raviart", 1)], ids=str)
def test_spaces_that_cannot_hold_a_field(space):
    with pytest.raises(landau.InputError, match=space[0]):
        landau.Field(fd.Function(fd.FunctionSpace(shared("triangles", 4), *space)), screening=1)


def test_a_field_in_the_real_space_is_refused_by_the_stepper():
    field = landau.Field(uneven("Real", 0), screening=1)
    with pytest.raises(landau.InputError, match="Real space"):
        stepper(fields=field)


@pytest.mark.parametrize("strength, is_fixed", [(1, False), (-1, False), (-1, True)])
def test_a_field_does_not_depend_on_its_basis(strength, is_fixed):
    """In the basis of moments, the function 1 has coefficients that are zero."""
    mesh, found = shared("interval", 8), []
    for variant in (None, "integral"):
        phi = fd.Function(space := fd.FunctionSpace(mesh, "CG", 3, variant=variant))
        field = landau.Field(phi, strength=strength, bcs=[fd.DirichletBC(space, 1.0, 1)] * is_fixed)
        stepper_for(landau.cell_average(1 + fd.SpatialCoordinate(mesh)[0], mesh), 0.01, fields=field).advance()
        found.append(data(landau.cell_average(phi, mesh)))
    np.testing.assert_allclose(*found, atol=1e-10)


def test_symbolic_interpolants_follow_their_operands():
    f = uneven("CG", 1)
    space, rho = f.function_space(), 1 + uneven("DG", 0)
    test, plain = fd.TestFunction(fd.FunctionSpace(space.mesh(), "DG", 0)), fd.Function(space)
    pair = fd.interpolate(f * f, space), plain
    steppers = [stepper(potential=g / 9, source=g.dx(0) ** 2) for g in pair]
    forms = [landau.form(rho, test, g.dx(0) / 99) for g in pair]
    for each in steppers:
        each.rhs()
    f *= 0.5
    plain.interpolate(f * f)
    np.testing.assert_allclose(*(data(each.rhs()) for each in steppers), atol=1e-9)
    np.testing.assert_allclose(*(data(fd.assemble(form)) for form in forms), atol=1e-10)
    np.testing.assert_allclose(*(data(landau.cell_average(2 * g, space.mesh())) for g in pair))
    with pytest.raises(landau.InputError, match="symbolic interpolate"):
        stepper(fields=landau.Field(plain, strength=-1, source=pair[0]))


def test_a_form_takes_the_averages_of_quadrature_data():
    rho = uneven("DG", 0)
    test, linear = fd.TestFunction(rho.function_space()), 1 + fd.SpatialCoordinate(shared("triangles", 4))[0]
    pair = uneven("Quadrature", 2).interpolate(linear), linear
    forms = [landau.form(rho, test, g, diffusivity=g, bcs=landau.Dirichlet(1, 1)) for g in pair]
    np.testing.assert_allclose(*(data(fd.assemble(form)) for form in forms), atol=1e-10)


def test_what_is_continuous_is_the_same_on_both_sides():
    f, mesh, two = uneven("CG", 1), shared("triangles", 4), fd.Constant(2.0)
    x = fd.SpatialCoordinate(mesh)
    pair = fd.avg(f * x[0]) + two("+") * x("-")[1] + fd.jump(f), f * x[0] + two * x[1]
    np.testing.assert_allclose(*(data(stepper(potential=g).rhs()) for g in pair), atol=1e-10)
    for sided in (f.dx(0), fd.CellVolume(mesh), f * uneven("DG", 1)):
        with pytest.raises(landau.InputError, match="restriction"):
            landau.cell_average(sided("+"), mesh)


def test_a_bubble_is_no_density():
    with pytest.raises(landau.InputError, match="scalar DG0"):
        stepper_for(uneven("Bubble", 3), 0.1)
