"""Rates and verdicts on stability, against exact rates and dense eigenvalue solves."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dot, exp, pi, sin
from scipy import special
from support import cellwise, centroids, data, dense_rates, integral, make, moved, nodal, rough, shared

import firedrake_landau as landau
from firedrake_landau.steady import spectrum

pytestmark = pytest.mark.mpi


def random_model(random, mesh, is_periodic):
    x, count = fd.SpatialCoordinate(mesh), int(random.integers(1, 3))
    rho = [cellwise(mesh, lambda c, s=s: 1 + rough(c, s) / 5) for s in range(count)]

    def maybe(**terms):
        return {name: term for name, term in terms.items() if random.random() < 0.5}

    def kernel():
        size, waves, shift = random.uniform(-6, 6), random.integers(1, 4), random.choice([0, random.uniform(0, 3)])
        return landau.Kernel(lambda z: size * cos(2 * pi * waves * z[0] + shift), symmetric=not shift)

    species = [
        landau.Model(
            diffusivity=10 ** random.uniform(-1, 0),
            **maybe(drift=random.uniform(-12, 12, len(x)), potential=sin(2 * pi * x[0]), interaction=kernel()),
            **({} if is_periodic else maybe(bcs=landau.Robin(2, fd.sqrt(rho[0]), 1))),
        )
        for _ in rho
    ]
    terms = maybe(
        fields=landau.Field(nodal(mesh), [1, -1][:count], strength=random.uniform(-90, 90), screening=1),
        reactions=landau.Reaction(random.uniform(-9, 9) * rho[0] * rho[-1] + rho[0], [-1, 1][:count]),
        interactions=[[kernel() for _ in rho] for _ in rho],
    )
    return landau.Mixture(species, **terms), rho


@pytest.mark.filterwarnings("ignore::firedrake_landau.AccuracyWarning")
@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.most_ranks(1)] * (s > 3)) for s in range(20)])
def test_random_models_against_dense_differences(seed, monkeypatch):
    random = np.random.default_rng(seed)
    kind = random.choice(["interval", "ring", "triangles", "torus"])
    model, rho = random_model(
        random, shared(kind, 24 if kind in ("interval", "ring") else 4), kind in ("ring", "torus")
    )
    exact = dense_rates(landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1.0), rho))
    exact = exact[np.abs(exact) > 1e-5]  # The zeros are those of conserved sums.
    for largest_dense in (600, 0):
        monkeypatch.setattr(spectrum, "_DENSE", largest_dense)
        monkeypatch.setattr(spectrum, "_DENSE_AT_NEED", largest_dense)
        found = landau.relaxation_rates(model, rho, 3)
        np.testing.assert_allclose(found.rates.real, np.sort(exact.real)[: len(found.rates)], rtol=1e-5, atol=1e-5)
        assert max(np.abs(exact / rate - 1).min() for rate in found.rates) < 1e-5
        assert len(found.rates) >= 3 and found.rates.imag.sum() == 0
        assert found.is_stable == (exact.real.min() > 0)


@pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")
@pytest.mark.most_ranks(2)
def test_a_fast_drift_does_not_hide_an_instability():
    rho = landau.cell_average(1, fd.PeriodicIntervalMesh(800, 2 * np.pi))
    kernel = landau.Kernel(lambda z: -1.2 / np.pi * cos(3 * z[0]))
    found = landau.relaxation_rates(landau.Model(interaction=kernel, drift=30.0), rho, 3)
    np.testing.assert_allclose(found.rates, [-1.8 + 90j, -1.8 - 90j, 1 + 30j, 1 - 30j], atol=0.05)
    assert not found.is_stable


@pytest.mark.parametrize("how", ["source", "nonlinear"])
def test_rates_see_a_fields_source(how):
    mesh = fd.IntervalMesh(50, np.pi)
    rho, c = landau.cell_average(1, mesh), nodal(mesh)
    model = landau.Model(fields=landau.Field(c, 0, screening=1, source=rho), potential=-4.5 * c)
    if how == "nonlinear":
        model = landau.Model(fields=landau.Field(c, strength=-1.5, screening=1, source=rho**2))
    assert landau.relaxation_rates(model, rho, 1).rates == pytest.approx([-1.25], rel=2e-3)


def spike(mesh, stable=False, **model):
    x = fd.SpatialCoordinate(mesh)[0]
    rho = landau.cell_average(exp(-100 * (x - 0.5) ** 2), mesh, mass=1.0)
    model = landau.Model(fields=landau.Field(nodal(mesh), strength=-150, screening=100), **model)
    landau.steady_state(model, rho, stable=stable)
    return rho, landau.relaxation_rates(model, rho, 2)


@pytest.mark.most_ranks(2)
def test_a_spike_between_walls_is_unstable_and_moves_to_one():
    rho, found = spike(fd.UnitIntervalMesh(100))
    assert centroids(rho.function_space().mesh())[data(rho).argmax()] == pytest.approx(0.5, abs=0.01)
    assert not found.is_stable and not found.is_symmetry.any()
    rho, found = spike(fd.UnitIntervalMesh(100), stable=True)
    assert abs(centroids(rho.function_space().mesh())[data(rho).argmax()] - 0.5) > 0.49 and found.is_stable


@pytest.mark.most_ranks(2)
@pytest.mark.parametrize("term", [None, "potential", "diffusivity"])
def test_a_shift_on_a_ring_is_a_symmetry_only_without_a_preferred_place(term):
    mesh = fd.PeriodicUnitIntervalMesh(100)
    bump = 1 - 1e-3 * cos(2 * pi * fd.SpatialCoordinate(mesh)[0])
    _, found = spike(mesh, **{term: bump} if term else {})
    assert list(found.is_symmetry) == [term is None, False]
    assert term != "potential" or not found.is_stable


@pytest.mark.most_ranks(1)
@pytest.mark.parametrize(("stretch", "is_round"), [(1.0, True), (1.1, False)])
def test_a_turn_is_a_symmetry_of_a_disc_but_not_of_an_ellipse(stretch, is_round):
    mesh = moved(fd.UnitDiskMesh(3), lambda x: x * [stretch, 1])
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(exp(2 * x[0]), mesh, mass=1.0)
    model = landau.Model(potential=-dot(x, x), interaction=landau.Kernel.between(lambda x, y: -4.5 * dot(x, y)))
    landau.steady_state(model, rho)
    assert list(landau.relaxation_rates(model, rho, 2).is_symmetry) == [is_round, False]


def test_the_uniform_state_of_rods_is_left_for_the_nematic_one():
    mesh = fd.PeriodicIntervalMesh(64, 2 * np.pi)
    rho, angles = landau.cell_average(1, mesh, mass=1.0), centroids(mesh)[:, 0]
    landau.steady_state(landau.Model(interaction=landau.kernels.MaierSaupe(8.0)), rho)
    order = np.hypot(integral(rho, np.cos(2 * angles)), integral(rho, np.sin(2 * angles)))
    assert order > 0.5 and special.i1(4 * order) / special.i0(4 * order) == pytest.approx(order, rel=1e-8)


@pytest.mark.parametrize(("start", "end"), [(0.3 + 1e-7, 1), (0.3 - 1e-7, 0), (0.4, 1)])
def test_an_unstable_state_is_left_on_the_side_of_the_dynamics(start, end):
    rho = landau.cell_average(start, shared("interval", 8))
    landau.steady_state(landau.Model(source=rho * (1 - rho) * (rho - 0.3)), rho)
    np.testing.assert_allclose(data(rho), end, atol=1e-9)


@pytest.mark.most_ranks(2)
@pytest.mark.parametrize("side", [1, -1])
def test_a_turing_pattern_is_the_one_that_stepping_finds(side):
    mesh, results = shared("interval", 20), []
    for is_stepped in (False, True):
        u = landau.cell_average(1 + side * cos(pi * fd.SpatialCoordinate(mesh)[0]) / 100, mesh)
        v = landau.cell_average(0.9, mesh)
        species = [
            landau.Model(source=30 * (0.1 + u * u * v), decay=30),
            landau.Model(diffusivity=20, source=27, decay=30 * u * u),
        ]
        if is_stepped:
            landau.Stepper(
                landau.Mixture(species), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(0.05), [u, v]
            ).run(2.0)
        else:
            landau.steady_state(landau.Mixture(species), [u, v])
        results.append(data(u))
    assert np.ptp(results[0]) > 1
    np.testing.assert_allclose(*results, rtol=1e-4)


@pytest.mark.most_ranks(2)
def test_without_a_stable_state_the_search_says_so():
    mesh = shared("interval", 4)
    u, v = landau.cell_average(1.2, mesh), landau.cell_average(3, mesh)
    brusselator = landau.Mixture([landau.Model(source=1 + u * u * v, decay=4), landau.Model(source=3 * u, decay=u * u)])
    with pytest.raises(landau.ConvergenceError, match="No stable steady state.*oscillates.*stable=False"):
        landau.steady_state(brusselator, [u, v])
    np.testing.assert_allclose(data(u), 1.2)
    landau.steady_state(brusselator, [u, v], stable=False)
    np.testing.assert_allclose([data(u), data(v) / 3], 1, rtol=1e-9)


def test_the_hopf_point_of_a_pair_that_chase_each_other():
    """The first harmonic has the rates 1 - α ± i."""
    mesh, alpha = fd.PeriodicIntervalMesh(25, 2 * np.pi), fd.Constant(0.5)
    own, forth, back = (landau.Kernel(lambda z, size=size: -size * cos(z[0]) / pi) for size in (alpha, 1, -1))
    model = landau.Mixture([landau.Model()] * 2, [[own, forth], [back, own]])
    branch = landau.follow_branch(model, [landau.cell_average(1, mesh) for _ in range(2)], alpha, 1.4, step=0.4)
    assert [(event.kind, event.parameter) for event in branch.events] == [("hopf", pytest.approx(1, rel=1e-5))]
    assert (branch.is_stable == (branch.parameter < 1)).all()


@pytest.mark.most_ranks(2)
def test_rates_that_round_off_or_the_mesh_decide_give_warnings():
    mesh = fd.IntervalMesh(150, -2, 1)
    (x,), rho = fd.SpatialCoordinate(mesh), landau.cell_average(0, mesh)
    escape = landau.Model(potential=(height := fd.Constant(10.0)) * (x * x - 1) ** 2, bcs=landau.Dirichlet(0, 2))
    assert landau.relaxation_rates(escape, rho, 1).rates == pytest.approx([3.917e-4], rel=3e-3)
    height.assign(40)
    with pytest.warns(landau.AccuracyWarning, match="decided by round-off"):
        landau.relaxation_rates(escape, rho, 1)
    with pytest.warns(landau.AccuracyWarning, match="upwinding adds"):
        landau.relaxation_rates(landau.Model(drift=100.0), landau.cell_average(1, make("ring", 20)), 1)
    porous = landau.Model(potential=4 * (x + 0.5) ** 2, internal_energy=lambda r: r**3 / 2)
    landau.steady_state(porous, rho.assign(0.3))
    with pytest.warns(landau.AccuracyWarning, match="front decides"):
        landau.relaxation_rates(porous, rho, 1)


@pytest.mark.most_ranks(1)
def test_a_hopf_point_of_slow_reactions_beside_fast_diffusion():
    mesh, b = shared("interval", 4), fd.Constant(1.5)
    u, v = landau.cell_average(1, mesh), landau.cell_average(1.5, mesh)
    species = [
        landau.Model(diffusivity=1e4, source=1 + u * u * v, decay=1 + b),
        landau.Model(diffusivity=1e4, source=b * u, decay=u * u),
    ]
    branch = landau.follow_branch(landau.Mixture(species), [u, v], b, 2.4, step=0.3)
    assert [(event.kind, event.parameter) for event in branch.events] == [("hopf", pytest.approx(2, rel=1e-5))]


@pytest.mark.most_ranks(2)
def test_an_end_state_that_the_path_decides_gives_a_warning():
    a, b, c = rho = [landau.cell_average(value, shared("interval", 4)) for value in (1, 0, 0)]
    model = landau.Mixture(
        [landau.Model()] * 3, reactions=[landau.Reaction(a * a, [-1, 1, 0]), landau.Reaction(a, [-1, 0, 1])]
    )
    with pytest.warns(landau.AccuracyWarning, match="the path decides"):
        landau.steady_state(model, rho)
    with pytest.warns(landau.AccuracyWarning, match="decided by round-off"):
        assert landau.relaxation_rates(landau.Model(source=a**2), a, 1).rates == [0]
    landau.steady_state(landau.Model(decay=b), b)
    assert data(b).max() < 1e-10


def test_an_events_densities_are_not_the_models_own():
    mesh, growth = fd.UnitIntervalMesh(8), fd.Constant(0.5)
    rho = landau.cell_average(0, mesh)
    model = landau.Model(source=growth * rho, decay=1 + rho)
    (event,) = landau.follow_branch(model, rho, growth, 1.5).events
    with pytest.warns(landau.AccuracyWarning, match="count as fixed data"):
        landau.relaxation_rates(model, event.rho, 1)
