"""Rods in space: above the transition, a slight preference for one axis grows into a nematic state."""

import firedrake as fd
from _common import figure_with, options, plot_energy, save, say, summary

import firedrake_landau as landau


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.UnitIcosahedralSphereMesh(2 if chosen.small else 4)
    x = fd.SpatialCoordinate(mesh)
    alignment = (3 * x[2] ** 2 / fd.dot(x, x) - 1) / 2
    rho = landau.cell_average(1 + 0.1 * alignment, mesh, mass=1.0)
    model = landau.Model(interaction=landau.kernels.MaierSaupe(10.0))
    stepper = landau.Stepper(model, landau.SecondOrder(), fd.Constant(0.0), fd.Constant(0.01), rho)
    history = stepper.run(5.0, tolerance=1e-4)

    order = fd.assemble(landau.cell_average(alignment, mesh) * rho * fd.dx)
    say(f"nematic order parameter: {order:.4f}")
    figure, (picture, energy) = figure_with(2, solid=(0,))
    landau.plot_density(rho, axes=picture, title="orientations at α = 10")
    picture.set_axis_off()
    plot_energy(energy, history)
    save(figure, chosen.output / "doi_onsager_sphere.png")
    return summary(history) | {"order": order}


if __name__ == "__main__":
    main()
