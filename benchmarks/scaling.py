"""Interacting steps on large unstructured meshes: growth with size, and with ranks.

Keller-Segel with mass 4π in the unit square or cube, second order, dt = 1e-4 on every mesh.
"""

import itertools

import numpy as np
from common import child, gmsh_box, peak_bytes, seconds

WARM_UP = 4


def measure(path, steps):
    import firedrake as fd
    from firedrake.petsc import PETSc

    import firedrake_landau as landau

    PETSc.Log.begin()
    mesh = fd.Mesh(path)
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(fd.exp(-20 * sum((c - 0.45) ** 2 for c in x)), mesh, mass=4 * np.pi, degree=3)
    made = []
    set_up = seconds(lambda: made.append(landau.Convolution(landau.kernels.Newtonian(), mesh)))
    stepper = landau.Stepper(
        landau.Model(interaction=made[0]), landau.SecondOrder(), fd.Constant(0.0), fd.Constant(1e-4), rho
    )
    seconds(stepper.advance, WARM_UP)
    events = [PETSc.Log.Event(name) for name in ("LandauStep", "LandauConvolve", "LandauSolve")]
    before = [event.getPerfInfo() for event in events]
    elapsed = seconds(lambda: [stepper.advance() for _ in range(steps)]) / steps

    def most(index, key):
        return max(mesh.comm.allgather((events[index].getPerfInfo()[key] - before[index][key]) / steps))

    return {
        "cells": rho.function_space().dim(),
        "step": elapsed,
        "set-up": set_up,
        "product": most(1, "time"),
        "solve": most(2, "time"),
        "iterations": stepper.ksp.getIterationNumber(),
        "peak": mesh.comm.allgather(peak_bytes()),
        "operator": max(mesh.comm.allgather(made[0].bytes)),
        # PETSc counts each message at both ends.
        "product bytes": most(1, "messageLength") / 2,
        "solve bytes": most(2, "messageLength") / 2,
        "messages": most(0, "numMessages") / 2,
    }


def coupled_steps(name, path):
    """The mean time of steps 6 to 11 of a model of the benchmark ``coupled``."""
    import coupled
    import firedrake as fd

    step, rho = coupled.ours(getattr(coupled, name)(), fd.Mesh(path))
    seconds(step, coupled.WARM_UP)
    return {"cells": rho.function_space().dim(), "step": seconds(lambda: [step() for _ in range(6)]) / 6}


def coupled_models():
    for dimension, name in itertools.product((2, 3), ("Porous", "Schnakenberg", "Ions")):
        paths = [gmsh_box(dimension, "1", cells) for cells in (20_000, 200_000)]
        small, large, shared = (
            child(__file__, "coupled_steps", name, paths[i], ranks=n) for i, n in ((0, 1), (1, 1), (1, 2))
        )
        print(
            f"{name}, {dimension}D: {small['step']:.3f} and {large['step']:.3f} s a step; growth: cells "
            f"{large['cells'] / small['cells']:.1f}, time {large['step'] / small['step']:.1f}; "
            f"speed-up on two ranks {large['step'] / shared['step']:.2f}"
        )


def describe(result):
    return (
        f"{result['cells']} cells: "
        f"{result['step']:.3f} s a step (product {result['product']:.3f}, solve {result['solve']:.3f}, "
        f"{result['iterations']} iterations), set-up {result['set-up']:.0f} s, peak {max(result['peak']) / 1e9:.2f} GB"
    )


def describe_traffic(result):
    return (
        f"peak {result['peak'][0] / 1e9:.2f} GB on rank 0 and {max(result['peak'][1:]) / 1e9:.2f} on others, "
        f"operator {result['operator'] / 1e6:.0f} MB; a step sends {result['product bytes'] / 1e6:.2f} MB for W∗ρ "
        f"and {result['solve bytes'] / 1e6:.2f} for the solve, in {result['messages']:.0f} messages"
    )


def main():
    coupled_models()
    for dimension, cells, steps in ((2, 100_000, 20), (3, 50_000, 8)):
        paths = gmsh_box(dimension, "1", cells), gmsh_box(dimension, "1", 10 * cells)
        small, large = (child(__file__, "measure", path, steps) for path in paths)
        growth = (large[key] / small[key] for key in ("cells", "step", "product", "solve"))
        print(describe(small), describe(large), sep="\n")
        print("growth: cells {:.1f}, time {:.1f}, product {:.1f}, solve {:.1f}".format(*growth))
        for ranks in (2, 4, 8) if dimension == 2 else (2,):
            result = child(__file__, "measure", paths[1], steps if ranks == 2 else 2, ranks=ranks)
            speed = f"speed-up {large['step'] / result['step']:.2f}, " if ranks == 2 else ""
            print(f"{result['cells']} cells on {ranks} ranks: {speed}{describe_traffic(result)}")
