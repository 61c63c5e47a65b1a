"""Keller-Segel collapse with adaptive steps, on a mesh that is graded towards the blow-up."""

import firedrake as fd
from _common import figure_with, middle_and_size, options, save, say, summary

import firedrake_landau as landau


def main(argv=None):
    chosen = options(__doc__, argv, mesh="graded_disc.msh")
    mesh = landau.read_mesh(chosen.mesh)
    middle, size = middle_and_size(mesh)
    x = (fd.SpatialCoordinate(mesh) - middle) / size
    rho = landau.cell_average(fd.exp(-80 * fd.dot(x, x)), mesh, mass=16 * fd.pi)
    model = landau.Model(interaction=landau.kernels.Newtonian(size ** (len(x) - 2)))
    stepper = landau.Stepper(model, landau.SecondOrder(), fd.Constant(0.0), fd.Constant(1e-5 * size**2), rho)
    history = stepper.run(size**2, tolerance=1e-3 if chosen.small else 1e-5, stop_at_collapse=True)

    say(
        f"stopped by {history.reason} at t = {history.time[-1]:.6g}, "
        f"after {history.steps} steps and {history.rejected} rejections"
    )
    figure, (picture, peak, steps) = figure_with(3, solid=(0,) if len(x) == 3 else ())
    landau.plot_density(rho, axes=picture, title="density at the end", log=True)
    peak.semilogy(history.time, history.maximum)
    peak.set(xlabel="t", title="peak density")
    steps.semilogy(history.time[1:], history.dt[1:], ".")
    steps.set(xlabel="t", title="step")
    save(figure, chosen.output / "collapse.png")
    return summary(history) | {"time": history.time[-1], "growth": history.maximum[-1] / history.maximum[0]}


if __name__ == "__main__":
    main()
