"""A form has the stepper's own terms, with exact derivatives by whatever they hold."""

import firedrake as fd
import irksome
import numpy as np
import pytest
from firedrake import dx, sin
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from manufactured import INTERFACE, mesh_of
from support import cellwise, data, fitted_order, nodal, rough, shared, stepper_for, volumes

import firedrake_landau as landau
from firedrake_landau import Dirichlet, Inflow, Membrane, Outflow, Robin

pytestmark = [pytest.mark.mpi, pytest.mark.most_ranks(2)]


def models(mesh):
    (x, y), k = fd.SpatialCoordinate(mesh), fd.Constant(2.0)
    smooth, cells = nodal(mesh, 2).interpolate(1 + x * y), cellwise(mesh, lambda c: 1 + rough(c))
    bcs = [Dirichlet(smooth, 1), Outflow(2), Inflow(k * x, 3), Robin(cells, 1 + x, 4)]
    return {
        "conditions": {"potential": x * y - x * x, "diffusivity": cells * (1 + x), "bcs": bcs},
        "a jump within a facet": {"bcs": Inflow(fd.conditional(y < 0.4, k, 0), 1)},
        "drift": {"drift": fd.grad(smooth) + fd.as_vector([k * y, 1]), "bcs": bcs},
        "a gradient of cell data": {"drift": fd.grad(cells)},
        "membrane": {"potential": k * smooth, "bcs": [Membrane(smooth, INTERFACE, k), Robin(k, y, INTERFACE)]},
        "tensor": {"potential": -x, "diffusivity": k * fd.as_matrix([[2, 1], [1, 1]]), "drift": (1, y), "bcs": bcs},
        "source and decay": {"source": k * x, "decay": cells},
    }


@pytest.mark.parametrize(
    ("kind", "name"),
    [("graded rectangles", name) for name in ("conditions", "a jump within a facet", "membrane")]
    + [("jittered triangles", name) for name in models(shared("squares", 4))],
)
def test_the_form_is_minus_the_steppers_rate_of_change(kind, name):
    mesh = mesh_of(kind, 4, False, name == "membrane")
    rho, model = cellwise(mesh, lambda c: 1 + rough(c, 1)), models(mesh)[name]
    residual = landau.form(rho, fd.TestFunction(rho.function_space()), **model)
    expected = -data(stepper_for(rho, 1.0, **model).rhs()) * volumes(mesh)
    np.testing.assert_allclose(data(fd.assemble(residual)), expected, atol=1e-10 * np.abs(expected).max())
    assert bool(residual.base_form_operators()) == ((kind, name) != ("graded rectangles", "conditions"))


def test_the_jacobian_by_every_unknown_of_a_mixed_problem():
    mesh = mesh_of("jittered triangles", 4, False, True)
    cells, nodes = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "CG", 1)
    unknown, direction = (fd.Function(cells * cells * nodes) for _ in range(2))
    for seed, part in enumerate([*unknown.subfunctions, *direction.subfunctions]):
        part.interpolate(2 + sin((seed + 1) * sum(fd.SpatialCoordinate(mesh))))
    (rho, other, phi), v = fd.split(unknown), fd.TestFunctions(unknown.function_space())[0]
    bcs = [
        Dirichlet(phi, 1),
        Outflow(2),
        Inflow(other * rho, 3),
        Robin(phi, other, 4),
        Membrane(phi * other, INTERFACE),
    ]
    residual = landau.form(rho, v, other + phi**2, diffusivity=rho * phi, drift=other * fd.grad(phi), bcs=bcs)
    product = fd.Cofunction(unknown.function_space().dual())
    with direction.dat.vec_ro as change, product.dat.vec_wo as result:
        fd.assemble(fd.derivative(residual, unknown), mat_type="aij").petscmat.mult(change, result)
    values = []
    for shift in (1e-6, -2e-6):
        unknown.assign(unknown + shift * direction)
        values.append(data(fd.assemble(residual).subfunctions[0]))
    np.testing.assert_allclose(data(product.subfunctions[0]), (values[0] - values[1]) / 2e-6, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["squares", "split squares"])
def test_the_largest_error_is_second_order_at_boundaries(kind):
    sizes, errors = (8, 16), []
    for n in sizes:
        (x, y), rho = fd.SpatialCoordinate(mesh := shared(kind, n)), landau.cell_average(1, mesh)
        exact = fd.exp(x) * fd.cos(y)
        bcs = [Dirichlet(exact, (1, 3, 4)), Inflow(exact + exact**2 - rho**2, 2)]
        fd.solve(landau.form(rho, fd.TestFunction(rho.function_space()), bcs=bcs) == 0, rho)
        errors.append(np.abs(data(rho) - data(landau.cell_average(exact, mesh))).max())
    assert -fitted_order(sizes, errors) > 1.7


def test_boundary_data_may_have_either_sign():
    mesh = shared("triangles", 4)
    rho, linear = landau.cell_average(0, mesh), fd.SpatialCoordinate(mesh)[0] - 2
    fd.solve(landau.form(rho, fd.TestFunction(rho.function_space()), bcs=Dirichlet(linear, "on_boundary")) == 0, rho)
    np.testing.assert_allclose(data(rho), data(landau.cell_average(linear, mesh)), rtol=1e-9)


def test_irksome_sees_the_time_in_the_drift_and_in_conditions():
    mesh, t, dt = shared("triangles", 4), fd.Constant(0.0), fd.Constant(0.1)
    model = {"drift": (t * fd.SpatialCoordinate(mesh)[1], 1), "bcs": [Dirichlet(1 + t, 1), Outflow(2)]}
    rho, expected = landau.cell_average(1, mesh), landau.cell_average(1, mesh)
    v = fd.TestFunction(rho.function_space())
    residual = irksome.Dt(rho) * v * dx + landau.form(rho, v, **model)
    irksome.TimeStepper(residual, irksome.BackwardEuler(), t, dt, rho).advance()
    stepper_for(expected, 0.1, t=t, **model).advance()
    np.testing.assert_allclose(data(rho), data(expected), rtol=1e-7)


def test_the_adjoint_sees_the_drift_and_the_conditions():
    mesh = shared("triangles", 4)
    size, rho = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2.0), landau.cell_average(1, mesh)
    y, v = fd.SpatialCoordinate(mesh)[1], fd.TestFunction(rho.function_space())

    def outcome():
        fd.solve(residual == 0, rho, solver_parameters={"snes_rtol": 1e-12})
        return fd.assemble(rho**2 * y * dx)

    with set_working_tape():
        continue_annotation()
        try:
            residual = landau.form(rho, v, drift=(size * y, 1), bcs=[Dirichlet(size, 1), Robin(size, 0, 2)])
            functional = ReducedFunctional(outcome(), Control(size))
        finally:
            pause_annotation()
        gradient = float(functional.derivative().dat.data_ro[0])
    more, less = (size.assign(2 + shift) is None or outcome() for shift in (1e-4, -1e-4))
    assert gradient == pytest.approx((more - less) / 2e-4, rel=1e-6)


def test_refusals():
    mesh = shared("triangles", 4)
    rho, speed = landau.cell_average(1, mesh), nodal(mesh).assign(1)
    trial, v = fd.TrialFunction(rho.function_space()), fd.TestFunction(rho.function_space())
    with pytest.raises(landau.InputError, match="F == 0"):
        landau.form(trial, v, bcs=Dirichlet(1, 1))
    with pytest.raises(landau.InputError, match="circumcentres"):
        landau.form(rho, v, drift=(1, 0), method="circumcentres")
    with pytest.raises(landau.InputError, match="internal_energy"):
        landau.form(rho, v, internal_energy=lambda r: r**2)
    with pytest.raises(TypeError, match="velocity"):
        landau.form(rho, v, velocity=(1, 0))
    with pytest.raises(landau.InputError, match="derivative by its drift"):
        fd.assemble(fd.derivative(landau.form(rho, v, drift=(speed, 0)), speed))
