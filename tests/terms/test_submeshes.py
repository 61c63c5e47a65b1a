"""Species on surfaces and in regions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional
from scipy.optimize import brentq
from scipy.special import spherical_jn
from support import ROOT, WORLD, centroids, data, fixed, make, moved

import firedrake_landau as landau
from firedrake_landau import Dirichlet, Mixture, Model, Reaction, flux_through

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")]


def stepper_of(model, rho, scheme=None, dt=1e-3):
    return landau.Stepper(model, scheme or landau.BDF(), fd.Constant(0.0), fd.Constant(dt), rho)


def split_at(mesh, place):
    """Regions 21 and 22, and the facets 10 between them."""
    x = fd.SpatialCoordinate(mesh)[0]
    on_facets = {"interval": ("CG", 1), "hexahedron": ("Q", 2)}.get(mesh.ufl_cell().cellname, ("HDiv Trace", 0))
    facets = fd.FunctionSpace(mesh, *on_facets)
    marks = [fd.Function(facets).interpolate(conditional(abs(x - place) < 1e-9, 1, 0))]
    marks += [
        fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(conditional(c, 1, 0)) for c in (x < place, x > place)
    ]
    return fd.RelabeledMesh(mesh, marks, [10, 21, 22])


def exchange_with_the_rim(mesh, on=1, rim=None, **options):
    rim = rim or fd.Submesh(mesh, mesh.topological_dimension - 1, on)
    v, m = rho = [landau.cell_average(1 + 0.5 * fd.SpatialCoordinate(mesh)[0], mesh), landau.cell_average(0, rim)]
    species = [Model(**options), Model(diffusivity=0.1, **options)]
    return Mixture(species, reactions=Reaction(2 * v - m, [-1, 1], on=on)), rho


@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder(), landau.BDF()], ids=repr)
def test_a_disc_and_its_rim_share_their_mass(scheme):
    model, rho = exchange_with_the_rim(fd.UnitDiskMesh(3))
    stepper = stepper_of(model, rho, scheme, 0.02)
    total = stepper.mass(0)
    stepper.run(0.1)
    assert stepper.mass(0) + stepper.mass(1) == pytest.approx(total, rel=1e-13)
    landau.steady_state(model, rho)
    assert stepper.mass(1) == pytest.approx(0.8 * total, rel=1e-3)


@pytest.mark.most_ranks(1)
def test_the_slowest_mode_of_a_disc_and_its_rim():
    errors = []
    for level in (2, 3, 4):
        model, rho = exchange_with_the_rim(fd.UnitDiskMesh(level))
        landau.steady_state(model, rho)
        errors.append(landau.relaxation_rates(model, rho, 1).rates[0].real - 0.4093609)
    print(errors)
    assert np.log2(np.abs(errors[0] / errors[2])) / 2 > 1.8


@pytest.mark.parametrize("dimension", [1, 2])
def test_one_species_turns_into_another_in_the_next_region(dimension):
    mesh = split_at(fd.UnitIntervalMesh(8) if dimension == 1 else fd.UnitSquareMesh(6, 3, quadrilateral=True), 0.5)
    a, b = rho = [landau.cell_average(0, fd.Submesh(mesh, dimension, region)) for region in (21, 22)]
    species = [Model(bcs=Dirichlet(1, 1)), Model(bcs=Dirichlet(0, 2))]
    model = Mixture(species, reactions=Reaction(2 * a, [-1, 1], on=10))
    stepper = stepper_of(model, rho, landau.FirstOrder(), 2.0)
    stepper.run(20.0)
    assert stepper.outflow(2, 1) == pytest.approx(1)
    assert stepper.outflow(1, 0) == pytest.approx(-1)


@pytest.mark.most_ranks(2)
def test_ions_under_an_oxide():
    mesh = split_at(fd.IntervalMesh(440, -0.1, 1), 0)
    (x,), electrolyte = fd.SpatialCoordinate(mesh), fd.Submesh(mesh, 1, 22)
    rho, phi = [landau.cell_average(1, electrolyte) for _ in range(2)], fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    bcs = [fixed(phi, 4.3504024, 1), fixed(phi, 0, 2)]
    field = landau.Field(phi, [1, -1], permittivity=conditional(x < 0, 0.01, 0.005), bcs=bcs)
    model = Mixture([Model(bcs=Dirichlet(1, 2))] * 2, fields=field)
    landau.steady_state(model, rho)
    stepper = stepper_of(model, rho)
    assert fd.PointEvaluator(mesh, [[0.0]]).evaluate(phi) == pytest.approx(2, rel=1e-3)
    assert stepper.mass(0) - stepper.mass(1) == pytest.approx(-0.2350402, rel=1e-3)
    assert stepper.evaluate(flux_through(phi, 1)) == pytest.approx(-0.2350402, rel=1e-3)


@pytest.mark.most_ranks(2)
def test_a_meridian_and_its_arc_are_a_ball_and_its_sphere():
    def rounded(x):
        x[:, 1] -= 1
        return x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)

    box = fd.RectangleMesh(12, 24, 1, 2, diagonal="crossed")
    r, z = fd.SpatialCoordinate(box)
    outside = conditional(fd.max_value(r, abs(z - 1)) > 1 - 1e-9, 1, 0)
    marks = fd.Function(fd.FunctionSpace(box, "HDiv Trace", 0)).interpolate(outside)
    half = fd.RelabeledMesh(moved(box, rounded), [marks], [7])
    with pytest.raises(landau.MeshError, match="Submesh does not lie"):
        stepper_of(*exchange_with_the_rim(half, 7)).advance()
    arc = moved(fd.Submesh(half, 1, 7), rounded)
    model, rho = exchange_with_the_rim(half, 7, arc, symmetry="axial")
    landau.steady_state(model, rho)
    stepper = stepper_of(model, rho)
    assert stepper.mass(1) / stepper.mass() == pytest.approx(6 / 7, rel=1e-3)
    assert landau.relaxation_rates(model, rho, 1).rates[0].real == pytest.approx(ball_rate(), rel=3e-3)


def ball_rate():
    """v = j₁(kr) cos θ, for which the sphere has m = 2v / (1.2 − k²)."""

    def defect(k):
        return k * spherical_jn(1, k, True) + 2 * spherical_jn(1, k) * (1 - 1 / (1.2 - k**2))

    return brentq(defect, 0.3, 1) ** 2


@pytest.mark.most_ranks(1)
def test_the_slowest_mode_of_a_ball_and_its_sphere():
    errors = []
    for level in (1, 2):
        model, (v, m) = exchange_with_the_rim(fd.UnitBallMesh(level + 1))
        rho = [v.assign(1), m.assign(2)]
        errors.append(landau.relaxation_rates(model, rho, 1).rates[0].real - ball_rate())
    print(errors)
    assert np.log2(abs(errors[0] / errors[1])) > 1.8


def three_homes(mesh, rho=None):
    """A species on the whole, one in a region, one on the interior facets, and a number."""
    if rho is None:
        homes = [
            mesh,
            fd.Submesh(mesh, mesh.topological_dimension, 22),
            fd.Submesh(mesh, mesh.topological_dimension - 1, 10),
        ]
        rho = [landau.cell_average(1 + fd.SpatialCoordinate(home)[1] ** 2, home) for home in homes]
        rho.append(fd.Function(fd.FunctionSpace(mesh, "R", 0), val=-1))
    a, b, m, number = rho
    reactions = [Reaction(a * b - m, [-1, -1, 1, 0], on=10), Reaction(b, [0, -1, 0, 1])]
    return Mixture([Model(), Model(), Model(diffusivity=0.1 + number**2), Model(capacity=2)], reactions=reactions), rho


def by_place(function):
    """Each value with its centroid, in an order that does not depend on the ranks."""
    if function.ufl_element().family() == "Real":
        return np.array([float(function)])
    points = centroids(function.function_space().mesh())
    return np.column_stack([points, data(function)])[np.lexsort(points.round(9).T)]


@pytest.mark.parametrize("kind", ["split squares", "squares", "split cubes", "cubes"])
def test_every_rank_count_gives_the_same_run_and_resumes_it(kind, folder):
    def run(comm):
        stepper = stepper_of(*three_homes(split_at(make(kind, 4, comm), 0.5)), dt=0.01)
        totals = stepper.mass(0) + stepper.mass(2), stepper.mass(1) + stepper.mass(2) + stepper.mass(3)
        stepper.run(0.04)
        if comm is WORLD:
            stepper.save(folder / "state.h5")
        stepper.run(0.06)
        assert stepper.mass(0) + stepper.mass(2) == pytest.approx(totals[0], abs=1e-13)
        assert stepper.mass(1) + stepper.mass(2) + stepper.mass(3) == pytest.approx(totals[1], abs=1e-13)
        return stepper

    def resumed(comm):
        saved = landau.Checkpoint(folder / "state.h5", comm)
        stepper = stepper_of(*three_homes(saved.mesh, saved.rho))
        stepper.resume(saved)
        stepper.run(0.06)
        return stepper

    expected = run(WORLD)
    for stepper in (run(fd.COMM_SELF), resumed(WORLD), resumed(fd.COMM_SELF)):
        for found, wanted in zip(stepper.rho, expected.rho):
            assert by_place(found) == pytest.approx(by_place(wanted), abs=1e-9)


def test_a_surface_that_only_one_rank_holds(folder):
    """Its one cell is the end of a strip, and gains c (1 − θ) − θ."""
    mesh = fd.RectangleMesh(12, 1, 1, 1, quadrilateral=True)
    c, theta = rho = [landau.cell_average(1, mesh), landau.cell_average(0, fd.Submesh(mesh, 1, 1))]
    model = Mixture([Model(), Model()], reactions=Reaction(c * (1 - theta) - theta, [-1, 1], on=1))
    stepper = stepper_of(model, rho, landau.FirstOrder(), 100.0)
    stepper.run(400.0, callbacks=[landau.WriteCheckpoint(folder / "end.h5"), landau.WriteVTK(folder / "end.pvd")])
    assert data(landau.Checkpoint(folder / "end.h5").rho[1]) == pytest.approx([(3 - 5**0.5) / 2])


def test_output_of_several_meshes(folder):
    stepper = stepper_of(*three_homes(split_at(make("split squares", 4), 0.5)), dt=0.01)
    history = stepper.run(
        0.02, callbacks=[landau.WriteVTK(folder / "rho.pvd"), landau.WriteAnimation(folder / "rho.gif")]
    )
    figure = landau.plot_density(stepper.rho)
    assert figure is None or [axes.get_title() for axes in figure.axes[:3]] == [f"species {s}" for s in range(3)]
    assert history["value_3"][-1] == float(stepper.rho[3])
    assert all((folder / name).exists() for name in ("rho.pvd", "rho_mesh1.pvd", "rho_mesh2.pvd", "rho.gif"))


def test_a_stored_run_on_submeshes_resumes():
    """The file has this run's state at t = 0.04."""
    expected = stepper_of(*three_homes(split_at(make("split squares", 4), 0.5)), dt=0.01)
    saved = landau.Checkpoint(ROOT / "tests" / "checkpoints" / "format_2_submeshes.h5")
    stepper = stepper_of(*three_homes(saved.mesh, saved.rho))
    stepper.resume(saved)
    for each in (stepper, expected):
        each.run(0.06)
    for found, wanted in zip(stepper.rho, expected.rho):
        assert by_place(found) == pytest.approx(by_place(wanted), abs=1e-9)
    with pytest.raises(landau.InputError, match="same part"):
        stepper_of(Mixture([Model()] * 4), [saved.rho[index] for index in (1, 0, 2, 3)]).resume(saved)
