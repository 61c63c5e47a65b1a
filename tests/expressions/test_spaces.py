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


@pytest.mark.parametrize("space", [("Real", 0), ("Bubble", 3), ("Crouzeix-Raviart", 1)], ids=str)
def test_spaces_that_cannot_hold_a_field(space):
    with pytest.raises(landau.InputError, match=space[0]):
        landau.Field(fd.Function(fd.FunctionSpace(shared("triangles", 4), *space)), screening=1)


def test_a_floating_field_needs_a_nodal_basis():
    with pytest.raises(landau.InputError, match="integral.*needs screening"):
        stepper(fields=landau.Field(uneven("CG", 2, "integral"))).advance()


def test_a_bubble_is_no_density():
    with pytest.raises(landau.InputError, match="scalar DG0"):
        stepper_for(uneven("Bubble", 3), 0.1)
