"""Find the potential in space and time that steers a blob into a ring, with firedrake.adjoint."""

import firedrake as fd
from _common import errors_against, figure_with, options, save, say
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    minimize,
    pause_annotation,
    set_working_tape,
)

import firedrake_landau as landau

END, EFFORT = 0.03, 1e-5


def steered(potentials):
    """Each potential acts for an equal share of the time."""
    x, y = fd.SpatialCoordinate(mesh := potentials[0].function_space().mesh())
    rho = landau.cell_average(fd.exp(-30 * ((x - 0.3) ** 2 + (y - 0.3) ** 2)), mesh, mass=1.0)
    now = fd.Function(potentials[0].function_space())
    stepper = landau.Stepper(
        landau.Model(potential=now), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(END / 9), rho
    )
    for index, potential in enumerate(potentials, 1):
        now.assign(potential)
        stepper.run(END * index / len(potentials))
    return rho


def main(argv=None):
    chosen = options(__doc__, argv)
    mesh = fd.UnitSquareMesh(*[10 if chosen.small else 32] * 2, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    radius = fd.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2)
    target = landau.cell_average(0.05 + fd.exp(-100 * (radius - 0.3) ** 2), mesh, mass=1.0)
    potentials = [fd.Function(fd.FunctionSpace(mesh, "CG", 1)) for _ in range(3)]

    with set_working_tape():
        continue_annotation()
        free = steered(potentials)
        effort = sum(fd.assemble(fd.dot(fd.grad(each), fd.grad(each)) * fd.dx) for each in potentials)
        cost = fd.assemble((free - target) ** 2 * fd.dx) + EFFORT * effort / len(potentials)
        # SciPy works with the nodal values, and so needs the gradient by those.
        functional = ReducedFunctional(cost, [Control(each, riesz_map="l2") for each in potentials])
        pause_annotation()
        best = minimize(functional, options={"ftol": 1e-3 if chosen.small else 1e-5})

    rho = steered(best)
    before, after = (errors_against(each, target)[0] for each in (free, rho))
    say(f"l1 distance from the target: {before:.3f} without a potential, and {after:.3f} with it")
    figure, panels = figure_with(3, 2)
    for axes, (title, density) in zip(panels, {"left alone": free, "steered": rho, "target": target}.items()):
        landau.plot_density(density, axes=axes, title=title)
    for axes, potential, part in zip(panels[3:], best, ("first", "second", "last")):
        weight = landau.cell_average(fd.exp(-potential), mesh, mass=1.0)
        landau.plot_density(weight, axes=axes, title=f"exp(−V) in the {part} third")
    save(figure, chosen.output / "steering.png")
    return {"distance left alone": before, "distance": after}


if __name__ == "__main__":
    main()
