"""Hard discs in a box form layers at its walls: dynamical density functional theory."""

import firedrake as fd
import numpy as np
from _common import COMM, figure_with, options, plot_energy, save, say, summary

import firedrake_landau as landau

PACKING, AREA = 0.5, np.pi / 4  # the latter of a disc of diameter 1


def main(argv=None):
    chosen = options(__doc__, argv)
    side, spacing = (6.0, 1 / 8) if chosen.small else (9.0, 1 / 16)
    mesh = fd.SquareMesh(round(side / spacing), round(side / spacing), side, quadrilateral=True)
    rho = landau.cell_average(PACKING / AREA, mesh)

    # The mesh holds the discs' centres.
    discs = landau.Model(excess_energy=lambda rho: landau.hard_core(rho, diameter=1.0))
    stepper = landau.Stepper(discs, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-4), rho)
    history = stepper.run(3.0, tolerance=1e-2 if chosen.small else 1e-3)

    points = landau.cell_centroids(mesh)
    is_on_line = np.abs(points[:, 1] - (side + spacing) / 2) < spacing / 2
    line = np.concatenate(COMM.allgather(np.column_stack([points[:, 0], rho.dat.data_ro])[is_on_line]))
    x, profile = line[np.argsort(line[:, 0])].T
    # The density at a flat wall is the pressure, for which these discs have scaled particle theory's equation of state.
    contact, bulk = profile[:3] @ np.array([11, -7, 2]) / 6, profile[np.abs(x - side / 2) < 0.5].mean()
    pressure = bulk / (1 - AREA * bulk) ** 2
    say(f"the density at the wall is {contact:.3f}, and the pressure in the middle {pressure:.3f}")

    figure, panels = figure_with(3)
    landau.plot_density(rho, axes=panels[0], title="density of the centres", log=True)
    panels[1].plot(x, profile, [0, side], [pressure] * 2, "o")
    panels[1].set(xlabel="x", title="across the middle, with the pressure")
    plot_energy(panels[2], history)
    save(figure, chosen.output / "hard_discs.png")
    return summary(history) | {"contact over pressure": contact / pressure}


if __name__ == "__main__":
    main()
