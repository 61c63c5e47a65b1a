"""A gradient's cost in forward runs, and the memory of a long one.

Second-order Keller-Segel steps on 100,000 Gmsh triangles. The control is the kernel's strength, or the initial density.
"""

import time

import numpy as np
from common import child, gmsh_box, peak_bytes


def measure(path, kind, steps, has_kernel=True):
    import firedrake as fd
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

    import firedrake_landau as landau

    x = fd.SpatialCoordinate(mesh := fd.Mesh(path))
    start = landau.cell_average(fd.exp(-20 * sum((c - 0.45) ** 2 for c in x)), mesh, mass=4 * np.pi, degree=3)
    strength, rho = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0), fd.Function(start.function_space())
    if has_kernel:
        model = landau.Model(interaction=landau.Convolution(landau.kernels.Newtonian(strength), mesh))
    else:
        model = landau.Model(potential=x[0])

    def run(steps):
        rho.assign(start)
        landau.Stepper(model, landau.SecondOrder(), fd.Constant(0.0), fd.Constant(1e-4), rho).run(1e-4 * steps)
        return fd.assemble(x[0] * rho**2 * fd.dx)

    run(3)
    times = [time.perf_counter()]
    if has_kernel:
        run(steps)
    times.append(time.perf_counter())
    continue_annotation()
    functional = ReducedFunctional(run(steps), Control(strength if kind == "strength" else start))
    pause_annotation()
    times.append(time.perf_counter())
    gradient = functional.derivative().dat.data_ro
    times.append(time.perf_counter())
    size = float(gradient[0]) if kind == "strength" else mesh.comm.allreduce(float(gradient @ start.dat.data_ro))
    return dict(zip(("plain", "taped", "gradient"), np.diff(times))) | {"slope": size, "peak": peak_bytes()}


def cost(ranks=(1, 2, 3)):
    for kind in ("strength", "initial density"):
        results = [child(__file__, "measure", gmsh_box(2, "1", 100_000), kind, 50, ranks=count) for count in ranks]
        plain, taped, gradient = (results[0][key] for key in ("plain", "taped", "gradient"))
        slopes = [result["slope"] for result in results]
        print(
            f"By the {kind}: a run takes {plain:.2f} s, taped {taped / plain:.2f} times that, and its gradient "
            f"{gradient / plain:.2f}; on {ranks} ranks it differs by {np.ptp(slopes) / abs(slopes[0]):.0e}"
        )


def memory():
    result = child(__file__, "measure", gmsh_box(2, "1", 100_000), "initial density", 5000, False)
    print(
        f"5000 steps in a potential: {result['taped']:.0f} s forward, {result['gradient']:.0f} s back, "
        f"peak {result['peak'] / 1e9:.2f} GB"
    )


def main():
    cost()
    memory()
