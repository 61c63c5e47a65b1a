"""Error against time on Gmsh meshes, beside FiPy and Firedrake's CG1 and CG2.

All are judged by their averages on one base mesh, and work on its uniform refinements. Times include the refinement and
all set-up, but no compilation. The peers take Crank-Nicolson steps, halved until that changes the error by under a
fifth, and only their last run is timed.
"""

import os
import time
import warnings

import firedrake as fd
import numpy as np
from common import HERE, gmsh_box, seconds
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import firedrake_landau as landau

LONGEST = 4.0  # No finer run follows one that took so many seconds.


def gaussian(x, centre, variance):
    offset = x - fd.Constant(centre)
    return fd.exp(-fd.dot(offset, offset) / fd.Constant(2 * variance)) * fd.Constant(
        (2 * np.pi * variance) ** (-len(x) / 2)
    )


class Relaxing:
    name, dimension, cells, half_width = "Fokker-Planck, 2D", 2, 610, 6
    diffusivity, attraction, end, errors = 1.0, 0, 0.5, (3e-3, 2e-5)

    def exact(self, x, t):
        return gaussian(x, np.exp(-t) * np.eye(len(x))[0], 1 - np.exp(-2 * t) / 2)

    def averages(self, mesh):
        return landau.cell_average(self.exact(fd.SpatialCoordinate(mesh), self.end), mesh).dat.data_ro

    def velocity(self, x):
        return [-component for component in x]

    def model(self, mesh):
        x = fd.SpatialCoordinate(mesh)
        return landau.Model(potential=fd.dot(x, x) / 2)


class RelaxingInSpace(Relaxing):
    name, dimension, cells, half_width, errors = "Fokker-Planck, 3D", 3, 1200, 6, (1e-1,)


class Spiral(Relaxing):
    name, diffusivity, end, half_width, errors = "A blob spirals in", 1e-3, 1.0, 2, (1e-1, 3e-2)

    def exact(self, x, t):
        return gaussian(x, np.exp(-t / 2) * np.array([np.cos(1.5 * t), np.sin(1.5 * t)]), 0.002 + 0.038 * np.exp(-t))

    def velocity(self, x):
        return [-x[0] / 2 - 1.5 * x[1], -x[1] / 2 + 1.5 * x[0]]

    def model(self, mesh):
        return landau.Model(diffusivity=self.diffusivity, drift=fd.as_vector(self.velocity(fd.SpatialCoordinate(mesh))))


class KellerSegel(Relaxing):
    """Mass 4π. On the boundary the attractant is that of a point mass, which the peers are given."""

    name, end, attraction, errors = "Keller-Segel", 0.3, 4 * np.pi, (3e-3, 2e-4)

    def exact(self, x, t):
        return self.attraction * gaussian(x, [0.0, 0.0], 0.5)

    def averages(self, mesh):
        """From the equation for the mass within a radius, in s = r²."""
        s = np.linspace(0, 9, 3001) ** 2
        weights = np.array([np.diff(s)[1:], np.diff(s)[:-1]])
        ahead, behind = weights

        def rate(_, mass):
            rises = np.diff(mass) / np.diff(s)
            slope, bend = (
                (rises[1:] * behind + rises[:-1] * ahead) / (ahead + behind),
                2 * np.diff(rises) / (ahead + behind),
            )
            return np.pad(4 * s[1:-1] * bend + mass[1:-1] * slope / np.pi, 1)

        start = self.attraction * -np.expm1(-s)
        mass = solve_ivp(rate, (0, self.end), start, "LSODA", rtol=1e-10, atol=1e-12, lband=1, uband=1).y[:, -1]
        space = fd.FunctionSpace(mesh, "DG", 8)
        points = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 8)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
        density = fd.Function(space, val=CubicSpline(s, mass)((points**2).sum(axis=1), 1) / np.pi)
        return means(density, mesh)

    def velocity(self, x):
        return [0.0 * component for component in x]

    def model(self, mesh):
        return landau.Model(interaction=landau.kernels.Newtonian())


def base_mesh(problem):
    plex = fd.Mesh(gmsh_box(problem.dimension, "1", problem.cells)).topology_dm
    coordinates = plex.getCoordinatesLocal()
    coordinates.array[:] = problem.half_width * (2 * coordinates.array - 1)
    return fd.Mesh(fd.mg.mesh.make_unoverlapped_dm(plex))


def means(function, mesh):
    test = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    return fd.assemble(function * test * fd.dx).dat.data_ro / fd.assemble(test * fd.dx).dat.data_ro


def restricted(hierarchy, values):
    """Children have equal volumes."""
    for level in range(len(hierarchy) - 1, 0, -1):
        values = values[hierarchy.coarse_to_fine_cells[level - 1]].mean(axis=1)
    return values


def ours(problem, mesh, level):
    def setup(mesh, t):
        return problem.model(mesh), landau.cell_average(problem.exact(fd.SpatialCoordinate(mesh), 0), mesh)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = landau.solve(setup, mesh, problem.end, error=problem.errors[level], max_cells=200_000).rho.dat.data_ro
    return values, values.min()


def galerkin(problem, mesh, level, steps, degree):
    hierarchy = fd.MeshHierarchy(mesh, level)
    x, space = fd.SpatialCoordinate(hierarchy[-1]), fd.FunctionSpace(hierarchy[-1], "CG", degree)
    u, v, half = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(problem.end / steps / 2)
    rho = fd.project(
        problem.exact(x, 0), space, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}
    )
    middle, guess, attractant = rho.copy(deepcopy=True), rho.copy(deepcopy=True), fd.Function(space)
    velocity = fd.grad(attractant) if problem.attraction else fd.as_vector(problem.velocity(x))
    left = (u * v + half * fd.dot(problem.diffusivity * fd.grad(u) - u * velocity, fd.grad(v))) * fd.dx
    direct, iterative = (
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "bcgs", "pc_type": "ilu", "ksp_rtol": 1e-9},
    )
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(left, rho * v * fd.dx, middle, constant_jacobian=not problem.attraction),
        solver_parameters=iterative if problem.attraction or problem.dimension == 3 else direct,
    )
    if problem.attraction:
        far = fd.DirichletBC(space, -problem.attraction / (4 * np.pi) * fd.ln(fd.dot(x, x) + 1e-30), "on_boundary")
        laplacian = fd.dot(fd.grad(u), fd.grad(v)) * fd.dx
        poisson = fd.LinearVariationalProblem(laplacian, guess * v * fd.dx, attractant, far, constant_jacobian=True)
        poisson = fd.LinearVariationalSolver(poisson, solver_parameters=direct)
    for _ in range(steps):
        if problem.attraction:
            poisson.solve()
        solver.solve()
        guess.dat.data[:] = 3 * middle.dat.data_ro - 2 * rho.dat.data_ro
        rho.dat.data[:] = 2 * middle.dat.data_ro - rho.dat.data_ro
    return restricted(hierarchy, means(rho, hierarchy[-1])), rho.dat.data_ro.min()


def finite_volumes(problem, mesh, level, steps):
    os.environ["FIPY_SOLVERS"] = "petsc"
    import fipy
    from fipy.meshes.mesh import Mesh
    from fipy.meshes.mesh2D import Mesh2D

    hierarchy, count = fd.MeshHierarchy(mesh, level), problem.dimension + 1
    coordinates = hierarchy[-1].coordinates
    sides = [[k for k in range(count) if k != left_out] for left_out in range(count)]
    corners = np.sort(coordinates.cell_node_map().values[:, sides], axis=2).reshape(-1, count - 1)
    faces, of_cells = np.unique(corners, axis=0, return_inverse=True)
    grid = (Mesh2D if count == 3 else Mesh)(coordinates.dat.data_ro.T, faces.T, of_cells.reshape(-1, count).T)
    start = landau.cell_average(problem.exact(fd.SpatialCoordinate(hierarchy[-1]), 0), hierarchy[-1]).dat.data_ro
    rho, guess, attractant = (fipy.CellVariable(mesh=grid, value=start.copy()) for _ in range(3))
    centres = grid.faceCenters.value
    velocity = fipy.FaceVariable(mesh=grid, rank=1, value=np.array(problem.velocity(centres)))
    attractant.constrain(
        -problem.attraction / (4 * np.pi) * np.log((centres**2).sum(axis=0) + 1e-30), grid.exteriorFaces
    )
    poisson = fipy.DiffusionTerm(1.0) + guess == 0
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(problem.diffusivity) - fipy.ExponentialConvectionTerm(
        velocity
    )
    solver = fipy.LinearGMRESSolver(tolerance=1e-10, precon=fipy.ILUPreconditioner())
    for _ in range(steps):
        old = rho.value.copy()
        if problem.attraction:
            poisson.solve(var=attractant, solver=fipy.LinearLUSolver())
            velocity.value = attractant.faceGrad.value
        equation.solve(var=rho, dt=problem.end / steps / 2, solver=solver)
        guess.value, rho.value = 3 * rho.value - 2 * old, 2 * rho.value - old
    return restricted(hierarchy, rho.value), rho.value.min()


def curve(problem, method, *arguments):
    """Seconds, error and minimum for each level."""
    exact, volumes = problem.averages(mesh := base_mesh(problem)), landau.cell_volumes(mesh)

    def measure(*settings):
        mesh, start = base_mesh(problem), time.perf_counter()
        values, minimum = method(problem, mesh, *settings, *arguments)
        return time.perf_counter() - start, np.abs(values - exact) @ volumes / (exact @ volumes), minimum

    rows, steps = [], 4
    if method is not ours:
        measure(1, 1)
    elif problem.dimension == 2:
        measure(0)
    for level in range(len(problem.errors) if method is ours else 5 if problem.dimension == 2 else 3):
        row = measure(level) if method is ours else measure(level, steps)
        while method is not ours and row[0] < LONGEST and (finer := measure(level, 2 * steps))[1] < 0.8 * row[1]:
            row, steps = finer, 2 * steps
        rows.append(row)
        if method is not ours and row[0] > LONGEST / 2:
            break
    return np.array(rows)


def cost_of_reconstruction():
    """Against harmonic rates that change at every step."""
    problem, costs = Spiral(), []
    mesh = fd.MeshHierarchy(base_mesh(problem), 3)[-1]
    x, t, dt = fd.SpatialCoordinate(mesh), fd.Constant(0.0), 2e-3
    model = landau.Model(diffusivity=1e-3 * (1 + t), drift=fd.as_vector(problem.velocity(x)))
    for face_value in ("harmonic", "reconstructed"):
        rho = landau.cell_average(problem.exact(x, 0), mesh)
        stepper = landau.Stepper(model, landau.SecondOrder(), t.assign(0), fd.Constant(dt), rho, face_value=face_value)

        def step(stepper=stepper):
            stepper.advance()
            t.assign(float(t) + dt)

        costs.append([seconds(step, count) for count in (15, 60)][1])
    print(f"A reconstructed step on {mesh.num_cells()} triangles costs {costs[1] / costs[0]:.2f} harmonic ones")


def time_to_an_error(error=2e-5):
    """CG2 has the least level and number of steps that reach it, which it is told."""
    problem = Relaxing()
    exact, volumes = problem.averages(mesh := base_mesh(problem)), landau.cell_volumes(mesh)

    def measure(method, *settings):
        meshes, results = [base_mesh(problem) for _ in range(3)], []
        time = seconds(lambda: results.append(method(problem, meshes.pop(), *settings)[0]), 3)
        return time, np.abs(results[0] - exact) @ volumes / (exact @ volumes)

    runs = (measure(galerkin, level, steps, 2) for level in (1, 2, 3) for steps in (32, 64, 128))
    theirs, (time, reached) = next(run for run in runs if run[1] <= error), measure(ours, problem.errors.index(error))
    print(f"Asked for {error:g}: {reached:.1e} in {time:.2f} s, and CG2 {theirs[1]:.1e} in {theirs[0]:.2f} s;", end=" ")
    print(f"a ratio of {time / theirs[0]:.1f}")


def main():
    from matplotlib.figure import Figure

    cost_of_reconstruction()
    time_to_an_error()
    methods = {"landau.solve": (ours,), "CG1": (galerkin, 1), "CG2": (galerkin, 2), "FiPy": (finite_volumes,)}
    figure = Figure(figsize=(9, 8), layout="constrained")
    for axes, problem in zip(figure.subplots(2, 2).flat, [Relaxing(), RelaxingInSpace(), Spiral(), KellerSegel()]):
        for name, method in methods.items():
            rows = curve(problem, *method)
            print(f"{problem.name}, {name}: " + "; ".join(f"{e:.1e} in {s:.2f} s, min {m:.0e}" for s, e, m in rows))
            axes.loglog(rows[:, 0], rows[:, 1], "o-", label=f"{name}, min {rows[:, 2].min():.0e}")
        axes.set(xlabel="seconds", ylabel="relative l1 error", title=problem.name)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False)
    figure.savefig(HERE.parent / "docs" / "error_against_time.png", dpi=100)
