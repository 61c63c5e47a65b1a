"""Reactions in the bulk and on surfaces: what they conserve, and how fast they go."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, ln
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import cellwise, centroids, data, integral, mixture_stepper, rough, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau import Inflow, Reaction, Robin

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*first-order step")]
IMPLICIT = [landau.FirstOrder(), landau.EnergyStable(), landau.SecondOrder(), landau.BDF()]


def binding(rho, rate, how):
    """A + B ⇌ C, as the keywords of the species and of the mixture."""
    a, b, c = rho
    if how in ("bulk", "surface"):
        return [{}, {}, {}], {
            "reactions": Reaction(rate * (a * b - c), [-1, -1, 1], on=(1, 2) if how == "surface" else None)
        }
    if how == "decay":
        return [
            {"decay": rate * b, "source": rate * c},
            {"decay": rate * a, "source": rate * c},
            {"decay": rate, "source": rate * a * b},
        ], {}
    if how == "source":
        return [{"source": rate * (c - a * b)}, {"source": rate * c - rate * b * a}, {"source": rate * (a * b - c)}], {}
    return [
        {"bcs": Inflow(rate * (c - a * b), 1)},
        {"bcs": Inflow(rate * c - a * rate * b, 1)},
        {"bcs": Robin(rate, a * b, 1)},
    ], {}


def check_binding(kind, how, scheme, dt, rate):
    mesh, t = shared(kind, {"interval": 20, "triangles": 4}.get(kind, 10)), fd.Constant(0.0)
    x = fd.SpatialCoordinate(mesh)[0]
    rho = [landau.cell_average(value, mesh) for value in (conditional(x < 0.6, 2, 0), 0.1 + x, 0)]
    species, terms = binding(rho, rate * (2 + fd.sin(t + 3 * x)) * conditional(x < 0.77, 1, 0.3), how)
    species[2]["diffusivity"] = 0.1
    history = mixture_stepper(rho, dt, scheme, species, t, **terms).run(3 * dt)
    assert history.minimum.min() >= 0 < history.mass_2[-1]
    for total in (history.mass_0 + history.mass_2, history.mass_1 + history.mass_2):
        np.testing.assert_allclose(total, total[0], rtol=1e-12)


HOW = ["bulk", "surface", "decay", "source", "robin"]


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize("scheme", IMPLICIT)
@pytest.mark.parametrize(("dt", "rate"), [(1e-4, 1.0), (0.1, 1e6), (1e9, 1e3)])
@pytest.mark.most_ranks(1)
def test_conserved_sums_by_every_scheme_at_any_step(how, scheme, dt, rate):
    check_binding("interval", how, scheme, dt, rate)


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize(
    ("scheme", "dt", "rate"), [(landau.ForwardEuler(), 1e-3, 3.0), (landau.SecondOrder(), 1e3, 1e5)]
)
def test_conserved_sums_on_triangles(how, scheme, dt, rate):
    check_binding("triangles", how, scheme, dt, rate)


def test_each_part_and_a_trace_species_keep_their_own_sums():
    mesh = shared("two parts", 10)
    x, is_left = fd.SpatialCoordinate(mesh)[0], centroids(mesh)[:, 0] < 0.45
    a, b, trace = (landau.cell_average(value, mesh) for value in (1 + x, 0, 1e-25 * x))
    before = [integral(rho, side) for rho in (a, trace) for side in (is_left, ~is_left)]
    species = [{"decay": 1e5, "source": 3e5 * b}, {"decay": 3e5, "source": 1e5 * a}, {"potential": a}]
    mixture_stepper([a, b, trace], 1e8, landau.FirstOrder(), species).advance()
    after = [integral(rho, side) for rho in (b, trace) for side in (is_left, ~is_left)]
    np.testing.assert_allclose(after, np.array(before) / [4, 4, 1, 1], rtol=1e-9)


def test_a_slow_leak_beside_a_fast_exchange_is_not_taken_for_round_off():
    a, b = (landau.cell_average(0.5, shared("interval", 20)) for _ in range(2))
    stepper = mixture_stepper(
        [a, b], 1e8, landau.FirstOrder(), [{"decay": 2e-8}, {}], reactions=Reaction(1e6 * (a - b), [-1, 1])
    )
    stepper.advance()
    assert stepper.mass() == pytest.approx(0.5, rel=1e-8)


@pytest.mark.parametrize("scheme", IMPLICIT)
def test_a_fast_equilibrium(scheme):
    rho = [landau.cell_average(value, shared("triangles", 4)) for value in (1, 1, 0)]
    species, terms = binding(rho, 1e6, "bulk")
    history = mixture_stepper(rho, 0.1, scheme, species, **terms).run(0.4)
    np.testing.assert_allclose(history.mass_0 + history.mass_2, 1, rtol=1e-14)
    np.testing.assert_allclose(data(rho[2]), (3 - np.sqrt(5)) / 2, rtol=1e-5 if scheme.order == 2 else 1e-13)


@pytest.mark.parametrize("how", ["bulk", "decay", "source"])
def test_kinetics_against_an_ode_solver(how):
    rho = [landau.cell_average(value, shared("triangles", 4)) for value in (1, 2, 0)]
    species, terms = binding(rho, 2.0, how)
    stepper = mixture_stepper(rho, 0.01, landau.SecondOrder(), species, **terms)
    before = stepper.run(0.1).mass_2[-2]
    exact = solve_ivp(lambda _, c: 2 * ((1 - c) * (2 - c) - c), (0, 0.1), [0], rtol=1e-10).y[0, -1]
    assert stepper.mass(2) == pytest.approx(exact, rel=5e-3)
    assert stepper.mass(2) - before == pytest.approx(0.01 * (stepper.budget(2).source - stepper.budget(2).decay))


@pytest.mark.parametrize(("kind", "n"), [("interval", 40), ("triangles", 12)])
@pytest.mark.parametrize(("how", "rate"), [("reaction", 1.0), ("reaction", 1e4), ("robin", 1.0), ("robin", 1e4)])
def test_an_electrode_between_species_of_unequal_diffusivity(kind, n, how, rate):
    """The slowest mode is cos(ω(1 - x) / √D) in each species."""
    mesh = shared(kind, n)
    o, r = landau.cell_average(1, mesh), landau.cell_average(0, mesh)
    species, terms = [{}, {"diffusivity": 0.25}], {"reactions": Reaction(rate * (o - r), [-1, 1], on=1)}
    if how == "robin":
        species[0]["bcs"], species[1]["bcs"], terms = Robin(rate, r, 1), Robin(rate, o, 1), {}
    stepper = mixture_stepper([o, r], 1.0, landau.FirstOrder(), species, **terms)
    history = stepper.run(8.0)
    np.testing.assert_allclose(history.mass, 1, rtol=1e-13)
    assert stepper.outflow(1, 0) == pytest.approx(-stepper.outflow(1, 1)) == history.mass_1[-1] - history.mass_1[-2]
    omega = brentq(lambda w: 1 / np.tan(w) + 2 / np.tan(2 * w) - w / rate, 0.1, 1.5)
    assert (history.mass_1[-2] - 0.5) / (history.mass_1[-1] - 0.5) - 1 == pytest.approx(omega**2, rel=5e-3)
    stepper.dt.assign(1e6)
    stepper.advance()
    np.testing.assert_allclose([data(o), data(r)], 0.5, rtol=1e-7)


def test_a_surface_reaction_feeds_a_species_that_does_not_move():
    mesh = shared("triangles", 4)
    a, b = landau.cell_average(1, mesh), landau.cell_average(0, mesh)
    species = [{"bcs": landau.Dirichlet(1, 2)}, {"diffusivity": 0}]
    stepper = mixture_stepper([a, b], 1e4, landau.FirstOrder(), species, reactions=Reaction(3 * a, [-1, 2], on=1))
    stepper.advance()
    assert stepper.mass(1) == pytest.approx(2 * 1e4 / (1 + 1 / 3), rel=1e-3)


@pytest.mark.parametrize("dt", [1e-4, 0.1, 1e5])
@pytest.mark.parametrize("energy", [lambda a, b: 5 * (a + b) ** 2, lambda a, b: (3 - a - 2 * b) * ln(3 - a - 2 * b)])
def test_a_convex_joint_energy_falls_at_any_step(energy, dt):
    mesh = shared("triangles", 4)
    rho = [cellwise(mesh, lambda c, seed=seed: rough(c, seed) * (c[:, seed] < 0.6)) for seed in (0, 1)]
    species = [{"potential": 6 * fd.SpatialCoordinate(mesh)[0]}, {"internal_energy": lambda r: r**2}]
    history = mixture_stepper(rho, dt, landau.FirstOrder(), species, joint_energy=energy).run(3 * dt)
    assert history.minimum.min() >= 0
    assert np.diff(history.free_energy).max() < 1e-13 and history.free_energy[-1] < history.free_energy[0]


def test_the_joint_energy_is_counted_once():
    mesh = shared("triangles", 4)
    x, y = fd.SpatialCoordinate(mesh)
    a, b = landau.cell_average(1 + x, mesh), landau.cell_average(2 - y, mesh)
    plain, joint = (
        mixture_stepper([a, b], 1e-8, landau.FirstOrder(), [{"potential": x}, {}], joint_energy=energy)
        for energy in (None, lambda a, b: a * a * b)
    )
    assert joint.free_energy() - plain.free_energy() == pytest.approx(integral(b, data(a) ** 2))
    history = joint.run(1e-8)
    assert np.diff(history.free_energy)[0] / 1e-8 == pytest.approx(-history.dissipation[0], rel=1e-4)


def test_reactions_that_cannot_be_solved_name_the_cause():
    a, b = (landau.cell_average(1, shared("triangles", 4)) for _ in range(2))
    with pytest.raises(landau.InputError, match="3 changes for 2 species"):
        landau.Mixture([landau.Model()] * 2, reactions=Reaction(a, [1, 1, 1]))
    with pytest.raises(landau.InputError, match="numbers or Constants"):
        Reaction(1, [a, 1])
    with pytest.raises(landau.InputError, match="Unknown boundary id 9"):
        mixture_stepper([a, b], 1.0, landau.FirstOrder(), [{}, {}], reactions=Reaction(a, [-1, 1], on=9))
    with pytest.raises(landau.PositivityError, match="drives the density negative"):
        mixture_stepper(
            [a, b], 1.0, landau.FirstOrder(), [{}, {}], reactions=Reaction(5 * b / (1 + b), [-1, 1])
        ).advance()
    assert (data(a) == 1).all()


@pytest.mark.most_ranks(1)
def test_a_step_beyond_blow_up_fails_and_leaving_the_domain_is_retried():
    rho = landau.cell_average(0.5, shared("interval", 4))
    with pytest.raises(landau.ConvergenceError, match="shorter step"):
        stepper_for(rho, 1.0, source=rho**2).advance()
    stepper = stepper_for(
        rho, 5.0, landau.ForwardEuler(), source=-(1 - rho) * ln(1 - rho) + 0.5 * (1 - rho), diffusivity=0
    )
    with pytest.raises(landau.StepError, match="domain"):
        stepper.advance()
    assert stepper.run(1.0, tolerance=0.1).maximum.max() < 1
