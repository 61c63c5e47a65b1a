"""Keller-Segel with an attractant that has its own time derivative, solved by Firedrake in CG1."""

import firedrake as fd
from _common import figure_with, options, save, say
from firedrake import cos, dx, grad, inner

import firedrake_landau as landau

# A wave with wavenumber 1 grows at the rate λ for which (λ + 1)(λ + 2) is the sensitivity.
SENSITIVITY = 6.0


def main(argv=None):
    chosen = options(__doc__, argv)
    n, end = (20, 1.0) if chosen.small else (80, 3.0)
    mesh = fd.SquareMesh(n, n, 2 * fd.pi)
    x, y = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(1 + 0.02 * (cos(x) + cos(y)), mesh)
    space = fd.FunctionSpace(mesh, "CG", 1)
    attractant = fd.Function(space).interpolate(1 + 0.02 * (cos(x) + cos(y)) / 3)
    t, dt = fd.Constant(0.0), fd.Constant(0.05)

    # The attractant runs half a step ahead of the cells, so that each sees the other at mid-step.
    new, test, length = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(float(dt) / 2)
    mean = (new + attractant) / 2
    equation = ((new - attractant) / length * test + inner(grad(mean), grad(test)) + (mean - rho) * test) * dx
    secretion = fd.LinearVariationalSolver(fd.LinearVariationalProblem(fd.lhs(equation), fd.rhs(equation), attractant))
    secretion.solve()
    length.assign(dt)
    stepper = landau.Stepper(landau.Model(potential=-SENSITIVITY * attractant), landau.SecondOrder(), t, dt, rho)
    before = fd.assemble(rho * cos(x) * dx)
    history = stepper.run(end, callbacks=lambda _: secretion.solve())

    rate = fd.ln(fd.assemble(rho * cos(x) * dx) / before) / float(t)
    say(f"growth rate of the mode cos x: {rate:.4f}; linear theory gives 1")
    figure, panels = figure_with(2)
    landau.plot_density(rho, axes=panels[0], title=f"cells at t = {float(t):g}")
    landau.plot_density(landau.cell_average(attractant, mesh), axes=panels[1], title="attractant")
    save(figure, chosen.output / "parabolic_keller_segel.png")
    return {"rate": float(rate), "minimum density": history.minimum.min()}


if __name__ == "__main__":
    main()
