"""The low-frequency capacitance of a MOS capacitor. The carriers live in the silicon, and the field in the oxide too.

Lengths are in Debye lengths, potentials in thermal volts, and densities in that of the holes in the bulk.
"""

import firedrake as fd
import numpy as np
from _common import figure_with, options, save, say

import firedrake_landau as landau

GATE, BACK, SILICON = 1, 2, 3
OXIDE, DEPTH, OXIDE_PERMITTIVITY, ELECTRONS = 0.5, 16.0, 1 / 3, 1e-4
OXIDE_CAPACITANCE = OXIDE_PERMITTIVITY / OXIDE


def exact_curve():
    """The gate's voltage and charge, from the first integral of the Poisson-Boltzmann equation."""
    surface = np.linspace(-8, 16, 4000)
    charge = np.sign(surface) * np.sqrt(2 * (np.expm1(-surface) + surface + ELECTRONS * (np.expm1(surface) - surface)))
    return surface + charge / OXIDE_CAPACITANCE, charge


def device(cells):
    """The mesh, and its silicon. Cells are finest at the interface, where the inversion layer forms."""
    points = np.concatenate([[-OXIDE], DEPTH * np.expm1(np.linspace(0, 5, cells + 1)) / np.expm1(5)])

    def graded(mesh):
        mesh.coordinates.dat.data[:] = np.interp(mesh.coordinates.dat.data_ro, np.arange(-1, cells + 1), points)
        return mesh

    mesh = graded(fd.IntervalMesh(cells + 1, -1, cells))
    is_silicon = landau.cell_average(fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0, 1, 0), mesh, degree=1)
    mesh = fd.RelabeledMesh(mesh, [is_silicon], [SILICON])
    return mesh, graded(fd.Submesh(mesh, 1, SILICON))  # A Submesh starts from its parent's first coordinates.


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh, silicon = device(80 if chosen.small else 200)
    is_silicon, voltage = fd.SpatialCoordinate(mesh)[0] > 0, fd.Constant(0.0)
    phi = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    field = landau.Field(
        phi,
        charges=[1, -1],
        permittivity=fd.conditional(is_silicon, 1, OXIDE_PERMITTIVITY),
        source=fd.conditional(is_silicon, ELECTRONS - 1, 0),
        bcs=[fd.DirichletBC(phi.function_space(), value, end) for value, end in ((voltage, GATE), (0, BACK))],
    )
    model = landau.Mixture([landau.Model(bcs=landau.Dirichlet(bulk, BACK)) for bulk in (1, ELECTRONS)], fields=field)
    carriers = [landau.cell_average(bulk, silicon) for bulk in (1, ELECTRONS)]
    stepper = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1.0), carriers)

    voltages, charges, gate_charge = (
        np.linspace(-15, 30, 6 if chosen.small else 46),
        [],
        -landau.flux_through(phi, GATE),
    )
    for value in voltages:
        voltage.assign(value)
        landau.steady_state(model, carriers)
        charges.append(stepper.evaluate(gate_charge))

    exact_voltages, exact_charges = exact_curve()
    error = np.abs(np.diff(charges) / np.diff(np.interp(voltages, exact_voltages, exact_charges)) - 1).max()
    say(f"largest relative error of the capacitance: {error:.1e}")
    figure, (axes,) = figure_with(1)
    for (volts, stored), style, label in (((voltages, charges), "o", "computed"), (exact_curve(), "k-", "exact")):
        slopes = np.diff(stored) / np.diff(volts) / OXIDE_CAPACITANCE
        axes.plot((volts[1:] + volts[:-1]) / 2, slopes, style, label=label, markersize=4, linewidth=1)
    axes.set(xlabel="gate voltage", ylabel="capacitance over the oxide's", xlim=(voltages[0], voltages[-1]))
    axes.legend()
    save(figure, chosen.output / "mos_capacitor.png")
    return {"error": error}


if __name__ == "__main__":
    main()
