"""Two ions and their field on tetrahedra, at steps of 100 dielectric relaxation times.

A salt with a clump of excess cations lies in the unit cube, whose wall has a potential of 4x - 2.
"""

from common import RELEASE, child, gmsh_box, peak_bytes, release, seconds

PERMITTIVITY, STEPS = 1e-3, 3


def measure(path, permittivity=PERMITTIVITY):
    import firedrake as fd
    from firedrake.petsc import PETSc

    import firedrake_landau as landau
    from firedrake_landau.solvers.selection import Selection

    PETSc.Log.begin()
    mesh = fd.Mesh(path)
    x, phi = fd.SpatialCoordinate(mesh), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    clump = 0.2 * fd.exp(-20 * sum((c - 0.45) ** 2 for c in x))
    rho = [landau.cell_average(1 + excess, mesh, degree=3) for excess in (clump, 0)]
    wall = fd.DirichletBC(phi.function_space(), 4 * x[0] - 2, "on_boundary")
    field = landau.Field(phi, [1, -1], permittivity=permittivity, bcs=wall)
    model = landau.Mixture([landau.Model(), landau.Model(diffusivity=2)], fields=field)
    relaxation_time = permittivity / 3
    stepper = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(100 * relaxation_time), rho)

    inner, note_solve = [], Selection.note_solve
    Selection.note_solve = lambda self, method, count, digits: (
        inner.append(count),
        note_solve(self, method, count, digits),
    )
    first, later = seconds(stepper.advance), seconds(lambda: [stepper.advance() for _ in range(STEPS - 1)])
    return {
        "cells": rho[0].function_space().dim(),
        "first": first,
        "later": later / (STEPS - 1),
        "newton": stepper.solves,
        "outer": PETSc.Log.Event("LandauPrecondition").getPerfInfo()["count"],
        "inner": sum(inner),
        "peak": peak_bytes(),
    }


def main():
    paths = [gmsh_box(3, "1", cells) for cells in (20_000, 200_000)]
    small, large = (child(__file__, "measure", path) for path in paths)
    earlier = child(__file__, "measure", paths[1], environment=release())
    for name, result in (("now", small), ("now", large), (RELEASE, earlier)):
        print(
            "{name}, {cells} cells: first step {first:.1f} s, later ones {later:.2f} s; {newton} Newton iterations, "
            "{outer} of FGMRES and {inner:.0f} within the blocks; ".format(name=name, **result)
            + f"peak {result['peak'] / 1e9:.2f} GB"
        )
    print(f"A later step is {earlier['later'] / large['later']:.1f} times as fast as in {RELEASE}.")
