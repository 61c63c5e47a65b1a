"""A solute is carried past an absorbing obstacle by a Taylor-Hood Stokes flow."""

import firedrake as fd
from _common import MESHES, figure_with, options, save, say
from firedrake import div, dx, grad, inner

import firedrake_landau as landau

INLET, OUTLET, WALLS, OBSTACLE = 1, 2, 3, 4


def stokes_flow(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    solution, (v, q), y = fd.Function(space), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)[1]
    u, p = fd.split(solution)
    conditions = [
        fd.DirichletBC(space.sub(0), fd.as_vector([6 * y * (1 - y), 0]), INLET),
        fd.DirichletBC(space.sub(0), 0, (WALLS, OBSTACLE)),
    ]
    fd.solve((inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx == 0, solution, bcs=conditions)
    return solution.subfunctions[0]


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = landau.read_mesh(MESHES / "channel.msh")
    conditions = [landau.Dirichlet(1.0, INLET), landau.Outflow(OUTLET), landau.Robin(5.0, 0.0, OBSTACLE)]
    model = landau.Model(drift=stokes_flow(mesh), diffusivity=0.02, bcs=conditions)
    rho = landau.cell_average(0.0, mesh)
    figure, panels = figure_with(1, 2)
    figure.set_size_inches(9, 4.6)
    stepper = landau.Stepper(model, landau.SecondOrder(), fd.Constant(0.0), fd.Constant(0.02), rho)
    stepper.run(0.2 if chosen.small else 1.5)
    landau.plot_density(rho, axes=panels[0], title=f"t = {float(stepper.t):g}")
    landau.steady_state(model, rho)
    landau.plot_density(rho, axes=panels[1], title="steady state")

    entering, absorbed, leaving = -stepper.outflow(INLET), stepper.outflow(OBSTACLE), stepper.outflow(OUTLET)
    say(f"steady state: {entering:.6f} enters, {absorbed:.6f} is absorbed and {leaving:.6f} leaves")
    save(figure, chosen.output / "stokes_transport.png")
    return {"entering": entering, "imbalance": (absorbed + leaving) / entering - 1}


if __name__ == "__main__":
    main()
