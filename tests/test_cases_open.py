"""Open boundaries, drift, decay and variable diffusivity, against known answers."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, cos, div, dot, exp, grad, pi, sin
from support import (
    cellwise,
    centroids,
    data,
    fitted_order,
    gmsh,
    integral,
    l1_error,
    make,
    march,
    shared,
    stepper_for,
    temporal_order,
)

import firedrake_landau as landau
from firedrake_landau import Dirichlet, Inflow, Outflow, Robin

pytestmark = pytest.mark.mpi


def steady(mesh, **model):
    rho = landau.cell_average(1.0, mesh)
    landau.steady_state(landau.Model(**model), rho)
    return stepper_for(rho, 1.0, **model)


@pytest.mark.parametrize("slope", [0, 10, -10])
@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder()])
def test_inflow_fills_an_empty_domain(slope, scheme):
    mesh = shared("triangles", 8)
    rho = landau.cell_average(0, mesh)
    stepper = stepper_for(rho, 0.1, scheme, potential=-slope * fd.SpatialCoordinate(mesh)[0], bcs=Inflow(3, 1))
    history = stepper.run(1.0)
    np.testing.assert_allclose(history.mass, 3 * history.time, rtol=1e-13)
    assert (stepper.outflow(1), stepper.outflow((2, 3))) == pytest.approx((-3, 0))


@pytest.mark.parametrize("space", [None, ("CG", 1), ("DG", 0), "mixed"])
def test_flux_against_a_linear_potential_is_exact(space):
    mesh = fd.UnitIntervalMesh(5)
    potential = 5 * fd.SpatialCoordinate(mesh)[0]
    if space == "mixed":
        both = fd.Function(fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0))
        both.sub(1).interpolate(potential)
        potential = fd.split(both)[1]
    elif space:
        potential = fd.Function(fd.FunctionSpace(mesh, *space)).interpolate(potential)
    stepper = steady(mesh, potential=potential, bcs=[Dirichlet(1, 1), Dirichlet(0, 2)])
    assert (stepper.outflow(2), -stepper.outflow(1)) == pytest.approx([5 / np.expm1(5)] * 2, rel=1e-11)


@pytest.mark.parametrize("kind", ["gmsh", "triangles", "stretched", "tetrahedra", "hexahedra", "prisms"])
def test_linear_functions_are_exact(kind):
    mesh = gmsh("quadrilaterals_8") if kind == "gmsh" else shared(kind, 4)
    x = fd.SpatialCoordinate(mesh)
    linear = 1 + x[0] + 2 * x[1]
    ids = ["on_boundary", "top", "bottom"] if mesh.extruded else "on_boundary"
    values = [linear, fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(linear)][
        : 1 + (kind in ("gmsh", "triangles"))
    ]
    for value in values:
        assert l1_error(steady(mesh, bcs=Dirichlet(value, ids)).rho, linear) < 1e-10


def test_source_with_an_absorbing_end():
    mesh = fd.UnitIntervalMesh(200)
    (x,) = fd.SpatialCoordinate(mesh)
    stepper = steady(mesh, potential=2 * x, source=1, bcs=Dirichlet(0, 1))
    assert l1_error(stepper.rho, 0.75 - x / 2 - 0.75 * exp(-2 * x)) < 2e-5
    assert stepper.mass() == pytest.approx(0.175751, rel=1e-4)
    assert stepper.outflow(1) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("directly", [True, False])
@pytest.mark.most_ranks(2)
def test_saturating_uptake(directly):
    mesh = fd.UnitIntervalMesh(200)
    rho = landau.cell_average(0, mesh)
    model = {"decay": 200 / (rho + 1e-3), "bcs": Dirichlet(1, 1)}
    if directly:
        landau.steady_state(landau.Model(**model), rho)
    else:
        assert stepper_for(rho, 0.01, **model).run(1.0).minimum.min() >= 0
    assert 0 <= data(rho).min() <= data(rho).max() <= 1
    np.testing.assert_allclose(data(rho), np.maximum(1 - 10 * centroids(mesh)[:, 0], 0) ** 2, atol=6e-3)


def test_tilted_washboard():
    mesh = fd.PeriodicUnitIntervalMesh(400)
    stepper = steady(mesh, potential=cos(2 * pi * fd.SpatialCoordinate(mesh)[0]), drift=2.0)
    # The flux is uniform, and so equals its integral ∫ ρ (2 - V′).
    flux = integral(stepper.rho, 2 + 2 * np.pi * np.sin(2 * np.pi * centroids(mesh)[:, 0]))
    assert (flux, stepper.mass()) == pytest.approx((1.294455, 1), rel=1e-4)


def test_jump_in_diffusivity_and_a_robin_layer_add_as_resistances():
    mesh = make("interval", 10)
    diffusivity = cellwise(mesh, lambda c: np.where(c[:, 0] < 0.5, 3.0, 1e-3))
    stepper = steady(mesh, diffusivity=diffusivity, bcs=[Dirichlet(5, 1), Robin(0.01, 1, 2)])
    resistance = integral(cellwise(mesh, lambda c: 1), 1 / data(diffusivity)) + 100
    assert stepper.outflow(2) == pytest.approx(4 / resistance, rel=1e-11)


def stream_velocity(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.curl(fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(sin(3 * x * y) + y + x * x))


def taylor_hood_velocity(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    solution, (v, q), y = fd.Function(space), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)[1]
    u, p = fd.split(solution)
    conditions = [fd.DirichletBC(space.sub(0), fd.as_vector([y * (1 - y) ** 3, 0]), (1, 3, 4))]
    fd.solve((fd.inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * fd.dx == 0, solution, bcs=conditions)
    return solution.subfunctions[0]


@pytest.mark.parametrize("velocity", [stream_velocity, taylor_hood_velocity])
@pytest.mark.parametrize("diffusivity", [0, 1e-3])
def test_divergence_free_flow_keeps_a_constant(velocity, diffusivity):
    mesh = shared("triangles", 8)
    rho = landau.cell_average(2.0, mesh)
    stepper_for(rho, 0.5, drift=velocity(mesh), diffusivity=diffusivity, bcs=Dirichlet(2.0, "on_boundary")).run(2.0)
    np.testing.assert_allclose(data(rho), 2, rtol=1e-10)


@pytest.mark.parametrize("exact", [stream_velocity, taylor_hood_velocity])
def test_a_constant_changes_at_the_rate_of_the_velocitys_error(exact):
    """The error ε (x, 0) has the divergence ε."""
    mesh, size = shared("triangles", 8), fd.Constant(0.0)
    velocity = exact(mesh) + size * fd.as_vector([fd.SpatialCoordinate(mesh)[0], 0])
    stepper = stepper_for(landau.cell_average(1, mesh), 0.5, drift=velocity, bcs=Dirichlet(1, "on_boundary"))
    for error in (1e-8, 1e-6, 1e-5):
        size.assign(error)
        np.testing.assert_allclose(data(stepper.rhs()), -error, rtol=0.1)


def test_free_outflow_carries_a_constant_through():
    rho = landau.cell_average(0.0, shared("triangles", 8))
    stepper = stepper_for(rho, 1e3, drift=(3, 0), diffusivity=0.1, bcs=[Inflow(6, 1), Outflow(2)])
    stepper.run(5e3)
    np.testing.assert_allclose(data(rho), 2, rtol=1e-10)
    assert stepper.outflow(2) == pytest.approx(6)


@pytest.mark.parametrize("kind", ["triangles", "squares"])
def test_second_order_in_space_with_every_term(kind):
    errors, sizes = [], (8, 16, 32)
    for n in sizes:
        mesh = shared(kind, n)
        (x, y), normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
        exact, potential, diffusivity, decay = 2 + sin(2 * x + y), x * y * y, 1 + x * x, 1 + y
        drift = fd.as_vector([1 + sin(y), x * y])
        flux = drift * exact - diffusivity * (grad(exact) + exact * grad(potential))
        # The Robin data is for the side y = 1.
        bcs = [Dirichlet(exact, (1, 2)), Inflow(-dot(flux, normal), 3), Robin(4, exact - flux[1] / 4, 4)]
        model = {"potential": potential, "diffusivity": diffusivity, "drift": drift, "decay": decay, "bcs": bcs}
        errors.append(l1_error(steady(mesh, source=div(flux) + decay * exact, **model).rho, exact))
    print(f"order {-fitted_order(sizes, errors):.2f}")
    assert -fitted_order(sizes, errors) > 1.8


def test_interaction_at_an_open_boundary_is_second_order():
    """With W = |z|/2 and ρ = 1 the potential is that of a parabola, which V cancels."""
    errors, sizes = [], (10, 20, 40)
    for n in sizes:
        mesh = fd.UnitIntervalMesh(n)
        (x,) = fd.SpatialCoordinate(mesh)
        model = {"potential": -(x**2 - x), "interaction": landau.kernels.Newtonian(2.0), "bcs": Dirichlet(1, (1, 2))}
        errors.append(l1_error(steady(mesh, **model).rho, 1.0))
    assert -fitted_order(sizes, errors) > 1.8


@pytest.mark.most_ranks(2)
def test_second_order_in_time_with_every_coefficient_moving():
    mesh = shared("triangles", 4)
    (x, y), t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    wave = sin(5 * t) ** 2

    def solve(count):
        rho = landau.cell_average(1.0, mesh)
        model = {
            "potential": wave * x,
            "diffusivity": 0.1 + wave * y,
            "drift": (wave, 0),
            "decay": wave * rho,
            "source": wave * x,
            "bcs": [Dirichlet(1 + wave * t, 1), Inflow(wave, 2), Robin(wave, 2 + t, 3)],
        }
        march(stepper_for(rho, 1.0, landau.SecondOrder(), t.assign(0), **model), 0.3, count)
        return data(rho)

    assert temporal_order(solve, (8, 16, 32)) > 1.85


@pytest.mark.parametrize("energy", [None, lambda r: r**2])
@pytest.mark.parametrize(
    "scheme", [landau.FirstOrder(), landau.SecondOrder(), landau.EnergyStable(), landau.ForwardEuler()]
)
def test_the_budget_closes_at_each_step(scheme, energy):
    mesh = shared("triangles", 4)
    (x, y), t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    rho = landau.cell_average(conditional(x < 0.5, 2, 0), mesh)
    bcs = [Dirichlet(1 + y, 1), Outflow(2), Inflow(1 + t, 3), Robin(2, 0.5, 4)]
    model = {"source": 1 + x, "decay": 3.0, "drift": (1, 0), "interaction": landau.kernels.Gaussian(2, 0.3), "bcs": bcs}
    dt = 2e-4 if isinstance(scheme, landau.ForwardEuler) else 0.05
    stepper = stepper_for(rho, dt, scheme, t, internal_energy=energy, **model)
    for step in range(4):
        before = integral(rho)
        stepper.advance()
        t.assign(float(t) + dt)
        is_midpoint = isinstance(scheme, landau.SecondOrder) and step
        acted_on = (
            before
            if isinstance(scheme, landau.ForwardEuler)
            else (before + integral(rho)) / 2
            if is_midpoint
            else integral(rho)
        )
        outflow = sum(stepper.outflow(side) for side in (1, 2, 3, 4))
        assert integral(rho) - before == pytest.approx(dt * (1.5 - 3 * acted_on - outflow), abs=1e-12)
        assert stepper.budget() == pytest.approx((1.5, 3 * acted_on, outflow), rel=1e-11)


@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder()])
@pytest.mark.filterwarnings("ignore::firedrake_landau.AccuracyWarning")
def test_stiff_decay_stays_positive(scheme):
    history = stepper_for(landau.cell_average(1.0, shared("triangles", 4)), 1.0, scheme, decay=1e3).run(3.0)
    np.testing.assert_allclose(history.minimum, 1001.0 ** -np.arange(4), rtol=1e-12)


def test_a_sub_communicator():
    """Each half of the ranks solves a different problem at the same time."""
    world = fd.COMM_WORLD
    comm, value = world.Split(world.rank % 2), 1.0 + world.rank % 2
    mesh = make("triangles", 4, comm)
    phi, rho = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), landau.cell_average(value, mesh)
    model = {
        "interaction": landau.kernels.Newtonian(),
        "fields": landau.Field(phi, screening=1),
        "drift": stream_velocity(mesh),
    }
    # All ranks make the same number of Constants, since UFL orders terms by their numbered names.
    stepper = stepper_for(rho, 0.1, landau.SecondOrder(), source=value, **model)
    stepper.run(0.2 * value)
    assert stepper.mass() == pytest.approx(value * (1 + 0.2 * value))
    landau.steady_state(landau.Model(bcs=Dirichlet(value, 1)), rho)
    v = fd.TestFunction(rho.function_space())
    fd.solve((rho - 3 * value) * v * fd.dx + landau.form(rho, v) == 0, rho)
    np.testing.assert_allclose(data(rho), 3 * value)


@pytest.mark.parametrize(
    ("model", "mass"),
    [
        ({"internal_energy": lambda r: r**2, "bcs": Robin(1, 2, 1)}, 2),
        ({"internal_energy": lambda r: r**2, "bcs": Dirichlet(2, 1)}, 2),
        ({"drift": 1.0, "bcs": Outflow(1)}, 1),
    ],
)
def test_the_mass_that_a_condition_leaves(model, mass):
    rho = landau.cell_average(1, shared("interval", 20))
    assert stepper_for(rho, 1e4, **model).run(2e4).mass[-1] == pytest.approx(mass, rel=1e-7)


def test_robin_with_nonlinear_diffusion_takes_in_mass_at_its_rate():
    """The face's value u solves 3 (2.5 − u) = (u² − 1) / (h / 2) = 40 (u² − 1)."""
    rho, face_value = landau.cell_average(1, fd.UnitIntervalMesh(20)), np.roots([40, 3, -47.5]).max()
    stepper = stepper_for(rho, 1.0, internal_energy=lambda r: r**2, bcs=Robin(3, 2.5, 1))
    assert stepper.outflow(1) == pytest.approx(3 * (face_value - 2.5))
