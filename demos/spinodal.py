"""A blend separates into two phases, on triangles: the Cahn-Hilliard equation with a logarithmic energy."""

import firedrake as fd
import numpy as np
from _common import MESHES, figure_with, options, plot_energy, save, say, summary
from scipy.optimize import brentq

import firedrake_landau as landau

REPULSION, STIFFNESS = 3.0, 0.01


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = landau.read_mesh(MESHES / "disc.msh")
    c, random = landau.cell_average(0, mesh), np.random.default_rng(1)
    phases = landau.cell_centroids(mesh) @ random.normal(0, 5, (2, 24)) + random.uniform(0, 2 * np.pi, 24)
    c.dat.data[:] = 0.5 + 0.01 * np.cos(phases).sum(axis=1)

    # The mobility is the diffusivity times the density.
    blend = landau.Model(
        diffusivity=1 - c,
        internal_energy=lambda c: c * fd.ln(c) + (1 - c) * fd.ln(1 - c),
        excess_energy=lambda c: REPULSION * c * (1 - c) + STIFFNESS * fd.dot(fd.grad(c), fd.grad(c)),
    )
    figure, panels = figure_with(3)
    axes = iter(panels)

    def draw(stepper):
        landau.plot_density(c, axes=next(axes), title=f"c at t = {float(stepper.t):g}")

    end, tolerance = (1.0, 1e-2) if chosen.small else (10.0, 1e-3)
    stepper = landau.Stepper(blend, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-3), c)
    history = stepper.run(end, tolerance=tolerance, callbacks=landau.Callback(draw, times=[0.3, end]))

    # At a flat interface both phases have the same chemical potential, which is zero by symmetry.
    poor = brentq(lambda c: np.log(c / (1 - c)) + REPULSION * (1 - 2 * c), 0.01, 0.4)
    contrast = (history.maximum[-1] - history.minimum[-1]) / (1 - 2 * poor)
    say(f"c lies between {history.minimum[-1]:.3f} and {history.maximum[-1]:.3f}")
    say(f"at a flat interface the phases are {poor:.3f} and {1 - poor:.3f}")
    plot_energy(panels[2], history)
    save(figure, chosen.output / "spinodal.png")
    return summary(history) | {"contrast over theory": contrast}


if __name__ == "__main__":
    main()
