"""Free energies with known answers: phase separation, thin films and hard cores."""

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, cellwise, centroids, data, fitted_order, integral, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")

GROWTH, PHASE, TENSION = 18.959936, 0.0707202, 0.0128919


def mixing(c):
    return c * fd.ln(c) + (1 - c) * fd.ln(1 - c)


def blend(c):
    """The mobility is c (1 − c)."""
    return {
        "diffusivity": 1 - c,
        "internal_energy": mixing,
        "excess_energy": lambda c: 3 * c * (1 - c) + 0.001 * fd.dot(fd.grad(c), fd.grad(c)),
    }


def film(h):
    """The mobility is h³."""
    return {"diffusivity": h**2, "internal_energy": lambda h: 0, "excess_energy": lambda h: fd.grad(h) ** 2 / 2}


def assert_converges(sizes, values, exact, least_order=1.8):
    errors = np.abs(np.array(values) / exact - 1).reshape(len(sizes), -1).max(axis=1)
    print(f"errors {errors}, order {-fitted_order(sizes, errors):.2f}")
    assert errors[-1] < 5e-3 and -fitted_order(sizes, errors) > least_order


def growth_rate(mesh, terms, mean, wavenumber, duration):
    wave = fd.cos(wavenumber * fd.SpatialCoordinate(mesh)[0])
    rho, shape = landau.cell_average(mean + 1e-5 * wave, mesh), data(landau.cell_average(wave, mesh))
    amplitudes, stepper = [], stepper_for(rho, duration / 1000, landau.BDF(), **terms(rho))
    for time in (duration / 4, duration):  # The mesh's own mode is reached first.
        stepper.run(time, tolerance=1e-12)
        amplitudes.append(integral(rho, shape) - mean * integral(landau.cell_average(wave, mesh)))
    return np.log(amplitudes[1] / amplitudes[0]) / (0.75 * duration)


def flat_interface(mesh):
    """The poorer phase, and the free energy beyond that of the phases."""
    c = landau.cell_average(0.5 + 0.4 * fd.tanh((fd.SpatialCoordinate(mesh)[0] - 0.5) / 0.05), mesh)
    landau.steady_state(landau.Model(**blend(c)), c, stable=False)
    bulk = PHASE * np.log(PHASE) + (1 - PHASE) * np.log(1 - PHASE) + 3 * PHASE * (1 - PHASE)
    return data(c).min(), stepper_for(c, 1.0, **blend(c)).free_energy() - bulk


def test_a_wave_in_a_blend_grows():
    sizes = [40, 80, 160]
    assert_converges(sizes, [growth_rate(fd.UnitIntervalMesh(n), blend, 0.5, 2 * np.pi, 0.01) for n in sizes], GROWTH)


@pytest.mark.mpi
def test_the_phases_of_a_blend_and_their_interface():
    sizes = [40, 80, 160]
    phases, tensions = zip(*(flat_interface(fd.UnitIntervalMesh(n)) for n in sizes))
    np.testing.assert_allclose(phases, PHASE, rtol=1e-5)
    assert_converges(sizes, tensions, TENSION)


def test_a_blend_on_gmsh_triangles():
    meshes = fd.MeshHierarchy(fd.Mesh(str(ROOT / "tests" / "meshes" / "square.msh")), 2)[1:]
    sizes = [len(centroids(mesh)) ** 0.5 for mesh in meshes]
    assert_converges(sizes, [growth_rate(mesh, blend, 0.5, 2 * np.pi, 0.002) for mesh in meshes], GROWTH)
    phases, tensions = zip(*map(flat_interface, meshes))
    assert_converges(sizes, phases, PHASE)
    assert_converges(sizes, tensions, TENSION)


@pytest.mark.parametrize(
    ("scheme", "dt", "tolerance"), [(landau.BDF(), 1e-4, 1e-3), (landau.EnergyStable(), 0.2, None)]
)
def test_a_long_spinodal_run_keeps_its_guarantees(scheme, dt, tolerance):
    mesh = fd.RectangleMesh(24, 24, 0.6, 0.6, quadrilateral=True)
    c = cellwise(mesh, lambda x: 0.4 + 0.02 * np.cos(x @ [17, 11]) * np.cos(x @ [-8, 23]))
    history = stepper_for(c, dt, scheme, **blend(c)).run(10.0, tolerance=tolerance)
    assert 0 < history.minimum.min() < 0.09 and 0.91 < history.maximum.max() < 1
    np.testing.assert_allclose(history.mass, history.mass[0], rtol=1e-14)
    assert (np.diff(history.free_energy) <= 1e-14).all()


def test_a_wave_on_a_film_decays():
    sizes, k = [20, 40, 80], 3 * np.pi
    assert_converges(sizes, [growth_rate(fd.UnitIntervalMesh(n), film, 1.0, k, 1 / k**4) for n in sizes], -(k**4))


def test_a_drop_spreads_on_a_precursor_at_second_order():
    def profile(n):
        mesh = fd.UnitIntervalMesh(n)
        x = fd.SpatialCoordinate(mesh)[0]
        h = landau.cell_average(0.05 + fd.exp(-(x**2) / 0.05), mesh)
        history = stepper_for(h, 1e-8, landau.BDF(), **film(h)).run(2e-3, tolerance=1e-7)
        assert history.minimum.min() > 0 and (np.diff(history.free_energy) < 0).all() and history.maximum[-1] < 0.8
        return data(h)[np.argsort(centroids(mesh)[:, 0])].reshape(50, -1).mean(axis=1)

    coarse, middle, fine = map(profile, (100, 200, 400))
    assert np.abs(coarse - middle).sum() > 3.4 * np.abs(middle - fine).sum()


def equilibrium_of_cores(n, length, mass, dimension):
    """The density as a function of x, by parabolas that have the averages of three cells on one side of it."""
    mesh = fd.IntervalMesh(n, length)
    rho, h = landau.cell_average(mass / length, mesh), length / n
    landau.steady_state(landau.Model(excess_energy=lambda r: landau.hard_core(r, 1.0, dimension)), rho, stable=False)
    values = data(rho)[np.argsort(centroids(mesh)[:, 0])]
    return lambda x: values[round(x / h) :][:3] @ np.array([11, -7, 2]) / 6


@pytest.mark.mpi
def test_rods_between_walls():
    sizes, exact = [60, 120, 240], [1.0615385, 0.6115385, 0.3692308, 0.5769231]
    profiles = [equilibrium_of_cores(n, 3.0, 1.8, 1) for n in sizes]
    assert_converges(sizes, [[rho(x) for x in (0, 0.5, 1, 1.5)] for rho in profiles], exact)


@pytest.mark.parametrize(("dimension", "volume", "exact"), [(3, np.pi / 6, 4.052478), (2, np.pi / 4, 2.040816)])
def test_the_density_at_contact_is_the_pressure(dimension, volume, exact):
    def contact(n, length=16.0, bulk=0.3 / volume):
        mass = bulk * length
        for _ in range(4):  # The walls take some of the mass.
            rho = equilibrium_of_cores(n, length, mass, dimension)
            mass += (bulk - rho(length / 2)) * length
        return rho(0) / rho(length / 2)

    sizes = [320, 640, 1280]
    assert_converges(sizes, list(map(contact, sizes)), exact)


def test_gaussians_convolve_under_spherical_symmetry():
    def error(n):
        mesh = fd.IntervalMesh(n, 2.0)
        r = fd.SpatialCoordinate(mesh)[0]

        def normal(variance):
            return fd.exp(-(r**2) / (2 * variance)) / (2 * np.pi * variance) ** 1.5

        rho = landau.cell_average(normal(0.09), mesh, symmetry="spherical")
        kernel = landau.kernels.Gaussian(-((2 * np.pi * 0.04) ** -1.5), 0.2)
        found = data(stepper_for(rho, 1.0, symmetry="spherical").evaluate(landau.convolve(kernel, rho)))
        exact = data(fd.Function(rho.function_space()).interpolate(normal(0.13)))
        return np.abs(found - exact).max() / exact.max()

    sizes = [25, 50, 100]
    assert_converges(sizes, [1 + error(n) for n in sizes], 1.0)
