import firedrake as fd
import numpy as np
import pytest
from firedrake import dot
from support import cellwise, centroids, data, fitted_order, integral, l1_error, make, moved, rough, shared, stepper_for

import firedrake_landau as landau


def barenblatt(mesh, m, t):
    """The solution of ∂t ρ = Δρ^m, and the radius of its support."""
    x = fd.SpatialCoordinate(mesh)
    alpha = 1 / (m - 1 + 2 / len(x))
    k, beta = alpha * (m - 1) / (2 * m * len(x)), alpha / len(x)
    core = 0.05 - k * dot(x, x) / t ** (2 * beta)
    return fd.conditional(core > 0, abs(core) ** (1 / (m - 1)) / t**alpha, 0), np.sqrt(0.05 / k) * t**beta


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize(("kind", "sizes"), [("interval", (50, 100, 200, 400)), ("triangles", (12, 24, 48))])
def test_barenblatt(kind, sizes, m):
    errors = []
    for n in sizes:
        mesh = moved(make(kind, n), lambda x: 3 * x - 1.5)
        rho = landau.cell_average(barenblatt(mesh, m, 0.1)[0], mesh)
        history = stepper_for(rho, 3 / n, t=fd.Constant(0.1), internal_energy=lambda r: r**m / (m - 1)).run(1.1)
        exact, radius = barenblatt(mesh, m, 1.1)
        errors.append(l1_error(rho, exact))
        assert history.minimum.min() >= 0
        assert np.diff(history.free_energy).max() < 0
        np.testing.assert_allclose(history.mass, history.mass[0], rtol=1e-13)
    front = np.linalg.norm(centroids(mesh)[data(rho) > 1e-2 * data(rho).max()], axis=1).max()
    print(f"order {-fitted_order(sizes, errors):.2f}, front off by {(front - radius) * n / 3:.2f} cells")
    assert abs(front - radius) < 2 * 3 / n
    assert -fitted_order(sizes, errors) >= 0.9


@pytest.mark.mpi
@pytest.mark.parametrize("dt", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("energy", [lambda r: r**2, lambda r: r**4 / 3, lambda r: r**1.5 + r * fd.ln(r) / 100])
@pytest.mark.most_ranks(2)
def test_guarantees_with_aggregation_and_vacuum(energy, dt):
    mesh = shared("triangles", 12)
    rho = cellwise(mesh, lambda c: 2 * rough(c) * (c[:, 0] < 0.4))
    model = {"interaction": landau.kernels.Gaussian(8, 0.2), "potential": 4 * fd.SpatialCoordinate(mesh)[1]}
    history = stepper_for(rho, dt, internal_energy=energy, **model).run(4 * dt)
    assert history.minimum.min() >= 0
    np.testing.assert_allclose(history.mass, history.mass[0], rtol=1e-13)
    assert np.diff(history.free_energy).max() < 0


@pytest.mark.mpi
def test_equilibrium_has_compact_support():
    mesh = fd.IntervalMesh(100, -2, 2)
    x = centroids(mesh)[:, 0]
    rho = landau.cell_average(1 / 6, mesh)
    stepper_for(rho, 1e3, internal_energy=lambda r: r**2, potential=fd.SpatialCoordinate(mesh)[0] ** 2).run(1e4)
    np.testing.assert_allclose(data(rho), np.maximum(1 - x**2, 0) / 2, atol=1e-4)


def test_entropy_given_explicitly_converges_to_linear_diffusion():
    differences = []
    for n in (20, 40, 80):
        mesh = fd.UnitIntervalMesh(n)
        (x,) = fd.SpatialCoordinate(mesh)
        results = [landau.cell_average(fd.conditional(x < 0.5, 1, 0), mesh) for _ in range(2)]
        for rho, energy in zip(results, (None, lambda r: r * fd.ln(r))):
            stepper_for(rho, 0.02, internal_energy=energy, potential=-3 * x).run(0.1)
        differences.append(np.abs(data(results[0]) - data(results[1])).mean())
    assert -fitted_order((20, 40, 80), differences) > 1.8


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [landau.SecondOrder(), landau.ForwardEuler(), landau.EnergyStable()])
def test_other_schemes(scheme):
    mesh = fd.IntervalMesh(40, -1.5, 1.5)
    rho = landau.cell_average(barenblatt(mesh, 2, 0.1)[0], mesh)
    dt = 0.005 if isinstance(scheme, landau.ForwardEuler) else 0.02
    history = stepper_for(rho, dt, scheme, fd.Constant(0.1), internal_energy=lambda r: r**2).run(0.5)
    assert np.diff(history.free_energy).max() < 0
    assert l1_error(rho, barenblatt(mesh, 2, 0.5)[0]) < 0.03 * integral(rho)


def test_a_concave_energy_is_refused():
    with pytest.raises(landau.InputError, match="convex"):
        stepper_for(landau.cell_average(1, shared("interval", 4)), 0.1, internal_energy=lambda r: -(r**2)).advance()
