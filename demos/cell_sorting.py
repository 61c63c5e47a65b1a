"""Two kinds of cell sort themselves by adhesion, on triangles: the stickier kind gathers inside the other."""

import firedrake as fd
from _common import MESHES, figure_with, options, plot_energy, save, say, summary

import firedrake_landau as landau

RANGE, PRESSURE = 0.5, 1.0
# The work of adhesion within the first kind, between the kinds, and within the second.
ADHESION = 3.0, 2.0, 1.7


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = landau.read_mesh(MESHES / "disc.msh")
    x = fd.SpatialCoordinate(mesh)
    mottle = fd.sin(3 * x[0] + 1) * fd.sin(2 * x[1] + x[0]) / 4
    cells = [landau.cell_average(0.5 + sign * mottle, mesh) for sign in (1, -1)]

    inner, between, outer = (landau.kernels.Gaussian(work / (2 * fd.pi * RANGE**2), RANGE) for work in ADHESION)
    # Crowding pushes on both kinds alike, and a little random motion is left to each.
    motile = landau.Model(internal_energy=lambda r: 0.1 * r * fd.ln(r))
    tissue = landau.Mixture(
        [motile, motile], [[inner, between], [between, outer]], joint_energy=lambda a, b: PRESSURE * (a + b) ** 3 / 2
    )
    figure, panels = figure_with(4)
    landau.plot_density(cells[0], axes=panels[0], title="sticky cells at t = 0")
    stepper = landau.Stepper(
        tissue, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1.0 if chosen.small else 0.2), cells
    )
    history = stepper.run(5.0 if chosen.small else 8.0)

    spreads = [fd.assemble(rho * fd.dot(x, x) * fd.dx) / fd.assemble(rho * fd.dx) for rho in cells]
    say(f"mean squared radius: {spreads[0]:.3f} for the sticky cells, {spreads[1]:.3f} for the others")
    for axes, rho, name in zip(panels[1:], cells, ("sticky cells", "other cells")):
        landau.plot_density(rho, axes=axes, title=f"{name} at t = {history.time[-1]:g}")
    plot_energy(panels[3], history)
    save(figure, chosen.output / "cell_sorting.png")
    return summary(history) | {"ratio of spreads": spreads[0] / spreads[1]}


if __name__ == "__main__":
    main()
