"""A spherical cell of radius 1 takes up a nutrient through its membrane, and consumes it."""

import firedrake as fd
import numpy as np
from _common import figure_with, options, save, say

import firedrake_landau as landau

OUTER, INSIDE, OUTSIDE, MEMBRANE = 2, 1, 2, 10
RADIUS, PERMEABILITY, DIFFUSIVITY, CONSUMPTION = 4, 0.8, 0.25, 1.0


def cell_in_a_bath(cells):
    """A mesh from Gmsh would have its regions and the membrane as physical groups."""
    mesh = fd.IntervalMesh(cells, RADIUS)
    (r,) = fd.SpatialCoordinate(mesh)
    marks = [("DG", 0, r < 1), ("DG", 0, r > 1), ("CG", 1, abs(r - 1) < 1e-9)]
    functions = [
        fd.Function(fd.FunctionSpace(mesh, family, degree)).interpolate(fd.conditional(where, 1, 0))
        for family, degree, where in marks
    ]
    return fd.RelabeledMesh(mesh, functions, [INSIDE, OUTSIDE, MEMBRANE])


def steady_uptake():
    """The bath, the membrane and the cytoplasm are resistances in series."""
    modulus = np.sqrt(CONSUMPTION / DIFFUSIVITY)
    return 4 * np.pi / (1 - 1 / RADIUS + 1 / PERMEABILITY + 1 / (DIFFUSIVITY * (modulus / np.tanh(modulus) - 1)))


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = cell_in_a_bath(80 if chosen.small else 400)
    (r,) = fd.SpatialCoordinate(mesh)
    model = landau.Model(
        symmetry="spherical",
        diffusivity=fd.conditional(r < 1, DIFFUSIVITY, 1),
        decay=fd.conditional(r < 1, CONSUMPTION, 0),
        bcs=[landau.Dirichlet(1, OUTER), landau.Membrane(PERMEABILITY, MEMBRANE)],
    )
    rho, uptakes = landau.cell_average(fd.conditional(r < 1, 0, 1), mesh, symmetry="spherical"), []
    stepper = landau.Stepper(model, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-4), rho)
    history = stepper.run(20.0, tolerance=1e-6, callbacks=lambda _: uptakes.append(-stepper.outflow(MEMBRANE)))

    say(f"uptake at the end: {uptakes[-1]:.4f}; theory gives {steady_uptake():.4f}")
    figure, (profile, rate) = figure_with(2)
    landau.plot_density(rho, axes=profile, title="nutrient at the end")
    profile.set(xlabel="radius")
    rate.semilogx(history.time[1:], uptakes)
    rate.axhline(steady_uptake(), color="k", linestyle=":")
    rate.set(xlabel="t", title="uptake, and its steady value")
    save(figure, chosen.output / "cell_uptake.png")
    return {"uptake over theory": uptakes[-1] / steady_uptake()}


if __name__ == "__main__":
    main()
