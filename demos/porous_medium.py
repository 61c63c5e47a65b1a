"""A porous-medium front, ∂t ρ = Δρ², advancing into vacuum on triangles, beside Barenblatt's solution."""

import firedrake as fd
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
    for function, size, label in ((rho, 4, "computed"), (landau.cell_average(exact, mesh), 1, "exact")):
        profile.plot(radii, mesh.comm.allreduce(list(function.dat.data_ro)), ".", markersize=size, label=label)
    profile.set(xlabel="radius")
    profile.legend()
    save(figure, chosen.output / "porous_medium.png")
    return summary(history) | {"error": error}


if __name__ == "__main__":
    main()
