"""An electrode that reduces O to R at a given current. Its potential E is an unknown number without capacity.

Potentials are in thermal volts from the formal potential. At Sand's time the surface runs out of O, and E falls away.
"""

import firedrake as fd
import numpy as np
from _common import figure_with, options, save, say

import firedrake_landau as landau

ELECTRODE, CURRENT, RATE = 1, 1.0, 5.0
SAND_TIME = np.pi / (4 * CURRENT**2)


def exact_potential(t):
    """At the surface R = √(t/τ) and O = 1 − R, so the rate law is a quadratic in exp(E/2)."""
    reduced, ratio = np.sqrt(t / SAND_TIME), CURRENT / RATE
    return 2 * np.log(2 * (1 - reduced) / (ratio + np.sqrt(ratio**2 + 4 * reduced * (1 - reduced))))


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.UnitIntervalMesh(100 if chosen.small else 200)
    mesh.coordinates.dat.data[:] = 6 * np.expm1(5 * mesh.coordinates.dat.data_ro) / np.expm1(5)
    oxidised, reduced = landau.cell_average(1, mesh), landau.cell_average(0, mesh)
    potential = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    reduction = RATE * (fd.exp(-potential / 2) * oxidised - fd.exp(potential / 2) * reduced)
    galvanostat = landau.Model(capacity=0, source=landau.flux_through(oxidised, ELECTRODE) - CURRENT)
    cell = landau.Mixture(
        [landau.Model(), landau.Model(), galvanostat], reactions=landau.Reaction(reduction, [-1, 1, 0], on=ELECTRODE)
    )
    stepper = landau.Stepper(cell, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-4), [oxidised, reduced, potential])
    history = stepper.run(0.98 * SAND_TIME, tolerance=1e-5 if chosen.small else 1e-6)

    times, potentials = history.time[1:], history["value_2"][1:]
    is_compared = (times > 0.01 * SAND_TIME) & (times < 0.9 * SAND_TIME)
    error = np.abs(potentials - exact_potential(times))[is_compared].max()
    say(f"largest error of the potential: {error:.1e}")
    figure, (axes,) = figure_with(1)
    axes.plot(times / SAND_TIME, potentials, label="computed")
    axes.plot(times / SAND_TIME, exact_potential(times), "k:", label="exact")
    axes.set(xlabel="time over Sand's time", ylabel="potential")
    axes.legend()
    save(figure, chosen.output / "constant_current.png")
    return {"error": error}


if __name__ == "__main__":
    main()
