"""A cell polarises by wave pinning: a protein on its membrane recruits more of itself from the interior.

A patch spreads along the membrane until the interior is depleted so far that its fronts stop.
"""

import firedrake as fd
import numpy as np
from _common import COMM, figure_with, options, save, say
from scipy.optimize import brentq

import firedrake_landau as landau

MEMBRANE, BASAL, ON_MEMBRANE = 1, 0.067, 0.002  # the id, the rate of binding without feedback, and the diffusivity


def binding(inside, bound):
    return inside * (BASAL + bound**2 / (1 + bound**2)) - bound


def pinned_plateau():
    """A front stands still if the rate's integral between its two stable zeros vanishes."""

    def zeros(inside):
        return np.sort(np.roots([-1, inside * (1 + BASAL), -1, inside * BASAL]).real)[[0, 2]]

    def integral(inside):
        bound = zeros(inside)
        return np.diff(inside * ((1 + BASAL) * bound - np.arctan(bound)) - bound**2 / 2)[0]

    return zeros(brentq(integral, 1.76, 1.95))[1]


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.UnitDiskMesh(4 if chosen.small else 5)
    membrane = fd.Submesh(mesh, 1, MEMBRANE)
    inside = landau.cell_average(2.0, mesh)
    bound = landau.cell_average(fd.conditional(fd.SpatialCoordinate(membrane)[0] > 0.7, 1.3, 0.2), membrane)
    model = landau.Mixture(
        [landau.Model(), landau.Model(diffusivity=ON_MEMBRANE)],
        reactions=landau.Reaction(binding(inside, bound), [-1, 1], on=MEMBRANE),
    )
    stepper = landau.Stepper(model, landau.BDF(), fd.Constant(0.0), fd.Constant(0.1), [inside, bound])
    history = stepper.run(200.0, tolerance=1e-2 if chosen.small else 1e-4)

    peak, plateau = max(COMM.allgather(bound.dat.data_ro.max(initial=0))), pinned_plateau()
    drift = np.abs(history.mass / history.mass[0] - 1).max()
    say(f"peak {peak:.4f}, for a plateau of {plateau:.4f}; the mass drifts by {drift:.0e}")
    figure, (picture, masses) = figure_with(2)
    landau.plot_density(bound, axes=picture, title="on the membrane")
    masses.plot(history.time, history["mass_0"], label="inside")
    masses.plot(history.time, history["mass_1"], label="on the membrane")
    masses.set(xlabel="t", title="mass")
    masses.legend()
    save(figure, chosen.output / "cell_polarity.png")
    return {"mass drift": drift, "peak": peak, "plateau": plateau, "peak over plateau": peak / plateau}


if __name__ == "__main__":
    main()
