"""Recover a well's stiffness and position from one later snapshot of the density, with firedrake.adjoint."""

import firedrake as fd
from _common import figure_with, options, save, say
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    minimize,
    pause_annotation,
    set_working_tape,
)

import firedrake_landau as landau

TRUTH, GUESS = (6.0, 0.7), (3.0, 0.5)


def snapshot(mesh, stiffness, position, steps):
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "DG", 0)
    old, rho, v = fd.Function(space).assign(1.0), fd.Function(space), fd.TestFunction(space)
    potential = stiffness * ((x - position) ** 2 + (y - 0.5) ** 2)
    residual = (rho - old) * (steps / 0.1) * v * fd.dx + landau.form(rho, v, potential)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, rho))
    for _ in range(steps):
        solver.solve()
        old.assign(rho)
    return rho


def main(argv=None):
    chosen = options(__doc__, argv)
    n, steps = (6, 1) if chosen.small else (20, 4)
    mesh = fd.UnitSquareMesh(n, n)
    truth, unknowns = (
        [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in values] for values in (TRUTH, GUESS)
    )
    observed = snapshot(mesh, *truth, steps)
    with set_working_tape():
        continue_annotation()
        first = snapshot(mesh, *unknowns, steps)
        misfit = ReducedFunctional(fd.assemble((first - observed) ** 2 * fd.dx), [Control(u) for u in unknowns])
        pause_annotation()
        stiffness, position = map(float, minimize(misfit, options={"gtol": 1e-6}, bounds=[(1, 0), (20, 1)]))

    say(f"stiffness {stiffness:.4f} and position {position:.4f}; the true ones are {TRUTH}")
    figure, panels = figure_with(3)
    figure.set_size_inches(13.2, 4.1)
    cases = {"with the first guess": GUESS, "recovered": (stiffness, position), "observed": TRUTH}
    highest = mesh.comm.allreduce(observed.dat.data_ro.max(initial=0), op=max)
    for axes, (title, values) in zip(panels, cases.items()):
        for unknown, value in zip(unknowns, values):
            unknown.assign(value)
        landau.plot_density(snapshot(mesh, *unknowns, steps), axes=axes, title=title, clim=(0, highest))
    save(figure, chosen.output / "inverse_potential.png")
    return {"stiffness": stiffness, "position": position}


if __name__ == "__main__":
    main()
