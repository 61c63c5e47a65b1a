"""Fundamental measure theory against equations of state, direct correlations and its own lower dimensions."""

import warnings

import firedrake as fd
import gradients
import numpy as np
import pytest
from scipy import integrate
from support import cellwise, centroids, data, dense_rates, make, mixture_stepper, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")


def torus(*counts, spacing=0.125):
    lengths = [spacing * count for count in counts]
    if len(counts) == 1:
        return fd.PeriodicIntervalMesh(*counts, *lengths)
    if len(counts) == 2:
        return fd.PeriodicRectangleMesh(*counts, *lengths, quadrilateral=True)
    return fd.ExtrudedMesh(torus(*counts[:2], spacing=spacing), counts[2], spacing, periodic=True)


def excess(rho, diameters, dimension=None):
    species = [{"internal_energy": lambda r: 0}] * len(rho)
    return mixture_stepper(
        rho, 1.0, landau.FirstOrder(), species, excess_energy=lambda *r: landau.hard_core(r, diameters, dimension)
    ).free_energy()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("counts", "dimension"), [((9,), 1), ((9,), 2), ((5, 12), 2), ((9,), 3), ((6, 4), 3), ((4, 4, 5), 3)]
)
def test_a_uniform_mixture_has_the_energy_of_scaled_particle_theory(counts, dimension):
    mesh, densities, diameters = torus(*counts), np.array([0.3, 0.4]), np.array([1.0, 0.63])
    xi = [densities @ diameters**power for power in range(4)]
    void = 1 - [1, np.pi / 4, np.pi / 6][dimension - 1] * xi[dimension]
    further = [
        0,
        np.pi * xi[1] ** 2 / (4 * void),
        np.pi * xi[1] * xi[2] / (2 * void) + np.pi**2 * xi[2] ** 3 / (24 * void**2),
    ]
    expected = (-xi[0] * np.log(void) + further[dimension - 1]) * np.prod(counts) * 0.125 ** len(counts)
    rho = [landau.cell_average(each, mesh) for each in densities]
    assert excess(rho, diameters, dimension) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("waves", [(1,), (1, 1), (1, 1, 1)])
def test_spheres_have_the_direct_correlation_of_percus_and_yevick(waves):
    """A wave of amplitude a adds −a² ĉ(k) / 4 for each unit of volume."""
    eta, length, amplitude = 0.3, 2.5, 1e-3
    k = 2 * np.pi / length * np.linalg.norm(waves)
    first, second = (1 + 2 * eta) ** 2 / (1 - eta) ** 4, (1 + eta / 2) ** 2 / (1 - eta) ** 4
    transform = integrate.quad(
        lambda r: (first * (1 + eta * r**3 / 2) - 6 * eta * second * r) * 4 * np.pi * r * np.sin(k * r) / k, 0, 1
    )[0]

    def found(n):
        mesh = torus(*[n] * len(waves), spacing=length / n)
        profiles = (
            cellwise(mesh, lambda x, a=a: 6 * eta / np.pi + a * np.cos(2 * np.pi / length * x @ waves))
            for a in (amplitude, 0)
        )
        return -np.diff([excess([rho], 1.0, 3) for rho in profiles])[0] * 4 / amplitude**2 / length ** len(waves)

    coarse, fine = found(12), found(24)
    assert (4 * fine - coarse) / 3 == pytest.approx(transform, rel=5e-3)


def test_discs_have_the_same_energy_for_a_wave_in_any_direction():
    def energy(mesh, phase, volume):
        return excess([cellwise(mesh, lambda x: 0.6 + 0.4 * np.cos(2 * np.pi * phase(x)))], 1.0, 2) / volume

    slanted = energy(torus(80, 60, spacing=1 / 32), lambda x: x @ [0.4, 1.6 / 3], 2.5 * 1.875)
    assert slanted == pytest.approx(energy(torus(96, spacing=1 / 64), lambda x: x[:, 0] / 1.5, 1.5), rel=3e-4)


def test_a_cavity_for_one_rod_has_its_exact_energy():
    """For the mass N < 1 that is N + (1 − N) log(1 − N)."""
    mesh = fd.IntervalMesh(100, 0.4)
    rho = landau.cell_average(1 + fd.SpatialCoordinate(mesh)[0], mesh, mass=0.7)
    assert excess([rho], 1.0) == pytest.approx(0.7 + 0.3 * np.log(0.3), rel=1e-4)


@pytest.mark.mpi
def test_discs_in_a_channel_are_as_on_an_interval():
    profiles = []
    for mesh in (fd.IntervalMesh(25, 3.1), fd.PeriodicRectangleMesh(25, 5, 3.1, 0.7, "y", quadrilateral=True)):
        rho = landau.cell_average(0.6, mesh)
        stepper_for(rho, 0.01, landau.BDF(), excess_energy=lambda r: landau.hard_core(r, 1.0, 2)).run(0.05)
        profiles.append(data(rho)[np.argsort(centroids(mesh)[:, 0])].reshape(25, -1).mean(axis=1))
    np.testing.assert_allclose(*profiles, rtol=1e-6)
    assert profiles[0][0] > 0.9


def test_the_rates_of_a_mixture_are_those_of_finite_differences():
    mesh = fd.RectangleMesh(5, 4, 1.0, 0.9, quadrilateral=True)
    rho = [cellwise(mesh, lambda x: 0.3 + 0.2 * x[:, 0]), cellwise(mesh, lambda x: 0.2 + 0.2 * x[:, 1])]
    stepper = mixture_stepper(
        rho, 1.0, landau.FirstOrder(), [{}, {}], excess_energy=lambda a, b: landau.hard_core([a, a * b], [1, 1.3])
    )
    expected = dense_rates(stepper)
    assert (
        max(np.abs(expected - rate).min() / abs(rate) for rate in landau.relaxation_rates(stepper.model, rho).rates)
        < 1e-6
    )


@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder(), landau.BDF()])
def test_no_step_passes_close_packing(scheme):
    warnings.filterwarnings("ignore", ".*(SecondOrder|has risen)")
    mesh = fd.IntervalMesh(200, 10.0)
    rho = landau.cell_average(0.3, mesh)
    stepper = stepper_for(
        rho, 0.05, scheme, potential=8 * fd.SpatialCoordinate(mesh)[0], excess_energy=lambda r: landau.hard_core(r, 1.0)
    )

    def fullest(_):
        packings.append(
            np.convolve(data(rho)[np.argsort(centroids(mesh)[:, 0])], np.r_[0.5, np.ones(19), 0.5] / 20).max()
        )

    packings = []
    stepper.run(2.0, callbacks=fullest, tolerance=1e-2 if isinstance(scheme, landau.BDF) else None)
    assert 0.9 < max(packings) < 1


@pytest.mark.mpi
def test_the_diameter_is_live_and_has_a_derivative():
    mesh = fd.IntervalMesh(30, 3.0)

    def cost(diameter):
        rho = landau.cell_average(0.5, mesh)
        stepper_for(rho, 0.05, excess_energy=lambda r: landau.hard_core(r, diameter)).run(0.15)
        return fd.assemble(rho**2 * fd.dx)

    gradients.assert_differentiated(cost, gradients.number(mesh, 0.93))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "terms", "message"),
    [
        ("split squares", {}, "uniform grid"),
        ("interval", {}, "uniform grid"),
        ("squares", {"symmetry": "axial"}, "uniform grid"),
        ("squares", {"excess_energy": lambda r: landau.hard_core(r, 0.5, 1)}, "dimension of 2"),
        ("squares", {"excess_energy": lambda r: landau.hard_core(r, -0.5)}, "positive diameters"),
        ("squares", {"excess_energy": lambda r: landau.hard_core(0.5, r)}, "and then diameters"),
        ("squares", {"excess_energy": lambda r: landau.hard_core(r, [1, 2])}, "2 diameters for 1"),
        ("squares", {"excess_energy": lambda r: r * landau.hard_core(r, 0.5)}, "can only be added"),
        ("squares", {"excess_energy": lambda r: landau.hard_core(r, 0.5) ** 2}, "can only be added"),
        ("squares", {"excess_energy": lambda r: landau.hard_core(10 * r, 0.5)}, "packing fraction is 1.96"),
    ],
)
def test_refusals(kind, terms, message):
    rho = landau.cell_average(1, make(kind, 8))
    with pytest.raises(landau.InputError, match=message):
        stepper_for(rho, 0.1, **{"excess_energy": lambda r: landau.hard_core(r, 0.5)} | terms).advance()
    assert (data(rho) == 1).all()


def test_it_is_no_coefficient_and_must_span_some_cells():
    rho = landau.cell_average(1, make("squares", 8))
    with pytest.raises(landau.InputError, match="can only be added"):
        stepper_for(rho, 0.1, potential=landau.hard_core(rho, 0.5))
    with pytest.warns(landau.AccuracyWarning, match="fewer than 4 cells"):
        stepper_for(rho, 0.1, excess_energy=lambda r: landau.hard_core(r, 0.3))
