"""Spinodal decomposition beside FiPy and Firedrake's mixed CG1, and the growth of a hard-disc step.

The blend has the mobility c (1 − c) and f = c ln c + (1 − c) ln(1 − c) + 3c (1 − c) + 0.001 |∇c|², on 256² cells. A
run's error is its largest in the energy at four times, over the energy's whole fall, against a tight run of ours. Each
method's steps are refined until that is 1%, and only its last run is timed. The peers are told where steps are needed:
theirs are spread like those of the tight run.
"""

from functools import partial

import numpy as np
from common import child, peak_bytes, seconds

CELLS, SPACING, KAPPA = 256, 1 / 64, 0.002
TIMES, WANTED = [0.05, 0.1, 0.2, 0.5], 1e-2
TOLERANCES, TIGHT = [3e-2, 1e-2, 3e-3, 1e-3], 3e-5
COUNTS, HOPELESS = [48 * 2**i for i in range(8)], 5  # A peer is not refined once it takes so many times as long.
FIPY_SOLVERS = {"LinearLUSolver": "scipy", "LinearGMRESSolver": "petsc"}


def start(points):
    random = np.random.default_rng(0)
    return 0.5 + 0.01 * np.cos(points @ random.normal(0, 14, (2, 24)) + random.uniform(0, 2 * np.pi, 24)).sum(axis=1)


def bulk(c, log):
    return c * log(c) + (1 - c) * log(1 - c) + 3 * c * (1 - c)


def ours(n, tolerance):
    import firedrake as fd

    import firedrake_landau as landau

    mesh = fd.SquareMesh(n, n, n * SPACING, quadrilateral=True)
    c = landau.cell_average(0, mesh)
    c.dat.data[:] = start(landau.cell_centroids(mesh))
    model = landau.Model(
        diffusivity=1 - c,
        internal_energy=lambda c: c * fd.ln(c) + (1 - c) * fd.ln(1 - c),
        excess_energy=lambda c: 3 * c * (1 - c) + KAPPA / 2 * fd.dot(fd.grad(c), fd.grad(c)),
    )
    runs = []

    def run():
        stepper = landau.Stepper(model, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-4), c)
        runs.append(stepper.run(TIMES[-1], tolerance=tolerance, callbacks=landau.Callback(id, times=TIMES)))

    time, (history,) = seconds(run), runs
    return {
        "time": time,
        "energies": np.interp([0, *TIMES], history.time, history.free_energy).tolist(),
        "times": history.time.tolist(),
        "bounds": [history.minimum.min(), history.maximum.max()],
        "mass": np.abs(history.mass / history.mass[0] - 1).max(),
        "rise": np.diff(history.free_energy).max(),
    }


def marched(step, energy, times):
    energies = [energy()]

    def run():
        for begin, end in zip(times, times[1:]):
            step(end - begin)
            energies.extend([energy()] * int(np.isclose(end, TIMES).any()))

    return {"time": seconds(run), "energies": energies}


def finite_volumes(n, times, solver_name):
    """As in FiPy's own example: coupled equations for c and μ, with f′ linearised, in one solve a step."""
    import fipy

    mesh, log = fipy.Grid2D(nx=n, ny=n, dx=SPACING, dy=SPACING), fipy.numerix.log
    c, mu = fipy.CellVariable(mesh=mesh, value=start(mesh.cellCenters.value.T)), fipy.CellVariable(mesh=mesh)
    first, second = log(c / (1 - c)) + 3 - 6 * c, 1 / (c * (1 - c)) - 6
    transport = fipy.TransientTerm(var=c) == fipy.DiffusionTerm(c.faceValue * (1 - c.faceValue), var=mu)
    potential = fipy.ImplicitSourceTerm(second, var=c) + (first - second * c) - fipy.DiffusionTerm(KAPPA, var=c)
    equations = transport & (fipy.ImplicitSourceTerm(1.0, var=mu) == potential)
    solver = getattr(fipy, solver_name)(tolerance=1e-8)

    def step(dt):
        equations.solve(dt=dt, solver=solver)
        if not 0 < c.value.min() <= c.value.max() < 1:
            raise ArithmeticError

    def energy():
        grid = c.value.reshape(n, n)
        return SPACING**2 * bulk(grid, np.log).sum() + KAPPA / 2 * sum(
            (np.diff(grid, axis=i) ** 2).sum() for i in (0, 1)
        )

    try:
        return marched(step, energy, times)
    except ArithmeticError:
        return None


def galerkin(n, times):
    """The midpoint rule, with Newton's method and LU."""
    import firedrake as fd

    mesh = fd.SquareMesh(n, n, n * SPACING, quadrilateral=True)
    new, dt, dx = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)), fd.Constant(1.0), fd.dx(degree=3)
    new.dat.data[:, 0] = start(mesh.coordinates.dat.data_ro)
    old, (v, w) = new.copy(deepcopy=True), fd.TestFunction(new.function_space())
    c, mu = (new[0] + old[0]) / 2, new[1]
    transport = (new[0] - old[0]) * v + dt * c * (1 - c) * fd.dot(fd.grad(mu), fd.grad(v))
    potential = (mu - fd.ln(c / (1 - c)) - 3 + 6 * c) * w - KAPPA * fd.dot(fd.grad(c), fd.grad(w))
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-5}
    problem = fd.NonlinearVariationalProblem((transport + potential) * dx, new)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)

    def step(length):
        dt.assign(length)
        solver.solve()
        old.assign(new)

    def energy():
        return fd.assemble((bulk(new[0], fd.ln) + KAPPA / 2 * fd.grad(new[0]) ** 2) * dx)

    try:
        return marched(step, energy, times)
    except fd.ConvergenceError:
        return None


def spread_like(times, count):
    """About so many steps, which end at each of the ``TIMES``."""
    places = np.interp([0, *TIMES], times, np.linspace(0, count, len(times)))
    pieces = [np.linspace(a, b, max(round(b - a), 1) + 1)[1:] for a, b in zip(places, places[1:])]
    return np.interp(np.concatenate([[0], *pieces]), np.linspace(0, count, len(times)), times).tolist()


def spinodal(n=CELLS):
    child(__file__, "ours", 8, 0.1)
    tight = child(__file__, "ours", n, TIGHT)
    exact = np.array(tight["energies"])
    print("The tight run: {:.4f} < c < {:.4f},".format(*tight["bounds"]), end=" ")
    print(f"the mass drifts by {tight['mass']:.0e}, and the energy changes by at most {tight['rise']:.1e}")

    def refined(name, attempts, limit=np.inf):
        """The last run's time, and whether it reached the error."""
        for setting, result in attempts:
            error = np.abs(result["energies"] - exact)[1:].max() / (exact[0] - exact[-1]) if result else np.nan
            print(f"{name}, {setting}: " + (f"{error:.1e} in {result['time']:.0f} s" if result else "failed"))
            if result and (error <= WANTED or result["time"] > limit):
                return result["time"], error <= WANTED
        raise RuntimeError(f"{name} reached neither the error nor the limit.")

    def fipy(times, solver):
        return child(__file__, "finite_volumes", n, times, solver, environment={"FIPY_SOLVERS": FIPY_SOLVERS[solver]})

    time, _ = refined("ours", ((f"tolerance {each}", child(__file__, "ours", n, each)) for each in TOLERANCES))
    solver = min(FIPY_SOLVERS, key=lambda solver: fipy([0, 1e-3, 2e-3], solver)["time"])
    child(__file__, "galerkin", 8, [0, 1e-5])
    peers = {f"FiPy's {solver}": lambda times: fipy(times, solver), "CG1": partial(child, __file__, "galerkin", n)}
    for name, run in peers.items():
        attempts = ((f"{count} steps", run(spread_like(tight["times"], count))) for count in COUNTS)
        theirs, is_reached = refined(name, attempts, HOPELESS * time)
        print(f"{name} takes {'' if is_reached else 'more than '}{theirs / time:.1f} times as long")


def disc_steps(n):
    """Discs of diameter 1 in a square of side 16, which start at a uniform packing fraction of 0.5."""
    import firedrake as fd

    import firedrake_landau as landau

    rho = landau.cell_average(2 / np.pi, fd.SquareMesh(n, n, 16.0, quadrilateral=True))
    model = landau.Model(excess_energy=lambda rho: landau.hard_core(rho, 1.0))
    stepper = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1e-3), rho)
    seconds(stepper.advance, 5)
    return {"step": seconds(lambda: [stepper.advance() for _ in range(8)]) / 8, "peak": peak_bytes()}


def hard_discs():
    small, large = (child(__file__, "disc_steps", n) for n in (128, 512))
    print(
        f"A hard-disc step: {small['step']:.3f} s on 128² cells and {large['step']:.2f} s on 512², a ratio of "
        f"{large['step'] / small['step']:.1f}; the peaks are {small['peak'] / 1e9:.2f} and {large['peak'] / 1e9:.2f} GB"
    )


def main():
    hard_discs()
    spinodal()
