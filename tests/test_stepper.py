"""Adaptive steps, the energy-stable scheme, stopping, output and history."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dot, exp, pi
from firedrake.petsc import PETSc
from scipy.integrate import solve_ivp
from support import WORLD, data, gmsh, mismatch, shared, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.mpi


@cache
def angles():
    return fd.IntervalMesh(40, 2 * np.pi)


def rods(dt, scheme, strength=5.0):
    mesh = angles()
    rho = landau.cell_average(fd.SpatialCoordinate(mesh)[0] + 1, mesh, mass=1.0)
    return stepper_for(rho, dt, scheme, interaction=landau.kernels.MaierSaupe(strength))


def heat(dt, scheme=None, **model):
    mesh = shared("triangles", 4)
    return stepper_for(landau.cell_average(1 + cos(pi * fd.SpatialCoordinate(mesh)[0]), mesh), dt, scheme, **model)


@pytest.mark.parametrize(
    ("scheme", "tolerances"),
    [(landau.SecondOrder(), (1e-4, 1e-5, 1e-6, 1e-7)), (landau.FirstOrder(), (1e-2, 1e-3, 1e-4, 1e-5))],
)
@pytest.mark.most_ranks(1)
def test_the_error_falls_with_the_tolerance(scheme, tolerances):
    reference = rods(1e-3, landau.SecondOrder())
    reference.run(1.0, tolerance=1e-9)
    errors = []
    for tolerance in tolerances:
        stepper = rods(1.0, scheme)
        stepper.run(1.0, tolerance=tolerance)
        errors.append(np.abs(data(stepper.rho) - data(reference.rho)).sum())
    print(errors)
    assert (np.array(errors[1:]) < np.array(errors[:-1]) / 2).all()


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_runs_land_exactly_on_output_times(tolerance):
    stepper, regular, listed, each = heat(0.07), [], [], []
    callbacks = [
        landau.Callback(lambda s: regular.append(float(s.t)), every=0.1),
        landau.Callback(lambda s: listed.append(float(s.t)), times=[0.3, 0.123, 7]),
        lambda s: each.append(float(s.t)),
    ]
    history = stepper.run(0.55, tolerance=tolerance, callbacks=callbacks)
    assert regular == pytest.approx(np.arange(6) / 10, rel=1e-15)
    assert listed == [0.123, 0.3]
    assert each == list(history.time[1:])
    assert history.dt[1:].min() > 1e-4
    assert (float(stepper.t), history.reason) == (0.55, "time")
    assert tolerance or float(stepper.dt) == 0.07


def test_advance_leaves_the_clock_which_may_be_a_real_function():
    mesh = shared("triangles", 4)
    t, dt = (fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in (1.0, 0.5))
    stepper = landau.Stepper(landau.Model(source=t), landau.FirstOrder(), t, dt, landau.cell_average(0, mesh))
    stepper.advance()
    assert (float(t), stepper.mass()) == (1, pytest.approx(0.625))
    stepper.run(2.0)
    assert (float(t), stepper.mass()) == (2, pytest.approx(2.125))


def test_a_step_that_fails_is_retried():
    history = heat(1.0, landau.ForwardEuler()).run(0.3, tolerance=0.5)
    assert history.rejected > 0
    assert history.minimum.min() >= 0


@pytest.mark.most_ranks(2)
def test_a_step_that_raises_the_energy_is_retried():
    assert np.diff(rods(1.0, landau.FirstOrder(), -200.0).run(5.0).free_energy).max() > 1
    history = rods(1.0, landau.FirstOrder(), -200.0).run(0.5, tolerance=0.9)
    assert history.rejected > 0
    assert np.diff(history.free_energy).max() < 1e-10


@pytest.mark.parametrize("dt", [1e-3, 1e-1, 10, 1e3])
@pytest.mark.parametrize(
    "kernel",
    [
        landau.kernels.MaierSaupe(200),
        landau.kernels.MaierSaupe(-200),
        landau.kernels.Newtonian(60),
        landau.kernels.Gaussian(-300, 0.2),
    ],
)
@pytest.mark.most_ranks(2)
def test_the_energy_stable_scheme_at_any_step(kernel, dt):
    mesh = shared("triangles", 8) if not isinstance(kernel, landau.kernels.MaierSaupe) else angles()
    rho = landau.cell_average(fd.SpatialCoordinate(mesh)[0] + 0.5, mesh, mass=1.0)
    history = stepper_for(rho, dt, landau.EnergyStable(), interaction=kernel).run((6 if WORLD.size == 1 else 2) * dt)
    print(history.solves, end=" ")
    assert np.diff(history.free_energy).max() <= 1e-10 * np.abs(history.free_energy).max()
    assert history.minimum.min() >= 0
    np.testing.assert_allclose(history.mass, 1, rtol=1e-13)


def test_nonlinear_solver_options_are_honoured():
    stepper = heat(
        1.0,
        landau.EnergyStable(),
        interaction=landau.kernels.Newtonian(9),
        options={"solver_parameters": {"snes_max_it": 0}},
    )
    with pytest.raises(landau.ConvergenceError, match="MAX_IT"):
        stepper.advance()


def test_reasons_for_stopping():
    steady = heat(0.05).run(np.inf, stop_when_steady=1e-6)
    assert steady.reason == "steady"
    assert 1e-8 < steady.maximum[-1] - 1 < 1e-6
    stopped = heat(0.1).run(9.0, stop_when=lambda s: float(s.t) > 0.25 and WORLD.rank == 0)
    assert (stopped.reason, stopped.steps) == ("condition", 3)


@pytest.mark.parametrize(("mass", "reason"), [(4, "time"), (24, "collapse")])
@pytest.mark.most_ranks(2)
def test_collapse_is_detected_only_above_the_critical_mass(mass, reason):
    mesh = gmsh("quadrilaterals_32")
    x = fd.SpatialCoordinate(mesh) - fd.Constant((0.5, 0.5))
    rho = landau.cell_average(exp(-30 * dot(x, x)), mesh, mass=mass * np.pi)
    stepper = stepper_for(rho, 1e-4, landau.SecondOrder(), interaction=landau.kernels.Newtonian())
    assert stepper.run(0.05, tolerance=1e-3, stop_at_collapse=True).reason == reason


def test_history_files_and_pictures(folder):
    stepper = heat(0.1)
    history = stepper.run(0.25, callbacks=landau.WriteVTK(folder / "series.pvd", every=0.1))
    history.to_csv(folder / "history.csv")
    table = np.genfromtxt(folder / "history.csv", delimiter=",", names=True)
    assert all((table[name] == column).all() for name, column in history.items())
    WORLD.barrier()
    assert (folder / "series.pvd").read_text().count("<DataSet") == 4
    history.plot(folder / "history.png")
    assert (folder / "history.png").stat().st_size > 10_000


@pytest.mark.parametrize("kind", ["interval", "circle", "quadrilaterals", "torus", "sphere", "prisms"])
def test_plots_hold_every_ranks_cells(kind, folder):
    mesh = shared(kind, 4)
    rho = landau.cell_average(2 + fd.SpatialCoordinate(mesh)[0], mesh)
    values, figure = data(rho), landau.plot_density(rho, folder / "density.png")
    assert (folder / "density.png").stat().st_size > 5000
    if WORLD.rank == 0 and kind != "prisms":
        axes = figure.axes[0]
        drawn = axes.lines[0].get_ydata() if kind == "interval" else axes.collections[0].get_array()
        assert sorted(drawn) == sorted(values)


def test_the_progress_bar_keeps_out_of_logs(capsys):
    heat(0.01).run(0.5)
    assert capsys.readouterr() == ("", "")
    heat(0.01).run(0.5, progress=True)
    assert capsys.readouterr().err.count("%") == (2 if WORLD.rank == 0 else 0)


def test_options_prefix_and_kept_factors():
    PETSc.Log.begin()
    options, factoring = PETSc.Options(), PETSc.Log.Event("MatLUFactorNum")
    options["mine_ksp_type"] = "cgs"
    try:
        stepper = heat(0.1, options={"options_prefix": "mine"})
        stepper.advance()
        assert stepper.ksp.getType() == "cgs"
    finally:
        del options["mine_ksp_type"]
    before, steps = factoring.getPerfInfo()["count"], PETSc.Log.Event("LandauStep").getPerfInfo()["count"]
    heat(0.1, landau.SecondOrder(), source=1.0).run(2.0)
    assert factoring.getPerfInfo()["count"] - before == 2
    assert PETSc.Log.Event("LandauStep").getPerfInfo()["count"] - steps == 20


@pytest.mark.most_ranks(1)
def test_the_right_hand_side_drives_an_outside_integrator():
    mesh = shared("triangles", 4, alone=True)
    rho = landau.cell_average(1 + cos(pi * fd.SpatialCoordinate(mesh)[0]), mesh)
    stepper = stepper_for(rho, 1e-4, landau.SecondOrder(), interaction=landau.kernels.Newtonian(9.0))

    def rate(_, values):
        return stepper.rhs(fd.Function(rho.function_space(), val=values.copy())).dat.data_ro

    expected = solve_ivp(rate, (0, 0.02), data(rho), rtol=1e-8, atol=1e-10).y[:, -1]
    stepper.run(0.02)
    np.testing.assert_allclose(data(rho), expected, atol=1e-5)


@pytest.mark.most_ranks(2)
def test_adaptive_steps_from_nothing_with_a_guarded_source():
    mesh, t = shared("interval", 20), fd.Constant(0.0)
    source = fd.conditional(t > 1, fd.sqrt(t - 1) * fd.SpatialCoordinate(mesh)[0], 0)
    stepper = stepper_for(landau.cell_average(0, mesh), 0.5, landau.SecondOrder(), t, source=source)
    history = stepper.run(2.0, tolerance=1e-4, callbacks=landau.Callback(lambda _: None, times=[1.0]))
    assert history.mass[-1] == pytest.approx(1 / 3, rel=1e-2)


def test_adaptive_energy_stable_steps_do_not_depend_on_the_ranks():
    results = []
    for mesh in (shared("triangles", 4), shared("triangles", 4, alone=True)):
        results.append(landau.cell_average(1 + cos(pi * fd.SpatialCoordinate(mesh)[0]), mesh))
        stepper = stepper_for(results[-1], 0.01, landau.EnergyStable(), interaction=landau.kernels.Newtonian(9.0))
        stepper.run(0.05, tolerance=1e-2, stop_at_collapse=True)
    assert mismatch(*results) < 1e-9
