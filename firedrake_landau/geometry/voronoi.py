"""Interfaces from the Voronoi diagram of the centroids, restricted to the mesh. See voronoi.c."""

from ctypes import c_void_p
from pathlib import Path

import numpy as np

from ..support.arrays import Array, padded
from ..support.native import Library, lanes_source, source_beside
from ..support.parallel import Delivery, anywhere, require
from .patch import Patch
from .records import BOUNDARY_FACE, INTERFACE

_SOURCES = "vectors", "clipping", "voronoi"
_OFFER = np.dtype([("cell", "i8"), ("position", "f8", 3), ("site", "i8")])


def _take(library: Library, name: str, diagram: c_void_p, layout: np.dtype) -> Array:
    rows = np.empty(library(name, diagram, None), layout)
    library(name, diagram, rows)
    return rows


def voronoi_interfaces(patch: Patch, metrics: Array | None = None) -> tuple[Array, Array]:
    """The interfaces with an owned tail, and the boundary faces in owned cells."""
    numbering, comm, shape = patch.numbering, patch.numbering.comm, patch.cells.shape
    split = shape.subdivision
    nodes, centroids = padded(split.nodes(patch.cells.vertices)), padded(patch.centroids)
    shifts = None if patch.shifts is None else padded(patch.shifts)
    sources = (source_beside(str(Path(__file__).with_name(name))) for name in _SOURCES)
    library = Library(lanes_source() + "".join(sources), comm)
    # fmt: off
    diagram = library.handle(
        "diagram_create", shape.dimension, numbering.size, numbering.first, centroids,
        nodes.shape[1], nodes, len(shape.facets), patch.neighbours, shifts, metrics,
        len(split.simplices), split.simplices, len(split.facet_of), split.facet_simplices, split.facet_of,
    )
    # fmt: on
    try:
        while anywhere(comm, library("diagram_sweep", diagram)):
            offers = _take(library, "diagram_take_offers", diagram, _OFFER)
            offers = Delivery(comm, numbering.owners(offers["cell"])).send(offers)
            library("diagram_accept", diagram, len(offers), offers)
        library("diagram_measure", diagram)
        if comm.size > 1:
            interfaces = _take(library, "diagram_take_interfaces", diagram, INTERFACE)
            interfaces = Delivery(comm, numbering.owners(interfaces["tail"])).send(interfaces)
            library("diagram_add_interfaces", diagram, len(interfaces), interfaces)
        require(comm, not library("diagram_failed", diagram), "Out of memory for the cell graph.", MemoryError)
        interfaces = _take(library, "diagram_take_interfaces", diagram, INTERFACE)
        return interfaces, _take(library, "diagram_take_boundary", diagram, BOUNDARY_FACE)
    finally:
        library("diagram_destroy", diagram)
