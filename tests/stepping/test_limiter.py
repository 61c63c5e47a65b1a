import firedrake as fd
import numpy as np
import pytest
from support import cellwise, centroids, data, integral, mismatch, moved, rough, shared, stepper_for, volumes

import firedrake_landau as landau
from firedrake_landau.geometry import graph_of

pytestmark = pytest.mark.mpi


def on_a_line(values, mesh=None):
    mesh = mesh or fd.UnitIntervalMesh(len(values))
    return cellwise(mesh, lambda c: np.asarray(values, float)[(c[:, 0] * len(values)).astype(int)])


def along(rho):
    return data(rho)[np.argsort(centroids(rho.function_space().mesh())[:, 0])]


def reference_sets(graph, masses):
    """The definition, slowly: all deficient sets take in a ring at once, and sets that meet merge."""
    starts, neighbours = graph.adjacency
    sets = [{cell} for cell in np.flatnonzero(masses < 0)]
    while any(masses[list(cells)].sum() <= 0 for cells in sets):
        grown, sets = sets, []
        for cells in grown:
            if masses[list(cells)].sum() <= 0:
                cells = cells.union(*(neighbours[starts[c] : starts[c + 1]] for c in cells))
            met = [other for other in sets if other & cells]
            sets = [other for other in sets if not other & cells] + [cells.union(*met)]
    return [np.array([cell for cell in cells if masses[cell] != 0]) for cells in sets]


@pytest.mark.many_ranks
@pytest.mark.parametrize("weighting", ["volume", "paper"])
@pytest.mark.parametrize(
    ("kind", "n"),
    [("interval", 60), ("triangles", 8), ("graded", 10), ("split torus", 6), ("two parts", 10), ("tetrahedra", 4)],
)
def test_properties_on_random_data(kind, n, weighting):
    mesh, alone = shared(kind, n), shared(kind, n, alone=True)
    graph = graph_of(alone)
    for seed in range(6 if mesh.comm.size == 1 else 2):

        def values(points, seed=seed):
            signed = rough(points, seed) - (0.3, 0.12, 0.2)[seed % 3]
            return signed * (rough(points, seed + 100) > 0.3 * (seed % 2))

        whole = cellwise(alone, values)
        before = whole.dat.data_ro.copy()
        report = landau.limit_positivity(whole, weighting=weighting)
        after = whole.dat.data_ro
        assert after.min() >= 0
        sets = reference_sets(graph, before * graph.volumes)
        untouched = np.setdiff1d(np.arange(graph.size), np.concatenate([[], *sets]))
        assert (after[untouched] == before[untouched]).all()
        for cells in sets:
            sizes = graph.volumes[cells]
            assert after[cells] @ sizes == pytest.approx(before[cells] @ sizes, abs=1e-14 * sizes.sum())
            # The paper's bound is on masses. For densities, |S| becomes the set's volume over the cell's.
            change, least = np.abs(after - before)[cells], -before[cells].min()
            if weighting == "paper":
                assert (change * sizes <= len(cells) * -(before[cells] * sizes).min() * (1 + 1e-12)).all()
            else:
                assert (change <= sizes.sum() / sizes * least * (1 + 1e-12)).all()
                assert after[cells].max() <= before[cells].max()
        assert report[:2] == (sum(map(len, sets)), max(map(len, sets), default=0))
        assert report.mass_moved == pytest.approx(np.abs(after - before) @ graph.volumes / 2)

        shared_out = cellwise(mesh, values)
        assert landau.limit_positivity(shared_out, weighting=weighting) == pytest.approx(report, rel=1e-10)
        assert mismatch(shared_out, whole) < 1e-11


def test_the_graded_mesh_spans_a_million_to_one():
    sizes = volumes(shared("graded", 10))
    assert sizes.max() / sizes.min() > 1e6


def test_the_papers_formula():
    rho = on_a_line([5, 3, -1, 1, 0, 2])
    assert landau.limit_positivity(rho) == pytest.approx((3, 3, 1 / 6))
    np.testing.assert_allclose(along(rho), [5, 2, 0, 1, 0, 2])


@pytest.mark.many_ranks
def test_the_set_can_be_the_whole_mesh():
    rho = on_a_line([*0.5 ** np.arange(1, 30), -0.5])
    mass = integral(rho)
    assert landau.limit_positivity(rho).largest_set == 30
    assert along(rho).min() == 0
    assert integral(rho) == pytest.approx(mass, rel=1e-14)


def test_sets_cross_zeros_and_periodic_seams():
    rho = on_a_line([0, -1, 0, 0, 0, 0, 0, 9, 0, 3, 0, 0], fd.PeriodicUnitIntervalMesh(12))
    landau.limit_positivity(rho)
    np.testing.assert_allclose(along(rho), [0, 0, 0, 0, 0, 0, 0, 9, 0, 2, 0, 0])


def test_non_negative_data_is_untouched():
    rho = cellwise(shared("triangles", 8), lambda c: np.maximum(rough(c) - 0.5, 0))
    before = data(rho)
    assert landau.limit_positivity(rho) == (0, 0, 0)
    assert (data(rho) == before).all()


def test_a_part_with_negative_mass_is_an_error():
    rho = cellwise(shared("two parts", 10), lambda c: np.where(c[:, 0] < 0.45, rough(c) - 0.7, 100 * rough(c) - 5))
    before = data(rho)
    with pytest.raises(landau.PositivityError, match="negative total mass"):
        landau.limit_positivity(rho)
    assert (data(rho) == before).all()


def test_a_part_with_zero_mass_becomes_empty():
    rho = on_a_line([0.1, 0.2, -0.3, 0])
    landau.limit_positivity(rho)
    assert np.abs(along(rho)).max() < 1e-16


def test_step_bounds_are_the_papers():
    mesh = moved(fd.UnitIntervalMesh(10), lambda x: 2 * x)
    rho = on_a_line([0, 0, 1, 0, 0, 0, 0, 0, 0, 0], fd.UnitIntervalMesh(10))
    assert stepper_for(rho, 1.0, landau.SecondOrder()).positivity_bound() == pytest.approx(0.1**2)
    assert stepper_for(landau.cell_average(1, mesh), 1.0).positivity_bound() == np.inf
    explicit = stepper_for(rho, 0.0051, landau.ForwardEuler())
    assert explicit.positivity_bound() == pytest.approx(0.005)
    with pytest.raises(landau.PositivityError, match=r"up to dt = 0\.005"):
        explicit.advance()
    assert along(rho)[2] == 1
    explicit.dt.assign(explicit.positivity_bound())
    explicit.advance()
    np.testing.assert_allclose(along(rho)[1:4], [0.5, 0, 0.5], atol=1e-14)


def test_second_order_needs_no_limiter_below_its_bound():
    mesh = shared("triangles", 8)
    rho = cellwise(mesh, lambda c: 1.0 * (rough(c) > 0.9))
    stepper = stepper_for(rho, 1e-9, landau.SecondOrder(limiter=False), potential=9 * fd.SpatialCoordinate(mesh)[0])
    stepper.advance()
    stepper.dt.assign(stepper.positivity_bound())
    assert stepper.run(5 * float(stepper.dt)).minimum.min() >= 0


def test_second_order_restarts_when_the_density_is_changed():
    mesh = shared("triangles", 8)
    rho, model = cellwise(mesh, rough), {"interaction": landau.kernels.Newtonian(5.0)}
    stepper = stepper_for(rho, 0.01, landau.SecondOrder(), **model)
    stepper.run(0.03)
    rho.dat.data[: mesh.comm.rank == 0] += 1
    fresh = rho.copy(deepcopy=True)
    stepper.advance()
    stepper_for(fresh, 0.01, landau.FirstOrder(), **model).advance()
    np.testing.assert_allclose(data(rho), data(fresh), rtol=1e-12)
