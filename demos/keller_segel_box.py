"""Example 5 of Liu and Maimaitiyiming: a square of cells spreads below the mass 8π and collapses above it."""

import firedrake as fd
from _common import figure_with, options, plot_energy, save, say, summary

import firedrake_landau as landau

# The height of the initial square, half the domain's width, and the times of the pictures.
CASES = {"subcritical": (2 * (fd.pi - 0.2), 5.0, (0, 2, 16)), "supercritical": (2 * (fd.pi + 0.2), 1.5, (0, 0.5, 2))}


def main(argv=None):
    chosen = options(__doc__, argv)
    figure, panels = figure_with(4, 2)
    results = {}
    for row, (name, (height, half, times)) in zip((panels[:4], panels[4:]), CASES.items()):
        n, dt = (25, 0.1) if chosen.small else (51, 0.01)
        mesh = fd.RectangleMesh(n, n, half, half, -half, -half, quadrilateral=True)
        x, y = fd.SpatialCoordinate(mesh)
        rho = landau.cell_average(fd.conditional(fd.max_value(abs(x), abs(y)) < 1, height, 0), mesh)

        def draw(stepper, free=iter(row), name=name):  # noqa: B008
            log = name == "supercritical" and float(stepper.t) > 0
            title = f"{name}, t = {float(stepper.t):g}" + " (log scale)" * log
            landau.plot_density(stepper.rho, axes=next(free), title=title, log=log)

        model = landau.Model(interaction=landau.kernels.Newtonian(1.0))
        stepper = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(dt), rho)
        history = stepper.run(times[-1], callbacks=landau.Callback(draw, times=times))
        plot_energy(row[3], history)
        say(f"{name}: mass {history.mass[0]:.12f} (exactly {4 * height:.12f}), final peak {history.maximum[-1]:.4g}")
        results[f"{name}: minimum"] = summary(history)["minimum density"]
        results[f"{name}: mass error"] = history.mass[0] / (4 * height) - 1
        results[f"{name}: growth"] = history.maximum[-1] / height
    save(figure, chosen.output / "keller_segel_box.png")
    return results


if __name__ == "__main__":
    main()
