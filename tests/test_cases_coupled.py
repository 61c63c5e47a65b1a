"""Coupled problems whose answers come from closed forms or from independent spectral solutions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, ln, pi
from support import (
    centroids,
    data,
    fitted_order,
    fixed,
    integral,
    make,
    mixture_stepper,
    moved,
    nodal,
    shared,
    stepper_for,
)

import firedrake_landau as landau


def moment(rho, weight):
    """With the weight's cell averages."""
    return integral(rho, data(landau.cell_average(weight, rho.function_space().mesh())))


def cross_diffusion(n, dt):
    """u_t = ((0.1 + v) u)″ and v_t = ((0.1 + u) v)″."""
    mesh = fd.UnitIntervalMesh(n)
    (x,) = fd.SpatialCoordinate(mesh)
    u, v = (landau.cell_average(1 + cos(k * pi * x) / 2, mesh) for k in (1, 2))
    species = [{"diffusivity": 0.1 + other, "potential": ln(0.1 + other)} for other in (v, u)]
    return mixture_stepper([u, v], dt, landau.SecondOrder(), species), cos(pi * x)


def test_cross_diffusion_is_second_order_with_few_newton_iterations():
    errors, sizes = [], (20, 40, 80)
    for n in sizes:
        (stepper, wave), counts = cross_diffusion(n, 0.1 / n), [0]
        stepper.run(0.1, callbacks=lambda own, counts=counts: counts.append(own.solves))
        assert np.diff(counts).max() <= 4
        errors.append(np.abs([moment(rho, wave) for rho in stepper.rho] - np.array([0.1191401, -0.1073644])))
    print(errors, -fitted_order(sizes, errors), np.diff(counts).max(), np.diff(counts).mean())
    assert (-fitted_order(sizes, errors) > 1.9).all()
    assert errors[-1].max() < 1e-4


def test_adaptive_steps_of_cross_diffusion_do_not_follow_the_mesh():
    steps = [cross_diffusion(n, 1e-3)[0].run(0.1, tolerance=1e-5).steps for n in (50, 100, 200)]
    print(steps)
    assert max(steps[1] / steps[0], steps[2] / steps[1]) < 1.3


def saturating(mesh, dt, scheme):
    """ρ_t = ∇·(∇ρ + 10 x ρ (1 - ρ))."""
    rho, x = landau.cell_average(0.4, mesh), fd.SpatialCoordinate(mesh)[0]
    model = {
        "internal_energy": lambda r: r * ln(r) + (1 - r) * ln(1 - r),
        "diffusivity": 1 - rho,
        "potential": 5 * x**2,
    }
    return stepper_for(rho, dt, scheme, **model), x


def test_saturation():
    stepper, x = saturating(fd.IntervalMesh(400, -4, 4), 1e-3, landau.SecondOrder())
    for time, exact in ((0.1, 6.6132714), (2.0, 2.7723524)):
        history = stepper.run(time, tolerance=1e-4)
        print(moment(stepper.rho, x**2) / exact - 1)
        assert moment(stepper.rho, x**2) == pytest.approx(exact, rel=2e-3)
        assert history.maximum.max() < 1


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:.*first-order step")
@pytest.mark.parametrize(
    ("scheme", "dt"), [(landau.FirstOrder(), 1e3), (landau.SecondOrder(), 0.3), (landau.EnergyStable(), 0.3)]
)
@pytest.mark.parametrize("kind", ["interval", "triangles"])
def test_no_step_passes_a_saturation(kind, scheme, dt):
    stepper, _ = saturating(moved(make(kind, 40 if kind == "interval" else 6), lambda x: 3 * x), dt, scheme)
    history = stepper.run(3 * dt)
    assert history.minimum.min() >= 0 and 0.95 < history.maximum.max() < 1
    np.testing.assert_allclose(history.mass, history.mass[0], rtol=1e-13)
    assert isinstance(scheme, landau.SecondOrder) or np.diff(history.free_energy).max() < 1e-12


def crowded_ions(how):
    mesh = moved(fd.IntervalMesh(200, -1, 1), lambda x: np.tanh(3 * x) / np.tanh(3))
    phi, (p, n) = nodal(mesh), (landau.cell_average(1, mesh) for _ in range(2))
    field = landau.Field(phi, [1, -1], permittivity=2 * 0.02**2, bcs=[fixed(phi, -4, 1), fixed(phi, 4, 2)])
    if how == "potential":
        return landau.Mixture([landau.Model(potential=-ln(1 - (p + n) / 20))] * 2, fields=field), [p, n]

    def crowding(p, n):
        return (20 - p - n) * (ln(1 - (p + n) / 20) - 1)

    return landau.Mixture([landau.Model()] * 2, fields=field, joint_energy=crowding), [p, n]


def charge_on_the_left(ions):
    is_left = centroids(ions[0].function_space().mesh())[:, 0] < 0
    return (integral(ions[0], is_left) - integral(ions[1], is_left)) / 2


@pytest.mark.mpi
@pytest.mark.parametrize("how", ["potential", "joint_energy"])
@pytest.mark.parametrize("by_stepping", [True, False])
@pytest.mark.most_ranks(2)
def test_crowded_ions(how, by_stepping):
    model, ions = crowded_ions(how)
    if by_stepping:
        history = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(5.0), ions).run(25.0)
        assert how == "potential" or np.diff(history.free_energy).max() < 1e-12
    else:
        landau.steady_state(model, ions)
    print(charge_on_the_left(ions) / 0.09969146 - 1)
    assert charge_on_the_left(ions) == pytest.approx(0.09969146, rel=1e-3)


@pytest.mark.parametrize(("has_layers", "rate"), [(True, 39.1005), (False, 20.5340)])
def test_charging_through_stern_layers(has_layers, rate):
    mesh, width = moved(fd.IntervalMesh(200, -1, 1), lambda x: np.tanh(2 * x) / np.tanh(2)), 0.05
    phi, ions = nodal(mesh), [landau.cell_average(1, mesh) for _ in range(2)]
    electrodes = {"bcs": [fixed(phi, -0.01, 1), fixed(phi, 0.01, 2)]}
    if has_layers:
        electrodes = {"fluxes": {1: 2 * width * (-0.01 - phi), 2: 2 * width * (0.01 - phi)}}
    field = landau.Field(phi, [1, -1], permittivity=2 * width**2, **electrodes)
    stepper, charges = mixture_stepper(ions, 1e-3, landau.SecondOrder(), [{}, {}], fields=field), []
    stepper.run(
        0.06, callbacks=landau.Callback(lambda _: charges.append(charge_on_the_left(ions)), times=[0.03, 0.045, 0.06])
    )
    found = np.log((charges[1] - charges[0]) / (charges[2] - charges[1])) / 0.015
    print(found)
    assert found == pytest.approx(rate, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_a_kernel_without_symmetry_makes_a_travelling_wave():
    mesh = fd.PeriodicIntervalMesh(200, 2 * np.pi)
    rho = landau.cell_average((1 + cos(fd.SpatialCoordinate(mesh)[0]) / 2) / (2 * pi), mesh)
    kernel = landau.Kernel(lambda z: -4 * cos(z[0] + 0.5), symmetric=False)
    stepper, wave = stepper_for(rho, 0.02, landau.SecondOrder(), interaction=kernel), centroids(mesh)[:, 0]

    def order_at(time):
        assert np.isnan(stepper.run(time).free_energy).all()
        return integral(rho, np.cos(wave)) + 1j * integral(rho, np.sin(wave))

    early, late, later = order_at(1.0), order_at(10.0), order_at(11.0)
    print(early, abs(later), np.angle(later / late))
    assert early == pytest.approx(0.2452848 - 0.3861208j, abs=1e-3)
    assert (abs(later), np.angle(later / late)) == pytest.approx((0.7578803, -1.2723605), rel=1e-3)


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_a_predator_chases_a_prey_that_flees():
    """For quadratic kernels the centres obey a′ = b - a and b′ = (b - a) / 2."""
    mesh = fd.IntervalMesh(120, -5, 7)
    (x,) = fd.SpatialCoordinate(mesh)
    a, b = (landau.cell_average(fd.exp(-4 * (x - centre) ** 2), mesh, mass=1.0) for centre in (0, 1))
    interactions = [[None, landau.kernels.PowerLaw(2)], [landau.kernels.PowerLaw(2, -0.5), None]]
    history = mixture_stepper([a, b], 0.025, landau.SecondOrder(), [{}, {}], interactions=interactions).run(0.3)
    closed = 1 - np.exp(-0.15)
    assert (moment(a, x), moment(b, x)) == pytest.approx((2 * closed, 1 + closed), abs=2e-3)
    assert np.isnan(history.free_energy).all()


def test_equal_kernels_are_reciprocal_although_they_are_two_objects():
    rho = [landau.cell_average(1, shared("interval", 20)) for _ in range(2)]
    interactions = [[None, landau.kernels.Gaussian(2, 0.3)], [landau.kernels.Gaussian(2, 0.3), None]]
    assert mixture_stepper(rho, 0.1, landau.FirstOrder(), [{}, {}], interactions=interactions).free_energy() < 0
