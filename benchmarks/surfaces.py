"""What a surface species or an integral adds to a coupled step on 100,000 triangles.

In each case a species reacts on the boundary and decays at a rate that depends on itself. The cases take turns.
"""

import numpy as np
from common import gmsh_box, seconds

CELLS, STEPS = 100_000, 6


def steppers(mesh):
    import firedrake as fd

    import firedrake_landau as landau

    def stepper(kind):
        x = fd.SpatialCoordinate(mesh)
        rho = [c := landau.cell_average(1 + fd.cos(3 * x[0]) * x[1] / 2, mesh, degree=2)]
        species, rate, changes = [landau.Model(decay=c + (landau.integral(c) if kind == "integral" else 1))], c**2, [-1]
        if kind == "surface":
            rho.append(m := landau.cell_average(0.1, fd.Submesh(mesh, 1, "on_boundary")))
            species, rate, changes = [*species, landau.Model(diffusivity=0.1)], c**2 - m, [-1, 1]
        model = landau.Mixture(species, reactions=landau.Reaction(rate, changes, on="on_boundary"))
        return landau.Stepper(model, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-3), rho)

    return {kind: stepper(kind) for kind in ("plain", "surface", "integral")}


def main():
    import firedrake as fd

    cases = steppers(fd.Mesh(gmsh_box(2, "1", CELLS)))
    times = np.median([[seconds(each.advance) for each in cases.values()] for _ in range(1 + STEPS)][1:], axis=0)
    for (kind, stepper), time in zip(cases.items(), times):
        print(
            f"{kind}: {time:.2f} s a step, {time / times[0]:.2f} of the plain one; {stepper.solves} Newton iterations"
        )
