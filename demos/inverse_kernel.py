"""Recover the strength and the width of an attraction from noisy snapshots of the density, with firedrake.adjoint."""

import firedrake as fd
import numpy as np
from _common import figure_with, options, save, say
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    minimize,
    pause_annotation,
    set_working_tape,
)

import firedrake_landau as landau

TRUTH, GUESS, NOISE = (5.0, 0.15), (2.0, 0.3), 0.02


def snapshots(mesh, strength, width):
    """Two clumps draw together. Copies of the density at t = 0.01, 0.02, 0.03 and 0.04."""
    x, y = fd.SpatialCoordinate(mesh)
    clumps = fd.exp(-60 * ((x - 0.35) ** 2 + (y - 0.4) ** 2)) + fd.exp(-40 * ((x - 0.65) ** 2 + (y - 0.6) ** 2))
    rho, found = landau.cell_average(clumps, mesh, mass=1.0), []
    model = landau.Model(interaction=landau.kernels.Gaussian(strength, width))
    stepper = landau.Stepper(model, landau.BDF(), fd.Constant(0.0), fd.Constant(0.0025), rho)
    stepper.run(0.04, callbacks=landau.Callback(lambda _: found.append(rho.copy(deepcopy=True)), every=0.01))
    return found[1:]


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.UnitSquareMesh(*[12 if chosen.small else 48] * 2, quadrilateral=True)
    truth, unknowns = (
        [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in values] for values in (TRUTH, GUESS)
    )
    observed, generator = snapshots(mesh, *truth), np.random.default_rng(mesh.comm.rank)
    for rho in observed:
        rho.dat.data[:] *= 1 + NOISE * generator.standard_normal(len(rho.dat.data))

    with set_working_tape():
        continue_annotation()
        guessed = snapshots(mesh, *unknowns)
        misfit = sum(fd.assemble((rho - seen) ** 2 * fd.dx) for rho, seen in zip(guessed, observed))
        functional = ReducedFunctional(misfit, [Control(unknown) for unknown in unknowns])
        pause_annotation()
        found = minimize(functional, options={"ftol": 1e-6}, bounds=[(1, 0.1), (8, 0.4)])

    strength, width = map(float, found)
    say(f"strength {strength:.3f} and width {width:.4f}; the true ones are {TRUTH}")
    figure, panels = figure_with(3)
    figure.set_size_inches(13.2, 4.1)
    cases = {"with the first guess": guessed, "recovered": snapshots(mesh, strength, width), "observed": observed}
    highest = mesh.comm.allreduce(observed[-1].dat.data_ro.max(initial=0), op=max)
    for axes, (title, densities) in zip(panels, cases.items()):
        landau.plot_density(densities[-1], axes=axes, title=title, clim=(0, highest))
    save(figure, chosen.output / "inverse_kernel.png")
    return {"strength": strength, "width": width}


if __name__ == "__main__":
    main()
