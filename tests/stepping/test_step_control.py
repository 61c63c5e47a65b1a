"""The true error of adaptive steps, and runs that must not end or go on in silence."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import And, conditional, cos, exp, pi
from support import data, integral, shared, stepper_for, volumes

import firedrake_landau as landau
from firedrake_landau.stepping import control

TOLERANCE = 1e-5


def problem(name, rho, t, knob):
    """The knob goes from 0 to 1 between two runs."""
    x = fd.SpatialCoordinate(rho.function_space().mesh())[0]
    return {
        "raised boundary": {"bcs": landau.Dirichlet(1 + knob, (1, 2))},
        "slightly raised boundary": {"bcs": landau.Dirichlet(1 + knob / 2000, (1, 2))},
        "tilt": {"potential": knob * x, "interaction": landau.kernels.Gaussian(2, 0.3)},
        "smooth pulse": {"source": 0.01 + exp(-(((t - 3) / 0.05) ** 2)) * x, "decay": 0.01},
        "square pulse": {"source": conditional(And(t > 3, t < 3.01), 30 * x, 0)},
        "boundary jump": {"bcs": landau.Dirichlet(conditional(t >= 2.6, 0.5, 1), 1)},
        "switched rate": {"decay": conditional(abs(t - 3.3) < 0.02, 20 * rho, 0), "potential": x},
        "passing source": {"source": exp(-(((x - 20 * (t - 3)) / 0.2) ** 2))},
        "smooth front": {"diffusivity": 0.01 + (1 + fd.tanh(200 * (t - 2.5))) / 2, "drift": 0.02},
        "new density": {"source": rho * (1 - rho)},
    }[name]


PROBLEMS = ["raised boundary", "slightly raised boundary", "tilt", "smooth pulse", "square pulse", "boundary jump"]
PROBLEMS += ["switched rate", "passing source", "smooth front", "new density"]


def worst_step(name, scheme, tolerance):
    """The largest error of a step over the tolerance. The truth is from short steps, taken twice and extrapolated."""
    mesh, t, knob, clock = shared("interval", 20), fd.Constant(0.0), fd.Constant(0.0), fd.Constant(0.0)
    rho, copy, worst = landau.cell_average(1, mesh), landau.cell_average(1, mesh), 0.0
    stepper = stepper_for(rho, 0.1, scheme, t, **problem(name, rho, t, knob))
    reference = stepper_for(copy, 1.0, landau.FirstOrder(), clock, **problem(name, copy, clock, knob))
    stepper.run(2.0, tolerance=tolerance)
    knob.assign(1)
    if name == "new density":
        rho.interpolate(conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 2, 0.1))
    levels = [(2.0, rho.copy(deepcopy=True))]
    stepper.run(4.0, tolerance=tolerance, callbacks=lambda _: levels.append((float(t), rho.copy(deepcopy=True))))
    for (start, before), (end, after) in zip(levels, levels[1:]):
        results, count = [], int(np.clip((end - start) / 0.004, 3, 100))
        for steps in (count, 2 * count):
            copy.assign(before)
            reference.dt.assign((end - start) / steps)
            for step in range(steps):
                clock.assign(start + step * (end - start) / steps - 1e-13)
                reference.advance()
            results.append(data(copy))
        worst = max(worst, np.abs(2 * results[1] - results[0] - data(after)) @ volumes(mesh) / integral(after))
    return worst / tolerance


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("scheme", "tolerance"), [(landau.SecondOrder(), TOLERANCE), (landau.FirstOrder(), 1e-3), (landau.BDF(), TOLERANCE)]
)
def test_the_true_error_of_every_step(name, scheme, tolerance):
    worst = worst_step(name, scheme, tolerance)
    print(f"{worst:.2f}")
    assert worst <= 5


def test_that_test_sees_an_estimate_that_is_too_small(monkeypatch):
    distance = control.AdaptiveSteps._distance
    monkeypatch.setattr(control.AdaptiveSteps, "_distance", lambda *arguments: distance(*arguments) / 100)
    assert worst_step("tilt", landau.SecondOrder(), TOLERANCE) > 5


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["smooth", "square", "parabola"])
def test_a_late_pulse_is_neither_stepped_over_nor_taken_for_a_steady_state(shape):
    t = fd.Constant(0.0)
    source = {
        "smooth": exp(-pi * ((t - 30) / 0.01) ** 2),
        "square": conditional(And(t > 30, t < 30.01), 1, 0),
        "parabola": conditional((t - 30) ** 2 < 0.005**2, 1, 0),
    }[shape]
    stepper = stepper_for(landau.cell_average(1, shared("interval", 8)), 0.1, landau.SecondOrder(), t, source=source)
    history = stepper.run(1000.0, tolerance=1e-6, stop_when_steady=1e-9)
    assert history.mass[-1] == pytest.approx(1.01, abs=3e-5)
    assert history.reason == "steady" and history.time[-1] > 30


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda rho, x: {"interaction": landau.kernels.Gaussian(-300, 0.2)}, "has risen.*EnergyStable"),
        (lambda rho, x: {"drift": 1.0, "diffusivity": 1e-4}, "Numerical diffusion rules"),
        (lambda rho, x: {"potential": 1e4 * x, "diffusivity": 1e-4}, "Numerical diffusion rules"),
        (lambda rho, x: {"potential": x, "diffusivity": 0}, "moves nothing"),
        (lambda rho, x: {"potential": -rho, "diffusivity": 1e-3}, "run backwards"),
    ],
)
def test_runs_that_the_scheme_or_the_mesh_rules_give_a_warning(model, message):
    mesh = shared("interval", 20)
    (x,) = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(3 * exp(-100 * (x - 0.5) ** 2), mesh)
    with pytest.warns(landau.AccuracyWarning, match=message):
        stepper_for(rho, 0.05, **model(rho, x)).run(0.4)


@pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")
def test_a_steep_equilibrium_and_a_changed_constant_give_none():
    mesh, depth = shared("interval", 20), fd.Constant(50.0)
    (x,) = fd.SpatialCoordinate(mesh)
    rho, model = landau.cell_average(1, mesh), {"potential": depth * (1 + cos(2 * pi * x))}
    rho.interpolate(exp(-model["potential"]))
    stepper_for(rho, 1.0, **model).run(10.0, callbacks=lambda _: depth.assign(float(depth) + 1))


@pytest.mark.mpi
def test_a_scheduled_callback_fires_once_across_runs_and_checkpoints(folder):
    def build(mesh, t, rho):
        return stepper_for(rho, 0.5, t=t, potential=fd.SpatialCoordinate(mesh)[0])

    times, mesh = [], shared("interval", 8)
    stepper, report = (
        build(mesh, fd.Constant(0.0), landau.cell_average(1, mesh)),
        lambda own: times.append(float(own.t)),
    )
    callbacks = [landau.WriteCheckpoint(folder / "run.h5", every=1.0), landau.Callback(report, every=1.0)]
    stepper.run(1.0, callbacks=callbacks)
    stepper.run(2.0, callbacks=callbacks)
    saved = landau.Checkpoint(folder / "run.h5")
    stepper = build(saved.mesh, saved.t, saved.rho)
    stepper.resume(saved)
    stepper.run(3.0, callbacks=landau.Callback(report, every=1.0))
    assert times == [0, 1, 2, 3]


@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder(), landau.BDF()])
def test_an_attempt_with_its_checks_costs_one_convolution(scheme, monkeypatch):
    mesh, operands, apply = fd.UnitIntervalMesh(20), [], landau.interaction.convolution.Operator.apply
    rho = landau.cell_average(1 + fd.SpatialCoordinate(mesh)[0], mesh)
    stepper = stepper_for(rho, 1e-3, scheme, interaction=landau.kernels.Newtonian(2.0))
    monkeypatch.setattr(
        landau.interaction.convolution.Operator, "apply", lambda *arguments: operands.append(0) or apply(*arguments)
    )
    history = stepper.run(0.2, tolerance=1e-5)
    assert history.steps <= len(operands) <= history.solves + 1
