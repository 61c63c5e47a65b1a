"""A thin film breaks up into drops, which van der Waals forces pull together on a precursor layer."""

import firedrake as fd
import numpy as np
from _common import figure_with, options, plot_energy, save, say, summary

import firedrake_landau as landau

PRECURSOR, SPACING, EARLY = 0.4, 0.25, 0.5


def main(argv=None):
    chosen = options(__doc__, argv)
    side, end = (6.0, 6.0) if chosen.small else (18.0, 40.0)
    mesh = fd.PeriodicSquareMesh(round(side / SPACING), round(side / SPACING), side, quadrilateral=True)
    (x, y), k, lowest = fd.SpatialCoordinate(mesh), 2 * np.pi / 6, 2 * np.pi / side
    wave = landau.cell_average(fd.cos(k * x), mesh)
    ripple = fd.cos(k * y + 2 * fd.sin(lowest * x)) + fd.sin(k * (x + y) + 3 * fd.cos(lowest * y) + 1) / 2
    h = landau.cell_average(1 + 0.002 * (wave + 2 * ripple), mesh)

    # The mobility is h³, and nothing diffuses. Surface tension is the gradient term.
    film = landau.Model(
        diffusivity=h**2,
        internal_energy=lambda h: 0,
        excess_energy=lambda h: fd.dot(fd.grad(h), fd.grad(h)) / 2 - 1 / (2 * h**2) + PRECURSOR**3 / (5 * h**5),
    )
    stepper = landau.Stepper(film, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-3), h)
    before = fd.assemble((h - 1) * wave * fd.dx)
    stepper.run(EARLY, tolerance=1e-7)
    rate = np.log(fd.assemble((h - 1) * wave * fd.dx) / before) / EARLY
    theory = k**2 * (3 - 6 * PRECURSOR**3 - k**2)
    say(f"a small wave grows at the rate {rate:.4f}; in theory it is {theory:.4f}")

    figure, panels = figure_with(3)
    axes = iter(panels)

    def draw(stepper):
        landau.plot_density(h, axes=next(axes), title=f"h at t = {float(stepper.t):g}")

    history = stepper.run(end, tolerance=1e-3, callbacks=landau.Callback(draw, times=[3.5, end]))
    plot_energy(panels[2], history)
    save(figure, chosen.output / "dewetting.png")
    return summary(history) | {"rate over theory": rate / theory}


if __name__ == "__main__":
    main()
