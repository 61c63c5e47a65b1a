"""The one boundary flux: the same whether a face's value is eliminated or solved for, and on each side of a facet."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import INTERFACE, mesh_of
from support import cellwise, data, fitted_order, l1_error, mixture_stepper, moved, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau import Dirichlet, Inflow, Membrane, Outflow, Reaction, Robin

pytestmark = pytest.mark.mpi
SQUARE = {"internal_energy": lambda r: r**2}


def divided_line(left, right):
    """The unit interval, with so many cells on either side of x = 1/2."""
    plain = moved(
        fd.IntervalMesh(left + right, left + right), lambda x: np.interp(x, [0, left, left + right], [0, 0.5, 1])
    )
    middle = fd.conditional(abs(fd.SpatialCoordinate(plain)[0] - 0.5) < 1e-9, 1, 0)
    return fd.RelabeledMesh(plain, [fd.Function(fd.FunctionSpace(plain, "CG", 1)).interpolate(middle)], [INTERFACE])


def at_rest(rho, species, reactions=()):
    stepper = mixture_stepper([rho], 1.0, landau.FirstOrder(), [species], reactions=reactions)
    landau.steady_state(stepper.model, [rho])
    return stepper


@pytest.mark.parametrize("reader", ["nothing", "a reaction", "the data"])
def test_a_robin_flux_with_nonlinear_diffusion(reader):
    """The flux 2² − u² = 3 u is 3."""
    rho, zero = landau.cell_average(1, shared("interval", 10)), fd.Constant(0.0)
    bcs = [Dirichlet(2, 1), Robin(3, zero * rho if reader == "the data" else 0, 2)]
    reactions = [Reaction(zero * rho, [-1], on=2)] * (reader == "a reaction")
    assert at_rest(rho, SQUARE | {"bcs": bcs}, reactions).outflow(2) == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize("scheme", [landau.FirstOrder(source_time=1), landau.BDF()])
def test_a_reaction_of_rate_zero_changes_nothing(scheme):
    """It turns one linear solve with eliminated values into Newton's method with all of them as unknowns."""
    mesh, results = mesh_of("jittered triangles", 4, False, True), []
    x, y = fd.SpatialCoordinate(mesh)
    bcs = [Dirichlet(1 + y, 1), Outflow(2), Inflow(x, 3), Robin(2 + x, 1 + x * x, 4), Robin(1 + y, y, INTERFACE)]
    model = {
        "potential": x * y - x,
        "drift": (1 + y, x),
        "diffusivity": 1 + x,
        "bcs": [*bcs, Membrane(1 + y, INTERFACE, 2)],
    }
    for count in (0, 1):
        rho = landau.cell_average(1 + x * y, mesh)
        nothing = [Reaction(fd.Constant(0.0) * rho, [-1], on=(1, 2, 3, 4, INTERFACE))] * count
        stepper = mixture_stepper([rho], 0.1, scheme, [model], reactions=nothing)
        history = stepper.run(0.3)
        assert count or history.solves == 3
        results.append([*data(rho), *(history[f"outflow_{name}"][-1] for name in (1, 2, 3, 4, INTERFACE))])
    np.testing.assert_allclose(*results, rtol=1e-9)


@pytest.mark.parametrize("cells", [(4, 16), (16, 4)])
@pytest.mark.parametrize("sink", ["Robin", "Reaction"])
def test_each_side_of_a_membrane_takes_half_of_a_sink(cells, sink):
    """With the values l and r there, 2 (1 − l) = (l − r) + 2 l and l − r = 2 r + 2 r, so l = 5/12 and r = 1/12."""
    rho = landau.cell_average(1, divided_line(*cells))
    bcs = [Dirichlet(1, 1), Dirichlet(0, 2), Membrane(1, INTERFACE)] + [Robin(4, 0, INTERFACE)] * (sink == "Robin")
    stepper = at_rest(rho, {"bcs": bcs}, [Reaction(4 * rho, [-1], on=INTERFACE)] * (sink == "Reaction"))
    assert [stepper.outflow(name) for name in (1, INTERFACE, 2)] == pytest.approx([-7 / 6, 1 + 1 / 3, 1 / 6])


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize(("permeability", "partition"), [(3, 1), (np.inf, 0.5), (3, 0.5)])
def test_a_membrane_with_nonlinear_diffusion(start, permeability, partition):
    """The flux is J = 2 (4 − l²) = 2 r² = P (l − r / K), also if the front has to find its way through."""
    rho = landau.cell_average(start, mesh_of("uniform interval", 10, False, True))
    bcs = [Dirichlet(2, 1), Dirichlet(0, 2), Membrane(permeability, INTERFACE, partition)]
    history = stepper_for(rho, 0.5, bcs=bcs, **SQUARE).run(12.0)
    flux = history.outflow_2[-1]
    left, right = np.sqrt([4 - flux / 2, flux / 2])
    assert flux / permeability == pytest.approx(left - right / partition, abs=1e-8)
    assert history[f"outflow_{INTERFACE}"][-1] == pytest.approx(flux) and history.minimum.min() >= 0


def test_a_permeability_sees_the_mean_of_the_two_sides():
    """With the flux J the sides have 1 − J/2 and J/2, so J = (1 + 1/2) (1 − J)."""
    rho = landau.cell_average(1, divided_line(4, 16))
    stepper = at_rest(rho, {"bcs": [Dirichlet(1, 1), Dirichlet(0, 2), Membrane(1 + rho, INTERFACE)]})
    assert stepper.outflow(2) == pytest.approx(0.6)


def test_the_dissipation_is_the_rate_at_which_the_energy_falls_across_a_membrane():
    mesh = mesh_of("jittered triangles", 4, False, True)
    x, y = fd.SpatialCoordinate(mesh)
    stepper = stepper_for(landau.cell_average(1 + y, mesh), 1e-8, potential=x * y, bcs=Membrane(5, INTERFACE, 3))
    history = stepper.run(1e-8)
    assert -np.diff(history.free_energy) / 1e-8 == pytest.approx(history.dissipation[0], rel=1e-4)


@pytest.mark.parametrize("kind", ["interval", "split squares"])
@pytest.mark.parametrize("carrier", ["formula", "cell data"])
@pytest.mark.most_ranks(2)
def test_outflow_is_second_order_when_a_potential_carries_the_mass(kind, carrier):
    sizes, errors = (12, 24), []
    for n in sizes:
        x = fd.SpatialCoordinate(mesh := shared(kind, n * (3 if kind == "interval" else 1)))[0]
        exact, potential, diffusivity = 2 + fd.cos(fd.pi * x), -(x**3), 1 + x
        source = -fd.div(diffusivity * (fd.grad(exact) + exact * fd.grad(potential)))
        given = potential if carrier == "formula" else cellwise(mesh, lambda c: -(c[:, 0] ** 3))
        model = {"potential": given, "diffusivity": diffusivity, "source": source, "bcs": [Dirichlet(3, 1), Outflow(2)]}
        errors.append(l1_error(at_rest(landau.cell_average(2, mesh), model).rho[0], exact))
    assert -fitted_order(sizes, errors) > 1.8


def test_a_reacting_wall_beside_a_very_fast_outflow():
    mesh = fd.RectangleMesh(10, 4, 5, 1, quadrilateral=True)
    y, rho = fd.SpatialCoordinate(mesh)[1], [landau.cell_average(0, mesh) for _ in range(2)]
    species = [
        {"diffusivity": 1e-4, "drift": (4 * y * (1 - y), 0), "bcs": [Dirichlet(v, 1), Outflow(2)]} for v in (1, 0)
    ]
    stepper = mixture_stepper(rho, 50.0, landau.FirstOrder(), species, reactions=Reaction(rho[0], [-1, 1], on=3))
    stepper.run(1000.0)
    assert stepper.outflow(2) == pytest.approx(-stepper.outflow(1)) and stepper.outflow(2, 1) > 0
