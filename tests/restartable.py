"""A run that test_checkpoint.py starts, kills and resumes: python restartable.py PATH [KILL_AT]."""

import os
import signal
import sys
from pathlib import Path

import firedrake as fd

import firedrake_landau as landau


def stepper_on(mesh, t, dt, rho):
    x = fd.SpatialCoordinate(mesh)
    model = landau.Model(potential=fd.sin(9 * t) * x[0], interaction=landau.kernels.Newtonian(6.0))
    return landau.Stepper(model, landau.SecondOrder(), t, dt, rho)


def start(comm=fd.COMM_WORLD):
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    rho = landau.cell_average(1 + fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[1]), mesh)
    return stepper_on(mesh, fd.Constant(0.0), fd.Constant(1e-3), rho)


def resume(path, comm=fd.COMM_WORLD):
    saved = landau.Checkpoint(path, comm)
    stepper = stepper_on(saved.mesh, saved.t, saved.dt, saved.rho)
    stepper.resume(saved)
    return stepper


def finish(stepper, output):
    return stepper.run(0.3, tolerance=1e-4, callbacks=output)


def die_in_mid_write(stepper, time):
    save = fd.CheckpointFile.save_function

    def save_and_die(file, *arguments, **options):
        save(file, *arguments, **options)
        if float(stepper.t) >= time:
            os.kill(os.getpid(), signal.SIGKILL)

    fd.CheckpointFile.save_function = save_and_die


if __name__ == "__main__":
    path = Path(sys.argv[1])
    stepper = resume(path) if path.exists() else start()
    if len(sys.argv) > 2:
        die_in_mid_write(stepper, float(sys.argv[2]))
    finish(stepper, landau.WriteCheckpoint(path, every=0.1))
