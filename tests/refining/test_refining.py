"""``solve`` against known answers, and ``RefiningStepper`` against the radial equation of collapse."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, cos, dot, erf, exp, pi, sin
from support import (
    box,
    cellwise,
    data,
    gaussian,
    integral,
    l1_error,
    make,
    moved,
    rough,
    shared,
    spiral,
    spiralling,
    volumes,
)

import firedrake_landau as landau
from firedrake_landau.geometry import graph_of
from firedrake_landau.geometry.overlaps import Overlaps
from firedrake_landau.geometry.revolution import revolved
from firedrake_landau.refining import sizes


def relaxing(x, t):
    return gaussian(x, np.exp(-t) * np.eye(len(x))[0], 1 - np.exp(-2 * t) / 2)


def spreading_box(x, t):
    width = np.sqrt(4 * t)
    return (erf((x[0] + 0.7) / width) - erf((x[0] - 0.7) / width)) / 2 if t else conditional(abs(x[0]) < 0.7, 1, 0)


def barenblatt(x, t):
    parabola = 1 - x[0] ** 2 / 12 / (1 + t) ** (2 / 3)
    return conditional(parabola > 0, parabola, 0) / (1 + t) ** (1 / 3)


def attracted(x, t):
    """W = z²/2 pulls a Gaussian of mass 1 to its own mean."""
    return gaussian(x, [0.5], 1 - 0.75 * np.exp(-2 * t))


def pulsing(x, t):
    return (1 + cos(2 * pi * x[0]) * np.exp(-0.04 * np.pi**2 * t)) * np.exp(-t - np.sin(30 * t) / 30)


# The mesh, the model, the exact solution, the end and the error to ask for.
PROBLEMS = {
    "triangles": (lambda: box("triangles", 10, 5.5), lambda x, t: {"potential": dot(x, x) / 2}, relaxing, 0.5, 3e-3),
    "squares": (lambda: box("squares", 12, 7), lambda x, t: {"potential": dot(x, x) / 2}, relaxing, 0.5, 1e-4),
    "line": (lambda: box("interval", 20, 8), lambda x, t: {"potential": dot(x, x) / 2}, relaxing, 0.5, 1e-7),
    "kernel": (
        lambda: box("interval", 20, 8),
        lambda x, t: {"interaction": landau.Kernel(lambda z: dot(z, z) / 2)},
        attracted,
        1.0,
        1e-5,
    ),
    "ring": (lambda: make("ring", 8), lambda x, t: {"diffusivity": 0.01, "decay": 1 + cos(30 * t)}, pulsing, 1.0, 1e-5),
    "sphere": (
        lambda: make("sphere", 4),
        lambda x, t: {},
        lambda x, t: 1 + x[2] / fd.sqrt(dot(x, x)) * np.exp(-2 * t),
        0.5,
        2e-3,
    ),
    "spiral": (lambda: box("squares", 24, 2), spiral, spiralling, 1.0, 2e-2),
    "box": (lambda: box("interval", 15, 3), lambda x, t: {}, spreading_box, 0.02, 1e-4),
    "front": (lambda: box("interval", 15, 6), lambda x, t: {"internal_energy": lambda r: r**2}, barenblatt, 1.0, 1e-4),
    "advected box": (
        lambda: box("interval", 15, 3),
        lambda x, t: {"diffusivity": 0, "drift": 1.0},
        lambda x, t: conditional(abs(x[0] - t) < 0.7, 1, 0),
        1.0,
        2e-2,
    ),
}


def setup_of(model, exact):
    def setup(mesh, t):
        x = fd.SpatialCoordinate(mesh)
        return landau.Model(**model(x, t)), landau.cell_average(exact(x, 0), mesh)

    return setup


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.mpi] * (name == "triangles")) for name in PROBLEMS]
)
def test_the_error_is_honest(name):
    build, model, exact, end, error = PROBLEMS[name]
    mesh = build()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The solution is too rough")
        result = landau.solve(setup_of(model, exact), mesh, end, error=error)
    x = fd.SpatialCoordinate(mesh)
    # On the sphere the averages are those over the curved patches.
    weight = dot(x, x) ** -1.5 if name == "sphere" else 1
    sums, areas = (data(landau.cell_average(own, mesh)) for own in (weight * exact(x, end), weight))
    true = np.abs(data(result.rho) - sums / areas) @ volumes(mesh) / integral(result.rho)
    print(f"{name}: {true:.1e}, estimated {result.error:.1e}, order {result.order:.2f} on {result.cells} cells")
    assert data(result.rho).min() >= 0 and result.error <= error and true <= min(error, 2 * result.error)


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_it_says_what_stopped_it():
    build, model, exact, end, _ = PROBLEMS["line"]
    mesh = build()
    with pytest.warns(landau.AccuracyWarning, match="max_cells"):
        result = landau.solve(setup_of(model, exact), mesh, end, error=1e-8, max_cells=100)
    assert 1e-8 < l1_error(result.rho, exact(fd.SpatialCoordinate(mesh), end)) < 2 * result.error < 1e-2
    layers = setup_of(
        lambda x, t: {"bcs": landau.Dirichlet(0, 1), "decay": 1 / abs(x[0] - 0.31) ** 0.9}, lambda x, t: 1
    )
    with pytest.warns(landau.AccuracyWarning, match="max_cells"):
        assert landau.solve(layers, shared("interval", 8), 0.1, max_cells=8).error == np.inf


def test_a_rough_solution_is_named():
    corner = setup_of(lambda x, t: {"diffusivity": conditional(x[0] < 0.3141, 1, 1e-3)}, lambda x, t: x[0] ** 4)
    with pytest.warns(landau.AccuracyWarning, match="too rough"):
        landau.solve(corner, shared("triangles", 3), 1.0, error=1e-6, max_cells=2000)


@pytest.mark.mpi
def test_mistakes():
    mesh, good = shared("triangles", 4), setup_of(lambda x, t: {}, lambda x, t: 1)
    rho, clock = landau.cell_average(1, mesh), (landau.BDF(), fd.Constant(0.0), fd.Constant(0.1))
    for call, message in [
        (lambda: landau.solve(lambda mesh, t: landau.Model(), mesh, 1.0), "must return"),
        (lambda: landau.solve(lambda mesh, t: (landau.Model(), rho), mesh, 1.0), "mesh that it is given"),
        (lambda: landau.solve(good, mesh, 1.0, max_cells=3), "max_cells"),
        (lambda: landau.solve(good, mesh, -1.0), "until"),
        (lambda: landau.solve(good, shared("torus", 4), 1.0), "periodic"),
        (lambda: landau.RefiningStepper(good, shared("squares", 4), *clock), "triangles"),
        (lambda: landau.RefiningStepper(good, mesh, *clock, resolution=0), "resolution"),
    ]:
        with pytest.raises((landau.InputError, landau.MeshError), match=message):
            call()


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["triangles", "tetrahedra"])
def test_transfers_between_unrelated_meshes(kind):
    old, new = graph_of(shared(kind, 4)), graph_of(shared(kind, 5))
    rows = np.array([np.ones(old.size), old.centroids[:, 0] > 0.5, 4 + old.centroids[:, 0]])
    constant, step, ramp = moved_rows = sizes.transferred(old, rows, new).reshape(3, -1)
    np.testing.assert_allclose(list(map(new.integrate, moved_rows)), list(map(old.integrate, rows)), rtol=1e-13)
    np.testing.assert_allclose(constant, 1, rtol=1e-7)
    assert step.min() >= 0 and step.max() <= 1 + 1e-7
    flat = Overlaps(old.comm, old.cells, new.cells)(old.volumes * rows[2]) / new.volumes
    linear, constant = (new.integrate(np.abs(own - 4 - new.centroids[:, 0])) for own in (ramp, flat))
    assert linear < 0.75 * constant


def collapse(mesh, t):
    x = fd.SpatialCoordinate(mesh)
    return landau.Model(interaction=landau.kernels.Newtonian()), landau.cell_average(48 * exp(-4 * dot(x, x)), mesh)


def test_collapse_reaches_ten_thousand_on_time():
    mesh = moved(fd.UnitDiskMesh(3), lambda x: 4 * x)
    stepper = landau.RefiningStepper(collapse, mesh, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-4), resolution=4e-5)
    history = stepper.run(1.0, tolerance=1e-5, stop_when=lambda own: own.rho.dat.data_ro.max() > 1e4)
    assert np.interp(np.log(1e4), np.log(history.maximum), history.time) == pytest.approx(0.081849, rel=5e-3)
    assert np.ptp(history.mass) < 1e-11 and history.minimum.min() >= 0


def travelling(mesh, t):
    x, phi = fd.SpatialCoordinate(mesh), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    offset = x - fd.as_vector([0.25 + t / 2, *[0.5] * (len(x) - 1)])
    field = landau.Field(phi, strength=1e-9, bcs=fd.DirichletBC(phi.function_space(), sin(t), 1))
    return landau.Model(potential=200 * dot(offset, offset), fields=field), landau.cell_average(in_well(x, 0), mesh)


def in_well(x, t):
    return gaussian(x, [0.25 + t / 2 - (1 - np.exp(-400 * t)) / 800, *[0.5] * (len(x) - 1)], 1 / 400)


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_cells_follow_a_peak_through_output_and_a_checkpoint(folder):
    def build(mesh):
        clock = fd.Constant(0.0), fd.Constant(0.02)
        return landau.RefiningStepper(travelling, mesh, landau.BDF(), *clock, resolution=2e-3)

    base, counts = shared("triangles", 6), []
    stepper = build(base)
    outputs = [landau.WriteVTK(folder / "run.pvd", every=0.2), landau.WriteCheckpoint(folder / "run.h5", times=[0.4])]
    history = stepper.run(0.4, callbacks=[*outputs, lambda own: counts.append(len(data(own.rho)))])
    stepper = build(base)
    stepper.resume(landau.Checkpoint(folder / "run.h5"))
    assert len(data(stepper.rho)) == counts[-1] and stepper.mass() == pytest.approx(history.mass[0], abs=1e-13)
    stepper.run(1.0, callbacks=lambda own: counts.append(len(data(own.rho))))
    assert l1_error(stepper.rho, in_well(fd.SpatialCoordinate(stepper.mesh), 1.0)) < 0.02
    assert max(counts) < 2.2 * counts[0] and np.diff(counts).min() < 0 and len(list(folder.glob("run/*vtu"))) >= 3


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_tetrahedra_up_to_the_most_cells():
    clock = fd.Constant(0.0), fd.Constant(0.05)
    setup = setup_of(lambda x, t: {"potential": 20 * dot(x, x)}, lambda x, t: 1)
    stepper = landau.RefiningStepper(setup, shared("tetrahedra", 3), landau.FirstOrder(), *clock, max_cells=1500)
    with pytest.warns(landau.AccuracyWarning, match="max_cells"):
        history = stepper.run(1.0)
    x = fd.SpatialCoordinate(stepper.mesh)
    assert 500 < len(data(stepper.rho)) <= 1500 and np.ptp(history.mass) < 1e-13
    assert l1_error(stepper.rho, 8 * gaussian(x, [0, 0, 0], 1 / 40)) < 0.08


@pytest.mark.mpi
def test_a_transfer_under_symmetry_keeps_the_mass_and_a_uniform_density():
    old, new = (revolved(graph_of(make("triangles", n)), "axial") for n in (4, 7))
    np.testing.assert_allclose(sizes.transferred(old, [np.full(old.size, 3.0)], new), 3, rtol=1e-10)
    density = 1 + old.centroids[:, 0] ** 2
    assert new.integrate(sizes.transferred(old, [density], new)) == pytest.approx(old.integrate(density), rel=1e-12)


@pytest.mark.mpi
def test_solve_leaves_the_users_mesh_fit_for_mixed_spaces():
    def setup(mesh, t):
        return landau.Model(), landau.cell_average(2 + cos(pi * fd.SpatialCoordinate(mesh)[0]), mesh)

    landau.solve(setup, mesh := fd.UnitSquareMesh(4, 4), 0.01, error=1e-2)
    assert (fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0)).dim() == 25 + 32


def flash(mesh, t):
    """A mass of 1 enters an almost empty square in the second step."""
    spot = gaussian(fd.SpatialCoordinate(mesh), [0.5, 0.5], 0.004)
    model = landau.Model(source=conditional(abs(t - 0.015) < 0.005, 100, 0) * spot, diffusivity=0.01)
    return model, landau.cell_average(0.01, mesh)


@pytest.mark.parametrize("driver", [pytest.param("advance", marks=pytest.mark.mpi), "fixed", "adaptive"])
def test_a_step_that_needs_a_finer_mesh_is_repeated(driver):
    clock = fd.Constant(0.01 * (driver == "advance")), fd.Constant(0.01)
    stepper = landau.RefiningStepper(flash, shared("triangles", 6), landau.FirstOrder(), *clock, resolution=1e-3)
    stepper.advance() if driver == "advance" else stepper.run(0.02, tolerance=1e-2 if driver == "adaptive" else None)
    exact = 0.01 + gaussian(fd.SpatialCoordinate(stepper.mesh), [0.5, 0.5], 0.0041)
    assert len(data(stepper.rho)) > 200 and l1_error(stepper.rho, exact) < 0.03
    assert stepper.mass() == pytest.approx(1.01, abs=1e-5)


@pytest.mark.mpi
def test_a_step_that_fails_on_the_finer_mesh_leaves_the_old_one():
    def setup(mesh, t):
        model, rho = flash(mesh, t)
        return model if mesh is base else landau.Model(source=-sink), rho

    base, sink, clock = shared("triangles", 6), fd.Constant(100.0), (fd.Constant(0.01), fd.Constant(0.01))
    stepper = landau.RefiningStepper(setup, base, landau.FirstOrder(), *clock, resolution=1e-2)
    rho, before = stepper.rho, data(stepper.rho)
    with pytest.raises(landau.PositivityError):
        stepper.run(0.02)
    assert stepper.mesh is base and stepper.rho is rho and (data(rho) == before).all() and float(stepper.t) == 0.01
    sink.assign(0)
    assert stepper.run(0.02).steps == 1 and stepper.mesh is not base


@pytest.mark.mpi
def test_a_transfer_keeps_the_sum_of_the_species_within_its_bound():
    old, new = graph_of(shared("triangles", 4)), graph_of(shared("triangles", 6))
    first, second = (rough(old.centroids, seed) / 2 for seed in (1, 2))
    moved_rows = sizes.transferred(old, rows := [first, second, 1 - first - second], new).reshape(3, -1)
    assert moved_rows.min() >= 0 and moved_rows.sum(axis=0).max() < 1 + 1e-9
    np.testing.assert_allclose(list(map(new.integrate, moved_rows)), list(map(old.integrate, rows)), rtol=1e-13)


@pytest.mark.parametrize("size", [1, pytest.param(50, marks=pytest.mark.mpi)])
@pytest.mark.most_ranks(2)
def test_refining_stays_below_a_joint_saturation(size):
    def crowd(mesh, t):
        x, y = fd.SpatialCoordinate(mesh)
        species = [landau.Model(potential=15 * x), landau.Model(potential=8 * x + 15 * y)]
        model = landau.Mixture(species, joint_energy=lambda a, b: (1 - a - size * b) * fd.ln(1 - a - size * b))
        return model, [landau.cell_average(0.3, mesh), landau.cell_average(0.3 / size, mesh)]

    clock = fd.Constant(0.0), fd.Constant(0.1)
    stepper = landau.RefiningStepper(crowd, shared("triangles", 4), landau.FirstOrder(), *clock, resolution=2e-3)
    first = cellwise(stepper.mesh, lambda x: 0.999 * rough(x))
    stepper.rho[0].assign(first)
    stepper.rho[1].assign((0.999 - first) / size)
    history = stepper.run(0.1)
    assert (data(stepper.rho[0]) + size * data(stepper.rho[1])).max() < 1
    assert np.ptp(history.mass_0) + np.ptp(history.mass_1) < 1e-10 and len(data(stepper.rho[0])) > 200
