"""Pictures of a density and of a history. Every rank calls; rank 0 gathers the cells and draws."""

import os
from collections.abc import Mapping
from typing import Any

import firedrake
import numpy as np

from ..geometry import graph_of
from ..geometry.density import mesh_of
from ..support.arrays import Array
from ..support.parallel import Comm, failing_together

Path = str | os.PathLike[str]


def new_figure(**options: Any) -> Any:
    """A figure that needs no display and leaves pyplot's state alone."""
    from matplotlib.figure import Figure  # Imported late: it is slow, and most ranks never draw.

    return Figure(layout="constrained", **options)


def _saved(figure: Any, path: Path | None) -> Any:
    if path is not None:
        os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
        figure.savefig(path, dpi=130)
    return figure


def _outlines(rho: firedrake.Function) -> tuple[Array, Array]:
    """Polygons and their values. Of a solid, one half is cut away."""
    graph, values = graph_of(mesh_of(rho)), rho.dat.data_ro
    shape, vertices = graph.cells.shape, graph.cells.vertices

    def around(corners: Array) -> Array:
        return corners[[0, 1, 3, 2]] if len(corners) == 4 else corners[[0, 1, 2, 2]]

    if shape.dimension == 1:
        return vertices, values
    if shape.dimension == 2:
        return vertices[:, around(np.arange(len(shape.vertices)))], values
    middle = graph.integrate(graph.centroids[:, 1]) / graph.volume
    kept = graph.centroids[:, 1] > middle
    faces = vertices[kept][:, [around(facet) for facet in shape.facets]].reshape(-1, 4, 3)
    _, first, counts = np.unique(np.sort(faces, axis=1).reshape(-1, 12), axis=0, return_index=True, return_counts=True)
    visible = first[counts == 1]
    return faces[visible], np.repeat(values[kept], len(shape.facets))[visible]


def _draw(axes: Any, outlines: Array, values: Array, log: bool, options: dict[str, Any]) -> None:
    from matplotlib import collections, colors
    from mpl_toolkits.mplot3d import art3d

    dimension = outlines.shape[-1]
    if dimension == 1:
        order = np.argsort(outlines[:, :, 0].mean(axis=1))
        axes.plot(outlines[order, :, 0].mean(axis=1), values[order], **options)
        axes.set(xlabel="x", yscale="log" if log else "linear")
        return
    if log:
        options = {"norm": colors.LogNorm(max(values.min(), 1e-8 * values.max()), values.max(), clip=True), **options}
    if outlines.shape[1] == 2:
        kind, defaults = (collections.LineCollection, art3d.Line3DCollection), {"linewidths": 4}
    else:
        kind, defaults = ((collections.PolyCollection, art3d.Poly3DCollection), {"linewidths": 0, "antialiased": False})
    patches = kind[dimension - 2](outlines, array=values, **defaults | options)
    (axes.add_collection if dimension == 2 else axes.add_collection3d)(patches)
    low, high = outlines.min(axis=(0, 1)), outlines.max(axis=(0, 1))
    margin = 0.02 * (high - low).max() * (outlines.shape[1] == 2 or (high == low).any())
    axes.set(**{f"{name}lim": (a - margin, b + margin) for name, a, b in zip("xyz", low, high)})
    axes.set_aspect("equal")
    axes.figure.colorbar(patches, ax=axes, shrink=0.8, pad=0.03 if dimension == 2 else 0.12)


def plot_density(
    rho: firedrake.Function,
    path: Path | None = None,
    *,
    axes: Any = None,
    title: str | None = None,
    log: bool = False,
    **options: Any,
) -> Any:
    """Draw a DG0 function as a curve, a map, a surface or a cut solid, and save it if given a path.

    Only rank 0 uses ``axes``, which must be 3D for a mesh in 3D, and only it gets the figure.
    Further options go to matplotlib.
    """
    mesh = mesh_of(rho)
    pieces = mesh.comm.gather(_outlines(rho))
    with failing_together(mesh.comm):
        if mesh.comm.rank != 0:
            return None
        axes = axes or new_figure().add_subplot(projection="3d" if mesh.geometric_dimension == 3 else None)
        outlines, values = (np.concatenate(part) for part in zip(*pieces))
        _draw(axes, outlines, values, log, options)
        if title is not None:
            axes.set_title(title)
        return _saved(axes.figure, path)


def plot_history(history: Mapping[str, Array], comm: Comm, path: Path | None) -> Any:
    with failing_together(comm):
        if comm.rank != 0:
            return None
        figure, time = new_figure(figsize=(9, 6)), history["time"]
        energy, dissipation, mass, extremes = figure.subplots(2, 2, sharex=True).flat
        energy.plot(time, history["free_energy"])
        dissipation.plot(time, history["dissipation"])
        mass.plot(time, history["mass"] - history["mass"][0])
        for name in ("maximum", "minimum"):
            extremes.plot(time, history[name], label=name)
        extremes.legend()
        energy.set(title="free energy")
        dissipation.set(title="dissipation", yscale="log" if (history["dissipation"] > 0).any() else "linear")
        mass.set(title="change of mass", xlabel="t")
        extremes.set(title="density", xlabel="t")
        return _saved(figure, path)
