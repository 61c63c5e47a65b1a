"""The Landau form under Irksome's two-stage Radau IIA method, which is third order in time."""

import firedrake as fd
import irksome
import numpy as np
from _common import errors_against, figure_with, options, save, say

import firedrake_landau as landau


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.UnitSquareMesh(*[6 if chosen.small else 24] * 2)
    (x, y), t, dt = fd.SpatialCoordinate(mesh), fd.Constant(0.0), fd.Constant(1.0)
    rho = landau.cell_average(1.0, mesh)
    v = fd.TestFunction(rho.function_space())
    potential = 2 * fd.sin(10 * t) ** 2 * fd.cos(fd.pi * x) * fd.cos(fd.pi * y)
    residual = irksome.Dt(rho) * v * fd.dx + landau.form(rho, v, potential)
    stepper = irksome.TimeStepper(residual, irksome.RadauIIA(2), t, dt, rho)

    results = []
    for count in (10, 20, 40):
        rho.assign(1.0)
        dt.assign(0.1 / count)
        for step in range(count):
            t.assign(0.1 * step / count)
            stepper.advance()
        results.append(rho.copy(deepcopy=True))
    coarse, fine = (errors_against(*pair)[0] for pair in zip(results, results[1:]))
    say(f"observed order in time: {np.log2(coarse / fine):.2f}")
    figure, (axes,) = figure_with(1)
    landau.plot_density(rho, axes=axes, title="density at t = 0.1")
    save(figure, chosen.output / "irksome_form.png")
    return {"order": np.log2(coarse / fine)}


if __name__ == "__main__":
    main()
