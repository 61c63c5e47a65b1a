"""Small problems, where overheads rule, beside plain SciPy programs on the same cells."""

import firedrake as fd
import numpy as np
from common import seconds
from scipy import linalg, sparse, special
from scipy.integrate import solve_ivp

import firedrake_landau as landau

CELLS, DT, STEPS, TURNS = 200, 1e-3, 200, 5
TRAPS, SITES, CAPTURE, RELEASE, END = 100, 100.0, 1e4, 1e-2, 30.0
TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6


def in_order(function):
    return function.dat.data_ro[np.argsort(landau.cell_centroids(function.function_space().mesh())[:, 0])]


def plain_loop(rho):
    """The same scheme: a dense product for W∗ρ, Scharfetter-Gummel rates and a banded solve."""
    h = 1 / CELLS
    x = h * (np.arange(CELLS) + 0.5)
    kernel, bands = -5 * h * np.exp(-((x[:, None] - x) ** 2) / 0.02), np.zeros((3, CELLS))

    def step():
        drift = np.diff(kernel @ rho)
        forward, backward = DT / h**2 / special.exprel(drift), DT / h**2 / special.exprel(-drift)
        bands[0, 1:], bands[1], bands[2, :-1] = -backward, 1, -forward
        bands[1, :-1] += forward
        bands[1, 1:] += backward
        rho[:] = linalg.solve_banded((1, 1), bands, rho)

    return step


def aggregating():
    mesh = fd.UnitIntervalMesh(CELLS)
    rho = landau.cell_average(1 + fd.cos(3 * fd.SpatialCoordinate(mesh)[0]) / 2, mesh)
    kernel = landau.kernels.Kernel(lambda x: -5 * fd.exp(-fd.dot(x, x) / 0.02), symmetric=True)
    return landau.Stepper(landau.Model(interaction=kernel), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(DT), rho)


def steps_with_a_kernel():
    advancing, running = aggregating(), aggregating()
    loop = plain_loop(values := in_order(advancing.rho))
    methods = {
        "loop": lambda: [loop() for _ in range(STEPS)],
        "advance": lambda: [advancing.advance() for _ in range(STEPS)],
        "run": lambda: running.run(float(running.t) + STEPS * DT, progress=False),
    }
    turns = [[seconds(method) / STEPS for method in methods.values()] for _ in range(1 + TURNS)]
    loop, advance, run = np.median(turns[1:], axis=0)
    gap = max(np.abs(in_order(stepper.rho) - values).mean() for stepper in (advancing, running))
    print(
        f"A step with a kernel: SciPy {1e6 * loop:.0f} µs, advance {advance / loop:.1f} times that, "
        f"run {run / loop:.1f}; the results differ by {gap:.0e}"
    )


def our_front(tolerance):
    mesh = fd.UnitIntervalMesh(TRAPS)
    free, held = landau.cell_average(0, mesh), landau.cell_average(0, mesh)
    species = [landau.Model(bcs=[landau.Dirichlet(1, 1), landau.Dirichlet(0, 2)]), landau.Model(diffusivity=0)]
    model = landau.Mixture(
        species, reactions=landau.Reaction(CAPTURE * free * (SITES - held) - RELEASE * held, [-1, 1])
    )
    stepper = landau.Stepper(model, landau.BDF(), fd.Constant(0.0), fd.Constant(1e-8), [free, held])
    return seconds(lambda: stepper.run(END, tolerance=tolerance, progress=False)), np.r_[in_order(free), in_order(held)]


def scipy_front(tolerance):
    n, results = TRAPS, []
    laplacian = n**2 * sparse.diags([1.0, np.r_[-3, np.full(n - 2, -2.0), -3], 1.0], [-1, 0, 1], (n, n), format="csr")
    inflow = 2.0 * n**2 * (np.arange(n) == 0)

    def rates(_, y):
        trapping = CAPTURE * y[:n] * (SITES - y[n:]) - RELEASE * y[n:]
        return np.concatenate([laplacian @ y[:n] + inflow - trapping, trapping])

    def jacobian(_, y):
        by_free, by_held = sparse.diags(CAPTURE * (SITES - y[n:])), sparse.diags(-CAPTURE * y[:n] - RELEASE)
        return sparse.bmat([[laplacian - by_free, -by_held], [by_free, by_held]], "csc")

    options = {"jac": jacobian, "rtol": tolerance, "atol": tolerance / 100}
    time = seconds(lambda: results.append(solve_ivp(rates, (0, END), np.zeros(2 * n), "BDF", **options)))
    return time, results[0].y[:, -1]


def trapping_front():
    """The error is the larger of the two species' relative l1 errors at the end, against a much tighter run."""
    exact, curves = scipy_front(1e-10)[1].reshape(2, -1), []
    our_front(0.1)
    for name, front in (("ours", our_front), ("SciPy", scipy_front)):
        times, results = zip(*map(front, TOLERANCES))
        errors = (np.abs(np.reshape(results, (-1, *exact.shape)) - exact).sum(axis=2) / exact.sum(axis=1)).max(axis=1)
        print(f"The trapping front, {name}: " + "; ".join(f"{e:.1e} in {s:.2f} s" for e, s in zip(errors, times)))
        curves.append((np.log(errors), np.log(times)))
    # Each curve is a straight line, to within the scatter of its errors.
    middle = (max(errors.min() for errors, _ in curves) + min(errors.max() for errors, _ in curves)) / 2
    ours, theirs = (np.exp(np.polyval(np.polyfit(*curve, 1), middle)) for curve in curves)
    print(f"At an error of {np.exp(middle):.1e}: {ours:.2f} s against {theirs:.2f} s, a ratio of {ours / theirs:.2f}")


def main():
    steps_with_a_kernel()
    trapping_front()
