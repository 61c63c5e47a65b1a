"""The Doi-Onsager phase diagram on the circle and on the sphere, by following branches of steady states."""

import firedrake as fd
import numpy as np
from _common import figure_with, options, save, say

import firedrake_landau as landau


def diagram(axes, mesh, start, end, step, title):
    rho, alpha = landau.cell_average(1.0, mesh, mass=1.0), fd.Constant(start)
    model = landau.Model(interaction=landau.kernels.MaierSaupe(alpha))
    isotropic = landau.follow_branch(model, rho, alpha, end, step=2 * step)
    nematic = landau.follow_branch(model, rho, alpha, end, step=step, switch_at=isotropic.events[0])
    onset, uniform = isotropic.events[0].parameter, isotropic.measure[0]
    axes.plot([end, onset, *nematic.parameter], [uniform, uniform, *nematic.measure], "k:")
    axes.plot([start, onset], [uniform, uniform], "C0")
    axes.plot(nematic.parameter, np.where(nematic.is_stable, nematic.measure, np.nan), "C0")
    events = {event.kind: event.parameter for event in isotropic.events[:1] + nematic.events}
    for kind, parameter in events.items():
        say(f"{title}: {kind} at α = {parameter:.5f}")
        axes.axvline(parameter, color="0.8", zorder=0)
    axes.set(xlabel="α", ylabel="peak density", title=f"{title}: stable (solid) and unstable")
    return {f"{title} {kind}": parameter for kind, parameter in events.items()}


def main(argv=None):
    chosen = options(__doc__, argv)
    step = 0.4 if chosen.small else 0.1
    figure, (left, right) = figure_with(2)
    results = diagram(left, fd.PeriodicIntervalMesh(128, 2 * np.pi), 3.0, 4.5 if chosen.small else 6.0, step, "circle")
    sphere = fd.UnitIcosahedralSphereMesh(2 if chosen.small else 3)
    results |= diagram(right, sphere, 6.0, 7.7 if chosen.small else 9.0, step, "sphere")
    save(figure, chosen.output / "phase_diagram.png")
    return results


if __name__ == "__main__":
    main()
