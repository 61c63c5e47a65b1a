"""Example 1 of Liu and Maimaitiyiming: accuracy in 1D with V = W = cos x, beside their Tables 1 and 2."""

import firedrake as fd
from _common import accuracy_tables, errors_against, options, paper_run
from firedrake import cos, exp, pi

import firedrake_landau as landau

# The scheme's order, its step as a function of h, and the published l1 and max errors.
TABLES = {
    "Table 1, dt = 0.1 h": (
        1,
        lambda h: 0.1 * h,
        [(7.0474e-2, 2.6268e-2), (3.2212e-2, 1.5021e-2), (1.5796e-2, 7.9593e-3), (7.8955e-3, 4.0881e-3)],
    ),
    "Table 1, dt = h²": (
        1,
        lambda h: h**2,
        [(1.0451e-1, 4.6075e-2), (2.5847e-2, 1.1397e-2), (6.4441e-3, 2.8433e-3), (1.6098e-3, 7.1027e-4)],
    ),
    "Table 2, dt = h": (
        2,
        lambda h: h,
        [(1.4049e-1, 4.3022e-2), (3.5941e-2, 1.0729e-2), (9.0784e-3, 2.6805e-3), (2.2814e-3, 6.7108e-4)],
    ),
}


def solve(n, order, step, as_paper):
    mesh = fd.IntervalMesh(n, -pi, pi)
    (x,), t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    exact, waves = exp(-t) * (2 + cos(x)), 2 * cos(x) ** 2 + 2 * cos(x)
    source = pi * exp(-2 * t) * (waves - 1) + exp(-t) * (waves - 3)
    model = landau.Model(potential=cos(x), interaction=landau.Kernel(lambda z: cos(z[0])), source=source)
    rho = landau.cell_average(exact, mesh)
    paper_run(model, rho, t, step(2 * pi / n), order, as_paper)
    return errors_against(rho, exact)


def main(argv=None):
    chosen = options(__doc__, argv)
    return accuracy_tables(
        TABLES, solve, (40, 80, 160, 320)[: 1 if chosen.small else 4], chosen.output / "accuracy_1d.png"
    )


if __name__ == "__main__":
    main()
