"""Keller-Segel chemotaxis on an unstructured mesh: three clumps of cells merge into one."""

import firedrake as fd
from _common import figure_with, middle_and_size, options, plot_energy, save, summary

import firedrake_landau as landau


def main(argv=None):
    chosen = options(__doc__, argv, mesh="disc.msh")
    mesh = landau.read_mesh(chosen.mesh)
    middle, size = middle_and_size(mesh)
    x = (fd.SpatialCoordinate(mesh) - middle) / size
    offsets = [fd.Constant(offset[: len(x)]) for offset in ((0.22, 0.05, 0), (-0.15, 0.2, 0), (-0.08, -0.22, 0))]
    clumps = sum(fd.exp(-fd.dot(x - offset, x - offset) / 0.008) for offset in offsets)
    # In the plane the critical mass is 8π. In other dimensions the strength carries a length.
    rho = landau.cell_average(clumps, mesh, mass=7.6 * fd.pi)
    model = landau.Model(interaction=landau.kernels.Newtonian(size ** (len(x) - 2)))

    figure, panels = figure_with(3, solid=(0, 1) if len(x) == 3 else ())
    landau.plot_density(rho, axes=panels[0], title="density at t = 0")
    end = (0.005 if chosen.small else 0.05) * size**2
    stepper = landau.Stepper(model, landau.SecondOrder(), fd.Constant(0.0), fd.Constant(2.5e-4 * size**2), rho)
    series = landau.WriteVTK(chosen.output / "keller_segel.pvd", every=end / 10)
    history = stepper.run(end, callbacks=series, progress=True)

    results = summary(history)
    landau.plot_density(rho, axes=panels[1], title=f"density at t = {end:.3g}")
    plot_energy(panels[2], history)
    save(figure, chosen.output / "keller_segel.png")
    return results


if __name__ == "__main__":
    main()
