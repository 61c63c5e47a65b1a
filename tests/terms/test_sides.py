"""Laws that tell the two sides of interior facets apart. The interface is at x = 1/2, with the id 10."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, conditional, dot, grad, jump
from support import data, moved

import firedrake_landau as landau

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")]


def halves(mesh, ids=(1, 2)):
    x = fd.SpatialCoordinate(mesh)[0]
    facets = fd.FunctionSpace(mesh, *(("CG", 1) if mesh.topological_dimension == 1 else ("HDiv Trace", 0)))
    marks = [fd.Function(facets).interpolate(conditional(abs(x - 0.5) < 1e-9, 1, 0))]
    marks += [
        fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(conditional(c, 1, 0)) for c in (x < 0.5, x > 0.5)
    ]
    return fd.RelabeledMesh(mesh, marks[: 1 + len(ids)], [10, *ids])


@pytest.fixture(scope="module")
def line():
    """Its cells are four times as long on the left."""
    return halves(moved(fd.IntervalMesh(20, 20), lambda x: np.interp(x, [0, 4, 20], [0, 0.5, 1])))


def ends(left):
    return [landau.Dirichlet(left, 1), landau.Dirichlet(0, 2)]


def steady_outflow(model, rho, ids=2, species=None, by_steps=False):
    stepper = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(2.0), rho)
    stepper.run(40.0) if by_steps else landau.steady_state(model, rho)
    return stepper.outflow(ids, species)


@pytest.mark.parametrize("by_steps", [False, True])
def test_a_nonlinear_partition_from_vacuum(line, by_steps):
    c, diffusivity = landau.cell_average(0, line), conditional(fd.SpatialCoordinate(line)[0] < 0.5, 1, 0.25)
    model = landau.Model(diffusivity=diffusivity, bcs=[*ends(4), landau.Membrane(math.inf, 10, 0.75 * c("-"))])
    assert steady_outflow(model, c, by_steps=by_steps) == pytest.approx(8 / 3)


@pytest.mark.parametrize("kind", ["line", "mirrored ids", "triangles"])
def test_a_permeability_that_reads_one_side(line, kind):
    def displaced(x):
        return x + 0.02 * np.sin(2 * np.pi * x) * np.cos(17 * x[:, ::-1])

    if kind == "triangles":
        mesh = halves(moved(fd.UnitSquareMesh(6, 6), displaced))
    else:
        mesh = line if kind == "line" else halves(fd.UnitIntervalMesh(8), (2, 1))
    c = landau.cell_average(0.5, mesh)
    model = landau.Model(bcs=[*ends(1), landau.Membrane(1 + c("+" if kind == "mirrored ids" else "-"), 10)])
    assert steady_outflow(model, c) == pytest.approx((7 - math.sqrt(33)) / 2)


def test_one_species_turns_into_another_across_the_facet(line):
    a, b = rho = [landau.cell_average(0, line) for _ in range(2)]
    species = [landau.Model(bcs=[end, landau.Membrane(0, 10)]) for end in ends(1)]
    model = landau.Mixture(species, reactions=landau.Reaction(2 * a("-"), [(-1, 0), (0, 1)], on=10))
    assert steady_outflow(model, rho, species=1, by_steps=True) == pytest.approx(1)
    x = np.concatenate(line.comm.allgather(landau.cell_centroids(line)[:, 0]))
    assert max(data(a)[x > 0.5].max(), data(b)[x < 0.5].max()) < 1e-100


def test_a_pump_against_a_leak_keeps_the_mass(line):
    """At rest 3 c⁻ = c⁺ − c⁻. The slowest rate is 4 z², for the least root of z tan z = 5/2."""
    c = landau.cell_average(1, line)
    model = landau.Mixture(
        [landau.Model(bcs=landau.Membrane(1, 10))], reactions=landau.Reaction(3 * c("-"), [(-1, 1)], on=10)
    )
    stepper = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1e12), [c])
    stepper.advance()
    assert stepper.mass() == pytest.approx(1, rel=1e-14)
    assert (data(c).min(), data(c).max()) == pytest.approx((0.4, 1.6))
    assert landau.relaxation_rates(model, [c], 1).rates[0] == pytest.approx(4 * 1.142227**2, rel=0.01)


def test_data_and_whole_expressions_have_sides_too(line):
    c, data_in_cells = landau.cell_average(1, line), conditional(fd.SpatialCoordinate(line)[0] < 0.5, 3, 1)
    k, n = landau.cell_average(data_in_cells, line), fd.FacetNormal(line)
    permeability = jump(k, n)[0] * (k * c)("+") / avg(k) / c("+")  # 2 × 1 / 2
    assert steady_outflow(landau.Model(bcs=[*ends(1), landau.Membrane(permeability, 10)]), c) == pytest.approx(1 / 2)


def test_a_bare_density_is_the_mean_with_a_warning(line):
    c = landau.cell_average(1, line)
    with pytest.warns(landau.AccuracyWarning, match="mean of its sides"):
        # By symmetry the mean is 1/2.
        assert steady_outflow(landau.Model(bcs=[*ends(1), landau.Membrane(4 * c**2, 10)]), c) == pytest.approx(1 / 2)
        sink = landau.Reaction(4 * c, [-1], on=10)
        model = landau.Mixture([landau.Model(bcs=[*ends(1), landau.Membrane(1, 10)])], reactions=sink)
        assert steady_outflow(model, [c], ids=1) == pytest.approx(-7 / 6)


def test_gradients_stop_at_a_membrane(line):
    """The slope of c is −1/2 on both sides."""
    c, heat, carried = rho = [landau.cell_average(1, line) for _ in range(3)]
    species = [
        landau.Model(bcs=[*ends(1), landau.Membrane(1, 10)]),
        landau.Model(source=dot(grad(c), grad(c)), decay=1),
        landau.Model(drift=grad(c)),
    ]
    landau.steady_state(landau.Mixture(species), rho)
    np.testing.assert_allclose(data(heat), 1 / 4)
    x = np.concatenate(line.comm.allgather(landau.cell_centroids(line)[:, 0]))
    assert np.ptp(np.log(data(carried)) + x / 2) < 1e-9


def test_sides_in_a_form(line):
    c = landau.cell_average(0.5, line)
    bcs = [*ends(1), landau.Membrane(1 + c("-"), 10)]
    fd.solve(landau.form(c, fd.TestFunction(c.function_space()), bcs=bcs) == 0, c)
    last = landau.cell_centroids(line)[:, 0] > 0.5
    np.testing.assert_allclose(
        c.dat.data_ro[last], (7 - math.sqrt(33)) / 2 * (1 - landau.cell_centroids(line)[last, 0])
    )


def test_sides_that_mean_nothing_are_refused(line):
    def start(c, reactions=(), **terms):
        model = landau.Mixture([landau.Model(**terms)], reactions=reactions)
        landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1.0), [c])

    c, unnamed = landau.cell_average(1, line), landau.cell_average(1, halves(fd.UnitIntervalMesh(8), ()))
    with pytest.raises(landau.InputError, match="Only a Membrane, a condition or a Reaction"):
        start(c, source=c("+"))
    with pytest.raises(landau.InputError, match="regions with different ids"):
        start(unnamed, bcs=landau.Membrane(unnamed("+"), 10))
    with pytest.raises(landau.InputError, match="needs interior facets"):
        start(c, landau.Reaction(c, [(-1, 1)], on=1))
    with pytest.raises(landau.InputError, match="on interior facets, a pair"):
        landau.Reaction(c, [(-1, 1)])
