"""Keller-Segel collapse to a peak of 1e8 on a mesh that refines itself, beside an earlier release.

The accuracy is that of the second moment, which in the plane falls at the exact rate M²/2π − 4M.
"""

import numpy as np
from common import HERE, RELEASE, child, release, seconds

MASS = 16 * np.pi


def measure(peak=1e8):
    import firedrake as fd

    import firedrake_landau as landau

    def setup(mesh, t):
        x = fd.SpatialCoordinate(mesh)
        rho = landau.cell_average(fd.exp(-80 * fd.dot(x, x)), mesh, mass=MASS)
        return landau.Model(interaction=landau.kernels.Newtonian()), rho

    def moment():
        x = fd.SpatialCoordinate(stepper.mesh)
        return fd.assemble(fd.dot(x, x) * stepper.rho * fd.dx)

    mesh = landau.read_mesh(HERE.parent / "meshes" / "graded_disc.msh")
    stepper = landau.RefiningStepper(setup, mesh, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-5), resolution=1e-4)
    start, runs = moment(), []
    options = {"tolerance": 1e-5, "stop_when": lambda _: stepper.rho.dat.data_ro.max() > peak}
    time = seconds(lambda: runs.append(stepper.run(1.0, **options)))
    end = float(stepper.t)
    error = abs((start - moment()) / end / (MASS**2 / (2 * np.pi) - 4 * MASS) - 1)
    return {"time": time, "end": end, "error": error, "steps": runs[0].steps, "cells": stepper.mesh.num_cells()}


def main():
    results = {"now": child(__file__, "measure"), RELEASE: child(__file__, "measure", environment=release())}
    for name, result in results.items():
        print(
            "{name}: {time:.1f} s for {steps} steps to t = {end:.6g}, on {cells} cells at last; "
            "the moment's rate errs by {error:.1e}".format(name=name, **result)
        )
    print(f"{results[RELEASE]['time'] / results['now']['time']:.2f} times as fast")
