"""A step on a uniform grid, beside FiPy; and the time to a given error, beside py-pde.

Fokker-Planck on [-5, 5]² with V = |x|²/2 and dt = 0.01, from a Gaussian at (1, 0).
"""

import numpy as np
from common import child, seconds

DT, END = 0.01, 0.5
FIPY_SOLVERS = {
    "scipy": [("LinearLUSolver", None), ("LinearBicgstabSolver", "JacobiPreconditioner")],
    "petsc": [("LinearGMRESSolver", "ILUPreconditioner"), ("LinearBicgSolver", "ILUPreconditioner")],
}


def exact(x, y, t, exp=np.exp):
    variance = 1 - 0.5 * np.exp(-2 * t)
    return exp(-((x - np.exp(-t)) ** 2 + y**2) / (2 * variance)) / (2 * np.pi * variance)


def our_stepper(n, interacting, scheme="FirstOrder", dt=DT):
    import firedrake as fd

    import firedrake_landau as landau

    mesh = fd.RectangleMesh(n, n, 5, 5, -5, -5, quadrilateral=True)
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(exact(*x, 0.0, fd.exp), mesh)
    model = landau.Model(potential=fd.dot(x, x) / 2, interaction=landau.kernels.Newtonian() if interacting else None)
    return lambda: landau.Stepper(model, getattr(landau, scheme)(), fd.Constant(0.0), fd.Constant(dt), rho)


def ours(n, interacting):
    stepper = our_stepper(n, interacting)()
    peaks = [stepper.advance() or float(stepper.rho.dat.data_ro.max()) for _ in range(8)]
    # The mean, so that the steps which renew a preconditioner count.
    return seconds(lambda: [stepper.advance() for _ in range(40)]) / 40, peaks


def fipy_step(n, interacting, solver_name, preconditioner, steps):
    import fipy
    from scipy import fft

    h = 10 / n
    mesh = fipy.Grid2D(nx=n, ny=n, dx=h, dy=h) + np.array([[-5], [-5]])
    x, y = mesh.cellCenters.value
    rho = fipy.CellVariable(mesh=mesh, value=exact(x, y, 0))
    potential = fipy.CellVariable(mesh=mesh, value=(x**2 + y**2) / 2)
    velocity = (
        potential.faceGrad if interacting else fipy.FaceVariable(mesh=mesh, rank=1, value=potential.faceGrad.value)
    )
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(1.0) + fipy.ExponentialConvectionTerm(velocity)
    options = {"precon": getattr(fipy, preconditioner)()} if preconditioner else {}
    solver = getattr(fipy, solver_name)(tolerance=1e-10, **options)
    offsets = h * fft.fftfreq(2 * n, 1 / (2 * n))
    squares = offsets[:, None] ** 2 + offsets**2
    squares[0, 0] = h**2 / np.pi / np.e
    spectrum = fft.rfft2(h**2 * np.log(squares) / (4 * np.pi))

    def step():
        if interacting:
            field = fft.irfft2(fft.rfft2(rho.value.reshape(n, n), (2 * n, 2 * n)) * spectrum)[:n, :n]
            potential.value = (x**2 + y**2) / 2 + field.ravel()
        equation.solve(var=rho, dt=DT, solver=solver)

    step()
    return seconds(step, steps - 1), float(rho.value.max())


def our_error(n, steps):
    from firedrake_landau.geometry import graph_of

    our_stepper(8, False)().advance()
    build, made = our_stepper(n, False, "SecondOrder", END / steps), []
    elapsed = seconds(lambda: (made.append(build()), made[0].run(END)))
    graph = graph_of(made[0].rho.function_space().mesh())
    return elapsed, graph.integrate(np.abs(made[0].rho.dat.data_ro - exact(*graph.centroids.T, END)))


def pde_error(n, solver, courant):
    """The time leaves out numba's compilation, as ours leaves out the C compiler's."""
    import pde

    grid = pde.CartesianGrid([[-5, 5]] * 2, n)
    x, y = np.moveaxis(grid.cell_coords, -1, 0)
    state = pde.ScalarField(grid, exact(x, y, 0))
    equation = pde.PDE({"rho": "laplace(rho) + 2 * rho + x * d_dx(rho) + y * d_dy(rho)"}, bc={"derivative": 0})
    dt = END / np.ceil(END / (courant * (10 / n) ** 2))
    advance = pde.solvers.SolverBase.from_name(solver, equation, backend="numba").make_stepper(state, dt)
    advance(state.copy(), 0.0, dt)
    elapsed = seconds(lambda: advance(state, 0.0, END))
    return elapsed, float(np.abs(state.data - exact(x, y, END)).sum() * (10 / n) ** 2)


def main():
    for interacting in (False, True):
        for n in (256, 1024):
            mine, peaks = child(__file__, "ours", n, interacting)
            steps, results = 8 if n == 256 else 3, {}
            if n == 256:
                candidates = [(suite, *choice) for suite, choices in FIPY_SOLVERS.items() for choice in choices]
            for suite, *choice in candidates:
                elapsed, peak = child(
                    __file__, "fipy_step", n, interacting, *choice, steps, environment={"FIPY_SOLVERS": suite}
                )
                if abs(peak / peaks[steps - 1] - 1) < 1e-3:
                    results[suite, *choice] = elapsed
            best = min(results, key=results.get)
            candidates = [best]
            print(
                f"{n}², {'log kernel' if interacting else 'fixed potential'}: {1e3 * mine:.1f} ms a step; FiPy "
                f"{1e3 * results[best]:.0f} ms with {best[:2]}; ratio {results[best] / mine:.1f}"
            )
    for n, steps in ((128, 12), (256, 25)):
        theirs, their_error = child(__file__, "pde_error", n, "euler", 0.24)
        mine, error = child(__file__, "our_error", n, steps)
        print(
            f"{n}² to t = {END}: error {error:.1e} in {mine:.2f} s; "
            f"py-pde {their_error:.1e} in {theirs:.2f} s; ratio {theirs / mine:.1f}"
        )
