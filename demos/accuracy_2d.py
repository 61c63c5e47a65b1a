"""Example 4 of Liu and Maimaitiyiming: accuracy in 2D with V = sin x sin y, beside their Table 3."""

import firedrake as fd
from _common import accuracy_tables, errors_against, options, paper_run
from firedrake import div, exp, grad, pi, sin

import firedrake_landau as landau

# The scheme's order, its step as a function of h, and the published l1 and max errors.
TABLES = {
    "Table 3, dt = 0.1 h²": (
        1,
        lambda h: 0.1 * h**2,
        [(9.27816e-2, 1.75767e-2), (2.32384e-2, 4.46660e-3), (5.81196e-3, 1.12137e-3), (1.45297e-3, 2.80607e-4)],
    ),
    "Table 3, dt = 0.1 h": (
        2,
        lambda h: 0.1 * h,
        [(3.1090e-2, 8.4728e-3), (7.7577e-3, 2.2012e-3), (1.9368e-3, 5.5550e-4), (4.8558e-4, 1.3975e-4)],
    ),
}


def solve(n, order, step, as_paper):
    mesh = fd.RectangleMesh(n, n, pi / 2, pi / 2, -pi / 2, -pi / 2, quadrilateral=True)
    (x, y), t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    potential = sin(x) * sin(y)
    shape = 2 + potential
    source = -exp(-t) * (shape + div(grad(shape) + shape * grad(potential)))
    rho = landau.cell_average(shape, mesh)
    paper_run(landau.Model(potential=potential, source=source), rho, t, step(pi / n), order, as_paper)
    return errors_against(rho, exp(-t) * shape)


def main(argv=None):
    chosen = options(__doc__, argv)
    return accuracy_tables(
        TABLES, solve, (10, 20, 40, 80)[: 1 if chosen.small else 4], chosen.output / "accuracy_2d.png"
    )


if __name__ == "__main__":
    main()
