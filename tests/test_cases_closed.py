"""Problems with walls or periodic sides whose answers are known."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import And, conditional, cos, dot, exp, pi, sin
from scipy.special import erf
from support import cellwise, centroids, data, integral, make, mismatch, moved, shared, stepper_for, volumes

import firedrake_landau as landau

pytestmark = pytest.mark.mpi


def square(half_width, n, quadrilateral=True):
    return moved(fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral), lambda x: half_width * (2 * x - 1))


def mean(rho, power=1):
    return integral(rho, centroids(rho.function_space().mesh())[:, 0] ** power) / integral(rho)


def steep_well(n, dt, scheme=None):
    mesh = square(1, n)
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(conditional(And(abs(x[0] - 0.5) < 0.1, abs(x[1] - 0.5) < 0.1), 25, 0), mesh)
    return stepper_for(rho, dt, scheme, potential=50 * dot(x, x))


@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder()])
@pytest.mark.parametrize("dt", [1e-5, 1e-2, 1e3])
def test_steep_well_is_never_negative(dt, scheme):
    history = steep_well(20, dt, scheme).run(5 * dt)
    assert history.minimum.min() >= 0
    np.testing.assert_allclose(history.mass, 1, rtol=1e-12)


@pytest.mark.most_ranks(2)
def test_mean_in_a_steep_well():
    stepper = steep_well(120, 5e-4, landau.SecondOrder())
    stepper.run(0.01)
    assert mean(stepper.rho) == pytest.approx(0.5 / np.e, rel=0.025)


@pytest.mark.parametrize("solver", [None, "iterative"])
def test_each_part_keeps_its_mass_through_growing_steps(solver):
    mesh = shared("two parts", 10)
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(conditional(x[0] < 0.2, 7, conditional(x[0] > 0.9, 1, 0)), mesh)
    is_left = centroids(mesh)[:, 0] < 0.45
    masses = integral(rho, is_left), integral(rho, ~is_left)
    stepper = stepper_for(rho, 1.0, options={"solver_parameters": solver})
    for dt in np.geomspace(1e-6, 1e35, 1000 if mesh.comm.size == 1 else 60):
        stepper.dt.assign(dt)
        stepper.advance()
    for part, mass in zip((is_left, ~is_left), masses):
        assert integral(rho, part) == pytest.approx(mass, rel=1e-12)
        np.testing.assert_allclose(data(rho)[part], mass / volumes(mesh)[part].sum(), rtol=1e-11)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("slope", [0, 1e-12, 10, 2000, 1e5])
@pytest.mark.most_ranks(1)
def test_linear_potentials_of_any_size(slope):
    mesh = fd.UnitIntervalMesh(50)
    order, results = np.argsort(centroids(mesh)[:, 0]), []
    for offset in (0, 1e4, -1e4):
        rho = landau.cell_average(1.0, mesh)
        stepper_for(rho, 1e6, potential=slope * fd.SpatialCoordinate(mesh)[0] + offset).run(5e7)
        results.append(data(rho)[order])
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=1e-9, atol=1e-250)
    kept = results[0][:-1] > 1e-200
    np.testing.assert_allclose(
        results[0][1:][kept] / results[0][:-1][kept], np.exp(-slope / 50), rtol=1e-10, atol=1e-250
    )


@pytest.mark.parametrize("solver", [None, "iterative"])
@pytest.mark.most_ranks(1)
def test_any_units(solver):
    factors = []
    for length in (1e-9, 1, 1e6):
        mesh = fd.IntervalMesh(100, length)
        wave = np.cos(np.pi * centroids(mesh)[:, 0] / length)
        for size in (1e-20, 1, 1e24):
            rho = landau.cell_average(size * (1 + cos(pi * fd.SpatialCoordinate(mesh)[0] / length) / 2), mesh)
            before = integral(rho, wave)
            stepper_for(rho, 4e-3 * length**2, landau.SecondOrder(), options={"solver_parameters": solver}).run(
                0.1 * length**2
            )
            factors.append(integral(rho, wave) / before)
    np.testing.assert_allclose(factors, 0.372708, rtol=1e-3)
    assert np.ptp(factors) < 1e-9


@pytest.mark.parametrize("ksp_type", ["gmres", "richardson", "preonly"])
def test_a_starved_solver_is_an_error_and_changes_nothing(ksp_type):
    mesh = shared("triangles", 8)
    x, t = fd.SpatialCoordinate(mesh), fd.Constant(0.25)
    rho = landau.cell_average(1 + x[0], mesh)
    before = data(rho)
    options = {"solver_parameters": {"ksp_type": ksp_type, "pc_type": "none", "ksp_max_it": 1}}
    stepper = stepper_for(rho, 0.1, t=t, options=options, potential=t * x[1])
    for call in (stepper.advance, lambda: stepper.run(1.0)):
        with pytest.raises(fd.ConvergenceError):
            call()
        assert (data(rho) == before).all()
        assert (float(t), float(stepper.dt)) == (0.25, 0.1)


@pytest.mark.most_ranks(2)
def test_moving_well():
    mesh = fd.IntervalMesh(400, -8, 8)
    (x,), t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    rho = landau.cell_average(exp(-(x**2) / 2), mesh)
    stepper_for(rho, np.pi / 100, landau.SecondOrder(), t, potential=x**2 / 2 - x * sin(t)).run(np.pi)
    assert float(t) == np.pi
    assert mean(rho) == pytest.approx(0.521607, abs=3e-4)


def test_a_reused_stepper_matches_a_new_one():
    mesh = shared("triangles", 8)
    x = fd.SpatialCoordinate(mesh)
    slope, strength, width = fd.Constant(0.0), fd.Constant(0.0), fd.Constant(0.3)
    well, supply = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    model = {
        "potential": slope * x[0] + well,
        "source": supply,
        "interaction": landau.kernels.Gaussian(strength, width),
    }
    rho = landau.cell_average(1 + x[1], mesh)
    reused = stepper_for(rho, 0.01, **model)
    kept_view = supply.dat.data
    changes = [
        lambda: None,
        lambda: slope.assign(3.0),
        lambda: strength.assign(5.0),
        lambda: width.assign(0.1),
        lambda: well.interpolate(x[1] ** 2),
        lambda: kept_view.fill(mesh.comm.rank == 0),
        lambda: reused.dt.assign(0.02),
        lambda: rho.interpolate(2 + x[0]),
    ]
    for change in changes:
        change()
        copy = rho.copy(deepcopy=True)
        stepper_for(copy, float(reused.dt), **model).advance()
        reused.advance()
        np.testing.assert_allclose(data(rho), data(copy), rtol=1e-12)


@pytest.mark.most_ranks(2)
def test_quadratic_interaction():
    mesh = square(8, 128)
    x, y = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(exp(-((x - 1) ** 2 + y**2) / 0.5), mesh, mass=1.0)
    stepper_for(rho, 0.02, landau.SecondOrder(), interaction=landau.Kernel(lambda z: dot(z, z) / 2)).run(0.5)
    assert mean(rho) == pytest.approx(1, abs=1e-3)
    assert mean(rho, 2) - mean(rho) ** 2 == pytest.approx(1 - 0.75 / np.e, rel=5e-3)


@pytest.mark.many_ranks
def test_convolution_of_a_constant():
    mesh = make("squares", 51)
    values = data(
        landau.Convolution(landau.Kernel(lambda z: exp(-dot(z, z) / 0.08)), mesh).apply(landau.cell_average(1, mesh))
    )
    assert values.max() == pytest.approx(0.245124, rel=1e-4)
    # The corner cell's centroid is half a cell in from the corner along both axes.
    inset = 0.5 / 51 / np.sqrt(0.08)
    assert values.min() == pytest.approx(0.0628318 * (1 + erf(inset)) ** 2, rel=1e-4)


@pytest.mark.many_ranks
def test_compact_kernel_on_a_long_strip():
    mesh = fd.RectangleMesh(1000, 2, 100.0, 0.2)
    kernel = landau.Kernel(lambda z: fd.max_value(1 - z[0] ** 2, 0) ** 2)
    for method in ("auto", "tree"):
        values = data(landau.Convolution(kernel, mesh, method=method).apply(landau.cell_average(1, mesh)))
        np.testing.assert_allclose(values[np.abs(centroids(mesh)[:, 0] - 50) < 48], 0.2 * 16 / 15, rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "fft", "lowrank", "tree"])
def test_two_cells(method):
    mesh = fd.UnitSquareMesh(1, 1)
    rho = cellwise(mesh, lambda c: 1 + 3 * c[:, 0])
    convolution = landau.Convolution(landau.Kernel(lambda z: exp(-dot(z, z))), mesh, method=method)
    np.testing.assert_allclose(data(convolution.apply(rho)), (data(rho) + np.exp(-2 / 9) * data(rho)[::-1]) / 2)
    assert stepper_for(rho, 0.1, landau.SecondOrder(), interaction=convolution).run(0.3).mass[-1] == pytest.approx(2.5)


@pytest.mark.parametrize("quadrilateral", [True, False])
def test_periodic_decay_rate(quadrilateral):
    mesh = fd.PeriodicRectangleMesh(60, 10, 0.6, 0.5, quadrilateral=quadrilateral)
    rho = landau.cell_average(1 + sin(2 * pi * fd.SpatialCoordinate(mesh)[0] / 0.6) / 2, mesh)
    wave = np.sin(2 * np.pi * centroids(mesh)[:, 0] / 0.6)
    before = integral(rho, wave)
    stepper_for(rho, 2e-4, landau.SecondOrder()).run(0.01)
    assert np.log(before / integral(rho, wave)) / 0.01 == pytest.approx(109.662, rel=2e-3)


@pytest.mark.parametrize("kernel", [None, landau.kernels.Gaussian(30, 0.05), landau.kernels.Newtonian(30)])
def test_a_bump_on_the_seam_evolves_like_any_other(kernel):
    mesh = fd.PeriodicRectangleMesh(12, 10, 0.6, 0.5)
    x, y = fd.SpatialCoordinate(mesh)
    results = []
    for shift in (0, 1):
        rho = landau.cell_average(
            exp(3 * cos(2 * pi * (x / 0.6 - shift / 2)) + 3 * cos(2 * pi * (y / 0.5 - shift / 2))), mesh, mass=1.0
        )
        stepper_for(rho, 1e-3, interaction=kernel).run(3e-3)
        results.append(rho)
    here = centroids(mesh)
    assert mismatch(*results, shift=(here + [0.3, 0.25]) % [0.6, 0.5] - here) < 1e-11
