"""A Brownian particle with inertia in a harmonic well: f_t + v f_x - x f_v = (v f + f_v)_v.

Only the velocity diffuses. A Gaussian stays one, with a mean and a covariance that are known.
"""

import firedrake as fd
import numpy as np
from _common import errors_against, figure_with, options, save, say
from scipy.linalg import expm

import firedrake_landau as landau

END = 1.0


def exact(point, t):
    flow = expm(t * np.array([[0, 1], [-1, -1]]))
    covariance, offset = np.eye(2) - flow @ flow.T / 2, point - fd.Constant(flow[:, 0])
    height = fd.Constant(1 / (2 * np.pi * np.sqrt(np.linalg.det(covariance))))
    return height * fd.exp(-fd.dot(offset, fd.Constant(np.linalg.inv(covariance)) * offset) / 2)


def main(argv=None):
    chosen = options(__doc__, argv)
    cells = 48 if chosen.small else 96
    mesh = fd.RectangleMesh(cells, cells, 6, 6, -6, -6, quadrilateral=True)
    x, v = point = fd.SpatialCoordinate(mesh)
    f = landau.cell_average(exact(point, 0), mesh)
    model = landau.Model(diffusivity=[[0, 0], [0, 1]], drift=fd.as_vector([v, -x - v]))
    stepper = landau.Stepper(model, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-3), f, face_value="reconstructed")
    stepper.run(END, tolerance=1e-5)

    error = errors_against(f, exact(point, END))[0]
    say(f"l1 error at t = {END}: {error:.2e}")
    figure, (axes,) = figure_with(1)
    landau.plot_density(f, axes=axes, title=f"f at t = {END}")
    axes.set(xlabel="position", ylabel="velocity")
    save(figure, chosen.output / "kinetic_fokker_planck.png")
    return {"error": error}


if __name__ == "__main__":
    main()
