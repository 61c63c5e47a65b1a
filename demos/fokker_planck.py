"""Example 2 of Liu and Maimaitiyiming: a box relaxes to a Gaussian, with and without the limiter."""

import firedrake as fd
from _common import errors_against, figure_with, options, plot_energy, save, say

import firedrake_landau as landau

# At the paper's step the second-order scheme stays positive unaided; at ten times that it needs the limiter.
RUNS = {
    "first order": (landau.FirstOrder(), 0.1),
    "second order": (landau.SecondOrder(), 0.1),
    "no limiter": (landau.SecondOrder(limiter=False), 0.1),
    "long steps": (landau.SecondOrder(), 1.0),
    "long steps, no limiter": (landau.SecondOrder(limiter=False), 1.0),
}


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.IntervalMesh(200, -5, 5)
    (x,) = fd.SpatialCoordinate(mesh)
    equilibrium = fd.exp(-(x**2) / 2)
    mass = fd.assemble(landau.cell_average(equilibrium, mesh) * fd.dx)
    figure, panels = figure_with(3, 2)
    results = {}
    for axes, (name, (scheme, dt)) in zip(panels, RUNS.items()):
        rho = landau.cell_average(fd.conditional(abs(x) < 3.5, mass / 7, 0), mesh)

        def draw(stepper, axes=axes, name=name):
            landau.plot_density(stepper.rho, axes=axes, title=name, label=f"t = {float(stepper.t):g}")

        stepper = landau.Stepper(landau.Model(potential=x**2 / 2), scheme, fd.Constant(0.0), fd.Constant(dt), rho)
        history = stepper.run(4.0, callbacks=landau.Callback(draw, times=(0, 2 * dt, 1, 3, 4)))
        if dt == 1:
            axes.set(xlim=(1.5, 5), ylim=(-0.02, 0.1), title=f"{name}: the tail")
            axes.axhline(0, color="k", linewidth=0.5)
        # A negative density has no free energy.
        if "no limiter" not in name:
            plot_energy(panels[5], history, label=name, marker="o" if dt == 1 else None)
        results[f"{name}: minimum"], results[f"{name}: error"] = (
            history.minimum.min(),
            errors_against(rho, equilibrium)[0],
        )
        say(
            f"{name}: minimum {history.minimum.min():.3g}, l1 distance from equilibrium {results[f'{name}: error']:.3g}"
        )
    if mesh.comm.rank == 0:
        for axes in panels:
            axes.legend()
    save(figure, chosen.output / "fokker_planck.png")
    return results


if __name__ == "__main__":
    main()
