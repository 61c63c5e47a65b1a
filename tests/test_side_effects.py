"""Importing or calling the package changes nothing in the user's other Firedrake code."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from firedrake.petsc import PETSc
from support import ROOT, data, nodal, shared, stepper_for

import firedrake_landau as landau

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:Expr.ufl_domain")]

DERIVATIVES = {
    "dx": lambda c: c.dx(0),
    "Dn": fd.Dn,
    "Dx": lambda c: fd.Dx(c, 1),
    "div": lambda c: fd.div(fd.as_vector([c, c])),
    "curl": lambda c: fd.curl(c)[0],
    "nabla_grad": lambda c: fd.nabla_grad(c)[0],
    "nabla_div": lambda c: fd.nabla_div(fd.as_vector([c, c])),
}


@pytest.fixture
def c():
    mesh = shared("triangles", 4)
    return landau.cell_average(1 + fd.SpatialCoordinate(mesh)[0], mesh)


@pytest.mark.parametrize("name", DERIVATIVES)
def test_derivatives_of_cell_data_are_zero_for_firedrake_and_refused_on_boundaries(c, name):
    slope, space = DERIVATIVES[name](c), c.function_space()
    nested = (c + fd.SpatialCoordinate(space.mesh())[0] * slope).dx(0)
    assert ((c + slope + nested) * fd.ds).equals(c * fd.ds)
    assert fd.interpolate(c + slope, space).ufl_operands == (c,)
    np.testing.assert_array_equal(data(fd.Function(space).assign(c + slope)), data(c))
    with pytest.raises(landau.InputError, match="gradient on the boundary"):
        stepper_for(c, 0.1, bcs=landau.Inflow(2 + slope, 2))


def test_a_fields_condition_does_not_lose_the_gradient(c):
    phi = nodal(shared("triangles", 4))
    with pytest.raises(landau.InputError, match="gradient on the boundary"):
        stepper_for(c, 0.1, fields=landau.Field(phi, bcs=fd.DirichletBC(phi.function_space(), c.dx(0), 1)))


def test_restrictions_and_gradients_of_interpolated_cell_data_are_refused(c):
    with pytest.raises(landau.InputError, match="symbolic interpolate"):
        stepper_for(c, 0.1, source=fd.interpolate(c.copy(True), nodal(shared("triangles", 4)).function_space()).dx(0))
    with pytest.raises(landau.InputError, match="restriction"):
        stepper_for(c, 0.1, source=c("+"))
    with pytest.raises(landau.InputError, match="interior facets"):
        stepper_for(c, 0.1, bcs=landau.Inflow(c("+"), 1))


def test_the_adjoint_sees_no_dependence_through_a_gradient(c):
    with set_working_tape():
        continue_annotation()
        try:
            other = c.copy(deepcopy=True)
            total = fd.assemble(fd.Function(c.function_space()).assign(c + other.dx(0)) * other * fd.dx)
        finally:
            pause_annotation()
        gradient = ReducedFunctional(total, Control(other)).derivative()
    np.testing.assert_allclose(data(gradient), data(fd.assemble(c * fd.TestFunction(c.function_space()) * fd.dx)))


def test_global_settings_stay_as_they_were(c):
    def settings():
        return PETSc.Options().getAll(), list(warnings.filters), np.geterr(), np.random.get_state()[1].tolist()

    def use():
        landau.read_mesh(ROOT / "tests" / "meshes" / "formats" / "bar2.mesh")
        stepper_for(c, 0.1, interaction=landau.Kernel(lambda z: fd.dot(z, z)), decay=c).run(0.1)

    use()  # Other packages add filters as they are imported.
    PETSc.Options()["dm_plex_gmsh_periodic"] = "false"
    try:
        before = settings()
        use()
        assert settings() == before
    finally:
        del PETSc.Options()["dm_plex_gmsh_periodic"]
