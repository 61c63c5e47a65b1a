"""Adaptive against fixed steps, steady states against stepping, and memory over very many steps."""

import gc
from pathlib import Path

import firedrake as fd
import numpy as np
from common import HERE, seconds
from scipy.interpolate import CubicSpline

import firedrake_landau as landau


def stepper_for(model, rho, dt, scheme=None):
    return landau.Stepper(
        model, scheme or landau.SecondOrder(), fd.Constant(0.0), fd.Constant(dt), rho.copy(deepcopy=True)
    )


def rods(cells=80):
    mesh = fd.IntervalMesh(cells, 2 * np.pi)
    rho = landau.cell_average(fd.SpatialCoordinate(mesh)[0] + 1, mesh, mass=1.0)
    return landau.Model(interaction=landau.kernels.MaierSaupe(5.0)), rho


def collapse():
    mesh = landau.read_mesh(HERE.parent / "meshes" / "graded_disc.msh")
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(fd.exp(-80 * fd.dot(x, x) / (4 * np.pi)), mesh, mass=16 * np.pi)
    return landau.Model(interaction=landau.Convolution(landau.kernels.Newtonian(), mesh)), rho


def compare_steps(name, model, rho, until, tolerances, reference_tolerance):
    """The error is the largest relative l1 distance, at any step, from a much finer run.

    That run ends at ``until`` or at collapse, and is interpolated in time.
    """
    volumes = landau.cell_volumes(rho.function_space().mesh())
    states = [rho.dat.data_ro * volumes]
    fine = stepper_for(model, rho, 1e-3).run(
        until,
        tolerance=reference_tolerance,
        stop_at_collapse=True,
        callbacks=lambda s: states.append(s.rho.dat.data_ro * volumes),
    )
    reference, end = CubicSpline(fine.time, states), fine.time[-1]

    def run(dt, tolerance=None):
        errors = []

        def compare(stepper):
            errors.append(np.abs(stepper.rho.dat.data_ro * volumes - reference(float(stepper.t))).sum())

        history = stepper_for(model, rho, dt).run(end, tolerance=tolerance, callbacks=compare)
        return max(errors) / history.mass[0], errors[-1] / history.mass[0], history.solves

    for tolerance in tolerances:
        error, last, solves = run(1e-3, tolerance)
        print(f"{name}, tolerance {tolerance:.0e}: error {error:.1e} ({last:.1e} at the end) with {solves} solves")
    error, last, solves = run(end / (5 * solves))
    print(f"{name}, fixed steps: error {error:.1e} ({last:.1e} at the end) with {solves} solves")


def compare_steady(cells):
    model, rho = rods(cells)
    model = landau.Model(interaction=landau.Convolution(model.interaction, rho.function_space().mesh()))

    def residual(stepper):
        return np.abs(stepper.rhs().dat.data_ro).mean() * 2 * np.pi

    solutions = [rho.copy(deepcopy=True) for _ in range(6)]
    direct = seconds(lambda unsolved=iter(solutions): landau.steady_state(model, next(unsolved)), 6)  # noqa: B008
    target = max(1e-9, residual(stepper_for(model, solutions[0], 1.0)))
    stepper, steps = stepper_for(model, rho, 0.1, landau.FirstOrder()), 0
    while residual(stepper) > target:
        stepper.advance()
        steps += 1
    stepper = stepper_for(model, rho, 0.1, landau.FirstOrder())
    stepping = seconds(lambda: [stepper.advance() for _ in range(steps)])
    print(
        f"nematic state, {cells} cells, residual {target:.0e}: {1e3 * direct:.0f} ms; "
        f"{steps} steps of 0.1 take {stepping / direct:.0f} times as long"
    )


def resident_megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def memory_over_time():
    mesh = fd.UnitSquareMesh(12, 12)
    x, kernel = fd.SpatialCoordinate(mesh), landau.kernels.Newtonian(10.0)
    rho = landau.cell_average(1 + x[0], mesh)
    t = fd.Constant(0.0)
    model = landau.Model(potential=fd.sin(t) * x[1], interaction=kernel)
    stepper, sizes, masses = landau.Stepper(model, landau.SecondOrder(), t, fd.Constant(0.01), rho), [], []
    for leg in range(1, 21):
        masses.append(np.abs(stepper.run(50.0 * leg).mass / 1.5 - 1).max())
        sizes.append(resident_megabytes())
    print(
        f"100,000 steps: mass drift {max(masses):.1e}; "
        f"memory {sizes[0]:.0f} MB after 5000 and {sizes[-1]:.0f} MB at the end"
    )
    rho, sizes = landau.cell_average(1, fd.UnitSquareMesh(64, 64)), []
    for _ in range(200):
        stepper_for(landau.Model(interaction=kernel), rho, 0.01).run(0.02)
        sizes.append(resident_megabytes())
    print(f"200 steppers on 8192 cells: {sizes[19]:.0f} MB after 20 and {sizes[-1]:.0f} MB at the end")


def main():
    compare_steps("Example 3", *rods(), 35.0, (1e-4, 1e-5, 1e-6, 1e-7), 1e-10)
    compare_steps("collapse", *collapse(), 1.0, (1e-4, 1e-5, 1e-6), 3e-8)
    compare_steady(80)
    memory_over_time()
