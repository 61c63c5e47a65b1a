"""Repulsive fields at any Debye length."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, div, grad, pi, sin
from support import data, fitted_order, fixed, l1_error, mixture_stepper, moved, nodal, shared

import firedrake_landau as landau

pytestmark = pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")


def manufactured_errors(mesh, degree, permittivity, is_steady, screening=0, varies=False):
    """Of the cations, the field and the current, for two ions and a fixed charge."""
    x, permittivity = fd.SpatialCoordinate(mesh), fd.Constant(permittivity)
    potential = 2 * (1 - x[0]) + sin(2 * sum(np.sqrt(axis + 1) * part for axis, part in enumerate(x))) / 4
    salt, doping, strength = 3 + cos(3 * x[0] - sum(x)), 0.3 * sin(3 * x[0]), 1 + x[0] / 2 if varies else 1
    charge = screening * potential - permittivity * div(grad(potential)) - doping
    exact = [salt + charge / 2, salt - charge / 2]
    fluxes = [-D * (grad(c) + q * c * grad(strength * potential)) for D, c, q in zip((1, 3), exact, (1, -1))]
    species = [
        {"diffusivity": D, "source": div(flux), "bcs": landau.Dirichlet(c, "on_boundary")}
        for D, flux, c in zip((1, 3), fluxes, exact)
    ]
    phi, ions = nodal(mesh, degree), [landau.cell_average(3 - q * doping / 2, mesh) for q in (1, -1)]
    terms = {"strength": strength, "permittivity": permittivity, "screening": screening, "source": doping}
    field = landau.Field(phi, [1, -1], bcs=fixed(phi, potential, "on_boundary"), **terms)
    stepper = mixture_stepper(ions, 10.0, landau.FirstOrder(), species, fields=field)
    if is_steady:
        landau.steady_state(stepper.model, ions)
        stepper = mixture_stepper(ions, 10.0, landau.FirstOrder(), species, fields=field)
    else:
        stepper.run(40.0)
    current = stepper.outflow(2, 0) - fd.assemble(fluxes[0][0] * fd.ds(2, degree=6))
    return l1_error(ions[0], exact[0]), l1_error(landau.cell_average(phi, mesh), potential), abs(current)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "sizes", "degree", "permittivity", "is_steady", "more"),
    [
        ("interval", (21, 80), 1, 1e-14, True, {}),
        ("interval", (21, 80), 2, 1e-14, False, {}),
        ("interval", (21, 80), 1, 1e-2, False, {}),
        ("interval", (21, 80), 1, 1e-8, False, {"screening": 1e-4}),
        ("interval", (21, 80), 1, 1e-8, True, {"screening": 1.0}),
        ("interval", (21, 80), 1, 1e-10, True, {"varies": True}),
        ("squares", (7, 14), 1, 1e-14, False, {}),
        ("split squares", (7, 14), 1, 1e-8, True, {}),
    ],
)
def test_second_order_at_any_debye_length(kind, sizes, degree, permittivity, is_steady, more):
    errors = [manufactured_errors(shared(kind, n), degree, permittivity, is_steady, **more) for n in sizes]
    assert (-fitted_order(sizes, errors) > 1.7).all(), errors


@pytest.mark.mpi
@pytest.mark.parametrize("make", [fd.UnitIntervalMesh, lambda n: fd.UnitSquareMesh(n, n)], ids=["1D", "2D"])
def test_second_order_at_an_electrode_without_a_condition_on_the_field(make):
    """The anions rest, so migration triples the diffusive flux of the divalent cations."""
    sizes, errors = (7, 14), []
    for mesh in map(make, sizes):
        phi, ions = nodal(mesh), [landau.cell_average(bulk, mesh) for bulk in (1, 2)]
        field = landau.Field(phi, [2, -1], permittivity=1e-12, bcs=fixed(phi, 0, 2))
        species = [{"bcs": landau.Dirichlet(bulk, 2)} for bulk in (1, 2)]
        plating = landau.Reaction(2 * ions[0], [-1, 0], on=1)
        stepper = mixture_stepper(ions, 1e3, landau.FirstOrder(), species, fields=field, reactions=plating)
        stepper.run(4e3)
        errors.append(abs(stepper.outflow(1, 0) - 1 / (1 / 2 + 1 / 3)))
    assert -fitted_order(sizes, errors) > 1.8 and errors[1] < 2e-3, errors


def salt(mesh, permittivity, species=({}, {"diffusivity": 3}), scheme=None, **field):
    ions = [landau.cell_average(1 + cos(pi * fd.SpatialCoordinate(mesh)[0]) / 2, mesh) for _ in range(2)]
    field = landau.Field(field.pop("phi", None) or nodal(mesh), [1, -1], permittivity=permittivity, **field)
    return mixture_stepper(ions, 1e-3, scheme or landau.BDF(), species, fields=field)


@pytest.mark.mpi
@pytest.mark.parametrize("permittivity", [1e-6, 1e-14])
def test_a_salt_relaxes_at_the_ambipolar_rates(permittivity):
    stepper = salt(shared("interval", 40), permittivity)
    landau.steady_state(stepper.model, stepper.rho)
    rates = landau.relaxation_rates(stepper.model, stepper.rho, 2).rates
    np.testing.assert_allclose(rates, 1.5 * np.pi**2 * np.array([1, 4]), rtol=4e-3)


def test_coarse_cells_in_the_bulk_add_no_capacitance():
    """Between blocking electrodes the field decays as exp(−t / RC), with RC = λ L / 2 for the Debye length λ."""
    debye, mesh = 1e-5, moved(fd.IntervalMesh(120, -1, 1), lambda x: (1 + np.tanh(7.5 * x) / np.tanh(7.5)) / 2)
    phi, ions = nodal(mesh), [landau.cell_average(1, mesh) for _ in range(2)]
    field = landau.Field(phi, [1, -1], permittivity=2 * debye**2, bcs=[fixed(phi, 0.05, 1), fixed(phi, -0.05, 2)])
    mixture_stepper(ions, debye / 100, landau.BDF(), [{}, {}], fields=field).run(
        debye / 2, tolerance=1e-10, max_dt=debye / 50
    )
    middle = abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 0.2
    slope = fd.assemble(fd.conditional(middle, phi.dx(0), 0) * fd.dx) / fd.assemble(
        fd.conditional(middle, 1, 0) * fd.dx
    )
    assert slope == pytest.approx(-0.1 / np.e, rel=0.02)


def test_a_cloud_of_one_sign_keeps_its_permittivity():
    """Its Debye length is far below a cell, and φ is that of Gauss's law all the same."""
    phi, (x,) = nodal(mesh := shared("interval", 40)), fd.SpatialCoordinate(mesh)
    model = landau.Model(fields=landau.Field(phi, permittivity=1e-8, bcs=fixed(phi, 0, 1)))
    landau.Stepper(
        model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1e-16), landau.cell_average(1, mesh)
    ).advance()
    assert fd.errornorm(1e8 * (x - x**2 / 2), phi) < 1e-3 * fd.norm(phi)


@pytest.mark.mpi
def test_a_field_of_zero_between_stern_layers():
    phi = nodal(mesh := shared("interval", 40))
    layers = {1: -0.01 * phi, 2: -0.01 * phi}
    stepper = salt(mesh, 1e-4, [{}, {}], landau.SecondOrder(), phi=phi, fluxes=layers)
    stepper.run(0.02)
    assert fd.norm(phi) < 1e-10
    assert np.ptp(data(stepper.rho[0])) == pytest.approx(np.exp(-0.02 * np.pi**2), rel=5e-3)


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_ions_that_leave_need_a_grounded_field():
    mesh, species = shared("interval", 40), [{"diffusivity": D, "bcs": landau.Dirichlet(0.5, 2)} for D in (1, 10)]
    with pytest.warns(landau.AccuracyWarning, match="Give the Field a DirichletBC"):
        salt(mesh, 1e-3, species).run(0.02)
    stepper = salt(mesh, 1e-10, species, phi=(phi := nodal(mesh)), bcs=fixed(phi, 0, 2))
    stepper.run(0.02)
    assert stepper.mass(0) == pytest.approx(stepper.mass(1), rel=1e-8) and stepper.mass(0) < 0.999


@pytest.mark.mpi
def test_layers_that_the_mesh_cannot_hold_and_a_permittivity_below_round_off_warn():
    phi = nodal(mesh := shared("interval", 40))
    stepper = salt(mesh, 1e-10, phi=phi, bcs=[fixed(phi, 3, 1), fixed(phi, -3, 2)])
    with pytest.warns(landau.AccuracyWarning, match="double layer is far thinner"):
        landau.steady_state(stepper.model, stepper.rho)
    with pytest.warns(landau.AccuracyWarning, match="round-off of the densities"):
        salt(mesh, 1e-17, scheme=landau.FirstOrder()).run(0.002)
