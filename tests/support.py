"""Meshes and measurements that several test modules share."""

import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
from scipy.spatial import cKDTree

import firedrake_landau as landau
from firedrake_landau.geometry import graph_of

ROOT = Path(__file__).parent.parent
WORLD = fd.COMM_WORLD


def moved(mesh, function):
    x = mesh.coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
    x[:] = function(x.copy())
    return mesh


def jittered(mesh, size, seed=0, periodic=False):
    """Move the vertices of a unit box by up to ``size``, as a rough function of position alone."""

    def jitter(x):
        phases = np.random.default_rng(seed).uniform(1e3, 2e3, (x.shape[1], x.shape[1]))
        home = np.round(x, 10) % 1 if periodic else np.round(x, 10)
        noise = np.sin(np.sin(home @ phases) * 1e3 + 1)
        return x + size * noise * (periodic or (x > 1e-9) & (x < 1 - 1e-9))

    return moved(mesh, jitter)


def from_cells(points, cells, comm=WORLD):
    points, cells = np.asarray(points, float), np.asarray(cells, np.int32)
    dimension = 1 if cells.shape[1] == 2 else 2 if cells.shape[1] == 3 else points.shape[1]
    return fd.Mesh(fd.mesh.plex_from_cell_list(dimension, cells, points, comm), comm=comm)


def grid_cells(n, keep=lambda centres: np.ones(len(centres), bool)):
    """Points and triangles of the unit square, for the squares whose centres ``keep`` accepts."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)
    corners = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)[:-1, :-1].ravel()
    corners = corners[keep(points[corners] + 0.5 / n)][:, None]
    cells = np.vstack([corners + [0, n + 1, n + 2], corners + [0, n + 2, 1]])
    used, cells = np.unique(cells, return_inverse=True)
    return points[used], cells.reshape(-1, 3)


def two_parts(n=10, comm=WORLD):
    """The unit square without the strip 0.4 < x < 0.5."""
    return jittered(from_cells(*grid_cells(n, lambda c: np.abs(c[:, 0] - 0.45) > 0.05), comm), 0.1 / n)


def gmsh(name, comm=WORLD):
    return fd.Mesh(str(ROOT / "meshes" / f"{name}.msh"), comm=comm)


MESHES = {
    "interval": lambda n, comm: jittered(fd.UnitIntervalMesh(n, comm=comm), 0.3 / n),
    "squares": lambda n, comm: fd.UnitSquareMesh(n, n, quadrilateral=True, comm=comm),
    "split squares": lambda n, comm: fd.UnitSquareMesh(n, n, comm=comm),
    "triangles": lambda n, comm: jittered(fd.UnitSquareMesh(n, n, comm=comm), 0.2 / n),
    "stretched": lambda n, comm: jittered(fd.UnitSquareMesh(n, 10 * n, comm=comm), np.array([0.2, 0.02]) / n),
    "quadrilaterals": lambda n, comm: jittered(fd.UnitSquareMesh(n, n, quadrilateral=True, comm=comm), 0.2 / n),
    "graded": lambda n, comm: moved(make("triangles", n, comm), lambda x: np.expm1(8 * x) / np.expm1(8)),
    "notched": lambda n, comm: from_cells(*grid_cells(n, lambda c: (c < 0.5).any(axis=1)), comm),
    "two parts": lambda n, comm: two_parts(10, comm),
    "split cubes": lambda n, comm: fd.UnitCubeMesh(n, n, n, comm=comm),
    "tetrahedra": lambda n, comm: jittered(fd.UnitCubeMesh(n, n, n, comm=comm), 0.12 / n),
    "cubes": lambda n, comm: fd.UnitCubeMesh(n, n, n, hexahedral=True, comm=comm),
    "hexahedra": lambda n, comm: jittered(fd.UnitCubeMesh(n, n, n, hexahedral=True, comm=comm), 0.15 / n),
    "prisms": lambda n, comm: fd.ExtrudedMesh(make("triangles", n, comm), n),
    "extruded line": lambda n, comm: jittered(fd.ExtrudedMesh(fd.UnitIntervalMesh(n, comm=comm), n), 0.2 / n),
    "extruded boxes": lambda n, comm: fd.ExtrudedMesh(make("squares", n, comm), n),
    "ring": lambda n, comm: fd.PeriodicUnitIntervalMesh(n, comm=comm),
    "torus": lambda n, comm: jittered(fd.PeriodicUnitSquareMesh(n, n, comm=comm), 0.2 / n, periodic=True),
    "split torus": lambda n, comm: fd.PeriodicUnitSquareMesh(n, n, comm=comm),
    "square torus": lambda n, comm: fd.PeriodicUnitSquareMesh(n, n, quadrilateral=True, comm=comm),
    "cylinder": lambda n, comm: fd.PeriodicUnitSquareMesh(n, n, direction="x", comm=comm),
    "periodic cube": lambda n, comm: fd.PeriodicUnitCubeMesh(n, n, n, comm=comm),
    "periodic prisms": lambda n, comm: fd.ExtrudedMesh(make("triangles", n, comm), n, periodic=True),
    "sphere": lambda n, comm: fd.UnitIcosahedralSphereMesh(int(np.log2(n)), comm=comm),
    "cubed sphere": lambda n, comm: fd.UnitCubedSphereMesh(int(np.log2(n)), comm=comm),
    "circle": lambda n, comm: fd.CircleManifoldMesh(4 * n, comm=comm),
}


def make(kind, n, comm=WORLD):
    return MESHES[kind](n, comm)


@cache
def shared(kind, n, alone=False):
    """A mesh that the test promises not to move; ``alone`` gives each rank the whole of its own."""
    return make(kind, n, fd.COMM_SELF if alone else WORLD)


def everything(mesh, values):
    return np.concatenate(mesh.comm.allgather(np.asarray(values)))


def data(function):
    """All values of a DG0 function, in the order of ``centroids`` and ``volumes``."""
    return everything(function.function_space().mesh(), function.dat.data_ro)


def centroids(mesh):
    return everything(mesh, graph_of(mesh).centroids)


def volumes(mesh):
    return everything(mesh, graph_of(mesh).volumes)


def cellwise(mesh, function):
    """A DG0 function whose values are a NumPy function of the centroids."""
    result = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    result.dat.data[:] = function(graph_of(mesh).centroids)
    return result


def rough(points, seed=0):
    """Values in (0, 1) that look random, and depend only on position."""
    phases = np.random.default_rng(seed).uniform(1e3, 2e3, points.shape[1])
    # Not a matrix product, whose round-off in BLAS depends on a row's place in the array.
    return np.modf(np.abs(np.sin((np.round(points + 0.123456789123, 7) * phases).sum(axis=1))) * 1e3)[0]


def mismatch(left, right, shift=0):
    """The largest relative difference between functions on two copies of a mesh."""
    here, there = (centroids(function.function_space().mesh()) for function in (left, right))
    distances, matches = cKDTree(there).query(here + shift)
    assert distances.max() < 1e-9
    return np.abs(data(left) - data(right)[matches]).max() / np.abs(data(right)).max()


def integral(rho, weight=1.0):
    return float(np.sum(data(rho) * volumes(rho.function_space().mesh()) * weight))


def l1_error(rho, exact):
    mesh = rho.function_space().mesh()
    return np.abs(data(rho) - data(landau.cell_average(exact, mesh))) @ volumes(mesh)


def fitted_order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def stepper_for(rho, dt, scheme=None, t=None, options=None, **model):
    t = fd.Constant(0.0) if t is None else t
    return landau.Stepper(
        landau.Model(**model), scheme or landau.FirstOrder(), t, fd.Constant(dt), rho, **options or {}
    )


def temporal_order(solve, counts=(10, 20, 40)):
    reference = solve(8 * counts[-1])
    errors = [np.abs(solve(count) - reference).mean() for count in counts]
    order = -fitted_order(counts, errors)
    print(f"order {order:.2f}")
    return order


def march(stepper, end, count, pattern=(1,)):
    lengths = np.resize(pattern, count) * end / np.resize(pattern, count).sum()
    for length in lengths:
        stepper.dt.assign(length)
        stepper.advance()
        stepper.t.assign(float(stepper.t) + length)


def launch(*arguments, ranks=1, timeout=600, variables=None, **options):
    """Run Python in a new process, or under mpiexec."""
    prefix = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    # Open MPI cannot start from the real environment of a process that has initialised MPI.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]), **(variables or {})}
    if ranks > 1:
        environment.setdefault("PYOP2_SPMD_STRICT", "1")
    command = [*prefix, sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout, **options)


def assert_marked_tests_pass(marker, ranks, stride, timeout):
    """A hang at exit runs into the time limit."""
    options = ["-q", "-x", "-m", marker, "--color=no", "--timeout-method=thread", "-p", "no:cacheprovider"]
    files = [path for path in sorted(ROOT.glob("tests/**/test_*.py")) if f"mark.{marker}" in path.read_text("utf-8")]
    arguments = ["-m", "pytest", *options, f"--stride={stride}", *files]
    result = launch(*arguments, ranks=ranks, timeout=timeout, variables={"PYTHONHASHSEED": "0"}, cwd=ROOT)
    text = result.stdout + result.stderr
    summaries = re.findall(r"\d+ passed.*? in [\d.]+s", text)
    assert len(summaries) == ranks and "FAILED" not in text and not result.returncode, text[-8000:]


def mixture_stepper(rho, dt, scheme, species, t=None, options=None, **mixture):
    """``species`` has the keywords of each one's model."""
    model = landau.Mixture([landau.Model(**terms) for terms in species], **mixture)
    return landau.Stepper(model, scheme, fd.Constant(0.0) if t is None else t, fd.Constant(dt), rho, **options or {})


def nodal(mesh, degree=1):
    return fd.Function(fd.FunctionSpace(mesh, "CG", degree))


def fixed(function, value, ids):
    return fd.DirichletBC(function.function_space(), value, ids)


def dense_rates(stepper):
    """The eigenvalues of minus the Jacobian of ``rhs``, by central differences."""
    is_mixture = isinstance(stepper.rho, list)
    functions = stepper.rho if is_mixture else [stepper.rho]
    mesh, columns = functions[0].function_space().mesh(), []
    first = sum(mesh.comm.allgather(len(functions[0].dat.data_ro))[: mesh.comm.rank])

    def change(species, cell, shift):
        trial = [function.copy(deepcopy=True) for function in functions]
        values = trial[species].dat.data
        values[first + np.arange(len(values)) == cell] += shift
        result = stepper.rhs(trial if is_mixture else trial[0])
        return np.concatenate([data(function) for function in (result if is_mixture else [result])])

    for species, cell in np.ndindex(len(functions), len(volumes(mesh))):
        columns.append((change(species, cell, -1e-5) - change(species, cell, 1e-5)) / 2e-5)
    return np.linalg.eigvals(np.column_stack(columns))


def written(folder, name, contents):
    """The path of a new file with this text, these bytes or this mesh of meshio's."""
    if WORLD.rank == 0:
        if isinstance(contents, str | bytes):
            (folder / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        else:
            contents.write(folder / name, file_format="gmsh22" if name.endswith(".msh") else None)
    WORLD.barrier()
    return folder / name


def gaussian(x, centre, variance):
    offset = x - fd.Constant(centre)
    height = fd.Constant((2 * np.pi * variance) ** (-len(x) / 2))
    return height * fd.exp(-fd.dot(offset, offset) / fd.Constant(2 * variance))


def box(kind, n, half_width):
    return moved(make(kind, n), lambda x: half_width * (2 * x - 1))


def spiralling(x, t):
    return gaussian(x, np.exp(-t / 2) * np.array([np.cos(1.5 * t), np.sin(1.5 * t)]), 0.002 + 0.038 * np.exp(-t))


def spiral(x, t):
    return {"diffusivity": 1e-3, "drift": -x / 2 + 1.5 * fd.as_vector([-x[1], x[0]])}


def code_in(markdown):
    return "\n".join(re.findall(r"```python\n(.*?)```", markdown, re.DOTALL))
