"""Excess energies: their derivatives, their use in every solver, and what is refused."""

import warnings

import firedrake as fd
import gradients
import numpy as np
import pytest
from support import (
    cellwise,
    centroids,
    data,
    dense_rates,
    fitted_order,
    integral,
    l1_error,
    make,
    mixture_stepper,
    rough,
    shared,
    stepper_for,
    volumes,
)

import firedrake_landau as landau
from firedrake_landau.discrete import potentials_of, sum_of

pytestmark = pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")

BUMP = landau.kernels.Gaussian(2.0, 0.3)
LOPSIDED = landau.Kernel(lambda z: fd.exp(-4 * (z[0] - 0.2) ** 2), symmetric=False)


def squared(r):
    return fd.dot(fd.grad(r), fd.grad(r))


def x_of(r):
    return fd.SpatialCoordinate(r.ufl_operands[0].function_space().mesh())


ENERGIES = {
    "local": lambda a, b: a**2 * fd.sqrt(b) * (1 + x_of(a)[0]),
    "gradients": lambda a, b: 0.02 * (squared(a) + squared(b) + fd.inner(fd.grad(a), fd.grad(b))),
    "varying factor": lambda a, b: 0.02 * (b + x_of(a)[0]) * squared(a**2),
    "anisotropic": lambda a, b: 0.02 * (a.dx(0) + b.dx(1)) ** 2 + 0.01 * squared(a) + b * a.dx(1) / 50,
    "area": lambda a, b: 0.1 * fd.sqrt(1 + squared(a)),
    "Laplacian": lambda a, b: 1e-4 * fd.div(fd.grad(a)) ** 2 - 1e-3 * squared(a),
    "weighted": lambda a, b: a * landau.convolve(LOPSIDED, b * fd.sin(a) * x_of(a)[0]) ** 2,
    "nested": lambda a, b: fd.exp(landau.convolve(BUMP, a * landau.convolve(LOPSIDED, b**2))),
    "smoothed gradients": lambda a, b: squared(landau.convolve(BUMP, a)) - b * landau.convolve(BUMP, squared(a)) / 50,
    "bare total": lambda a, b: landau.integral(a * b) + squared(a),
    "total": lambda a, b: a * landau.integral(a * b) ** 2,
}


def pair_on(mesh):
    return [cellwise(mesh, lambda x, seed=seed: 1 + 0.2 * rough(x, seed)) for seed in (1, 2)]


@pytest.mark.mpi
@pytest.mark.parametrize("name", ENERGIES)
def test_the_potential_is_the_derivative_of_the_energy(name):
    mesh = shared("triangles", 5)
    rho, direction = pair_on(mesh), cellwise(mesh, lambda x: rough(x, 3) - 0.5)
    stepper = mixture_stepper(
        rho, 1.0, landau.FirstOrder(), [{"internal_energy": lambda r: 0}] * 2, excess_energy=ENERGIES[name]
    )
    for function, density in zip(rho, stepper.system.densities):
        potential = sum_of((factor, each.cells) for factor, each in potentials_of(density, stepper.point()))
        energies = []
        for shift in (1e-5, -2e-5, 1e-5):
            function.dat.data[:] += shift * direction.dat.data_ro
            energies.append(stepper.free_energy())
        found = density.graph.integrate(potential * direction.dat.data_ro)
        assert found == pytest.approx((energies[0] - energies[1]) / 2e-5, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", ENERGIES)
def test_the_rates_are_those_of_finite_differences(name):
    warnings.filterwarnings("ignore", "At some densities")
    rho = pair_on(shared("triangles", 3))
    stepper = mixture_stepper(rho, 1.0, landau.FirstOrder(), [{}, {}], excess_energy=ENERGIES[name])
    expected = dense_rates(stepper)
    found = landau.relaxation_rates(stepper.model, rho, 4).rates
    assert max(np.abs(expected - rate).min() / abs(rate) for rate in found) < 1e-5


@pytest.mark.parametrize("kind", ["interval", "quadrilaterals", "triangles"])
@pytest.mark.parametrize("name", ["isotropic", "varying factor", "anisotropic", "area", "Laplacian"])
def test_equilibria_converge_at_second_order(kind, name):
    """The potential is what makes a given profile the equilibrium. UFL takes the derivatives of that."""

    def energy(r, g, laplacian, x):
        return {
            "isotropic": 0.05 * fd.dot(g, g),
            "varying factor": 0.03 * r * (2 + fd.cos(2 * np.pi * x[0])) * fd.dot(g, g),
            "anisotropic": 0.02 * fd.dot(g, g) + 0.06 * g[0] ** 2,
            "area": 0.2 * fd.sqrt(1 + fd.dot(g, g)),
            "Laplacian": 1e-3 * laplacian**2,
        }[name]

    def error(n):
        x = fd.SpatialCoordinate(mesh := make(kind, n))
        exact = fd.variable(1 + 0.2 * np.prod([fd.cos(2 * np.pi * each) for each in x]))
        g, laplacian = fd.variable(fd.grad(exact + 0)), fd.variable(fd.div(fd.grad(exact + 0)))
        frozen = fd.variable(exact.ufl_operands[0])
        f = energy(frozen, g, laplacian, x)
        potential = fd.diff(f, frozen) - fd.div(fd.diff(f, g)) + fd.div(fd.grad(fd.diff(f, laplacian)))
        model = landau.Model(
            potential=landau.cell_average(-fd.ln(exact) - potential, mesh),
            excess_energy=lambda r: energy(r, fd.grad(r), fd.div(fd.grad(r)), x),
        )
        landau.steady_state(model, rho := landau.cell_average(1, mesh), stable=False)
        return l1_error(rho, exact)

    sizes = [64, 512] if kind == "interval" else [20, 40]
    errors = list(map(error, sizes))
    assert -fitted_order(sizes, errors) > 1.7, errors


def test_a_gradient_term_is_a_sum_over_the_edges():
    mesh = fd.IntervalMesh(10, 2.0)
    rho = cellwise(mesh, rough)
    stepper = stepper_for(rho, 1.0, internal_energy=lambda r: 0, excess_energy=lambda r: 3 * r.dx(0) ** 2)
    values = data(rho)[np.argsort(centroids(mesh)[:, 0])]
    assert stepper.free_energy() == pytest.approx(3 * np.sum(np.diff(values) ** 2) / 0.2, rel=1e-13)


@pytest.mark.parametrize("symmetry", [None, "spherical"])
def test_a_quadratic_energy_is_the_same_as_a_kernel(symmetry):
    results = []
    for terms in ({"interaction": BUMP}, {"excess_energy": lambda r: r * landau.convolve(BUMP, r) / 2}):
        rho = cellwise(shared("interval", 30), lambda x: 1 + np.cos(3 * x[:, 0]))
        stepper = stepper_for(rho, 0.1, landau.EnergyStable(), symmetry=symmetry, **terms)
        results.append([*stepper.run(0.3).free_energy, *data(rho)])
    np.testing.assert_allclose(*results, rtol=1e-9)


CONCAVE = {
    "local": lambda a, b: 6 * a * b - a * (2 + a) + 0.01 * (squared(a) + squared(b)),
    "nonlocal": lambda a, b: fd.Constant(-8.0) * landau.convolve(BUMP, a - b) ** 2 + 0.01 * squared(a),
    "hidden sign": lambda a, b: fd.dot(fd.grad(a) / 20, fd.grad(1 - a)) + 2e-4 * fd.div(fd.grad(a)) ** 2,
    "crystal": lambda a, b: fd.Constant(-0.05) * squared(a) + 2e-4 * fd.div(fd.grad(a)) ** 2 + 0 * b,
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", CONCAVE)
@pytest.mark.parametrize("dt", [1e-2, 100.0])
def test_energy_stable_lowers_the_energy_at_any_step(name, dt):
    rho = pair_on(shared("interval", 60))
    stepper = mixture_stepper(rho, dt, landau.EnergyStable(), [{}, {}], excess_energy=CONCAVE[name])
    energies = stepper.run(6 * dt).free_energy
    assert (np.diff(energies) < 1e-13).all() and energies[-1] < energies[0]


def test_energy_stable_takes_only_what_is_concave_at_mid_step():
    """About ρ = 1 a wave is multiplied by (1 + dt k² χ/2) / (1 + dt k² (1 + s + κ k² − χ/2))."""
    mesh, dt, k2 = fd.UnitIntervalMesh(20), 0.5, (40 * np.sin(np.pi / 40)) ** 2
    wave = cellwise(mesh, lambda x: np.cos(np.pi * x[:, 0]))
    rho = fd.Function(wave.function_space()).assign(1 + 1e-6 * wave)
    stepper_for(
        rho, dt, landau.EnergyStable(), excess_energy=lambda r: r**2 + 1.5 * r * (1 - r) + squared(r) / 20
    ).advance()
    factor = (1 + dt * k2 * 1.5) / (1 + dt * k2 * (1 + 2 + k2 / 10 - 1.5))
    np.testing.assert_allclose((data(rho) - 1) / 1e-6, factor * data(wave), atol=1e-5)


@pytest.mark.parametrize("condition", ["Dirichlet", "Robin"])
@pytest.mark.parametrize("local", [0.0, -0.25])
def test_an_open_boundary_is_neutral_too(condition, local):
    """With a mobility of one, ρ = 1 + cos(πx)/4 + x²(1 − x)² has ρ′ = 0 at both ends."""

    def error(n):
        mesh = fd.UnitIntervalMesh(n)
        x = fd.SpatialCoordinate(mesh)[0]
        exact, rho = 1 + fd.cos(np.pi * x) / 4 + x**2 * (1 - x) ** 2, landau.cell_average(1, mesh)
        flux = -exact * (2 * local * exact - 0.1 * exact.dx(0, 0)).dx(0)
        outside = exact - flux * (2 * x - 1) / 5
        law = landau.Dirichlet(exact, (1, 2)) if condition == "Dirichlet" else landau.Robin(5, outside, (1, 2))
        model = landau.Model(
            internal_energy=lambda r: 0,
            excess_energy=lambda r: local * r**2 + 0.05 * squared(r),
            source=flux.dx(0) + 10 * exact,
            decay=10,
            bcs=law,
        )
        landau.steady_state(model, rho)
        return l1_error(rho, exact)

    assert error(32) > 3.5 * error(64)


def test_only_the_drift_carries_mass_out():
    results = []
    for outlet in (landau.Outflow(2), landau.Robin(2, 0, 2)):
        rho = landau.cell_average(1, shared("interval", 20))
        model = landau.Model(
            excess_energy=lambda r: squared(r) / 100, drift=2, decay=1, bcs=[landau.Dirichlet(1, 1), outlet]
        )
        landau.steady_state(model, rho)
        results.append(data(rho))
    np.testing.assert_allclose(*results, rtol=1e-9)


def test_a_branch_finds_the_spinodal():
    """ρ = 1 is unstable once χ > 1 + κ π²."""
    mesh, strength = fd.UnitIntervalMesh(40), fd.Constant(0.8)
    model = landau.Model(excess_energy=lambda r: 0.01 * squared(r) - strength * r**2 / 2 + (r - 1) ** 4)
    branch = landau.follow_branch(model, landau.cell_average(1, mesh), strength, 1.5)
    assert branch.events[0].parameter == pytest.approx(1 + 0.02 * np.pi**2, rel=2e-4)


def test_a_drop_may_lie_anywhere_on_a_ring():
    mesh = fd.PeriodicUnitIntervalMesh(64)
    rho = cellwise(mesh, lambda x: 1 + 0.1 * np.cos(2 * np.pi * x[:, 0]))
    model = landau.Model(excess_energy=lambda r: 0.002 * squared(r) - r**2 + 2 * (r - 1) ** 4)
    landau.steady_state(model, rho)
    spectrum = landau.relaxation_rates(model, rho, 2)
    assert np.ptp(data(rho)) > 0.5 and spectrum.is_stable and spectrum.is_symmetry.tolist() == [True, False]


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [landau.EnergyStable(), landau.BDF(), None])
@pytest.mark.parametrize("is_number", [True, False])
def test_the_adjoint(scheme, is_number):
    mesh = shared("triangles", 4)
    x = fd.SpatialCoordinate(mesh)

    def cost(control):
        rho = landau.cell_average(1 + x[0] * x[1], mesh)
        model = landau.Model(
            potential=x[0],
            excess_energy=lambda r: control * (squared(r) / 10 - r**2 / 4 + r * landau.convolve(LOPSIDED, r**2) / 5),
        )
        if scheme:
            landau.Stepper(model, scheme, fd.Constant(0.0), fd.Constant(0.005), rho).run(0.015)
        else:
            landau.steady_state(model, rho, stable=False)
        return fd.assemble(x[0] * rho**2 * fd.dx)

    if is_number:
        gradients.assert_differentiated(cost, gradients.number(mesh, 1.0))
    else:
        gradients.assert_differentiated(cost, cellwise(mesh, lambda x: 1 + x[:, 1] / 5), cellwise(mesh, rough))


def test_the_names_and_places_of_an_energy_agree():
    def after_a_step(species, **mixture):
        rho = pair_on(shared("interval", 20))
        stepper = mixture_stepper(rho, 0.01, landau.FirstOrder(), species(*rho), **mixture)
        return [*stepper.run(0.01).free_energy, *data(rho[0]), *data(rho[1])]

    expected = after_a_step(lambda a, b: [{}, {"excess_energy": squared}])
    for name in ("excess_energy", "joint_energy"):
        np.testing.assert_allclose(after_a_step(lambda a, b: [{}, {}], **{name: lambda a, b: squared(b)}), expected)
    np.testing.assert_allclose(after_a_step(lambda a, b: [{}, {"excess_energy": lambda _: squared(b)}]), expected)


def test_another_species_in_a_models_energy_is_a_coefficient():
    a, b = pair_on(shared("interval", 20))
    start = data(b)
    stepper = mixture_stepper(
        [a, b], 10.0, landau.FirstOrder(), [{"excess_energy": lambda r: r * b}, {"diffusivity": 0}]
    )
    stepper.run(100.0)
    assert np.isnan(stepper.free_energy()) and np.ptp(data(a) * np.exp(start)) < 1e-9


@pytest.mark.parametrize("start", [lambda x: 0.5 + 0.01 * rough(x), lambda x: np.where(x[:, 0] < 0.5, 0.07, 0.93)])
def test_an_unresolved_interface_gives_a_warning(start):
    def run(n):
        c = cellwise(fd.UnitIntervalMesh(n), start)
        stepper_for(
            c,
            1e-4,
            diffusivity=1 - c,
            excess_energy=lambda c: (1 - c) * fd.ln(1 - c) + 3 * c * (1 - c) + 0.001 * squared(c),
        ).run(4e-4)

    run(40)
    with pytest.warns(landau.AccuracyWarning, match="does not resolve an interface"):
        run(20)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda r: fd.grad(r), "must be a scalar"),
        (lambda r: np.exp(r), "could not be evaluated symbolically"),
        (lambda r: r.dx(0, 0) ** 2, "second derivative"),
        (lambda r: landau.integral(r, on=1), "walls are neutral"),
        (fd.Constant(1.0), "must be a Python function"),
    ],
)
def test_refusals(energy, message):
    with pytest.raises(landau.InputError, match=message):
        stepper_for(landau.cell_average(1, shared("squares", 4)), 0.1, excess_energy=energy)


def test_what_cannot_take_an_excess_energy():
    mesh = shared("interval", 20)
    rho = landau.cell_average(1, mesh)
    with pytest.raises(landau.InputError, match="takes no excess_energy"):
        landau.form(rho, fd.TestFunction(rho.function_space()), excess_energy=squared)
    with pytest.raises(landau.InputError, match="another name"):
        landau.Mixture([landau.Model()], excess_energy=squared, joint_energy=squared)
    line = fd.UnitIntervalMesh(4)
    middle = fd.Function(fd.FunctionSpace(line, "CG", 1)).interpolate(
        fd.conditional(abs(fd.SpatialCoordinate(line)[0] - 0.5) < 0.1, 1, 0)
    )
    with pytest.raises(landau.InputError, match="cannot cross"):
        divided = fd.RelabeledMesh(line, [middle], [7])
        stepper_for(landau.cell_average(1, divided), 0.1, excess_energy=squared, bcs=landau.Inflow(1, 7))


@pytest.mark.mpi
def test_convolve_takes_any_expression():
    mesh = shared("triangles", 4)
    rho, x, points = cellwise(mesh, rough), fd.SpatialCoordinate(mesh), centroids(mesh)
    phi = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x[1])
    matrix = -2 * np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 0.18) * volumes(mesh)
    nested = landau.convolve(BUMP, x[0] * landau.convolve(BUMP, rho**2 * phi))
    expected = matrix @ (points[:, 0] * (matrix @ (data(rho) ** 2 * points[:, 1])))
    np.testing.assert_allclose(data(stepper_for(rho, 1.0).evaluate(nested)), expected)
    np.testing.assert_allclose(data(fd.Function(rho.function_space()).interpolate(nested)), expected)
    assert fd.assemble(nested * rho * fd.dx) == pytest.approx(integral(rho, expected))
