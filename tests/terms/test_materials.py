"""Tensors, interfaces and solids of revolution, against exact solutions."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_matrix, as_vector, conditional, cos, div, dot, exp, grad, pi, sin
from support import (
    WORLD,
    centroids,
    data,
    fitted_order,
    fixed,
    from_cells,
    grid_cells,
    jittered,
    l1_error,
    make,
    mismatch,
    mixture_stepper,
    moved,
    nodal,
    rough,
    shared,
    stepper_for,
)

import firedrake_landau as landau
from firedrake_landau import Dirichlet, Inflow, Membrane
from firedrake_landau.geometry import graph_of

pytestmark = pytest.mark.mpi
MIDDLE, RIGHT = 20, 2


def turned(ratio, angle):
    turn = as_matrix([[cos(angle), -sin(angle)], [sin(angle), cos(angle)]])
    return turn * as_matrix([[1, 0], [0, 1 / ratio]]) * turn.T


def noise(points):
    return np.column_stack([2 * rough(points, seed) - 1 for seed in range(points.shape[1])])


@cache
def halves(kind, n, comm=WORLD):
    """Regions 1 and 2 meet on x = 1/2, which has an id. Vertices are displaced, but stay on that plane."""
    plain = (
        make({"triangles": "split squares", "tetrahedra": "split cubes"}.get(kind, kind), n, comm)
        if kind != "interval"
        else fd.UnitIntervalMesh(n, comm=comm)
    )
    x = fd.SpatialCoordinate(plain)[0]
    traces = fd.FunctionSpace(plain, *(("CG", 1) if kind == "interval" else ("HDiv Trace", 0)))
    marks = [
        fd.Function(fd.FunctionSpace(plain, "DG", 0)).interpolate(conditional(side * (x - 0.5) > 0, 1, 0))
        for side in (-1, 1)
    ]
    marks.append(fd.Function(traces).interpolate(conditional(abs(x - 0.5) < 1e-9, 1, 0)))
    if kind in ("triangles", "tetrahedra"):
        moved(plain, lambda points: points + 0.12 / n * noise(points) * (np.abs(points - 0.5) % 0.5 > 1e-9))
    return fd.RelabeledMesh(plain, marks, [1, RIGHT, MIDDLE])


def solved(mesh, symmetry=None, **model):
    rho = landau.cell_average(1, mesh)
    landau.steady_state(landau.Model(symmetry=symmetry, **model), rho)
    return stepper_for(rho, 1.0, symmetry=symmetry, **model)


@pytest.mark.parametrize("kind", ["interval", "squares", "triangles", "tetrahedra"])
@pytest.mark.parametrize(("permeability", "partition"), [(None, 1), (np.inf, 3), (0.7, 1), (0.7, 0.2)])
def test_two_layers(kind, permeability, partition):
    mesh = halves(kind, 2 if kind == "tetrahedra" else 6)
    bcs = [Dirichlet(1, 1), Dirichlet(0, 2)] + [Membrane(permeability, MIDDLE, partition)] * bool(permeability)
    stepper = solved(mesh, diffusivity=conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0.1), bcs=bcs)
    flux = 1 / (0.5 + 1 / (permeability or np.inf) + 5 / partition)
    assert stepper.outflow(2) == pytest.approx(flux, rel=1e-10)
    assert not permeability or stepper.outflow(MIDDLE) == pytest.approx(flux, rel=1e-10)


@pytest.mark.parametrize("kind", ["interval", "triangles"])
def test_a_source_a_sink_and_a_given_density_on_a_line(kind):
    mesh, ends = halves(kind, 6), Dirichlet(0, (1, 2))
    x = fd.SpatialCoordinate(mesh)[0]
    assert l1_error(solved(mesh, bcs=[ends, Inflow(1, MIDDLE)]).rho, 1 / 4 - abs(x - 0.5) / 2) < (
        1e-12 if kind == "interval" else 2e-3
    )
    assert solved(mesh, bcs=[ends, Dirichlet(1, MIDDLE)]).outflow(MIDDLE) == pytest.approx(-4, rel=1e-10)
    rho = [landau.cell_average(1, mesh)]
    sink = landau.Reaction(3 * rho[0], [-1], on=MIDDLE)
    stepper = mixture_stepper(rho, 1e8, landau.FirstOrder(), [{"bcs": Dirichlet(1, (1, 2))}], reactions=sink)
    stepper.advance()
    assert stepper.outflow(MIDDLE) == pytest.approx(12 / 7, rel=0.05)


def test_a_linear_state_is_exact_beside_a_piece_that_faces_away():
    points, cells = grid_cells(8, lambda c: (c < 0.5).any(axis=1))
    mesh = jittered(from_cells(points * [1, 0.2] + points[:, ::-1] * [0.6, 0], cells), 0.004)
    graph, exact = graph_of(mesh), 3 + sum(fd.SpatialCoordinate(mesh))
    assert WORLD.allreduce(np.sum((graph.boundary.arms * graph.boundary.normals).sum(axis=1) < 0)) > 0
    assert l1_error(solved(mesh, bcs=Dirichlet(exact, "on_boundary")).rho, exact) < 1e-13


def test_a_partition_is_a_potential():
    """With K = 3 the halves hold 1/2 and 3/2, and the first has the potential log 3."""
    stepper = solved(halves("triangles", 6), bcs=Membrane(1, MIDDLE, 3))
    assert stepper.free_energy() == pytest.approx(np.log(3 / 2)) and stepper.dissipation() < 1e-15


def test_drift_through_a_membrane():
    """With the flux F, ρ = F/u + c exp(ux) on each side."""
    e, rows = np.exp, []
    rows += [[1, 1, 0], [1, 0, e(1)], [2 * (1 - 1 / 3) - 1, 2 * e(0.5), -2 * e(0.5) / 3]]
    flux = np.linalg.solve(rows, [1, 0, 0])[0]
    mesh, bcs = halves("interval", 6), [Dirichlet(1, 1), Dirichlet(0, 2), Membrane(2, MIDDLE, 3)]
    for force in ({"drift": 1.0}, {"potential": -fd.SpatialCoordinate(mesh)[0]}):
        assert solved(mesh, bcs=bcs, **force).outflow(2) == pytest.approx(flux, rel=1e-10)


@pytest.mark.many_ranks
@pytest.mark.parametrize("seed", range(3))
def test_guarantees_with_random_tensors_and_membranes(seed):
    def evolved(mesh):
        random, (x, y) = np.random.default_rng(seed), fd.SpatialCoordinate(mesh)
        rho = [landau.cell_average(conditional(x + k * y < 0.4, 1, 0), mesh) for k in (0, 1)]
        a, b, c, d = map(fd.Constant, random.uniform(0.3, 3, 4))
        species = [
            {"diffusivity": (1 + x) * turned(3 * a, b + x * y), "potential": 4 * x * y, "bcs": Membrane(c, MIDDLE, d)},
            {"diffusivity": turned(3 * b, a), "potential": 4 * x * y},
        ]
        stepper = mixture_stepper(rho, 0.01, landau.FirstOrder(), species)
        history, early = stepper.run(0.05), [own.copy(deepcopy=True) for own in rho]
        assert history.minimum.min() >= 0 and np.ptp(history.mass_0) < 1e-14 > np.ptp(history.mass_1)
        assert (np.diff(history.free_energy) <= -0.01 / 2 * history.dissipation[1:]).all()
        stepper.dt.assign(1e5)
        stepper.run(4e5)
        px, py = centroids(mesh).T
        for own, partition in zip(rho, (float(d), 1)):
            levels = data(own) * np.exp(4 * px * py) / np.where(px > 0.5, partition, 1)
            assert np.ptp(levels) < 1e-10 * levels.max()
        return early

    alone = halves.__wrapped__("triangles", 6, fd.COMM_SELF)
    assert max(map(mismatch, evolved(halves("triangles", 6)), evolved(alone))) < 1e-9


@pytest.mark.most_ranks(1)
@pytest.mark.parametrize(
    ("kind", "sizes", "tensor", "order"),
    [
        ("triangles", (24, 48), lambda x: turned(100, 0.5), 1.8),
        ("triangles", (24, 48), lambda x: turned(100, x[0] + x[1] / 2), 1.6),
        ("squares", (16, 32), lambda x: turned(10, 0.5), 1.8),
        ("squares", (16, 32), lambda x: as_matrix([[1 + x[1], 0], [0, x[0] ** 2]]), 1.8),
        ("tetrahedra", (4, 8), lambda x: fd.Identity(3) / 10 + 0.9 * fd.outer(*[as_vector([2, 1, 2]) / 3] * 2), 1.6),
    ],
)
def test_orders_with_tensors(kind, sizes, tensor, order):
    errors = []
    for n in sizes:
        x = fd.SpatialCoordinate(mesh := shared(kind, n))
        exact, potential = 2 + sin(3 * x[0] + 1) * cos(2 * x[1]), x[0] * x[1]
        source = exact - div(tensor(x) * (grad(exact) + exact * grad(potential)) - exact * x / 5)
        model = {"diffusivity": tensor(x), "potential": potential, "drift": x / 5, "decay": 1, "source": source}
        errors.append(l1_error(solved(mesh, bcs=Dirichlet(exact, "on_boundary"), **model).rho, exact))
    print(f"[order {-fitted_order(sizes, errors):.2f}", errors)
    assert -fitted_order(sizes, errors) > order


def test_a_tensor_on_the_sphere_and_in_a_form():
    mesh = shared("sphere", 8)
    x = fd.SpatialCoordinate(mesh)
    east = as_vector([-x[1], x[0], 0])
    tensor = fd.Identity(3) + 3 * fd.outer(east, east)
    rho = landau.cell_average(2 + x[0] + x[2], mesh)
    stepper = stepper_for(rho, 0.01, landau.SecondOrder(), diffusivity=tensor)
    residual = fd.assemble(landau.form(rho, fd.TestFunction(rho.function_space()), diffusivity=tensor))
    np.testing.assert_allclose(-residual.dat.data_ro / landau.cell_volumes(mesh), stepper.rhs().dat.data_ro, atol=1e-9)
    stepper.run(0.2)
    assert l1_error(rho, 2 + x[0] * np.exp(-1) + x[2] * np.exp(-0.4)) < 0.01 * 4 * np.pi


@pytest.mark.parametrize("kind", ["sphere", "cubed sphere"])
def test_a_constant_tensor_on_the_sphere_is_second_order(kind):
    """The equator consists of facets, along which the bisectors run. The flux is (5 − 4z²) ρ∇z for ρ = exp(z)."""
    sizes, errors = (8, 16), []
    for n in sizes:
        x = fd.SpatialCoordinate(mesh := shared(kind, n))
        z = x[2] / fd.sqrt(dot(x, x))
        source = exp(z) * (9 + 18 * z - 16 * z**3 - (5 - 4 * z**2) * (1 - z**2))
        rho = landau.cell_average(1, mesh)
        landau.steady_state(landau.Model(diffusivity=np.diag([1, 1, 5]), decay=9, source=source), rho)
        errors.append(l1_error(rho, exp(z)))
    assert -fitted_order(sizes, errors) > 1.7


def test_a_varying_tensor_conducts_where_bisectors_run_along_facets():
    """Its axes are the squares' diagonals."""
    sizes, errors = (8, 32), []
    for n in sizes:
        y = fd.SpatialCoordinate(mesh := shared("split squares", n))[1]
        tensor = as_matrix([[1, y - 0.5], [y - 0.5, 1]])
        exact = 2 + y + fd.SpatialCoordinate(mesh)[0]
        stepper = solved(mesh, diffusivity=tensor, source=-1, bcs=Dirichlet(exact, "on_boundary"))
        errors.append(l1_error(stepper.rho, exact))
    assert -fitted_order(sizes, errors) > 1.8


def test_a_scalar_factor_is_found_however_it_is_written():
    mesh, t = shared("triangles", 6), fd.Constant(0.0)
    x = fd.SpatialCoordinate(mesh)[0]
    rho = landau.cell_average(1 + x**2, mesh)
    f, part, unit, ones = 1 + t * rho, as_matrix([[1, 1], [1, 0]]), fd.Identity(2), as_vector([1, 1])
    whole = as_matrix([[2, 1], [1, 1]])
    tensors = [
        f * whole,
        f * (part + unit),
        f * part + f * unit,
        whole + t * rho * whole,
        (f * whole).T,
        as_matrix([[2 * f, f], [f, f]]),
        fd.sym(f * as_matrix([[2, 2], [0, 1]])),
        dot(unit, f * whole),
        fd.outer(f * ones, ones) + fd.diag(as_vector([f, 0])),
        fd.inv(as_matrix([[1, -1], [-1, 2]]) / f),
        conditional(t > 1, f * whole, whole),
    ]
    steppers = [stepper_for(rho, 0.1, t=t, diffusivity=tensor) for tensor in tensors]
    t.assign(2)
    for stepper in steppers[1:]:
        np.testing.assert_allclose(data(stepper.rhs()), data(steppers[0].rhs()), atol=1e-9)
    for changing in (f * whole + unit, conditional(t > 9, whole, unit), as_matrix([[rho, 0], [0, t]])):
        with pytest.raises(landau.InputError, match="scalar factor"):
            stepper_for(rho, 0.1, t=t, diffusivity=changing)


def test_a_scalar_factor_stays_live_and_the_rest_does_not():
    mesh, t, entry = shared("triangles", 6), fd.Constant(0.0), fd.Constant(2.0)
    rho = landau.cell_average(1 + fd.SpatialCoordinate(mesh)[0] ** 2, mesh)
    plain = data(stepper_for(rho, 0.1, diffusivity=[[2, 1], [1, 1]]).rhs())
    stepper = stepper_for(rho, 0.1, t=t, diffusivity=t * as_matrix([[entry, 1], [1, 1]]) / 2)
    t.assign(6)
    np.testing.assert_allclose(data(stepper.rhs()), 3 * plain, atol=1e-10)
    entry.assign(3)
    with pytest.raises(landau.InputError, match="scalar factor"):
        stepper.advance()


def test_mistakes():
    mesh, t = halves("triangles", 6), fd.Constant(0.0)
    rho = landau.cell_average(1, mesh)
    for model, message in [
        ({"diffusivity": [[1, 1], [0, 1]]}, "symmetric"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"diffusivity": [[1, 0], [0, 0]]}, "degenerate"),
        ({"diffusivity": [[1 + t, 0], [0, 1]]}, "scalar factor"),
        ({"diffusivity": [[rho, 0], [0, 1]]}, "scalar factor"),
        ({"diffusivity": fd.Identity(3)}, "2 by 2"),
        ({"bcs": Membrane(1, 1)}, "interior facets"),
        ({"bcs": landau.Outflow(MIDDLE)}, "interior facets"),
        ({"bcs": Membrane(-1, MIDDLE)}, "negative"),
        ({"symmetry": "spherical"}, "interval"),
        ({"symmetry": "axial", "interaction": landau.Kernel(lambda z: z[0] ** 2)}, "distance alone"),
    ]:
        with pytest.raises(landau.InputError, match=message):
            stepper_for(rho, 0.1, t=t, **model).advance()
    with pytest.raises(landau.InputError, match="pointwise"):
        stepper_for(rho, 0.1, options={"face_value": "pointwise"}, diffusivity=fd.Identity(2))
    entry = fd.Constant(1.0)
    with pytest.raises(landau.InputError, match="scalar factor"):
        landau.follow_branch(landau.Model(diffusivity=[[entry, 0], [0, 1]], potential=entry), rho, entry, 2.0)
    with pytest.warns(landau.AccuracyWarning, match="anisotropic"):
        stepper_for(rho, 0.1, diffusivity=turned(1e4, 0.5))


@pytest.mark.most_ranks(1)
def test_porous_medium_in_a_cylinder():
    def exact(r, t):
        return conditional(r**2 < 2.4 * np.sqrt(t), 0.15 / np.sqrt(t) - r**2 / (16 * t), 0)

    sizes, errors = (25, 100), []
    for n in sizes:
        (r,) = fd.SpatialCoordinate(mesh := fd.IntervalMesh(n, 2.5))
        rho, expected = (landau.cell_average(exact(r, t), mesh, symmetry="axial") for t in (1, 2))
        stepper = stepper_for(rho, 0.01, landau.BDF(), symmetry="axial", internal_energy=lambda r: r**2)
        assert stepper.run(1.0, tolerance=1e-6).mass[-1] == pytest.approx(0.18 * np.pi, rel=1e-8)
        gaps = np.abs(data(rho) - data(expected))
        errors.append([gaps.mean(), gaps[centroids(mesh).argmin()]])
    assert (-fitted_order(sizes, errors) > 1.7).all()


@pytest.mark.parametrize("symmetry", ["spherical", "axial"])
def test_capture_by_a_sphere(symmetry):
    sizes, errors = (12, 24), []
    for n in sizes:
        if symmetry == "spherical":
            mesh = moved(fd.UnitIntervalMesh(n), lambda s: 10**s)
        else:
            mesh = moved(
                make("split squares", n),
                lambda s: 10 ** s[:, :1] * np.column_stack([np.sin(np.pi * s[:, 1]), np.cos(np.pi * s[:, 1])]),
            )
        errors.append(
            abs(solved(mesh, symmetry, bcs=[Dirichlet(0, 1), Dirichlet(1, 2)]).outflow(1) / (40 * np.pi / 9) - 1)
        )
    assert -fitted_order(sizes, errors) > 1.8 and errors[-1] < 0.01


@pytest.mark.parametrize(
    ("symmetry", "kind", "n"), [("spherical", "interval", 40), ("axial", "interval", 40), ("axial", "triangles", 24)]
)
def test_fields_kernels_sources_and_drift_in_a_solid(symmetry, kind, n):
    """A Gaussian of variance 1/2 creates a known attraction, which the other terms balance."""
    dimension = 2 if (symmetry, kind) == ("axial", "interval") else 3
    mesh = moved(make(kind, n), lambda x: x * [4, 8][: x.shape[1]] - [0, 4][: x.shape[1]])
    x = fd.SpatialCoordinate(mesh)
    square = dot(x, x) + 1e-20
    exact = 3 * exp(-square)
    potential = -3 * np.sqrt(np.pi) / 4 * fd.erf(fd.sqrt(square)) / fd.sqrt(square)
    pull = 3 * (1 - exp(-square)) / (2 * square) * x if dimension == 2 else grad(potential)
    flux = -grad(exact) - exact * pull + exact * x
    common = {"source": div(flux) + (dimension - len(x)) * flux[0] / x[0] + 5 * exact, "decay": 5, "drift": x}
    phi = nodal(mesh, 2)
    field = landau.Field(
        phi, strength=-1, bcs=fixed(phi, 0 if len(x) == 1 else -potential, 2 if len(x) == 1 else (2, 3, 4))
    )
    expected = landau.cell_average(exact, mesh, symmetry=symmetry)
    rho, kernel = expected.copy(deepcopy=True), landau.kernels.Newtonian()
    for attraction in ({"interaction": kernel}, {"potential": landau.convolve(kernel, rho)}, {"fields": field}):
        rho.assign(expected)
        stepper = stepper_for(rho, 0.1, symmetry=symmetry, **common, **attraction)
        assert stepper.mass() == pytest.approx(3 * pi ** (dimension / 2), rel=1e-5)
        stepper.run(1.0)
        assert np.abs(data(rho) - data(expected)).max() < 3 * (0.02 if len(x) == 1 else 0.05)


@pytest.mark.mpi
@pytest.mark.parametrize("holds_density", [False, True])
def test_a_uniform_drift_under_a_tensor_has_its_exact_equilibrium(holds_density):
    """Without flux, log ρ has the gradient D⁻¹u. The correction of a given u would make up for wrong areas."""
    mesh, tensor, velocity = shared("triangles", 8), np.array([[3.0, 1.0], [1.0, 0.8]]), np.array([2.0, -0.5])
    rho = landau.cell_average(1, mesh)
    drift = fd.Constant(velocity) * (1 + fd.Constant(0) * rho if holds_density else 1)
    landau.steady_state(landau.Model(diffusivity=as_matrix(tensor.tolist()), drift=drift), rho)
    assert np.ptp(np.log(data(rho)) - centroids(mesh) @ np.linalg.solve(tensor, velocity)) < 1e-8


@pytest.mark.parametrize(("symmetry", "dimension"), [("axial", 2), ("spherical", 3)])
def test_a_fields_source_that_holds_the_field_in_a_solid(symmetry, dimension):
    """φ = 1 + r² solves −Δφ = f − φ³."""
    mesh = shared("interval", 20)
    phi, r = nodal(mesh, 2), fd.SpatialCoordinate(mesh)[0]
    source = (1 + r**2) ** 3 - 2 * dimension - phi**3
    field = landau.Field(phi, charges=0, source=source, bcs=fixed(phi, 2, 2))
    stepper_for(landau.cell_average(1, mesh), 0.1, symmetry=symmetry, fields=field).advance()
    assert fd.errornorm(1 + r**2, phi) < 1e-8
