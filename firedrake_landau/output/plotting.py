"""Pictures of a density and of a history. Every rank calls; rank 0 gathers the cells and draws."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import firedrake
import numpy as np

from ..discrete import Rho
from ..errors import InputError
from ..expressions import is_parameter
from ..geometry import graph_of
from ..geometry.density import mesh_of
from ..geometry.submeshes import top_of
from ..support import Array
from ..support.parallel import Comm, failing_together
from .callbacks import FilePath

if TYPE_CHECKING:  # matplotlib is imported late: it is slow, and most ranks never draw.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Options = dict[str, object]  # For matplotlib.
Limits = Sequence[tuple[float, float]] | None  # The least and greatest value on each species' scale.
_LOG_RANGE = 1e-8  # Of the greatest value. A logarithmic scale ends here, since densities may reach zero.
_CONSTANT = 1e-9  # A density that varies by less than this share is constant, and must not show a pattern.


class Layer(NamedTuple):
    """One species, ready to draw."""

    name: str
    outlines: Array
    values: Array


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """A figure that needs no display and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    return Figure(layout="constrained", figsize=size)


def _saved(figure: Figure, path: FilePath | None) -> Figure:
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


def _drawn(rho: Rho) -> dict[int, firedrake.Function]:
    """By their numbers as species. A single number has no picture."""
    if isinstance(rho, list | tuple):
        return {index: function for index, function in enumerate(rho) if not is_parameter(function)}
    parts = getattr(rho, "subfunctions", ())
    return dict(enumerate(parts if len(parts) > 1 else [rho]))


def layers_of(rho: Rho) -> list[Layer]:
    """Those of all cells on rank 0, and none on the others."""
    functions = _drawn(rho)
    if len({top_of(mesh_of(function)) for function in functions.values()}) != 1:
        raise InputError("Give one density, or a list of densities on one mesh and its submeshes.")
    names, layers = [function.name() for function in functions.values()], []
    for name, (index, function) in zip(names, functions.items()):
        if gathered := mesh_of(function).comm.gather(_outlines(function)):
            is_named = isinstance(rho, list | tuple) and names.count(name) == 1 and not name.startswith("function_")
            layers.append(Layer(name if is_named else f"species {index}", *map(np.concatenate, zip(*gathered))))
    return layers


def _draw_curve(axes: Axes, layer: Layer, log: bool, options: Options) -> None:
    centres = layer.outlines[:, :, 0].mean(axis=1)
    axes.plot(np.sort(centres), layer.values[np.argsort(centres)], **options)
    axes.set(xlabel="x", yscale="log" if log else "linear")


def _draw_map(axes: Axes, layer: Layer, log: bool, limits: tuple[float, float], options: Options) -> None:
    from matplotlib import collections, colors
    from mpl_toolkits.mplot3d import art3d

    outlines, dimension, (least, most) = layer.outlines, layer.outlines.shape[-1], limits
    if log and most > 0:
        norm = colors.LogNorm(max(least, _LOG_RANGE * most), most, clip=True)
    else:
        margin = 0.05 * abs(most) * (most - least <= _CONSTANT * abs(most))
        norm = colors.Normalize(least - margin, most + margin)
    if outlines.shape[1] == 2:
        kind, defaults = (collections.LineCollection, art3d.Line3DCollection), {"linewidths": 4}
    else:
        kind, defaults = ((collections.PolyCollection, art3d.Poly3DCollection), {"linewidths": 0, "antialiased": False})
    patches = kind[dimension - 2](outlines, array=layer.values, **{"norm": norm} | defaults | options)
    (axes.add_collection if dimension == 2 else axes.add_collection3d)(patches)
    low, high = outlines.min(axis=(0, 1)), outlines.max(axis=(0, 1))
    margin = 0.02 * (high - low).max() * (outlines.shape[1] == 2 or (high == low).any())
    axes.set(**{f"{name}lim": (a - margin, b + margin) for name, a, b in zip("xyz", low, high)})
    axes.set_aspect("equal")
    if dimension == 3:
        axes.locator_params(nbins=2)
    axes.figure.colorbar(patches, ax=axes, shrink=0.8, pad=0.03 if dimension == 2 else 0.12)


def panels_for(layers: Sequence[Layer], figure: Figure) -> list[Axes]:
    """Curves share one panel, and maps have one each."""
    dimension = layers[0].outlines.shape[-1]
    count = 1 if dimension == 1 else len(layers)
    columns = min(count, 3)
    rows = -(-count // columns)
    if count > 1:
        figure.set_size_inches(4.6 * columns, 4 * rows)
    projection = "3d" if dimension == 3 else None
    return [figure.add_subplot(rows, columns, 1 + index, projection=projection) for index in range(count)]


def draw(
    panels: list[Axes], layers: list[Layer], title: str | None, log: bool, options: Options, limits: Limits = None
) -> None:
    """``limits`` fix each species' scale."""
    is_curve, is_mixture = layers[0].outlines.shape[-1] == 1, len(layers) > 1
    if len(panels) != len(layers) and not (is_curve and len(panels) == 1):
        raise InputError(f"{len(layers)} densities need as many axes, not {len(panels)}.")
    for index, layer in enumerate(layers):
        axes = panels[index % len(panels)]
        if is_curve:
            _draw_curve(axes, layer, log, {"label": layer.name} | options if is_mixture else options)
        else:
            _draw_map(axes, layer, log, limits[index] if limits else (layer.values.min(), layer.values.max()), options)
        if len(panels) > 1:
            axes.set_title(f"{layer.name}, {title}" if title else layer.name)
    if len(panels) == 1 and title is not None:
        panels[0].set_title(title)
    if len(panels) < len(layers):
        panels[0].legend(loc="upper right" if limits else "best")
    if is_curve and limits and (most := np.max(limits)) > (least := np.min(limits)):
        margin = 0.05 * (most - least)
        panels[0].set_ylim((max(least, _LOG_RANGE * most), 2 * most) if log else (least - margin, most + margin))


def plot_density(
    rho: Rho,
    path: FilePath | None = None,
    *,
    axes: Axes | Sequence[Axes] | None = None,
    title: str | None = None,
    log: bool = False,
    **options: object,
) -> Figure | None:
    """Draw a DG0 function as a curve, a map, a surface or a cut solid. Every rank must call it.

    Parameters
    ----------
    rho
        A density, or those of a mixture, which become curves in one panel, or else a panel each.
    path
        A file in which to save the picture.
    axes
        matplotlib's axes for each panel, which must be 3D for a mesh in 3D. Only rank 0 uses them.
    title
        The title of each panel.
    log
        Whether the density's scale is logarithmic.
    **options
        Passed on to matplotlib.

    Returns
    -------
    Figure or None
        The figure, on rank 0.

    Examples
    --------
    >>> plot_density(rho, "density.png", log=True)
    """
    layers = layers_of(rho)
    with failing_together(mesh_of(next(iter(_drawn(rho).values()))).comm):
        if not layers:
            return None
        panels = panels_for(layers, new_figure()) if axes is None else list(np.ravel(axes))
        draw(panels, layers, title, log, options)
        return _saved(panels[0].figure, path)


def plot_history(history: Mapping[str, Array], comm: Comm, path: FilePath | None) -> Figure | None:
    with failing_together(comm):
        if comm.rank != 0:
            return None
        figure, time = new_figure(size=(9, 6)), history["time"]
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
