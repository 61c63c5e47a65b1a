"""Two kinds of ion cross a channel with a charged obstacle, at steps far above the relaxation time."""

import firedrake as fd
from _common import MESHES, figure_with, options, save, say

import firedrake_landau as landau

LEFT, RIGHT, OBSTACLE = 1, 2, 4
DEBYE_LENGTH = 0.06


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = landau.read_mesh(MESHES / "channel.msh")
    phi = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="phi")
    electrodes = [fd.DirichletBC(phi.function_space(), value, side) for value, side in ((2.0, LEFT), (0.0, RIGHT))]
    permittivity = 2 * DEBYE_LENGTH**2
    field = landau.Field(phi, charges=[1, -1], permittivity=permittivity, bcs=electrodes, fluxes={OBSTACLE: -0.3})
    ion = landau.Model(bcs=landau.Dirichlet(1.0, (LEFT, RIGHT)))
    ions = [landau.cell_average(1.0, mesh) for _ in range(2)]
    stepper = landau.Stepper(
        landau.Mixture([ion, ion], fields=field), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(2.0), ions
    )
    history = stepper.run(6.0 if chosen.small else 100.0, stop_when_steady=1e-7)

    entering = stepper.outflow(LEFT, species=1) - stepper.outflow(LEFT, species=0)
    leaving = stepper.outflow(RIGHT, species=0) - stepper.outflow(RIGHT, species=1)
    say(f"current in: {entering:.6f}, out: {leaving:.6f}, at t = {history.time[-1]:g}")
    figure, panels = figure_with(1, 3)
    figure.set_size_inches(9, 6.5)
    for axes, function, title in zip(panels, ions, ("cations", "anions")):
        logarithm = landau.cell_average(fd.ln(function), mesh)
        landau.plot_density(logarithm, axes=axes, title=f"log of the {title}' density", clim=(-2, 2), cmap="RdBu_r")
    landau.plot_density(landau.cell_average(phi, mesh), axes=panels[2], title="potential")
    save(figure, chosen.output / "poisson_nernst_planck.png")
    return {"current in": entering, "imbalance": leaving / entering - 1, "minimum density": history.minimum.min()}


if __name__ == "__main__":
    main()
