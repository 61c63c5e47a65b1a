"""Kernels of the distance on solids of revolution, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from support import centroids, data, fitted_order, jittered, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")


def convolved(kernel, profile, mesh, symmetry):
    rho = landau.cell_average(profile(fd.SpatialCoordinate(mesh)), mesh, symmetry=symmetry)
    return data(stepper_for(rho, 1.0, symmetry=symmetry).evaluate(landau.convolve(kernel, rho))), centroids(mesh)


def distance(z):
    return fd.sqrt(fd.dot(z, z))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("mesh_of", "sizes", "dimension"),
    [
        (lambda n: fd.UnitIntervalMesh(n), [50, 400], 2),
        (lambda n: jittered(fd.UnitSquareMesh(n, n), 0.2 / n), [14, 28], 3),
    ],
)
def test_gaussians_about_an_axis(mesh_of, sizes, dimension):
    def error(n):
        mesh = mesh_of(n)
        centre = np.array([0, 0.5])[: mesh.geometric_dimension]
        found, x = convolved(
            landau.kernels.Gaussian(-1, 0.15), lambda x: fd.exp(-((x - fd.Constant(centre)) ** 2) / 0.02), mesh, "axial"
        )
        exact = (2 * np.pi * 0.01 * 0.0225 / 0.0325) ** (dimension / 2) * np.exp(
            -((x - centre) ** 2).sum(axis=1) / 0.065
        )
        return np.abs(found - exact).max() / exact.max()

    errors = list(map(error, sizes))
    assert -fitted_order(sizes, errors) > 1.7 and errors[-1] < 1e-2, errors


@pytest.mark.parametrize("name", ["Yukawa", "top hat"])
def test_singular_and_jumping_kernels_in_a_uniform_ball(name):
    """A top hat of radius a gives the volume that two balls share."""
    a = 0.37

    def shared_volume(r):
        lens = np.pi * (1 + a - r) ** 2 * (r**2 + 2 * r * (1 + a) - 3 * (1 - a) ** 2) / (12 * r)
        return np.where(r < 1 - a, 4 / 3 * np.pi * a**3, lens)

    kernel, exact = {
        "Yukawa": (lambda z: fd.exp(-distance(z)) / distance(z), lambda r: 4 * np.pi * (1 - 2 / np.e * np.sinh(r) / r)),
        "top hat": (lambda z: fd.conditional(distance(z) < a, 1, 0), shared_volume),
    }[name]

    def error(n):
        found, x = convolved(landau.Kernel(kernel), lambda x: 1, fd.UnitIntervalMesh(n), "spherical")
        return np.abs(found / exact(x[:, 0]) - 1).mean()

    sizes = [100, 200, 400]
    errors = list(map(error, sizes))
    assert -fitted_order(sizes, errors) > 1.7 and errors[-1] < 1e-4, errors


@pytest.mark.parametrize("mesh_of", [lambda: fd.UnitSquareMesh(8, 8), lambda: fd.UnitIntervalMesh(30)])
def test_rings_have_the_closed_forms_of_the_newtonian_kernel(mesh_of):
    mesh = mesh_of()
    written = {1: lambda z: fd.ln(distance(z)) / (2 * np.pi), 2: lambda z: -1 / (4 * np.pi * distance(z))}
    kernels = landau.Kernel(written[mesh.geometric_dimension]), landau.kernels.Newtonian()
    np.testing.assert_allclose(
        *(convolved(each, lambda x: 1 + x[0], mesh, "axial")[0] for each in kernels), rtol=1e-5, atol=1e-8
    )


def test_the_width_is_live():
    mesh, width = fd.UnitIntervalMesh(20), fd.Constant(0.2)
    rho = landau.cell_average(1, mesh)
    live, fixed = (
        stepper_for(rho, 1.0, interaction=landau.kernels.Gaussian(1, each), symmetry="spherical")
        for each in (width, 0.3)
    )
    assert live.free_energy() > fixed.free_energy() + 0.1
    width.assign(0.3)
    assert live.free_energy() == pytest.approx(fixed.free_energy(), rel=1e-10)


@pytest.mark.parametrize(
    "kernel", [landau.Kernel(lambda z: z[0] ** 2), landau.Kernel.between(lambda x, y: x[0] * y[0])]
)
def test_other_kernels_are_refused(kernel):
    with pytest.raises(landau.InputError, match="function of the distance"):
        stepper_for(landau.cell_average(1, fd.UnitSquareMesh(4, 4)), 1.0, interaction=kernel, symmetry="axial")


def test_a_kernel_that_the_cells_miss_gives_a_warning():
    with pytest.warns(landau.AccuracyWarning, match="do not resolve"):
        convolved(landau.kernels.Gaussian(1, 0.01), lambda x: 1, fd.UnitIntervalMesh(20), "spherical")


@pytest.mark.parametrize("radius", [0.27, 0.3])
def test_a_top_hat_between_rings_holds_a_balls_volume(radius):
    kernel = landau.Kernel(lambda z: fd.conditional(distance(z) < radius, 1, 0))
    found, x = convolved(kernel, lambda x: 1, fd.UnitSquareMesh(28, 28, quadrilateral=True), "axial")
    is_inside = (x[:, 0] < 0.5) & (np.abs(x[:, 1] - 0.5) < 0.05)
    np.testing.assert_allclose(found[is_inside], 4 / 3 * np.pi * radius**3, rtol=4e-3)
