"""Every method against a brute-force sum written here in NumPy."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dot, exp, sqrt
from scipy import special
from support import WORLD, cellwise, centroids, data, everything, make, mismatch, rough, shared, stepper_for, volumes

import firedrake_landau as landau
from firedrake_landau import Kernel, kernels
from firedrake_landau.geometry import graph_of
from firedrake_landau.interaction import direct, nearfield, tree

pytestmark = pytest.mark.mpi


def radial(profile, own=None):
    """W of the distance. ``own`` is its average over a ball, as a function of the volume."""

    def matrix(points, sizes, period):
        z = points[:, None] - points
        distances = np.linalg.norm(z - np.rint(z) if period else z, axis=-1)
        with np.errstate(divide="ignore"):
            values = profile(distances)
        if own:
            np.fill_diagonal(values, own(sizes))
        return values

    return matrix


def maier_saupe(points, *_):
    directions = points / np.linalg.norm(points, axis=1)[:, None]
    return 2 * (1 - (directions @ directions.T) ** 2)


KERNELS = {
    "abs": (kernels.Newtonian(2.0), radial(lambda r: r)),
    "log": (kernels.Newtonian(2 * np.pi), radial(np.log, lambda v: np.log(v / np.pi) / 2 - 0.5)),
    "coulomb": (kernels.Newtonian(-4 * np.pi), radial(lambda r: 1 / r, lambda v: 1.5 * (4 * np.pi / 3 / v) ** (1 / 3))),
    "surface coulomb": (kernels.PowerLaw(-1, -1), radial(lambda r: 1 / r, lambda v: 2 * np.sqrt(np.pi / v))),
    "wide": (kernels.Gaussian(1, 0.7), radial(lambda r: -np.exp(-(r**2) / 0.98))),
    "narrow": (kernels.Gaussian(1, 0.04), radial(lambda r: -np.exp(-(r**2) / 32e-4))),
    "morse": (kernels.Morse(1, 0.5, 2, 0.1), radial(lambda r: 2 * np.exp(-10 * r) - np.exp(-2 * r))),
    "power": (kernels.PowerLaw(4, 1, 1.5), radial(lambda r: r**4 / 4 - r**1.5 / 1.5)),
    "tent": (Kernel(lambda z: fd.max_value(0.8 - dot(z, z), 0)), radial(lambda r: np.maximum(0.8 - r**2, 0))),
    "cos": (Kernel(lambda z: fd.cos(7 * z[0])), radial(lambda r: np.cos(7 * r))),
    "bessel": (Kernel(lambda z: fd.bessel_J(0, 9 * sqrt(dot(z, z)))), radial(lambda r: special.j0(9 * r))),
    "maier-saupe": (kernels.MaierSaupe(2.0), maier_saupe),
    "uneven": (
        Kernel.between(lambda x, y: (1 + x[0] * y[0]) * exp(-sqrt(dot(x - y, x - y)))),
        lambda p, v, _: (1 + np.outer(p[:, 0], p[:, 0])) * radial(lambda r: np.exp(-r))(p, v, False),
    ),
}


@pytest.mark.parametrize(
    ("kind", "n", "kernel", "requested", "chosen", "tolerance"),
    [
        ("triangles", 8, "log", "auto", "direct", 1e-6),
        ("squares", 30, "log", "auto", "fft", 1e-6),
        ("split squares", 16, "tent", "auto", "fft", 1e-6),
        ("square torus", 21, "morse", "auto", "fft", 1e-6),
        ("cubes", 9, "coulomb", "auto", "fft", 1e-6),
        ("ring", 501, "abs", "direct", "direct", None),
        ("ring", 501, "wide", "auto", "fft", 1e-6),
        ("interval", 2000, "cos", "auto", "lowrank", 1e-6),
        ("interval", 2000, "abs", "auto", "tree", 1e-6),
        ("sphere", 8, "maier-saupe", "lowrank", "lowrank", 1e-10),
        ("graded", 32, "wide", "auto", "lowrank", 1e-6),
        ("triangles", 32, "log", "auto", "tree", 1e-3),
        ("triangles", 32, "log", "auto", "tree", 1e-6),
        ("triangles", 32, "log", "auto", "tree", 1e-10),
        ("graded", 32, "log", "auto", "tree", 1e-6),
        ("triangles", 32, "tent", "auto", "tree", 1e-6),
        ("triangles", 32, "power", "auto", "tree", 1e-6),
        ("triangles", 32, "bessel", "tree", "tree", 1e-6),
        ("triangles", 32, "uneven", "auto", "tree", 1e-4),
        ("torus", 32, "narrow", "auto", "tree", 1e-6),
        ("torus", 32, "morse", "auto", "tree", 1e-6),
        ("tetrahedra", 8, "coulomb", "tree", "tree", 1e-3),
        ("sphere", 8, "surface coulomb", "tree", "tree", 1e-3),
    ],
)
def test_accuracy_and_symmetry(kind, n, kernel, requested, chosen, tolerance):
    mesh = shared(kind, n)
    convolution = landau.Convolution(KERNELS[kernel][0], mesh, tolerance or 1e-6, method=requested)
    assert convolution.method == chosen
    sizes, period = volumes(mesh), "torus" in kind or kind == "ring"
    matrix = KERNELS[kernel][1](centroids(mesh), sizes, period)
    if tolerance is None:  # the periodic Green's function
        matrix, tolerance = matrix - matrix**2 - 1 / 6, 1e-12
    shapes = [
        rough,
        lambda c: rough(c, 1) - 0.5,
        lambda c: np.exp(-200 * ((c - centroids(mesh).max(axis=0)) ** 2).sum(axis=1) / 4),
    ]
    densities = [cellwise(mesh, shape) for shape in shapes]
    results = [data(convolution.apply(rho)) for rho in densities]
    masses = [data(rho) * sizes for rho in densities]
    for mass, result in zip(masses, results):
        assert np.abs(result - matrix @ mass).max() <= tolerance * (np.abs(matrix) @ np.abs(mass)).max()
    assert abs(masses[0] @ results[1] - masses[1] @ results[0]) <= 1e-14 * np.abs(masses[1]) @ np.abs(results[0])


@pytest.mark.skipif(WORLD.size > 1, reason="The inner loops are the same on any number of ranks")
@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_the_tree_is_right_with_vectors_of_any_width(lanes, monkeypatch):
    # The intrinsics for AVX-512 need eight lanes, so hide them.
    monkeypatch.setattr(tree, "lanes_source", lambda: f"#undef __AVX512F__\nenum {{ LANES = {lanes} }};\n")
    mesh = shared("triangles", 32)
    convolution, rho = landau.Convolution(KERNELS["log"][0], mesh, method="tree"), cellwise(mesh, rough)
    assert any(len(level.pairs) for level in convolution.operator().sum._levels)
    exact = KERNELS["log"][1](centroids(mesh), volumes(mesh), False) @ (data(rho) * volumes(mesh))
    assert np.abs(data(convolution.apply(rho)) - exact).max() <= 1e-6 * np.abs(exact).max()


def skewed(z, sqrt, exp, dot):
    return (0.3 + z[0] - 2 * z[len(z) - 1] ** 3) * exp(-3 * sqrt(dot(z, z)))


@pytest.mark.parametrize(
    ("kind", "n", "method"),
    [
        ("triangles", 8, "direct"),
        ("squares", 30, "fft"),
        ("ring", 500, "fft"),
        ("square torus", 20, "fft"),
        ("triangles", 32, "tree"),
        ("interval", 2000, "tree"),
        ("triangles", 16, "lowrank"),
    ],
)
def test_kernels_without_symmetry(kind, n, method):
    mesh = shared(kind, n)
    points, rho = centroids(mesh), cellwise(mesh, rough)
    z = np.moveaxis(points[:, None] - points, -1, 0)
    z -= np.rint(z - 1e-9) * ("torus" in kind or kind == "ring")
    kernel = Kernel(lambda z: skewed(z, sqrt, exp, dot), symmetric=False)
    matrix = skewed(z, np.sqrt, np.exp, lambda a, b: (a * b).sum(axis=0))
    if method == "lowrank":
        kernel = Kernel.between(lambda x, y: fd.sin(3 * x[0] + y[1] * x[1]), symmetric=False)
        matrix = np.sin(3 * points[:, :1] + np.outer(points[:, 1], points[:, 1]))
    convolution, masses = landau.Convolution(kernel, mesh, method=method), data(rho) * volumes(mesh)
    assert np.abs(data(convolution.apply(rho)) - matrix @ masses).max() <= 1e-6 * (np.abs(matrix) @ masses).max()
    if "torus" not in kind and kind != "ring":
        assert (
            np.abs(data(convolution.transposed().apply(rho)) - masses @ matrix).max()
            <= 1e-6 * (masses @ np.abs(matrix)).max()
        )


@pytest.mark.many_ranks
@pytest.mark.parametrize(("kind", "kernel"), [("triangles", "log"), ("triangles", "wide"), ("squares", "log")])
def test_fast_methods_do_not_depend_on_the_partition(kind, kernel):
    meshes = shared(kind, 32), shared(kind, 32, alone=True)
    results = [landau.Convolution(KERNELS[kernel][0], mesh).apply(cellwise(mesh, rough)) for mesh in meshes]
    assert mismatch(*results) < 1e-11


def test_sums_in_bounded_memory_match_stored_ones(monkeypatch):
    mesh = shared("triangles", 32)
    rho = cellwise(mesh, rough)
    stored = [landau.Convolution(kernels.Newtonian(), mesh, method=method) for method in ("direct", "tree")]
    monkeypatch.setattr(direct, "_LARGEST_STORED", 0)
    monkeypatch.setattr(nearfield, "_STORED_BYTES", 0)
    monkeypatch.setattr(nearfield, "_STORED_BYTES_A_POINT", 0)
    for other in stored:
        lean = landau.Convolution(kernels.Newtonian(), mesh, method=other.method)
        assert lean.bytes < other.bytes
        np.testing.assert_allclose(data(lean.apply(rho)), data(other.apply(rho)), rtol=1e-12)


@pytest.mark.parametrize(("kind", "method"), [("squares", "fft"), ("triangles", "tree"), ("triangles", "direct")])
def test_faces_as_targets(kind, method):
    mesh = shared(kind, 16)
    rho, graph = cellwise(mesh, rough), graph_of(mesh)
    operator = landau.Convolution(kernels.PowerLaw(0), mesh, method=method).operator(at_faces=True)
    distances = np.linalg.norm(graph.face_points[:, None] - centroids(mesh), axis=-1)
    errors = operator.apply(rho.dat.data_ro)[graph.size :] - np.log(distances**2) @ (data(rho) * volumes(mesh))
    assert np.abs(everything(mesh, errors)).max() < 1e-6


@pytest.mark.parametrize(
    ("build", "modes"),
    [
        (lambda: fd.PeriodicIntervalMesh(64, 2.0), [0.5]),
        (lambda: fd.PeriodicRectangleMesh(48, 32, 1.5, 1.0, quadrilateral=True), [1 / 1.5, 1]),
        (lambda: fd.ExtrudedMesh(make("square torus", 20), 30, 0.05, periodic=True), [1, 0, 1 / 1.5]),
    ],
)
def test_periodic_newtonian_inverts_the_laplacian(build, modes):
    mesh = build()
    wavenumber = 2 * np.pi * np.array(modes)
    rho = cellwise(mesh, lambda c: 1 + np.cos(c @ wavenumber))
    resolution = wavenumber @ wavenumber * volumes(mesh)[0] ** (2 / len(modes))
    expected = -(data(rho) - 1) / (wavenumber @ wavenumber)
    result = data(landau.Convolution(kernels.Newtonian(), mesh).apply(rho))
    assert np.abs(result - expected).max() < resolution / 5 * np.abs(expected).max()


def test_newtonian_on_a_cylinder():
    mesh = fd.PeriodicRectangleMesh(32, 32, 1.0, 1.0, direction="x", quadrilateral=True)
    y = centroids(mesh)[:, 1]
    result = data(landau.Convolution(kernels.Newtonian(), mesh).apply(landau.cell_average(1, mesh)))
    np.testing.assert_allclose(result, (y**2 + (1 - y) ** 2) / 4, rtol=1e-3)


def test_constants_are_live_and_strength_rebuilds_nothing():
    mesh = shared("triangles", 8)
    strength, width, rho = fd.Constant(0.0), fd.Constant(0.3), cellwise(mesh, rough)
    live = landau.Convolution(Kernel(lambda z: -exp(-dot(z, z) / (2 * width**2)) * strength / 3), mesh)
    operator = live.operator()
    strength.assign(6.0)
    for new_width in (0.3, 0.1):
        width.assign(new_width)
        expected = landau.Convolution(kernels.Gaussian(2.0, new_width), mesh).apply(rho)
        np.testing.assert_allclose(data(live.apply(rho)), data(expected), rtol=1e-13)
        assert (live.operator() is operator) == (new_width == 0.3)


@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder()])
def test_one_product_a_step_with_diagnostics(scheme, monkeypatch):
    mesh = shared("triangles", 8)
    convolution, calls = landau.Convolution(kernels.Newtonian(), mesh), []
    apply = convolution.operator().apply
    monkeypatch.setattr(convolution.operator(), "apply", lambda values: calls.append(1) or apply(values))
    stepper_for(cellwise(mesh, rough), 0.01, scheme, interaction=convolution).run(0.1)
    assert len(calls) == 11


def test_singularities_are_detected_behind_guards_and_between_points():
    mesh = shared("triangles", 8)
    rho = cellwise(mesh, rough)
    expected = data(landau.Convolution(kernels.PowerLaw(0), mesh).apply(rho))
    guarded = Kernel(lambda z: fd.conditional(dot(z, z) > 0, fd.ln(dot(z, z)) / 2, 0))
    for kernel in (guarded, Kernel.between(lambda x, y: fd.ln(dot(x - y, x - y)) / 2)):
        np.testing.assert_allclose(data(landau.Convolution(kernel, mesh).apply(rho)), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (Kernel(lambda z: exp(z[0])), {}, "not symmetric"),
        (Kernel.between(lambda x, y: x[0] * y[1]), {}, "not symmetric"),
        (kernels.PowerLaw(-2), {}, "not integrable"),
        (kernels.PowerLaw(-3.5), {}, "not integrable"),
        (Kernel(lambda z: sqrt(0.5 - dot(z, z))), {}, "NaN or infinite"),
        (Kernel(lambda z: z), {}, "must be a scalar"),
        (kernels.Newtonian(), {"method": "fft"}, "uniform grid"),
        (kernels.Newtonian(), {"method": "lowrank"}, "singular"),
        (kernels.Newtonian(), {"method": "fmm"}, "Unknown method"),
        (kernels.Newtonian(), {"tolerance": 0}, "tolerance"),
    ],
)
def test_refusals(kernel, options, message):
    with pytest.raises(landau.InputError, match=message):
        landau.Convolution(kernel, shared("triangles", 8), **options)


def test_a_sum_that_misses_its_tolerance_is_tightened_or_refused(monkeypatch):
    mesh = shared("triangles", 32)
    for slack, succeeds in ((100, True), (1e5, False)):
        monkeypatch.setattr(
            landau.interaction.choice,
            "TreeSum",
            lambda k, c, tol, s, slack=slack: tree.TreeSum(k, c, slack * tol, s),
        )
        if succeeds:
            assert landau.Convolution(kernels.Newtonian(), mesh).error < 1e-6
        else:
            with pytest.raises(landau.ConvergenceError, match="misses the tolerance"):
                landau.Convolution(kernels.Newtonian(), mesh)


def test_pointwise_face_values_speak_up():
    mesh = fd.UnitIntervalMesh(10, comm=WORLD)
    slope, rho = fd.Constant(100.0), landau.cell_average(1, mesh)
    stepper = stepper_for(
        rho, 1e-3, options={"face_value": "pointwise"}, potential=slope * fd.SpatialCoordinate(mesh)[0]
    )
    with pytest.warns(landau.AccuracyWarning, match="overstates the drift up to 14.8 times.*harmonic"):
        stepper.advance()
    slope.assign(1e5)
    with pytest.raises(landau.StepError, match="overflow.*harmonic"):
        stepper.advance()


@pytest.mark.most_ranks(2)
def test_the_tolerance_holds_for_concentrated_masses_in_space():
    """Here the tree has the least room: the error is largest beside a corner of a box, and nothing averages it."""
    mesh = shared("tetrahedra", 11)
    convolution, points, sizes = landau.Convolution(KERNELS["coulomb"][0], mesh), centroids(mesh), volumes(mesh)
    assert convolution.method == "tree" and WORLD.allreduce(len(convolution.operator().sum._levels[-1].pairs))
    for cell in np.argsort(rough(points))[:12]:
        distances = np.linalg.norm(points - points[cell], axis=1)
        distances[cell] = (3 * sizes[cell] / (4 * np.pi)) ** (1 / 3) / 1.5
        found = data(convolution.apply(cellwise(mesh, lambda c, cell=cell: (c == points[cell]).all(axis=1))))
        assert np.abs(found - sizes[cell] / distances).max() < 1e-6 * sizes[cell] / distances[cell]
