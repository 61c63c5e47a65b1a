"""What the demos share: their options, and printing and drawing on one rank."""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_landau as landau

MESHES = Path(__file__).parent.parent / "meshes"
COMM = fd.COMM_WORLD


def options(description, argv, mesh=None):
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the pictures and files")
    parser.add_argument("--small", action="store_true", help="a coarser or shorter run")
    if mesh:
        parser.add_argument("--mesh", type=Path, default=MESHES / mesh, help="any file that read_mesh opens")
    # Options with one dash, such as -log_view, are PETSc's.
    chosen, others = parser.parse_known_args(argv)
    if unknown := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown options: {' '.join(unknown)}")
    for name in vars(chosen):
        del PETSc.Options()[f"--{name}"]  # PETSc would warn at exit that it had no use for them.
    return chosen


def say(*words):
    if COMM.rank == 0:
        print(*words, flush=True)


def figure_with(columns, rows=1, solid=()):
    """A figure and its axes; those numbered in ``solid`` are 3D."""
    figure = Figure(figsize=(4.4 * columns, 3.7 * rows), layout="constrained")
    projections = ["3d" if index in solid else None for index in range(rows * columns)]
    return figure, [
        figure.add_subplot(rows, columns, index + 1, projection=kind) for index, kind in enumerate(projections)
    ]


def save(figure, path):
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    say("Wrote", path)


def plot_energy(axes, history, **style):
    axes.plot(history.time, history.free_energy, **style)
    axes.set(xlabel="t", title="free energy")


def summary(history):
    figures = {
        "relative mass drift": np.abs(history.mass / history.mass[0] - 1).max(),
        "minimum density": history.minimum.min(),
        "change in free energy": history.free_energy[-1] - history.free_energy[0],
    }
    for name, value in figures.items():
        say(f"{name}: {value:.6g}")
    return figures


def middle_and_size(mesh):
    """The centroid nearest to the mesh's centre of mass, and the side of a cube with its volume."""
    points, volumes = landau.cell_centroids(mesh), landau.cell_volumes(mesh)
    volume = COMM.allreduce(volumes.sum())
    distances = np.linalg.norm(points - COMM.allreduce(volumes @ points) / volume, axis=1)
    nearest = [(distances[i], *points[i]) for i in np.argsort(distances)[:1]]
    return fd.Constant(min(COMM.allreduce(nearest))[1:]), volume ** (1 / mesh.topological_dimension)


def errors_against(rho, exact):
    """The l1 and the largest difference from the exact cell averages."""
    mesh = rho.function_space().mesh()
    difference = np.abs(rho.dat.data_ro - landau.cell_average(exact, mesh).dat.data_ro)
    return COMM.allreduce(difference @ landau.cell_volumes(mesh)), max(COMM.allgather(difference.max(initial=0)))


def accuracy_tables(tables, solve, sizes, path):
    """Print and draw errors beside the paper's. Returns each table's largest relative deviation."""
    figure, panels = figure_with(len(tables))
    deviations = {}
    for axes, (name, (order, step, published)) in zip(panels, tables.items()):
        ours, defaults = (np.array([solve(n, order, step, as_paper) for n in sizes]) for as_paper in (True, False))
        published = np.array(published[: len(sizes)])
        say(f"\n{name}\n    N   l1: paper's       ours   defaults  max: paper's       ours   defaults")
        for n, *columns in zip(sizes, published, ours, defaults):
            say(f"{n:5d}   " + "    ".join(" ".join(f"{row[norm]:.4e}" for row in columns) for norm in (0, 1)))
        deviations[name] = np.abs(ours / published - 1).max()
        say(f"largest deviation from the paper: {100 * deviations[name]:.4f}%")
        for errors, style, label in (
            (published, "ko", "paper"),
            (ours, "-", "its conventions"),
            (defaults, "--", "our defaults"),
        ):
            axes.loglog(sizes, errors[:, 0], style, label=label, fillstyle="none")
        axes.set(xlabel="N", ylabel="l1 error", title=name, xticks=sizes, xticklabels=sizes)
        axes.set_xticks([], minor=True)
        axes.legend()
    save(figure, path)
    return deviations


def paper_run(model, rho, t, dt, order, as_paper):
    """Whole steps until t ≥ 1, with the paper's conventions or with our defaults."""
    first = landau.FirstOrder(source_time=0 if as_paper else 0.5)
    scheme = first if order == 1 else landau.SecondOrder(startup=first)
    stepper = landau.Stepper(model, scheme, t, fd.Constant(dt), rho, face_value="pointwise" if as_paper else "harmonic")
    for step in range(1, int(np.ceil(1 / dt)) + 1):
        stepper.advance()
        t.assign(step * dt)
