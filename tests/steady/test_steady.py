import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, cos, dot, exp, pi
from scipy import special
from support import cellwise, centroids, data, fixed, integral, mixture_stepper, moved, nodal, shared, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.mpi
NEMATIC_ORDER = 1.474270


def test_periodic_well():
    mesh = fd.PeriodicUnitIntervalMesh(401)
    rho = landau.cell_average(1, mesh)
    landau.steady_state(landau.Model(potential=2 * cos(2 * pi * fd.SpatialCoordinate(mesh)[0])), rho)
    assert data(rho).max() == pytest.approx(3.241404, rel=1e-6)


def double_well(height):
    mesh = fd.IntervalMesh(200, -2, 2)
    (x,) = fd.SpatialCoordinate(mesh)
    return (
        landau.cell_average(conditional(abs(x + 1) < 0.5, 1, 0), mesh),
        height * (x**2 - 1) ** 2,
        centroids(mesh)[:, 0] < 0,
    )


@pytest.mark.parametrize("extra", [{}, {"interaction": landau.kernels.Gaussian(-1, 0.3)}])
@pytest.mark.most_ranks(2)
def test_double_well_splits_evenly_although_stepping_looks_stationary(extra):
    rho, potential, is_left = double_well(30)
    assert stepper_for(rho, 1.0, potential=potential, **extra).run(100, stop_when_steady=1e-8).reason == "steady"
    assert integral(rho, is_left) > 0.999
    landau.steady_state(landau.Model(potential=potential, **extra), rho)
    assert integral(rho, is_left) == pytest.approx(0.5, abs=1e-9)
    assert integral(rho) == pytest.approx(1, abs=1e-13)


@pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")
@pytest.mark.most_ranks(2)
def test_a_barrier_beyond_round_off_is_reported_where_no_formula_applies():
    rho, potential, is_left = double_well(12)
    landau.steady_state(landau.Model(potential=potential, drift=0.0), rho)
    assert integral(rho, is_left) == pytest.approx(0.5, abs=1e-8)
    rho, potential, _ = double_well(100)
    with pytest.raises((landau.AccuracyWarning, landau.ConvergenceError), match="barrier"):
        landau.steady_state(landau.Model(potential=potential, drift=0.0), rho)


def test_each_part_keeps_its_mass():
    mesh = shared("two parts", 10)
    x = fd.SpatialCoordinate(mesh)
    is_left = centroids(mesh)[:, 0] < 0.45
    for extra in ({}, {"drift": (0, 2)}, {"internal_energy": lambda r: r**2}):
        rho = landau.cell_average(1 + 5 * x[0], mesh)
        masses = integral(rho, is_left), integral(rho, ~is_left)
        model = {"potential": 8 * x[1], "interaction": landau.kernels.Newtonian(-3.0), **extra}
        landau.steady_state(landau.Model(**model), rho)
        assert (integral(rho, is_left), integral(rho, ~is_left)) == pytest.approx(masses, rel=1e-12)
        assert np.abs(data(stepper_for(rho, 1.0, **model).rhs())).max() < 1e-6


def test_a_net_source_without_an_outlet_has_no_steady_state():
    mesh = shared("triangles", 8)
    rho = landau.cell_average(1, mesh)
    with pytest.raises(landau.ConvergenceError, match="no steady state"):
        landau.steady_state(landau.Model(source=1.0), rho)
    assert (data(rho) == 1).all()
    landau.steady_state(landau.Model(source=cos(pi * fd.SpatialCoordinate(mesh)[0])), rho)
    np.testing.assert_allclose(data(rho), 1 + np.cos(np.pi * centroids(mesh)[:, 0]) / np.pi**2, atol=2e-3)


def second_harmonic(rho):
    angles = centroids(rho.function_space().mesh())[:, 0]
    return np.hypot(integral(rho, np.cos(2 * angles)), integral(rho, np.sin(2 * angles)))


@pytest.mark.parametrize("build", [fd.IntervalMesh, fd.PeriodicIntervalMesh])
def test_nematic_state_and_its_family(build):
    mesh = build(80, 2 * np.pi)
    model = landau.Model(interaction=landau.kernels.MaierSaupe(5.0))
    for stable, order in ((False, 0), (True, 2 * NEMATIC_ORDER / 5)):
        rho = landau.cell_average(fd.SpatialCoordinate(mesh)[0] + 1, mesh, mass=1.0)
        landau.steady_state(model, rho, stable=stable)
        assert second_harmonic(rho) == pytest.approx(order, abs=1e-6)
        spectrum = landau.relaxation_rates(model, rho)
        assert spectrum.is_stable == stable
    assert abs(spectrum.rates[0]) < 1e-6
    assert list(spectrum.is_symmetry) == [True, False, False, False]


def test_ornstein_uhlenbeck_rates():
    mesh = fd.IntervalMesh(400, -8, 8)
    (x,) = fd.SpatialCoordinate(mesh)
    rho, model = landau.cell_average(1, mesh), landau.Model(potential=x**2 / 2)
    landau.steady_state(model, rho)
    spectrum = landau.relaxation_rates(model, rho, 3)
    print(spectrum.rates)
    np.testing.assert_allclose(spectrum.rates, [1, 2, 3], rtol=2e-3)
    assert abs(np.corrcoef(data(spectrum.modes[0]), data(rho) * centroids(mesh)[:, 0])[0, 1]) > 0.9999


@pytest.mark.most_ranks(2)
def test_rates_match_the_dense_jacobian():
    mesh = shared("triangles", 4)
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(1 + x[0], mesh)
    model = {
        "interaction": landau.kernels.Gaussian(6, 0.3),
        "drift": (20 * (x[1] - 0.5), -20 * (x[0] - 0.5)),
        "decay": 1 + rho,
        "bcs": landau.Dirichlet(2.0, 1),
    }
    stepper, points, columns = stepper_for(rho, 1.0, **model), centroids(mesh), []
    for point in points:
        bump = cellwise(mesh, lambda c, point=point: 1e-6 * (c == point).all(axis=1))
        more, less = (
            data(stepper.rhs(fd.Function(rho.function_space()).assign(rho + sign * bump))) for sign in (1, -1)
        )
        columns.append((less - more) / 2e-6)
    exact = np.linalg.eigvals(np.column_stack(columns))
    rates = landau.relaxation_rates(landau.Model(**model), rho, 3).rates
    assert rates[0].real == pytest.approx(exact.real.min(), rel=1e-4)
    assert np.iscomplexobj(rates)
    assert max(np.abs(exact / rate - 1).min() for rate in rates) < 1e-4


@pytest.mark.most_ranks(2)
def test_a_violent_instability_is_not_missed():
    rho = landau.cell_average(1, fd.PeriodicIntervalMesh(200, 2 * np.pi))
    spectrum = landau.relaxation_rates(landau.Model(interaction=landau.kernels.MaierSaupe(500.0)), rho)
    np.testing.assert_allclose(spectrum.rates, [4 - 1000 * np.pi] * 2 + [1, 1], rtol=1e-3)


def test_transition_on_the_circle_and_the_switch_to_the_nematic_branch():
    mesh = fd.PeriodicIntervalMesh(64, 2 * np.pi)
    rho, alpha = landau.cell_average(1, mesh, mass=1.0), fd.Constant(3.0)
    model = landau.Model(interaction=landau.kernels.MaierSaupe(alpha))
    isotropic = landau.follow_branch(model, rho, alpha, 5.0, step=0.3)
    (event,) = isotropic.events
    print(event.parameter)
    assert (event.kind, event.parameter) == ("bifurcation", pytest.approx(4, rel=1e-5))
    assert (isotropic.is_stable == (isotropic.parameter < 4)).all()
    nematic = landau.follow_branch(model, rho, alpha, 5.0, switch_at=event, step=0.3, measure=second_harmonic)
    assert (nematic.reason, float(alpha)) == ("parameter", 5.0)
    assert nematic.is_stable.all()
    order = nematic.measure * nematic.parameter / 2
    np.testing.assert_allclose(special.i1(order) / special.i0(order), nematic.measure, rtol=1e-6)
    assert order[-1] == pytest.approx(NEMATIC_ORDER, rel=1e-6)


@pytest.mark.most_ranks(1)
def test_a_fold_in_an_open_model():
    """Bratu's problem: ρ″ + λ exp(ρ) = 0 with ρ = 0 at both ends folds at λ = 3.513831."""
    rho, rate = landau.cell_average(0, fd.UnitIntervalMesh(100)), fd.Constant(3.0)
    model = landau.Model(source=rate * exp(rho), bcs=landau.Dirichlet(0, (1, 2)))
    branch = landau.follow_branch(model, rho, rate, 9.0, step=0.1, max_points=10, rates=1)
    assert [(event.kind, event.parameter) for event in branch.events] == [("fold", pytest.approx(3.513831, rel=2e-4))]
    assert branch.is_stable[0] and not branch.is_stable[-1]
    assert branch.reason == "max_points"


def test_failure_leaves_the_density_and_the_parameter():
    mesh = shared("triangles", 4)
    x = fd.SpatialCoordinate(mesh)
    rho, slope = landau.cell_average(1 + x[0], mesh), fd.Constant(1.0)
    before = data(rho)
    with pytest.raises(landau.InputError, match="negative"):
        landau.follow_branch(
            landau.Model(potential=slope * dot(x, x), diffusivity=2 - slope), rho, slope, 3.0, step=0.3
        )
    with pytest.raises(landau.InputError, match="that the model uses"):
        landau.follow_branch(landau.Model(), rho, slope, 3.0)
    assert float(slope) == 1
    assert (data(rho) == before).all()


@pytest.mark.most_ranks(1)
def test_transition_and_fold_on_the_sphere():
    rho, alpha = landau.cell_average(1, shared("sphere", 4), mass=1.0), fd.Constant(7.0)
    model = landau.Model(interaction=landau.kernels.MaierSaupe(alpha))
    (onset,) = landau.follow_branch(model, rho, alpha, 8.0, step=1.0).events
    assert onset.parameter == pytest.approx(7.5, rel=1e-3)
    prolate = landau.follow_branch(model, rho, alpha, 7.6, switch_at=onset, step=0.3, direction=1)
    assert prolate.reason == "parameter"
    assert [(event.kind, event.parameter) for event in prolate.events] == [("fold", pytest.approx(6.7315, rel=2e-3))]
    assert not prolate.is_stable[0]
    assert prolate.is_stable[-1]


@pytest.mark.most_ranks(1)
def test_reactions_keep_the_total_that_they_conserve():
    mesh = shared("interval", 20)
    a, b = landau.cell_average(2 * fd.SpatialCoordinate(mesh)[0], mesh), landau.cell_average(0, mesh)
    landau.steady_state(landau.Mixture([landau.Model(decay=1, source=3 * b), landau.Model(decay=3, source=a)]), [a, b])
    np.testing.assert_allclose([data(a), 3 * data(b)], 0.75, rtol=1e-7)


@pytest.mark.most_ranks(1)
def test_logistic_growth():
    rho = landau.cell_average(0.5, shared("interval", 20))
    landau.steady_state(landau.Model(source=rho * (1 - rho)), rho)
    np.testing.assert_allclose(data(rho), 1, rtol=1e-9)
    assert landau.relaxation_rates(landau.Model(source=rho * (1 - rho)), rho, 1).rates[0] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("kind", ["interval", "triangles"])
@pytest.mark.parametrize("stable", [True, False])
def test_an_exchange_at_a_wall_keeps_the_total(kind, stable):
    mesh = shared(kind, 8)
    a, b = landau.cell_average(6 * fd.SpatialCoordinate(mesh)[0], mesh), landau.cell_average(1, mesh)
    species = [landau.Model(bcs=landau.Robin(1, 3 * b, 1)), landau.Model(bcs=landau.Robin(3, a / 3, 1))]
    landau.steady_state(landau.Mixture(species), [a, b], stable=stable)
    np.testing.assert_allclose([data(a), 3 * data(b)], 3, rtol=1e-10)


@pytest.mark.parametrize("model", [{"bcs": landau.Dirichlet(0, 2)}, {"decay": 1e-9}])
def test_zero_is_a_steady_state(model):
    mesh = fd.IntervalMesh(60, -2, 1)
    rho = landau.cell_average(1, mesh)
    landau.steady_state(landau.Model(potential=10 * (fd.SpatialCoordinate(mesh)[0] ** 2 - 1) ** 2, **model), rho)
    assert not data(rho).any()


def graded_line(first, length=20.0, n=300):
    points = np.r_[0, np.geomspace(first, length, n)]
    return moved(fd.IntervalMesh(n, 0, n), lambda x: points[np.rint(x).astype(int)])


@pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")
def test_a_deep_well_in_a_very_fine_wall_cell():
    mesh = graded_line(1e-6)
    rho = landau.cell_average(1.0, mesh)
    landau.steady_state(
        landau.Model(potential=-10 * exp(-fd.SpatialCoordinate(mesh)[0]), bcs=landau.Dirichlet(1.0, 2)), rho
    )
    np.testing.assert_allclose(data(rho), np.exp(10 * (np.exp(-centroids(mesh)[:, 0]) - np.exp(-20))), rtol=1e-8)


def gouy_chapman(voltage):
    mesh = graded_line(1e-7, 12.0, 400)
    phi, ions = nodal(mesh), [landau.cell_average(1, mesh) for _ in range(2)]
    field = landau.Field(phi, [1, -1], bcs=[fixed(phi, voltage, 1), fixed(phi, 0, 2)])
    return landau.Mixture([landau.Model(bcs=landau.Dirichlet(1, 2))] * 2, fields=field), ions, phi


@pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")
@pytest.mark.parametrize("voltage", [pytest.param(1, marks=pytest.mark.most_ranks(1)), 20])
@pytest.mark.most_ranks(2)
def test_a_gouy_chapman_layer_from_a_flat_start(voltage):
    model, ions, phi = gouy_chapman(voltage)
    landau.steady_state(model, ions)
    x = phi.function_space().mesh().coordinates.dat.data_ro
    exact = 4 * np.arctanh(np.tanh(voltage / 4) * np.exp(-np.sqrt(2) * x))
    np.testing.assert_allclose(phi.dat.data_ro, exact, atol=2e-3)
    np.testing.assert_allclose(data(ions[0]) * data(ions[1]), 1, rtol=1e-7)


@pytest.mark.parametrize(("voltage", "lifetime"), [(0.3, None), (-1.0, None), (0.5, 1e-3)])
@pytest.mark.most_ranks(2)
def test_a_diodes_currents_are_those_of_its_minority_carriers(voltage, lifetime):
    """Silicon, in centimetres and volts, against the law of the short diode."""
    charge, thermal, intrinsic, doping, length = 1.602e-19, 0.02585, 1e10, 1e16, 1e-3
    permittivity, built_in, minority = 11.7 * 8.854e-14 / charge, thermal * np.log(1e6), intrinsic**2 / doping
    mesh = moved(fd.IntervalMesh(300, -1, 1), lambda x: length * np.sinh(4 * x) / np.sinh(4))
    is_left, phi, ends = fd.SpatialCoordinate(mesh)[0] < 0, nodal(mesh), [(minority, doping), (doping, minority)]
    n, p = (landau.cell_average(conditional(is_left, *pair), mesh) for pair in ends)
    contacts = [fixed(phi, voltage - built_in, 1), fixed(phi, built_in, 2)]
    field = landau.Field(
        phi,
        [-1, 1],
        strength=1 / thermal,
        permittivity=permittivity,
        source=conditional(is_left, -doping, doping),
        bcs=contacts,
    )
    species = [
        {"diffusivity": own, "bcs": [landau.Dirichlet(a, 1), landau.Dirichlet(b, 2)]}
        for own, (a, b) in zip((25, 10), ends)
    ]
    traps = (
        [landau.Reaction((n * p - intrinsic**2) / (lifetime * (n + p + 2 * intrinsic)), [-1, -1])] if lifetime else []
    )
    landau.steady_state(
        mixture_stepper([n, p], 1.0, landau.FirstOrder(), species, fields=field, reactions=traps).model, [n, p]
    )
    outflow = mixture_stepper([n, p], 1.0, landau.FirstOrder(), species, fields=field, reactions=traps).outflow
    currents = outflow(1, 0) - outflow(1, 1), outflow(2, 1) - outflow(2, 0)
    depleted = np.sqrt(permittivity * (2 * built_in - voltage - 2 * thermal) / doping)
    assert currents == pytest.approx([35 * minority / (length - depleted) * np.expm1(voltage / thermal)] * 2, rel=0.05)
    majority_flux = 25 * doping / (length * 4 / 150 / np.tanh(4) / 2)
    assert currents[0] == pytest.approx(currents[1], rel=1e-3, abs=4e-16 * majority_flux)


@pytest.mark.most_ranks(2)
def test_pure_aggregation_reaches_the_semicircle_law():
    mesh = fd.IntervalMesh(120, -2, 2)
    rho, x = landau.cell_average(1, mesh, mass=1.0), centroids(mesh)[:, 0]
    kernel = landau.kernels.PowerLaw(2, repulsive_exponent=0)
    landau.steady_state(landau.Model(interaction=kernel, internal_energy=lambda r: 0), rho)
    assert integral(landau.cell_average(1, mesh), np.abs(data(rho) - np.sqrt(np.maximum(2 - x**2, 0)) / np.pi)) < 0.02


@pytest.mark.most_ranks(2)
def test_a_collapsed_state_gives_a_warning():
    mesh = shared("squares", 9)
    rho = landau.cell_average(1, mesh, mass=60.0)
    with pytest.warns(landau.AccuracyWarning, match="collapsed to about one cell"):
        landau.steady_state(landau.Model(interaction=landau.kernels.Newtonian()), rho)


def test_a_branch_keeps_what_reactions_conserve():
    mesh, rate = shared("interval", 8), fd.Constant(1.0)
    a, b = landau.cell_average(4 * fd.SpatialCoordinate(mesh)[0], mesh), landau.cell_average(0, mesh)
    model = landau.Mixture([landau.Model(decay=2 * rate * a, source=2 * b), landau.Model(decay=1, source=rate * a * a)])
    branch = landau.follow_branch(model, [a, b], rate, 3.0, step=0.4, rates=2, measure=lambda rho: integral(rho[0]))
    np.testing.assert_allclose(branch.measure + 2 * branch.parameter * branch.measure**2, 2, rtol=1e-8)
    np.testing.assert_allclose(
        branch.rates[:, 0], np.minimum(1 + 4 * branch.parameter * branch.measure, np.pi**2), rtol=1e-6
    )


@pytest.mark.mpi
@pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")
def test_the_rim_of_a_bead_is_no_collapse():
    mesh = fd.UnitIntervalMesh(50)
    (r,), rho = fd.SpatialCoordinate(mesh), landau.cell_average(1, mesh)
    landau.steady_state(landau.Model(potential=fd.conditional(r < 0.5, -5, 0), symmetry="spherical"), rho)
    assert data(rho).max() == pytest.approx(8 / (1 + 7 * np.exp(-5)))


def test_a_start_with_deep_tails_takes_few_iterations():
    mesh = fd.RectangleMesh(80, 4, 4.0, 1.0)
    rho = landau.cell_average(fd.exp(-40 * fd.SpatialCoordinate(mesh)[0]), mesh)
    model = landau.Model(drift=(1, 0), diffusivity=0.02, bcs=[landau.Dirichlet(1, 1), landau.Outflow(2)])
    assert landau.steady_state(model, rho).iterations <= 3
    np.testing.assert_allclose(data(rho), 1, rtol=1e-9)
