"""BDF against exact answers, and against SecondOrder's cost."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import And, conditional, cos, dot, exp, pi
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import centroids, data, fitted_order, fixed, mixture_stepper, nodal, shared, stepper_for, volumes

import firedrake_landau as landau


def spreading_box():
    mesh = shared("squares", 32)
    x, y = fd.SpatialCoordinate(mesh)
    return {}, landau.cell_average(conditional(And(abs(x - 0.5) < 0.1, abs(y - 0.5) < 0.1), 1, 0), mesh), 0.02


def rods():
    mesh = fd.IntervalMesh(80, 2 * np.pi)
    rho = landau.cell_average(fd.SpatialCoordinate(mesh)[0] + 1, mesh, mass=1.0)
    return {"interaction": landau.kernels.MaierSaupe(5.0)}, rho, 8.0


def keller_segel():
    mesh = fd.SquareMesh(32, 32, 8, quadrilateral=True)
    x = fd.SpatialCoordinate(mesh) - fd.as_vector([4, 4])
    return {"interaction": landau.kernels.Newtonian()}, landau.cell_average(exp(-dot(x, x)), mesh, mass=12 * np.pi), 0.3


@pytest.mark.parametrize("problem", [spreading_box, rods, keller_segel])
def test_a_quarter_of_the_solves_for_six_digits(problem):
    model, start, end = problem()

    def run(scheme, tolerance):
        rho = start.copy(deepcopy=True)
        history = stepper_for(rho, 1e-4, scheme, **model).run(end, tolerance=tolerance)
        assert history.minimum.min() >= 0 and np.ptp(history.mass) < 1e-13 * history.mass[0]
        return history.solves, data(rho)

    truth, costs = run(landau.BDF(), 1e-11)[1], []
    for scheme, tolerances in ((landau.BDF(), (1e-6, 1e-8)), (landau.SecondOrder(), (1e-7, 1e-8))):
        solves, results = zip(*(run(scheme, tolerance) for tolerance in tolerances))
        errors = [np.abs(result - truth).sum() / truth.sum() for result in results]
        costs.append(np.exp(np.polyval(np.polyfit(np.log(errors), np.log(solves), 1), np.log(1e-6))))
    print(np.round(costs))
    assert costs[0] <= costs[1] / 4


@pytest.mark.mpi
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.most_ranks(2)
def test_each_order_with_uneven_steps(order):
    """A uniform density solves ρ′ = 2 + cos t − ρ. The start is so short that it adds no error."""
    counts, errors = (20, 40), []
    for count in counts:
        rho, t = landau.cell_average(2.5, shared("interval", 4)), fd.Constant(0.0)
        stepper = stepper_for(rho, 1.0, landau.BDF(order), t, source=2 + cos(t), decay=1)
        for dt in np.array([*1.2 ** np.arange(-45.0, 0), *np.resize([1, 1.2, 0.9], count)]) * 2 / count:
            stepper.dt.assign(dt)
            stepper.advance()
            t.assign(float(t) + dt)
            error = abs(data(rho)[0] - 2 - (np.cos(float(t)) + np.sin(float(t))) / 2)
            errors[counts.index(count) :] = [max([error, *errors[counts.index(count) :]])]
    assert -fitted_order(counts, errors) > order - 0.35


@pytest.mark.mpi
def test_against_the_matrix_exponential():
    mesh = shared("triangles", 3)
    x, y = fd.SpatialCoordinate(mesh)
    rho, points = landau.cell_average(conditional(x < 0.4, 1, 0), mesh), centroids(mesh)
    stepper = stepper_for(rho, 1e-3, landau.BDF(), potential=3 * x * y, drift=fd.as_vector([y, -x]), decay=x)
    columns, unit = [], rho.copy(deepcopy=True)
    for point in points:
        unit.dat.data[:] = (landau.cell_centroids(mesh) == point).all(axis=1)
        columns.append(data(stepper.rhs(unit)))
    expected = expm(0.3 * np.transpose(columns)) @ data(rho)
    stepper.run(0.3, tolerance=1e-9)
    np.testing.assert_allclose(data(rho), expected, atol=2e-8)


def absorbed_spike(scheme):
    mesh = fd.IntervalMesh(201, -1, 1)
    (x,), points, modes = fd.SpatialCoordinate(mesh), centroids(mesh)[:, 0], np.arange(1, 30) * np.pi / 2
    rho = landau.cell_average(conditional(abs(x) < 1 / 201, 201 / 2, 0), mesh)
    stepper_for(rho, 0.02, scheme, potential=-2 * x, bcs=landau.Dirichlet(0, (1, 2))).run(0.5)
    exact = np.exp(points - 0.5) * (np.sin(modes) * np.exp(-(modes**2) / 2) @ np.sin(np.outer(modes, points + 1)))
    return np.abs(data(rho) - exact).sum() / exact.sum()


@pytest.mark.mpi
def test_a_spike_with_fixed_steps():
    assert absorbed_spike(landau.BDF()) < 0.02
    with pytest.warns(landau.AccuracyWarning, match="rings.*BDF"):
        absorbed_spike(landau.SecondOrder())


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_a_stiff_field_does_not_ring():
    def potentials(scheme):
        mesh, t, seen = shared("interval", 30), fd.Constant(0.0), []
        phi, ions = nodal(mesh), [landau.cell_average(1, mesh) for _ in range(2)]
        source = conditional(t > 0.021, 1e-3, 0) * cos(pi * fd.SpatialCoordinate(mesh)[0])
        field = landau.Field(phi, [1, -1], permittivity=1e-4, source=source, bcs=fixed(phi, 0, (1, 2)))
        stepper = mixture_stepper(ions, 0.005, scheme, [{}, {}], t, fields=field)
        stepper.run(0.08, callbacks=lambda _: seen.append(fd.norm(phi)))
        return np.array(seen[7:])

    seen = potentials(landau.BDF())
    # The double layers charge, and then the ions screen the source.
    assert (np.diff(seen) < 0).all() and seen[-1] == pytest.approx(1e-3 / 2 / np.sqrt(2), rel=0.02)
    with pytest.warns(landau.AccuracyWarning, match="rings"):
        potentials(landau.SecondOrder())


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_robertsons_reactions():
    a, b, c = rho = [landau.cell_average(value, shared("interval", 4)) for value in (1, 0, 0)]
    rates, changes = [0.04 * a, 3e7 * b * b, 1e4 * b * c], np.array([[-1, 1, 0], [0, -1, 1], [1, -1, 0]])
    reactions = list(map(landau.Reaction, rates, changes.tolist()))
    history = mixture_stepper(rho, 1e-6, landau.BDF(), [{}] * 3, reactions=reactions).run(400.0, tolerance=1e-5)
    exact = solve_ivp(
        lambda _, y: [0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]] @ changes,
        (0, 400),
        [1, 0, 0],
        "Radau",
        rtol=1e-9,
        atol=1e-14,
    )
    np.testing.assert_allclose([data(own)[0] for own in rho], exact.y[:, -1], rtol=2e-4)
    assert history.steps < 400 and np.ptp(history.mass) < 1e-12


@pytest.mark.mpi
@pytest.mark.parametrize("dt", [1e-3, 0.1, 100])
@pytest.mark.parametrize("name", ["porous", "saturating", "draining", "repelling"])
@pytest.mark.most_ranks(2)
def test_any_fixed_step_stays_within_bounds(name, dt):
    mesh = shared("interval", 16)
    (x,) = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(conditional(x > 0.6, 0.9, 0), mesh)
    model = {
        "porous": {"internal_energy": lambda r: r**2, "potential": 4 * x},
        "saturating": {"internal_energy": lambda r: r * fd.ln(r) + (1 - r) * fd.ln(1 - r), "potential": 12 * x},
        "draining": {"decay": 50 * x, "bcs": landau.Dirichlet(0, 2)},
        "repelling": {"interaction": landau.kernels.Gaussian(-1.0, 0.2)},
    }[name]
    history = stepper_for(rho, dt, landau.BDF(), **model).run(15 * dt)
    assert history.minimum.min() >= 0 and (name != "saturating" or history.maximum.max() < 1)
    assert name == "draining" or np.ptp(history.mass) < 1e-13
    assert data(rho) @ volumes(mesh) <= history.mass[0] + 1e-13


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_a_resumed_run_takes_the_same_steps(folder):
    def build(mesh, t, dt, rho):
        model = landau.Model(
            potential=cos(5 * t) * fd.SpatialCoordinate(mesh)[0], interaction=landau.kernels.Newtonian()
        )
        return landau.Stepper(model, landau.BDF(), t, dt, rho)

    mesh = shared("split squares", 4)
    first = build(mesh, fd.Constant(0.0), fd.Constant(1e-3), landau.cell_average(1, mesh))
    first.run(0.3, tolerance=1e-6, callbacks=landau.WriteCheckpoint(folder / "run.h5", times=[0.3]))
    saved = landau.Checkpoint(folder / "run.h5")
    second = build(saved.mesh, saved.t, saved.dt, saved.rho)
    second.resume(saved)
    np.testing.assert_allclose(*(own.run(1.0, tolerance=1e-6).time for own in (first, second)), rtol=1e-6)


@pytest.mark.parametrize("order", [0, 6, 2.5, True, "3"])
def test_other_orders_are_refused(order):
    with pytest.raises(landau.InputError, match="max_order"):
        landau.BDF(order)
