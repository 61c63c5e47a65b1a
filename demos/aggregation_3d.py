"""A self-gravitating cloud contracts and settles, on tetrahedra."""

import firedrake as fd
from _common import figure_with, middle_and_size, options, plot_energy, save, summary

import firedrake_landau as landau


def main(argv=None):
    chosen = options(__doc__, argv, mesh="ball.msh")
    mesh = landau.read_mesh(chosen.mesh)
    middle, size = middle_and_size(mesh)
    x = (fd.SpatialCoordinate(mesh) - middle) / size
    rho = landau.cell_average(1 + fd.tanh(5 * x[0]) / 2, mesh, mass=1.0)
    kernel = landau.kernels.Newtonian(18 * size ** (len(x) - 2))
    model = landau.Model(interaction=landau.Convolution(kernel, mesh, tolerance=1e-4))
    stepper = landau.Stepper(model, landau.SecondOrder(), fd.Constant(0.0), fd.Constant(0.002 * size**2), rho)
    history = stepper.run(
        (0.01 if chosen.small else 0.3) * size**2,
        callbacks=landau.WriteVTK(chosen.output / "aggregation_3d.pvd", every=0.03 * size**2),
    )

    figure, (picture, energy) = figure_with(2, solid=(0,) if len(x) == 3 else ())
    landau.plot_density(rho, axes=picture, title="density, with one half cut away")
    if len(x) == 3:
        picture.view_init(elev=8, azim=-80)
        picture.set_yticks([])
    plot_energy(energy, history)
    save(figure, chosen.output / "aggregation_3d.png")
    return summary(history)


if __name__ == "__main__":
    main()
