"""A porous-medium front, ∂t ρ = Δρ², advancing into vacuum on triangles, beside Barenblatt's solution."""

import firedrake as fd
import numpy as np
from _common import MESHES, errors_against, figure_with, options, save, say, summary

import firedrake_landau as landau


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = landau.read_mesh(MESHES / "disc.msh")
    x, t = fd.SpatialCoordinate(mesh), fd.Constant(0.05)
    core = 0.15 / fd.sqrt(t) - fd.dot(x, x) / (16 * t)
    exact = fd.conditional(core > 0, core, 0)
    rho = landau.cell_average(exact, mesh)
    stepper = landau.Stepper(
        landau.Model(internal_energy=lambda r: r**2), landau.FirstOrder(), t, fd.Constant(0.01), rho
    )
    history = stepper.run(0.1 if chosen.small else 1.0)

    error = errors_against(rho, exact)[0] / history.mass[0]
    say(f"relative l1 error: {error:.3g}")
    figure, (picture, profile) = figure_with(2)
    landau.plot_density(rho, axes=picture, title=f"density at t = {float(t):g}")
    radii = mesh.comm.allreduce(list((landau.cell_centroids(mesh) ** 2).sum(axis=1) ** 0.5))
    profile.plot(radii, mesh.comm.allreduce(list(rho.dat.data_ro)), ".", color="C1", markersize=5, label="cells")
    line = np.linspace(0, max(radii), 400)
    profile.plot(
        line, np.maximum(0.15 / float(t) ** 0.5 - line**2 / (16 * float(t)), 0), "k", linewidth=1, label="exact"
    )
    profile.set(xlabel="radius")
    profile.legend()
    save(figure, chosen.output / "porous_medium.png")
    return summary(history) | {"error": error}


if __name__ == "__main__":
    main()
