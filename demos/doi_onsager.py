"""Example 3 of Liu and Maimaitiyiming: rods in the plane end isotropic at α = 3 and nematic at α = 5."""

import firedrake as fd
import numpy as np
from _common import COMM, figure_with, options, plot_energy, save, say

import firedrake_landau as landau


def order_parameter(rho):
    """The size of the mean of exp(2ix)."""
    mesh = rho.function_space().mesh()
    phases = np.exp(2j * landau.cell_centroids(mesh)[:, 0])
    return abs(COMM.allreduce(phases @ (rho.dat.data_ro * landau.cell_volumes(mesh))))


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.IntervalMesh(80, 2 * np.pi)
    figure, panels = figure_with(2, 2)
    results = {}
    for (alpha, end), profiles, energy in zip(((3, 30), (5, 35)), panels[::2], panels[1::2]):
        rho = landau.cell_average((fd.SpatialCoordinate(mesh)[0] + 1) / (2 * np.pi * (np.pi + 1)), mesh)

        def draw(stepper, axes=profiles, alpha=alpha):
            landau.plot_density(stepper.rho, axes=axes, title=f"α = {alpha}", label=f"t = {float(stepper.t):g}")

        model = landau.Model(interaction=landau.kernels.MaierSaupe(alpha))
        stepper = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(0.1), rho)
        plot_energy(energy, stepper.run(end, callbacks=landau.Callback(draw, times=(0, 0.5, 1, 5, 15, end))))
        for time in (end, 4 * end):
            stepper.run(time)
            results[f"eta at {alpha}"] = eta = alpha * order_parameter(rho) / 2
            say(f"α = {alpha}, t = {time}: η = {eta:.6f}; at equilibrium it is {1.474270 if alpha == 5 else 0}")
    if COMM.rank == 0:
        for axes in panels[::2]:
            axes.set(xlabel="angle")
            axes.legend(loc="upper left", fontsize="small")
    save(figure, chosen.output / "doi_onsager.png")
    return results


if __name__ == "__main__":
    main()
