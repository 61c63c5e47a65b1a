"""Keller-Segel collapse, followed by adaptive steps on a mesh that refines itself."""

import firedrake as fd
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
    figure, (picture, peak, steps) = figure_with(3, solid=(0,) if len(middle) == 3 else ())
    landau.plot_density(stepper.rho, axes=picture, title="density at the end", log=True)
    peak.semilogy(history.time, history.maximum)
    peak.set(xlabel="t", title="peak density")
    steps.semilogy(history.time[1:], history.dt[1:], ".")
    steps.set(xlabel="t", title="step")
    save(figure, chosen.output / "collapse.png")
    return summary(history) | {"time": history.time[-1], "growth": history.maximum[-1] / history.maximum[0]}


if __name__ == "__main__":
    main()
