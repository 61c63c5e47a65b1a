"""Coefficients that hold densities, gradients or convolutions, against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, cos, exp, grad, pi
from scipy.linalg import expm
from support import centroids, data, fitted_order, integral, l1_error, make, mixture_stepper, moved, shared, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.mpi
on_lines_and_triangles = pytest.mark.parametrize(("kind", "n"), [("interval", 40), ("triangles", 12)])


def ripple(mesh, size, waves=1):
    return landau.cell_average(1 + size * cos(waves * pi * fd.SpatialCoordinate(mesh)[0]), mesh)


def amplitude(rho):
    wave = np.cos(np.pi * centroids(rho.function_space().mesh())[:, 0])
    return 2 * (
        integral(rho, wave) - integral(rho) * integral(landau.cell_average(1, rho.function_space().mesh()), wave)
    )


@on_lines_and_triangles
def test_a_potential_that_holds_the_density_adds_to_diffusion(kind, n):
    rho = ripple(shared(kind, n), 1e-3)
    history = stepper_for(rho, 4e-3, landau.SecondOrder(), potential=2 * rho).run(0.04)
    assert amplitude(rho) == pytest.approx(1e-3 * np.exp(-3 * np.pi**2 * 0.04), rel=0.02)
    assert np.isnan(history.free_energy).all()


@on_lines_and_triangles
@pytest.mark.parametrize("how", ["potential", "drift", "joint_energy"])
def test_cross_diffusion(kind, n, how):
    a, b = ripple(shared(kind, n), 1e-3), ripple(shared(kind, n), -2e-3)
    species = {
        "potential": [{"potential": b / 2}, {"potential": a / 2}],
        "drift": [{"drift": -grad(b) / 2}, {"drift": -grad(a / 2)}],
    }.get(how, [{}, {}])
    energy = {"joint_energy": lambda a, b: a * b / 2} if how == "joint_energy" else {}
    mixture_stepper([a, b], 0.01, landau.SecondOrder(), species, **energy).run(0.08)
    exact = expm(-(np.pi**2) * 0.08 * np.array([[1, 0.5], [0.5, 1]])) @ [1e-3, -2e-3]
    assert [amplitude(a), amplitude(b)] == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("kind", ["interval", "triangles", "torus", "tetrahedra", "sphere"])
def test_a_drift_along_the_gradient_of_cell_data_is_that_potential(kind):
    mesh = shared(kind, 4)
    given = landau.cell_average(cos(2 * pi * fd.SpatialCoordinate(mesh)[0]), mesh)
    results = []
    for term in ({"drift": 3 * grad(given)}, {"potential": -3 * given}):
        results.append(landau.cell_average(1, mesh))
        assert stepper_for(results[-1], 0.1, **term).run(0.2).solves == 2
    np.testing.assert_allclose(*map(data, results), rtol=1e-11)


def test_the_gradient_across_an_edge_and_in_a_source():
    """A drift along the contours of a linear profile is uniform, and |∇c|² is 5."""
    mesh = shared("triangles", 6)
    x, y = fd.SpatialCoordinate(mesh)
    profile, results = landau.cell_average(1 + x + 2 * y, mesh), []
    for drift, source in ((fd.perp(grad(profile)), fd.dot(grad(profile), grad(profile))), ((-2, 1), 5)):
        results.append(ripple(mesh, 0.5))
        stepper_for(results[-1], 0.1, drift=drift, source=source, bcs=landau.Outflow((1, 4))).advance()
    np.testing.assert_allclose(*map(data, results), rtol=1e-10)


def test_gradients_that_cell_data_does_not_have_are_refused():
    mesh = shared("triangles", 4)
    rho = ripple(mesh, 0.5)
    for term in ({"source": fd.div(grad(rho))}, {"bcs": landau.Inflow(fd.dot(grad(rho), fd.FacetNormal(mesh)), 1)}):
        with pytest.raises(landau.InputError, match="potential="):
            stepper_for(rho, 0.1, **term)
    with pytest.raises(landau.InputError, match="potential="):
        landau.form(rho, fd.TestFunction(rho.function_space()), diffusivity=fd.div(grad(rho)) ** 2)


@pytest.mark.most_ranks(1)
def test_firedrakes_own_forms_still_see_no_gradient_in_cell_data():
    mesh = shared("triangles", 4)
    rho, x = ripple(mesh, 0.5), fd.SpatialCoordinate(mesh)
    assert fd.assemble((1 + grad(rho)[0] + fd.div(grad(rho))) * fd.dx) == pytest.approx(1)
    assert fd.assemble((rho * x[0]).dx(0) * fd.dx) == pytest.approx(integral(rho))
    assert not data(fd.Function(rho.function_space()).interpolate(rho.dx(0))).any()


@on_lines_and_triangles
def test_a_diffusivity_that_vanishes_with_the_density_wets_a_dry_medium(kind, n):
    rho = landau.cell_average(0, shared(kind, n))
    history = stepper_for(rho, 0.01, diffusivity=2 * rho, bcs=landau.Dirichlet(1, 1)).run(0.08)
    assert history.minimum.min() >= 0
    assert history.mass[-1] == pytest.approx(0.8875 * np.sqrt(0.16), rel=0.025)


@pytest.mark.most_ranks(2)
def test_layers_whose_diffusivity_holds_the_density():
    """With D = k(x) ρ, the steady ρ² / 2 is linear in each layer, and the flux is exact."""
    mesh = fd.UnitIntervalMesh(8)
    rho, (x,) = landau.cell_average(1, mesh), fd.SpatialCoordinate(mesh)
    model = {
        "diffusivity": conditional(x < 0.5, rho, 0.01 * rho),
        "bcs": [landau.Dirichlet(2, 1), landau.Dirichlet(1, 2)],
    }
    landau.steady_state(landau.Model(**model), rho)
    assert stepper_for(rho, 1.0, **model).outflow(2) == pytest.approx(1.5 / (0.5 + 50), rel=1e-10)


@pytest.mark.most_ranks(2)
def test_second_order_in_space_with_the_density_in_every_term():
    errors, sizes = [], (6, 12, 24)
    for n in sizes:
        mesh = shared("triangles", n)
        (x, y), normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
        exact, rho = 2 + fd.sin(2 * x + y), landau.cell_average(2, mesh)

        def terms(r, x=x, y=y):
            return {
                "potential": x * r / 2,
                "diffusivity": 1 + y * r,
                "drift": fd.as_vector([r, y]),
                "decay": r * exp(x * r / 9),
            }

        own = terms(exact)
        flux = own["drift"] * exact - own["diffusivity"] * (grad(exact) + exact * grad(own["potential"]))
        bcs = [
            landau.Dirichlet(exact + (exact - rho) / 2, (1, 2)),
            landau.Inflow(exact**2 - rho**2 - fd.dot(flux, normal), 3),
            landau.Robin(2 * rho, exact - flux[1] / (2 * exact), 4),
        ]
        model = landau.Model(source=fd.div(flux) + own["decay"] * exact + exact - rho, bcs=bcs, **terms(rho))
        landau.steady_state(model, rho, stable=False)
        errors.append(l1_error(rho, exact))
    print(f"order {-fitted_order(sizes, errors):.2f}")
    assert -fitted_order(sizes, errors) > 1.8


@on_lines_and_triangles
def test_convolutions_in_coefficients(kind, n):
    """With W = 2 cos πx cos πy, W∗ρ is the ripple itself, and with W = 1 it is the mass."""
    mesh = shared(kind, n)
    wave = landau.Kernel.between(lambda x, y: 2 * cos(pi * x[0]) * cos(pi * y[0]))
    for how in ("potential", "drift"):
        rho = ripple(mesh, 1e-3)
        felt, mass = landau.convolve(wave, rho), landau.convolve(landau.Kernel(lambda z: 1), rho)
        term = {"potential": felt} if how == "potential" else {"drift": -grad(felt)}
        stepper_for(rho, 0.005, landau.SecondOrder(), source=rho, decay=mass, **term).run(0.04)
        assert amplitude(rho) == pytest.approx(1e-3 * np.exp(-2 * np.pi**2 * 0.04), rel=0.02)


def test_densities_in_a_mixed_or_a_vector_function():
    mesh = shared("triangles", 4)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    for space in (cells * cells, fd.VectorFunctionSpace(mesh, "DG", 0)):
        both = fd.Function(space)
        parts = [both.sub(0).assign(1), both.sub(1)]
        a, b = both[0], both[1]
        mixture_stepper(
            parts, 1.0, landau.FirstOrder(), [{}, {}], reactions=landau.Reaction(2 * a - b, [-1, 1])
        ).advance()
        np.testing.assert_allclose([data(part) for part in parts], 0.5, rtol=1e-12)


def test_steps_never_write_the_users_clock():
    """A kernel's shape, an energy and a field all follow the time of the step."""
    mesh, results = shared("interval", 20), []
    for is_clock in (True, False):
        t, other = fd.Constant(0.0), fd.Constant(0.5)
        time, rho, phi = t if is_clock else other, ripple(mesh, 0.5), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        model = {
            "interaction": landau.kernels.Gaussian(1 + time, 0.1 + time),
            "internal_energy": lambda r, time=time: (1 + time) * r**2,
            "fields": landau.Field(
                phi, 1 + time, permittivity=1 + time, bcs=fd.DirichletBC(phi.function_space(), time, 1)
            ),
        }
        stepper = stepper_for(rho, 0.5, t=t, **model)
        t.dat.data.flags.writeable = False
        stepper.advance()
        results.append(np.append(data(rho), fd.assemble(phi * fd.dx)))
    np.testing.assert_allclose(*results, rtol=1e-12)


@pytest.mark.parametrize("solver", ["direct", "iterative", {"ksp_type": "gmres", "pc_type": "gamg"}])
def test_every_linear_solver_gives_the_same_coupled_step(solver):
    mesh, results = moved(make("triangles", 8), lambda x: 2 * x), []
    for parameters in (None, solver):
        a, b = ripple(mesh, 0.5), ripple(mesh, -0.3, 2)
        field = landau.Field(fd.Function(fd.FunctionSpace(mesh, "CG", 1)), [1, -1], permittivity=1e-3)
        reactions = [landau.Reaction(50 * (a * a - b), [-2, 1]), landau.Reaction(a - b, [-1, 1], on=1)]
        options = {"solver_parameters": parameters}
        mixture_stepper(
            [a, b], 0.1, landau.FirstOrder(), [{"potential": b}, {}], None, options, fields=field, reactions=reactions
        ).advance()
        results.append([data(a), data(b)])
    np.testing.assert_allclose(*results, rtol=1e-9)


def test_a_source_that_switches_on_the_density_holds_it_there():
    rho = ripple(shared("interval", 8), 0.5)
    stepper_for(rho, 0.01, source=conditional(rho < 1.5, 10, 0), decay=2).run(0.4)
    np.testing.assert_allclose(data(rho), 1.5, atol=0.08)


@pytest.mark.most_ranks(2)
def test_a_diffusivity_with_an_infinite_slope_in_vacuum():
    mesh, results = fd.UnitIntervalMesh(30), []
    for how in ("diffusivity", "internal_energy"):
        results.append(rho := landau.cell_average(conditional(fd.SpatialCoordinate(mesh)[0] < 0.3, 1, 0), mesh))
        stepper_for(rho, 0.01, **{how: fd.sqrt(rho) if how == "diffusivity" else lambda r: 4 * r**1.5 / 3}).run(0.05)
    np.testing.assert_allclose(*map(data, results), atol=0.02)
