"""Keller-Segel collapse, followed by adaptive steps on a mesh that refines itself."""

import firedrake as fd
import numpy as np
from _common import figure_with, middle_and_size, options, save, say, summary

import firedrake_landau as landau


def cells(mesh):
    return mesh.comm.allreduce(len(landau.cell_volumes(mesh)))


def main(argv=None):
    chosen = options(__doc__, argv, mesh="graded_disc.msh")
    mesh = landau.read_mesh(chosen.mesh)
    middle, size = middle_and_size(mesh)

    def setup(mesh, t):
        x = (fd.SpatialCoordinate(mesh) - middle) / size
        rho = landau.cell_average(fd.exp(-80 * fd.dot(x, x)), mesh, mass=16 * fd.pi)
        return landau.Model(interaction=landau.kernels.Newtonian(size ** (len(x) - 2))), rho

    clock = fd.Constant(0.0), fd.Constant(1e-5 * size**2)
    if mesh.ufl_cell().is_simplex:
        resolution = 2e-3 if chosen.small else 1e-4
        stepper = landau.RefiningStepper(setup, mesh, landau.BDF(), *clock, resolution=resolution)
    else:
        model, rho = setup(mesh, None)
        stepper = landau.Stepper(model, landau.BDF(), *clock, rho)
    highest = (1e4 if chosen.small else 1e5) * mesh.comm.allreduce(stepper.rho.dat.data_ro.max(initial=0), op=max)
    history = stepper.run(
        size**2,
        tolerance=1e-3 if chosen.small else 1e-5,
        stop_when=lambda _: stepper.rho.dat.data_ro.max(initial=0) > highest,
        stop_at_collapse=True,
    )

    say(
        f"stopped by {history.reason} at t = {history.time[-1]:.6g}, "
        f"after {history.steps} steps and {history.rejected} rejections, on {cells(stepper.system.mesh)} cells"
    )
    figure, (profile, peak, steps) = figure_with(3)
    # The peak is far smaller than a pixel of any map.
    values = np.concatenate(mesh.comm.allgather(stepper.rho.dat.data_ro))
    points = np.concatenate(mesh.comm.allgather(landau.cell_centroids(stepper.system.mesh)))
    distances, is_shown = np.linalg.norm(points - points[values.argmax()], axis=1), values > 1e-10 * values.max()
    profile.loglog(distances[is_shown], values[is_shown], ".", markersize=2)
    profile.set(xlabel="distance from the peak", title="each cell's density at the end")
    peak.semilogy(history.time, history.maximum)
    peak.set(xlabel="t", title="peak density")
    steps.semilogy(history.time[1:], history.dt[1:], ".")
    steps.set(xlabel="t", title="length of the step")
    save(figure, chosen.output / "collapse.png")
    return summary(history) | {"time": history.time[-1], "growth": history.maximum[-1] / history.maximum[0]}


if __name__ == "__main__":
    main()
