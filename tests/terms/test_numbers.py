"""Unknowns that are one number, capacities, integrals and total fluxes."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, exp
from scipy.optimize import brentq
from support import data, fixed, nodal

import firedrake_landau as landau
from firedrake_landau import Dirichlet, Mixture, Model, flux_through, integral

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")]
SCHEMES = [landau.FirstOrder(), landau.SecondOrder(), landau.BDF()]


@pytest.fixture(scope="module")
def line():
    return fd.UnitIntervalMesh(100)


def number(value, mesh):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def stepper_of(model, rho, scheme=None, dt=1e-3):
    return landau.Stepper(model, scheme or landau.BDF(), fd.Constant(0.0), fd.Constant(dt), rho)


def slowest_rate(model, rho):
    return landau.relaxation_rates(model, rho, 1).rates[0].real


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_coverage_at_the_end_of_an_interval(line, scheme):
    c, theta = rho = [landau.cell_average(1, line), number(0, line)]
    model = Mixture([Model(), Model()], reactions=landau.Reaction(c * (1 - theta) - theta, [-1, 1], on=1))
    stepper = stepper_of(model, rho, scheme, 0.5)
    stepper.run(8.0, tolerance=None if isinstance(scheme, landau.FirstOrder) else 1e-3)
    assert data(c) == pytest.approx((5**0.5 - 1) / 2, rel=1e-3)
    assert float(theta) == pytest.approx((3 - 5**0.5) / 2, rel=1e-3)
    assert stepper.mass(0) + stepper.mass(1) == pytest.approx(1, abs=1e-13)


def reservoir(line, start=1):
    c, pressure = rho = [landau.cell_average(0, line), number(start, line)]
    bulk = Model(bcs=[Dirichlet(pressure, 1), Dirichlet(0, 2)])
    return Mixture([bulk, Model(capacity=2, source=flux_through(c, 1))]), rho


@pytest.mark.most_ranks(2)
def test_a_reservoir_empties_through_a_wall(line):
    model, rho = reservoir(line)
    stepper = stepper_of(model, rho, dt=1e-6)
    result = stepper.run(1.0, tolerance=1e-6)
    assert float(rho[1]) == pytest.approx(0.5545891, rel=5e-5)
    assert result.steps < 400
    assert stepper.mass(1) == pytest.approx(2 * float(rho[1]))
    assert stepper.evaluate(flux_through(rho[0], 2)) == pytest.approx(stepper.outflow(2, 0))
    landau.steady_state(model, rho)
    assert slowest_rate(model, rho) == pytest.approx(0.4267632, rel=5e-5)


def test_a_source_that_recycles_the_outflow(line):
    c = landau.cell_average(0, line)
    model = Model(source=1 + 0.9 * flux_through(c, 2), bcs=Dirichlet(0, 2))
    landau.steady_state(model, c)
    stepper = stepper_of(model, c)
    assert (stepper.outflow(2), stepper.mass()) == pytest.approx((10, 10 / 3), rel=1e-4)


@pytest.mark.parametrize("scheme", [None, *SCHEMES], ids=repr)
def test_the_voltage_that_a_given_current_needs(line, scheme):
    c, voltage = rho = [landau.cell_average(1, line), number(-1, line)]
    bulk = Model(bcs=[landau.Robin(exp(voltage), 0, 1), Dirichlet(1, 2)])
    model = Mixture([bulk, Model(capacity=0, source=0.75 - flux_through(c, 1))])
    if scheme is None:
        landau.steady_state(model, rho)
    else:
        stepper = stepper_of(model, rho, scheme, 0.05)
        stepper.advance()
        stepper.advance()
        assert stepper.outflow(1, 0) == pytest.approx(0.75)
        stepper.dt.assign(0.25)
        stepper.run(5.0, tolerance=None if isinstance(scheme, landau.FirstOrder) else 1e-3)
    assert float(voltage) == pytest.approx(math.log(3), rel=1e-3)


def test_the_voltage_across_a_conductor(line):
    c, voltage = rho = [landau.cell_average(1, line), number(0, line)]
    phi = nodal(line)
    field = landau.Field(phi, [1, 0], source=-1, permittivity=0.1, bcs=[fixed(phi, voltage, 1), fixed(phi, 0, 2)])
    species = [Model(bcs=Dirichlet(1, [1, 2])), Model(capacity=0, source=2 - flux_through(c, 2))]
    landau.steady_state(Mixture(species, fields=field), rho)
    assert float(voltage) == pytest.approx(2)


@pytest.mark.parametrize("scheme", SCHEMES[1:], ids=repr)
@pytest.mark.most_ranks(2)
def test_a_layer_that_stores_nothing_is_a_resistance(line, scheme):
    c, capacity = landau.cell_average(1, line), conditional(fd.SpatialCoordinate(line)[0] < 0.5, 1, 0)
    stepper = stepper_of(Model(capacity=capacity, bcs=Dirichlet(0, 2)), c, scheme)
    masses = stepper.run(0.5, tolerance=1e-4).mass[-1], stepper.run(1.5, tolerance=1e-4).mass[-1]
    wavenumber = brentq(lambda k: k * math.tan(k / 2) - 2, 0.1, 3)
    assert math.log(masses[0] / masses[1]) == pytest.approx(wavenumber**2, rel=2e-3)


@pytest.mark.most_ranks(2)
def test_the_fold_of_a_source_that_the_total_feeds(line):
    """P = λ exp(P), since a uniform source of 12 keeps a mass of one."""
    c, total = rho = [landau.cell_average(0, line), number(0, line)]
    strength = fd.Constant(0.0)
    species = [Model(source=12 * strength * exp(total), bcs=Dirichlet(0, [1, 2])), Model(source=integral(c) - total)]
    (fold,) = landau.follow_branch(Mixture(species), rho, strength, 0.5, step=0.5, max_points=16, rates=1).events
    assert (fold.kind, fold.parameter, float(fold.rho[1])) == (
        "fold",
        pytest.approx(1 / math.e, 1e-3),
        pytest.approx(1, 1e-3),
    )


@pytest.mark.most_ranks(1)
def test_a_capacity_that_jumps(line):
    c = landau.cell_average(0, line)
    capacity = conditional(fd.SpatialCoordinate(line)[0] < 0.5, 1, 0.25)
    model = Model(capacity=capacity, bcs=Dirichlet(0, [1, 2]))
    assert slowest_rate(model, c) == pytest.approx(14.602077, rel=2e-4)
    stepper = stepper_of(model, c.assign(1))
    assert stepper.mass() == pytest.approx(5 / 8)
    stepper.run(0.3, tolerance=1e-5)
    before = stepper.mass()
    stepper.run(0.4, tolerance=1e-5)
    assert math.log(before / stepper.mass()) == pytest.approx(1.4602077, rel=2e-3)


@pytest.mark.parametrize("scheme", [landau.ForwardEuler(), *SCHEMES], ids=repr)
def test_growth_that_the_total_limits(scheme):
    mesh = fd.UnitIntervalMesh(6)
    c = landau.cell_average(0.4 * fd.SpatialCoordinate(mesh)[0], mesh)
    stepper = stepper_of(Model(source=c, decay=integral(c)), c, scheme, 0.01)
    stepper.run(0.2)
    assert stepper.mass() == pytest.approx(1 / (1 + 4 * math.exp(-0.2)), rel=1e-3)


def test_numbers_alone_pass_through_zero(line):
    u, v = rho = [number(1, line), number(0, line)]
    stepper_of(Mixture([Model(source=v), Model(source=-u)]), rho).run(2.0, tolerance=1e-5)
    assert (float(u), float(v)) == pytest.approx((math.cos(2), -math.sin(2)), abs=1e-3)


def test_evaluate():
    mesh = fd.UnitIntervalMesh(8)
    (r,) = fd.SpatialCoordinate(mesh)
    c = landau.cell_average(2, mesh)
    stepper = stepper_of(Model(symmetry="spherical"), c)
    assert stepper.evaluate(integral(c * r)) == pytest.approx(2 * math.pi)
    assert stepper.evaluate(integral(c**2, on=2)) == pytest.approx(16 * math.pi)
    assert data(stepper.evaluate(c / integral(c))) == pytest.approx(3 / (4 * np.pi))
