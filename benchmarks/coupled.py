"""A backward Euler step of three nonlinear models, beside Firedrake's CG1 with Newton's method on the same mesh.

The peer has PETSc's default tolerances, and the better of LU and of GMRES with ILU. All take turns, a few steps at a
time. The time is the mean over all steps after the first few, so that it includes any renewal of factors.
"""

import firedrake as fd
import numpy as np
from common import gmsh_box, seconds

import firedrake_landau as landau

DT, WARM_UP, TURNS, STEPS_A_TURN = 1e-3, 5, 4, 5
HOPELESS = 5  # LU is not timed further if it takes so many times as long as ILU.
PEERS = {"LU": {"ksp_type": "preonly", "pc_type": "lu"}, "ILU": {"ksp_type": "gmres", "pc_type": "ilu"}}


def bump(mesh):
    return fd.exp(-20 * sum((c - 0.45) ** 2 for c in fd.SpatialCoordinate(mesh)))


class Porous:
    name, fields = "Porous medium", 0

    def start(self, mesh):
        return [0.1 + bump(mesh)]

    def model(self, rho):
        return landau.Mixture([landau.Model(internal_energy=lambda r: r**2)])

    def terms(self, u, v):
        return fd.dot(2 * u[0] * fd.grad(u[0]), fd.grad(v[0]))

    def conditions(self, space):
        return []


class Schnakenberg(Porous):
    name = "Two species with a cubic reaction"

    def start(self, mesh):
        return [1 + bump(mesh) / 2, 0.9]

    def model(self, rho):
        species = [landau.Model(source=10, decay=100), landau.Model(diffusivity=10, source=90)]
        return landau.Mixture(species, reactions=landau.Reaction(100 * rho[0] ** 2 * rho[1], [1, -1]))

    def terms(self, u, v):
        diffusion = fd.dot(fd.grad(u[0]), fd.grad(v[0])) + 10 * fd.dot(fd.grad(u[1]), fd.grad(v[1]))
        return diffusion - (10 - 100 * u[0]) * v[0] - 90 * v[1] - 100 * u[0] ** 2 * u[1] * (v[0] - v[1])


class Ions:
    name, fields, permittivity = "Two ions and a field", 1, 1e-2

    def start(self, mesh):
        return [1 + bump(mesh) / 5, 1]

    def wall(self, space):
        return fd.DirichletBC(space, 4 * fd.SpatialCoordinate(space.mesh())[0] - 2, "on_boundary")

    def model(self, rho):
        phi = fd.Function(fd.FunctionSpace(rho[0].function_space().mesh(), "CG", 1))
        field = landau.Field(phi, [1, -1], permittivity=self.permittivity, bcs=self.wall(phi.function_space()))
        return landau.Mixture([landau.Model(), landau.Model(diffusivity=2)], fields=field)

    def terms(self, u, v):
        fluxes = fd.grad(u[0]) + u[0] * fd.grad(u[2]), 2 * (fd.grad(u[1]) - u[1] * fd.grad(u[2]))
        transport = sum(fd.dot(flux, fd.grad(v[i])) for i, flux in enumerate(fluxes))
        return transport + self.permittivity * fd.dot(fd.grad(u[2]), fd.grad(v[2])) - (u[0] - u[1]) * v[2]

    def conditions(self, space):
        return [self.wall(space.sub(2))]


def ours(problem, mesh):
    """A function that takes a step, and the first density."""
    rho = [landau.cell_average(start, mesh, degree=3) for start in problem.start(mesh)]
    return landau.Stepper(problem.model(rho), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(DT), rho).advance, rho[
        0
    ]


def galerkin(problem, mesh, options):
    starts = problem.start(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(starts) + problem.fields)
    old = fd.Function(space).interpolate(fd.as_vector(starts + [0] * problem.fields))
    new, test = old.copy(deepcopy=True), fd.TestFunction(space)
    stored = sum((new[i] - old[i]) / DT * test[i] for i in range(len(starts)))
    equations = fd.NonlinearVariationalProblem(
        (stored + problem.terms(new, test)) * fd.dx, new, problem.conditions(space)
    )
    solver = fd.NonlinearVariationalSolver(equations, solver_parameters=options | {"mat_type": "aij"})

    def step():
        solver.solve()
        old.dat.data_wo[:] = new.dat.data_ro

    return step, new[0]


def meshes():
    yield "200 cells", fd.UnitIntervalMesh(200)
    yield "20,000 triangles", fd.Mesh(gmsh_box(2, "1", 20_000))
    yield "20,000 tetrahedra", fd.Mesh(gmsh_box(3, "1", 20_000))


def compare(problem, mesh):
    """The seconds of a step for each method, and the relative l1 distance between our result and the peer's."""
    methods = {"ours": ours(problem, mesh)} | {name: galerkin(problem, mesh, peer) for name, peer in PEERS.items()}
    second_steps = {name: [seconds(step), seconds(step)][1] for name, (step, _) in methods.items()}
    if second_steps["LU"] > HOPELESS * second_steps["ILU"]:
        del methods["LU"]
    times = dict.fromkeys(methods, 0.0)
    for step, _ in methods.values():
        seconds(step, WARM_UP - 2)
    for _ in range(TURNS):
        for name, (step, _) in methods.items():
            times[name] += seconds(lambda step=step: [step() for _ in range(STEPS_A_TURN)]) / (TURNS * STEPS_A_TURN)
    rho, peer = methods["ours"][1], landau.cell_average(methods["ILU"][1], mesh, degree=1)
    volumes = landau.cell_volumes(mesh)
    return times, np.abs(rho.dat.data_ro - peer.dat.data_ro) @ volumes / (rho.dat.data_ro @ volumes)


def main():
    for size, mesh in meshes():
        for problem in (Porous(), Schnakenberg(), Ions()):
            times, distance = compare(problem, mesh)
            listed = ", ".join(f"{name} {1e3 * time:.3g} ms" for name, time in times.items())
            ratio = times["ours"] / min(times[name] for name in PEERS if name in times)
            print(f"{problem.name}, {size}: {listed}; ratio {ratio:.2f}; the results differ by {distance:.0e}")
