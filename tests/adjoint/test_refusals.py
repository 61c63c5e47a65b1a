"""What has no derivative says so, and is never taken to be zero."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from gradients import assert_differentiated, number, recorded, taping
from support import shared, stepper_for

import firedrake_landau as landau


def advanced(rho, scheme=None, **model):
    stepper = stepper_for(rho, 1e-4, scheme, **model)
    stepper.advance()
    return stepper


def posing(a):
    def setup(mesh, t):
        x = fd.SpatialCoordinate(mesh)[0]
        return landau.Model(potential=(a if mesh is a.function_space().mesh() else 1) * x), landau.cell_average(1, mesh)

    return setup, a.function_space().mesh()


def refined(a):
    stepper = landau.RefiningStepper(
        *posing(a), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1e-4), resolution=0.1
    )
    stepper.advance()
    return stepper


def switched(a, rho):
    return advanced(rho, t=(t := fd.Constant(0.0)), source=fd.conditional(t < a, 1, 0))


def doubled_by_hand(stepper):
    stepper.rho.dat.data[:] *= 2
    stepper.advance()
    return stepper


# Part of the message, and what leads to it from a control, a function that depends on it, and the density.
REFUSED = {
    "a tensor": lambda a, f, rho: advanced(rho, diffusivity=fd.as_matrix([[a, 0], [0, 1]])).rho,
    "a Constant": lambda a, f, rho: advanced(rho, decay=fd.Constant(1.0).assign(fd.assemble(f * fd.dx))).rho,
    "a capacity": lambda a, f, rho: advanced(rho, capacity=a).rho,
    "within a condition": lambda a, f, rho: advanced(rho, source=fd.conditional(f > 0, 1, 0)).rho,
    "the time of a switch": lambda a, f, rho: switched(a, rho).rho,
    "unseen by the tape": lambda a, f, rho: doubled_by_hand(advanced(rho, source=a)).rho,
    "ForwardEuler": lambda a, f, rho: advanced(rho, landau.ForwardEuler(), source=a).rho,
    "Stepper.mass": lambda a, f, rho: advanced(rho, source=a).mass(),
    "Stepper.evaluate": lambda a, f, rho: advanced(rho).evaluate(f * rho),
    "a mesh that changes": lambda a, f, rho: refined(a).rho,
    "whose meshes change": lambda a, f, rho: landau.solve(*posing(a), 0.0, error=0.1).rho,
}


@pytest.mark.mpi
@pytest.mark.parametrize("message", REFUSED)
def test_refused_by_name(message):
    mesh = shared("triangles", 4)

    def cost(a):
        f = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(a)
        result = REFUSED[message](a, f, landau.cell_average(1, mesh))
        return result if isinstance(result, float) else fd.assemble(result**2 * fd.dx)

    functional = recorded(cost, number(mesh, 1.1))
    with pytest.raises(landau.InputError, match=message):
        functional.derivative()


def test_hessians_and_shapes():
    mesh = fd.UnitIntervalMesh(4)
    with taping():
        a, rho = number(mesh, 1.0), landau.cell_average(1, mesh)
        cost = fd.assemble(advanced(rho, source=a).rho ** 2 * fd.dx)
        by_number, by_shape = (ReducedFunctional(cost, Control(each)) for each in (a, mesh))
    by_number.derivative()
    with pytest.raises(landau.InputError, match="Hessians"):
        by_number.hessian(a)
    with pytest.raises(landau.InputError, match="shape"):
        by_shape.derivative()


def test_a_reading_that_is_only_printed_does_no_harm():
    mesh, masses = shared("triangles", 4), []

    def cost(a):
        masses.append(advanced(rho := landau.cell_average(1, mesh), source=a).mass())
        return fd.assemble(rho * fd.dx)

    functional = recorded(cost, number(mesh, 1.0))
    assert functional(number(mesh, 2.0)) == pytest.approx(1.0002, abs=1e-12)
    assert functional.derivative().dat.data_ro[0] == pytest.approx(1e-4)
    assert np.isnan(masses[0].block_variable.saved_output)


FORMS = {
    "tensor": lambda a, rho: {"diffusivity": a * fd.as_matrix([[a, 0], [0, 1]])},
    "kernel's shape": lambda a, rho: {"potential": landau.convolve(landau.kernels.Gaussian(2, a), rho)},
    "too large": lambda a, rho: {"potential": landau.convolve(landau.kernels.Gaussian(a, 0.3), rho)},
    "factor of one": lambda a, rho: {"diffusivity": a, "potential": landau.convolve(landau.kernels.Gaussian(-1), rho)},
}


def step_of_a_form(name, options=None):
    x, y = fd.SpatialCoordinate(mesh := shared("squares", 4))

    def cost(a):
        v = fd.TestFunction((rho := landau.cell_average(1, mesh)).function_space())
        residual = 10 * (rho - 1 - x * y) * v * fd.dx + landau.form(rho, v, **FORMS[name](a, rho))
        jacobian = fd.derivative(10 * rho * v * fd.dx + landau.form(rho, v), rho) if name == "too large" else None
        problem = fd.NonlinearVariationalProblem(residual, rho, J=jacobian)
        fd.NonlinearVariationalSolver(problem, solver_parameters=options).solve()
        return fd.assemble(x * rho**2 * fd.dx)

    return cost, number(mesh, 0.5)


@pytest.mark.parametrize("message", list(FORMS)[:3])
def test_refused_in_a_form(message, monkeypatch):
    monkeypatch.setattr("firedrake_landau.forms.cell_maps._LARGEST_DENSE", 10 if message == "too large" else 100)
    functional = recorded(*step_of_a_form(message))
    with pytest.raises(landau.InputError, match=message):
        functional.derivative()


def test_a_bare_convolution_in_a_matrix_free_form():
    options = {"mat_type": "matfree", "pc_type": "none", "snes_rtol": 1e-12, "ksp_rtol": 1e-12}
    assert_differentiated(*step_of_a_form("factor of one", options), with_tangent=False)
