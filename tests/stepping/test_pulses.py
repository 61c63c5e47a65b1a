"""Jumps and pulses in time, which adaptive steps must find wherever they are."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, exp, max_value, pi, sin, sqrt, tanh
from scipy.special import erfc
from support import data, fixed, mixture_stepper, nodal, shared, stepper_for

import firedrake_landau as landau

SCHEMES = [landau.BDF(), landau.SecondOrder(), landau.FirstOrder(source_time=0), landau.ForwardEuler()]


def bell(t, centre=73, width=1e-3):
    return exp(-(((t - centre) / width) ** 2)) / (width * sqrt(pi))


@pytest.mark.parametrize("scheme", [pytest.param(SCHEMES[0], marks=pytest.mark.mpi), *SCHEMES[1:]])
@pytest.mark.parametrize(
    ("compare", "switch", "output", "start"),
    [
        (fd.lt, 1, 1, 1),
        (fd.le, 0.3, 0.1 + 0.2, 0),
        (fd.ge, 1, 1, 0),
        (fd.gt, 0, -2e-17, 1),
        (fd.ge, 1e5, 1e5 + 4e-9, 1),
    ],
)
def test_a_switch_beside_an_output(scheme, compare, switch, output, start):
    t, rho = fd.Constant(switch - 0.5), landau.cell_average(start, shared("interval", 8))
    stepper = stepper_for(rho, 0.1, scheme, t, source=conditional(compare(t, switch), 1, 0), diffusivity=1e-3)
    history = stepper.run(switch + 0.5, tolerance=1e-5, callbacks=landau.Callback(lambda _: None, times=[output]))
    assert stepper.mass() == pytest.approx(start + 0.5, abs=1e-8) and history.steps < 50


@pytest.mark.parametrize("scheme", SCHEMES)
def test_runs_that_end_and_start_at_switches(scheme):
    t, rho = fd.Constant(0.0), landau.cell_average(0, shared("interval", 8))
    source = conditional(t > 0, 1, 0) + conditional(t >= 1, 2, 0) - conditional(t > 2, 3, 0)
    stepper = stepper_for(rho, 0.1, scheme, t, source=source, diffusivity=1e-3)
    assert [stepper.run(until, tolerance=1e-5).mass[-1] for until in (1, 2, 3)] == pytest.approx([1, 4, 4], abs=1e-9)


# Each brings in a mass of 1 before t = 146.
PULSES = {
    "Gaussian": lambda t, x: {"source": bell(t, width=1e-6)},
    "expanded": lambda t, x: {"source": exp(-1e4 * (t * t - 146 * t + 73**2)) * 100 / sqrt(pi)},
    "Lorentzian": lambda t, x: {"source": 1e-5 / pi / (1e-10 + (t - 73) ** 2)},
    "tanh on a background": lambda t, x: {
        "source": 0.5 / 146 + 25 * tanh(1e3 * (t - 73)) - 25 * tanh(1e3 * (t - 73.01))
    },
    "cap": lambda t, x: {"source": max_value(0, 750 - 7.5e8 * (t - 73) ** 2)},
    "train": lambda t, x: {"source": conditional(sin(t / 8) > 0.9999, 1 / (48 * np.arccos(0.9999)), 0)},
    "narrow in space": lambda t, x: {"source": exp(-((t - 73) ** 2 + (x - 0.49) ** 2) / 1e-6) / (1e-6 * pi)},
    "travelling": lambda t, x: {"bcs": landau.Inflow(conditional(abs(t - 73 - x) < 0.005, 100, 0), 2)},
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.mpi] * (name == "travelling")) for name in PULSES]
)
def test_a_pulse_after_a_quiet_spell(name):
    mesh, t, start = shared("interval", 8), fd.Constant(0.0), 0 if name == "travelling" else 1
    terms = PULSES[name](t, fd.SpatialCoordinate(mesh)[0])
    stepper = stepper_for(landau.cell_average(start, mesh), 0.01, landau.BDF(), t, **terms)
    assert stepper.run(146.0, tolerance=1e-4).mass[-1] == pytest.approx(start + 1, abs=5e-3)


@pytest.mark.parametrize("scheme", [pytest.param(SCHEMES[0], marks=pytest.mark.mpi), SCHEMES[1]])
@pytest.mark.parametrize(("until", "mass"), [(6.0, 1), (4.0, erfc(10) / 2)])
def test_a_gaussian_into_an_empty_domain(scheme, until, mass):
    t, rho = fd.Constant(0.0), landau.cell_average(0, shared("interval", 8))
    stepper = stepper_for(rho, 0.01, scheme, t, source=bell(t, 5, 0.1))
    history = stepper.run(until, tolerance=1e-4, stop_when=lambda stepper: stepper.solves > 400)
    assert history.reason == "time" and history.mass[-1] == pytest.approx(mass, rel=2e-3, abs=0)


@pytest.mark.parametrize(
    ("source", "mass"),
    [
        (exp, np.expm1(6)),
        (lambda t: sin(t / 1e4) ** 2, 72e-8),
        (lambda t: bell(t, 5, 0.1) + 1e12 * bell(t, 12, 0.1), 1),
    ],
)
def test_what_comes_much_later_costs_no_accuracy(source, mass):
    t, rho = fd.Constant(0.0), landau.cell_average(0, shared("interval", 8))
    stepper, output = stepper_for(rho, 0.01, landau.BDF(), t, source=source(t)), landau.Callback(id, times=[6.0])
    history = stepper.run(np.inf, tolerance=1e-4, callbacks=output, stop_when=lambda _: float(t) >= 6)
    assert history.mass[-1] == pytest.approx(mass, rel=2e-3)


@pytest.mark.mpi
@pytest.mark.parametrize(("start", "tolerance"), [(2.0, None), (4.0, 1e-4)])
@pytest.mark.most_ranks(2)
def test_a_gaussian_feeds_a_product_in_other_units(start, tolerance):
    t, (a, b) = fd.Constant(start), (landau.cell_average(0, shared("interval", 8)) for _ in range(2))
    reaction = landau.Reaction(a, [-1, 1e-20])
    stepper = mixture_stepper([a, b], 0.05, landau.BDF(), [{"source": bell(t, 5, 0.1)}, {}], t, reactions=reaction)
    history, left = stepper.run(6.0, tolerance=tolerance), np.exp(0.1**2 / 4 - 1)
    assert [stepper.mass(0), 1e20 * stepper.mass(1)] == pytest.approx([left, 1 - left], rel=2e-3 if tolerance else 1e-2)
    assert history.steps < 150


@pytest.mark.parametrize("source", [1e-194, 1e-260, 3e-305])
@pytest.mark.parametrize("reacts", [False, True])
def test_a_step_with_a_source_near_underflow(source, reacts):
    a, b = (landau.cell_average(0, shared("interval", 8)) for _ in range(2))
    reactions = [landau.Reaction(a * (1 - b), [-1, 1])] * reacts
    stepper = mixture_stepper([a, b], 0.002, landau.FirstOrder(), [{"source": source}, {}], reactions=reactions)
    stepper.advance()
    assert stepper.mass() == pytest.approx(0.002 * source, rel=1e-3, abs=1e-200)


@pytest.mark.mpi
def test_a_pulse_whose_time_is_a_function_delays_the_steady_state():
    mesh, t = shared("interval", 8), fd.Constant(0.0)
    arrival = landau.cell_average(7300, mesh)
    stepper = stepper_for(landau.cell_average(1, mesh), 0.01, landau.BDF(), t, source=bell(t, arrival))
    history = stepper.run(np.inf, tolerance=1e-4, stop_when_steady=1e-9)
    assert history.reason == "steady" and history.mass[-1] == pytest.approx(2, abs=5e-3)


def with_field(pulse, mesh):
    """The density's own charge is negligible, so that it is at rest until the pulse."""
    phi = nodal(mesh)
    return {"fields": landau.Field(phi, 1e-6, strength=1e6, bcs=[fixed(phi, 0, 1), fixed(phi, pulse, 2)])}


COEFFICIENTS = {
    "potential": lambda pulse, x, rho: {"potential": pulse * x},
    "diffusivity": lambda pulse, x, rho: {"diffusivity": 1e-9 + pulse},
    "Dirichlet": lambda pulse, x, rho: {"bcs": landau.Dirichlet(1 + 3 * pulse, 1)},
    "kernel": lambda pulse, x, rho: {"interaction": landau.kernels.Gaussian(3 * pulse, 0.3)},
    "rate": lambda pulse, x, rho: {"source": -pulse * rho**2},
    "field": lambda pulse, x, rho: with_field(pulse, rho.function_space().mesh()),
}


@pytest.mark.parametrize("name", COEFFICIENTS)
def test_a_pulse_in_any_coefficient(name):
    """The reference has steps that are too short to miss it."""
    mesh, results = shared("interval", 8), []
    (x,) = fd.SpatialCoordinate(mesh)
    for first, max_dt in ((0.0, np.inf), (72.995, 5e-4)):
        t, rho = fd.Constant(first), landau.cell_average(1 + x * (name == "diffusivity"), mesh)
        before, terms = data(rho), COEFFICIENTS[name](bell(t) / 20, x, rho)
        stepper_for(rho, 1e-4, landau.BDF(), t, **terms).run(73.005, tolerance=1e-4, max_dt=max_dt)
        results.append(data(rho) - before)
    assert np.abs(results[0] - results[1]).max() < 0.05 * np.abs(results[1]).max() > 1e-3


def test_solve_finds_a_pulse():
    def setup(mesh, t):
        return landau.Model(source=bell(t)), landau.cell_average(1, mesh)

    np.testing.assert_allclose(data(landau.solve(setup, shared("interval", 4), 146.0, error=1e-2).rho), 2, rtol=1e-2)
