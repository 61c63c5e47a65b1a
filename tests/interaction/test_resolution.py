"""Kernels and data that a cell does not resolve, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import And, conditional, dot, exp, pi, sqrt
from scipy import special
from scipy.integrate import quad
from support import (
    cellwise,
    centroids,
    data,
    fitted_order,
    integral,
    mixture_stepper,
    nodal,
    shared,
    stepper_for,
)

import firedrake_landau as landau
from firedrake_landau import Kernel, kernels

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")]


def potential_of_one(kernel, mesh, **options):
    return data(landau.Convolution(kernel, mesh, **options).apply(landau.cell_average(1, mesh)))


@pytest.mark.parametrize(("kind", "n"), [("ring", 20), ("square torus", 16), ("torus", 12), ("periodic cube", 4)])
@pytest.mark.parametrize("width", [0.03, 1e-4])
def test_a_narrow_gaussian_keeps_its_mass(kind, n, width):
    mesh = shared(kind, n)
    kernel = kernels.Gaussian((2 * np.pi * width**2) ** (-mesh.geometric_dimension / 2), width)
    np.testing.assert_allclose(potential_of_one(kernel, mesh), -1, rtol=1e-5)


@pytest.mark.parametrize(("kind", "n"), [("interval", 8), ("triangles", 8), ("quadrilaterals", 8), ("tetrahedra", 3)])
def test_a_narrow_gaussian_at_walls(kind, n):
    mesh, width = shared(kind, n), 0.4 / n
    points = centroids(mesh)
    exact = np.prod(special.ndtr((1 - points) / width) - special.ndtr(-points / width), axis=1)
    kernel = kernels.Gaussian(-((2 * np.pi * width**2) ** (-points.shape[1] / 2)), width)
    np.testing.assert_allclose(potential_of_one(kernel, mesh), exact, atol=2e-3)


@pytest.mark.parametrize(("n", "radius"), [(100, 0.1), (1000, 0.1), (100, 0.1234), (50, 0.004)])
def test_a_top_hat_leaves_a_uniform_ring_uniform(n, radius):
    kernel = Kernel(lambda z: conditional(abs(z[0]) < radius, -4.0, 0))
    found = potential_of_one(kernel, fd.PeriodicUnitIntervalMesh(n))
    assert np.ptp(found) < 1e-12 and found[0] == pytest.approx(-8 * radius, rel=1e-7)


def top_hat(z):
    return conditional(dot(z, z) < 0.2**2, 1, 0)


# Each kernel, and its Fourier transform.
ORDERS = {
    "log": (kernels.PowerLaw(0), None),
    "coulomb": (kernels.PowerLaw(-1, -1), lambda k: 2 * np.pi / k),
    "top hat": (Kernel(top_hat), lambda k: 0.4 * np.pi * special.j1(0.2 * k) / k),
    "line hat": (Kernel(top_hat), None),
}


def convolution_error(name, mesh):
    """For a Gaussian of width 0.08 in the middle of the unit interval or square."""
    points, width = centroids(mesh), 0.08
    radii = np.linalg.norm(points - 0.5, axis=1)
    rho = cellwise(mesh, lambda c: np.exp(-((c - 0.5) ** 2).sum(axis=1) / (2 * width**2)))
    if name == "log":

        def profile(y, r):
            return np.log(abs(y)) * np.exp(-((r - y) ** 2) / (2 * width**2))

        exact = [quad(profile, r - 0.5, r + 0.5, (r,), points=[0], limit=200)[0] for r in radii]
    elif name == "line hat":
        exact = width * np.sqrt(2 * np.pi) * (special.ndtr((radii + 0.2) / width) - special.ndtr((radii - 0.2) / width))
    else:
        k, weights = np.polynomial.legendre.leggauss(200)
        k = 45 * (k + 1)
        exact = special.j0(np.outer(radii, k)) @ (
            45 * weights * k * ORDERS[name][1](k) * width**2 * np.exp(-((k * width) ** 2) / 2)
        )
    return np.abs(data(landau.Convolution(ORDERS[name][0], mesh).apply(rho)) - exact).max()


@pytest.mark.most_ranks(1)
@pytest.mark.parametrize(
    ("name", "kind", "sizes", "least"),
    [
        ("log", "grid", (33, 66, 131, 262), 1.8),
        ("line hat", "grid", (33, 66, 131, 262), 1.8),
        ("coulomb", "squares", (24, 48, 96), 1.8),
        ("top hat", "squares", (24, 48, 96), 1.8),
        ("coulomb", "triangles", (16, 32, 64), 1.5),
        ("top hat", "triangles", (16, 32, 64), 1.5),
    ],
)
def test_order_of_singular_and_discontinuous_kernels(name, kind, sizes, least):
    errors = [convolution_error(name, fd.UnitIntervalMesh(n) if kind == "grid" else shared(kind, n)) for n in sizes]
    print(f"order {-fitted_order(sizes, errors):.2f}", errors)
    assert -fitted_order(sizes, errors) >= least


@pytest.mark.most_ranks(2)
def test_the_second_moment_of_a_steady_state_with_a_log_kernel():
    mesh = fd.IntervalMesh(800, -4, 4)
    (x,), rho = fd.SpatialCoordinate(mesh), landau.cell_average(1, mesh, mass=1.0)
    landau.steady_state(landau.Model(potential=x**2 / 2, interaction=kernels.PowerLaw(0, 1.8)), rho)
    print(integral(rho, centroids(mesh)[:, 0] ** 2))
    assert integral(rho, centroids(mesh)[:, 0] ** 2) == pytest.approx(0.1, abs=5e-4)


@pytest.mark.parametrize("shape", ["shell", "ring"])
@pytest.mark.most_ranks(2)
def test_thin_shells_in_the_tree(shape):
    mesh = shared("triangles", 32)

    def profile(z):
        r = sqrt(dot(z, z))
        return conditional(And(r > 0.2, r < 0.21), 1, 0) if shape == "shell" else exp(-pi * (r - 0.205) ** 2 / 1e-4)

    fast, direct = (potential_of_one(Kernel(profile), mesh, method=method) for method in ("tree", "direct"))
    np.testing.assert_allclose(fast, direct, atol=1e-6 * direct.max())
    is_inside = (np.abs(centroids(mesh) - 0.5) < 0.2).all(axis=1)
    np.testing.assert_allclose(fast[is_inside], 2 * np.pi * 0.205 * 0.01, rtol=0.01)


def test_unresolved_kernels_of_other_kinds_give_a_warning():
    mesh = shared("triangles", 8)
    for profile in (
        lambda z: conditional(abs(z[0]) + abs(z[1]) < 0.3, 1, 0),
        lambda z: exp(-1e4 * z[0] ** 2 - 2e3 * z[1] ** 2),
    ):
        with pytest.warns(landau.AccuracyWarning, match="do not resolve this kernel"):
            landau.Convolution(Kernel(profile), mesh)


@pytest.mark.parametrize("kind", ["interval", "triangles", "squares", "split cubes"])
@pytest.mark.parametrize("centre", [0.5, 0.4321])
def test_a_gaussian_fifty_times_narrower_than_a_cell(kind, centre):
    mesh, width = shared(kind, 4), 1 / 200
    x = fd.SpatialCoordinate(mesh)
    peak = exp(-sum((own - centre) ** 2 for own in x) / (2 * width**2)) / (2 * pi * width**2) ** (len(x) / 2)
    assert integral(landau.cell_average(3 + peak, mesh)) == pytest.approx(4, abs=2e-4)


def test_a_narrow_peak_with_long_tails_and_data_beyond_help():
    mesh = shared("triangles", 4)
    x, y = fd.SpatialCoordinate(mesh)
    peak = 1e-3 / pi / (1e-6 + (x - 0.4) ** 2)
    assert integral(landau.cell_average(peak, mesh)) == pytest.approx(
        (np.arctan(400) + np.arctan(600)) / np.pi, rel=1e-4
    )
    with pytest.warns(landau.AccuracyWarning, match="varies too fast"):
        landau.cell_average(fd.sin(1e6 * x * y) ** 2, mesh)


def test_a_source_and_a_decay_that_match_inside_a_disc():
    mesh = shared("split squares", 16)
    x, y = fd.SpatialCoordinate(mesh)
    rate, rho = conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.04, 1000, 0), landau.cell_average(0, mesh)
    landau.steady_state(landau.Model(diffusivity=0.01, source=rate, decay=rate), rho)
    np.testing.assert_allclose(data(rho), 1, rtol=1e-10)


@pytest.mark.parametrize(("kind", "n"), [("squares", 16), ("triangles", 8), ("cubes", 3)])
@pytest.mark.parametrize("shape", ["slot", "jet"])
def test_a_narrow_inlet_and_a_narrow_catalyst(kind, n, shape):
    mesh = shared(kind, n)
    y = fd.SpatialCoordinate(mesh)[1]
    inlet = conditional(abs(y - 0.5) < 0.005, 1, 0) if shape == "slot" else exp(-pi * (y - 0.5) ** 2 / 1e-4)
    a, b = landau.cell_average(0, mesh), landau.cell_average(0, mesh)
    species = [
        {"bcs": [landau.Inflow(inlet, 1), landau.Robin(inlet, b, 2)], "diffusivity": 1e6},
        {"bcs": landau.Inflow(inlet * (a - b), 2), "diffusivity": 1e6},
    ]
    stepper = mixture_stepper([a, b], 100.0, landau.FirstOrder(), species)
    stepper.advance()
    assert stepper.mass() == pytest.approx(1, rel=1e-5)
    assert stepper.mass(1) == pytest.approx(stepper.mass() / 3, rel=1e-5)


@pytest.mark.most_ranks(2)
def test_a_narrow_charge_in_a_field():
    mesh = shared("squares", 8)
    (x, y), phi = fd.SpatialCoordinate(mesh), nodal(mesh)
    charge, flux = exp(-pi * ((x - 0.3) ** 2 + (y - 0.6) ** 2) / 1e-5) / 1e-5, conditional(abs(y - 0.3) < 0.01, 100, 0)
    field = landau.Field(phi, 0, screening=1, source=charge, fluxes={1: flux})
    stepper_for(landau.cell_average(1, mesh), 1.0, fields=field).advance()
    assert fd.assemble(phi * fd.dx) == pytest.approx(3, rel=1e-4)
