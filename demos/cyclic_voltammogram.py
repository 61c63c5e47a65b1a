"""Cyclic voltammograms of O + e⁻ ⇌ R at a flat electrode, with fast and with slow Butler-Volmer kinetics.

Potentials are in thermal volts from the formal potential, and time is scaled so that the sweep rate is one.
"""

import firedrake as fd
import numpy as np
from _common import figure_with, options, save, say

import firedrake_landau as landau

ELECTRODE, SWING = 1, 10.0
# The peak of a reversible wave, by Randles and Ševčík, and where it lies.
PEAK_CURRENT, PEAK_POTENTIAL = 0.4463, -1.109


def voltammogram(mesh, rate, dt):
    t = fd.Constant(0.0)
    potential = abs(t - 2 * SWING) - SWING
    oxidised, reduced = landau.cell_average(1, mesh), landau.cell_average(0, mesh)
    reduction = rate * (fd.exp(-potential / 2) * oxidised - fd.exp(potential / 2) * reduced)
    cell = landau.Mixture([landau.Model()] * 2, reactions=landau.Reaction(reduction, [-1, 1], on=ELECTRODE))
    stepper, points = landau.Stepper(cell, landau.SecondOrder(), t, fd.Constant(dt), [oxidised, reduced]), []

    def record(_):
        # A step's fluxes are those of its middle.
        points.append((abs(float(t) - dt / 2 - 2 * SWING) - SWING, stepper.outflow(ELECTRODE, species=0)))

    stepper.run(4 * SWING, callbacks=record)
    return np.transpose(points)


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.UnitIntervalMesh(60 if chosen.small else 200)
    mesh.coordinates.dat.data[:] = 30 * np.expm1(5 * mesh.coordinates.dat.data_ro) / np.expm1(5)
    figure, (axes,) = figure_with(1)
    peaks = {}
    for name, rate in (("reversible", 1e6), ("slow kinetics", 0.1))[: 1 if chosen.small else 2]:
        potentials, currents = voltammogram(mesh, rate, 0.2 if chosen.small else 0.05)
        axes.plot(potentials, currents, label=name)
        peaks[name] = currents.max(), potentials[currents.argmax()]
    current, potential = peaks["reversible"]
    say(f"reversible peak: {current:.4f} at {potential:.2f}; theory gives {PEAK_CURRENT} at {PEAK_POTENTIAL}")
    axes.plot(PEAK_POTENTIAL, PEAK_CURRENT, "k+", label="Randles-Ševčík")
    axes.set(xlabel="potential", ylabel="reduction current")
    axes.legend()
    save(figure, chosen.output / "cyclic_voltammogram.png")
    return {"peak current": current, "peak potential": potential}


if __name__ == "__main__":
    main()
