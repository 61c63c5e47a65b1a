"""The default linear solver beside the two presets, over 10 and over 1000 steps.

A clump relaxes in a harmonic well in the unit square or cube, with FirstOrder and dt = 1e-4. The well is fixed,
so that the matrix stays the same, or it moves. Times include building the stepper, but not the mesh or its graph.
"""

from common import child, gmsh_box, seconds

SIZES, COUNTS = (1000, 10_000, 100_000, 500_000), (10, 1000)
# Beyond these sizes "direct" is hopeless in 3D, and a moving well takes only the few steps.
LARGEST_FACTORED, LARGEST_MOVING = 20_000, 20_000


def measure(path, moves, counts, presets):
    """The steppers take turns, so that all see the same load on the machine. A preset that is far behind retires."""
    import firedrake as fd

    import firedrake_landau as landau

    def start(mesh, preset):
        x, t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
        rho = landau.cell_average(fd.exp(-20 * sum((c - 0.45) ** 2 for c in x)), mesh, degree=1)
        model = landau.Model(potential=10 * sum((c - 0.6) ** 2 for c in x) + (x[0] * fd.sin(30 * t) if moves else 0))
        return lambda: landau.Stepper(model, landau.FirstOrder(), t, fd.Constant(1e-4), rho, solver_parameters=preset)

    def march(stepper, count):
        for _ in range(count):
            stepper.advance()
            stepper.t.assign(float(stepper.t) + 1e-4)

    mesh, steppers, times, results = fd.Mesh(path), {}, {}, {}
    for preset in presets:  # Otherwise the first to use a method would pay for loading it.
        march(start(mesh, preset)(), 1)
    for preset in (None, *presets):
        build = start(mesh, preset)
        times[preset] = seconds(lambda: steppers.update({preset: build()}))  # noqa: B023
    for done in range(10, counts[-1] + 1, 10):
        for preset, stepper in list(steppers.items()):
            spent = seconds(lambda: march(stepper, 10))  # noqa: B023
            times[preset] += spent
            if preset == "direct" and moves and times[preset] > 5 * times[None]:
                del steppers[preset], times[preset]
        if done in counts:
            best = min(times.keys() - {None}, key=times.get)
            results[done] = times[None], best, times[best], steppers[None].ksp.getPC().getType()
    return fd.FunctionSpace(mesh, "DG", 0).dim(), results


def main():
    worst = 0
    for dimension in (2, 3):
        for size in SIZES:
            for moves in (False, True):
                is_long = not moves or size <= LARGEST_MOVING
                is_factored = size <= LARGEST_FACTORED or (dimension == 2 and not moves)
                counts, presets = COUNTS[: 1 + is_long], ["iterative", "direct"][: 1 + is_factored]
                cells, results = child(__file__, "measure", gmsh_box(dimension, "1", size), moves, counts, presets)
                for count, (ours, best, theirs, method) in results.items():
                    worst = max(worst, ours / theirs)
                    print(
                        f"{dimension}D, {cells} cells, {'moving' if moves else 'fixed'} well, {count} steps: "
                        f"{ours:.3g} s, ending with {method}; {best} {theirs:.3g} s; ratio {ours / theirs:.2f}"
                    )
    print(f"largest ratio {worst:.2f}")
