"""Interior facets with conditions or a jump in the material. Control volumes end there, as at a boundary.

A joint is a pair of opposite boundary faces, and the edge between their cells.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..support import internals
from ..support.arrays import Array, padded, ranges, sum_into
from ..support.parallel import Comm, Delivery, Fetch, Numbering, largest
from ..support.sparse import Gather
from .build import Faces
from .graph import Graph, distances_to_feet
from .patch import Patch
from .records import INTERFACE

# What an edge knows of the joint that it crosses, and the geometry that it belongs to.
JOINT = np.dtype([("area", "f8", 3), ("number", "i8"), ("group", "i8")])
_EQUAL = 1e-9  # Materials that differ by less than this fraction are the same but for quadrature.


@dataclass(frozen=True)
class Cuts:
    """Arrays are indexed by owned cell and facet."""

    patch: Patch
    marks: Array  # a bit for each of the ids
    regions: Array
    is_cut: Array

    @cached_property
    def opened(self) -> Patch:
        return replace(self.patch, neighbours=np.where(self.is_cut, -1, self.patch.neighbours))


def across(patch: Patch, rows: Array) -> Array:
    """For each cell and facet, the row of the cell beyond it, or on the boundary its own."""
    cells = patch.numbering.first + np.arange(len(rows)).reshape(-1, 1)
    numbers = np.where(patch.neighbours < 0, cells, patch.neighbours)
    found = Fetch(patch.numbering, numbers.ravel()).get(rows)
    return found.reshape(*patch.neighbours.shape, *found.shape[1:])


def cuts_of(mesh: internals.Mesh, patch: Patch, ids: tuple[int, ...], materials: Array) -> Cuts:
    """The facets with these ids, and those between regions where some column of ``materials`` jumps."""
    layers, marks = internals.layer_count(mesh), np.zeros(patch.neighbours.shape, np.int64)
    by_column = marks.reshape(len(marks) // layers, layers, len(patch.cells.shape.facets))
    for marker, (cells, facets) in internals.marked_facets(mesh, interior=True).items():
        if marker in ids:
            is_owned = (cells >= 0) & (cells < len(by_column))
            by_column[cells[is_owned], :, facets[is_owned]] |= 1 << ids.index(marker)
    regions, is_cut = np.repeat(internals.region_ids(mesh), layers), marks != 0
    if materials.shape[1]:
        gaps = np.abs(across(patch, materials) - materials[:, None])
        is_border = across(patch, regions) != regions[:, None]
        # A jump stands out from the variation within the two regions.
        within = (gaps * ~is_border[..., None]).max(axis=1) + _EQUAL * np.abs(materials)
        is_cut |= is_border & (gaps > 2 * (within[:, None] + across(patch, within))).any(axis=2)
    return Cuts(patch, marks, regions, is_cut & (patch.neighbours >= 0))


class Joined(NamedTuple):
    faces: Faces  # with an edge for each joint, and its two faces in place of those that it was made from
    joints: Array  # the ``JOINT`` of each edge
    sides: Array  # as in ``Boundary``, like the next
    orientations: Array


def joined(cuts: Cuts, plain: Faces, first_joint: int) -> Joined:
    """Join every face of a cut facet to every one on its other side.

    The joint of f and g has the area |f| |g| / |facet|. The two sides' faces do not match, so each is divided into one
    face for each of its joints.
    """
    numbering, comm, faces = cuts.patch.numbering, cuts.patch.numbering.comm, plain.boundary
    is_cut = cuts.is_cut[faces["host"], faces["facet"]]
    hosts, facets = faces["host"][is_cut], faces["facet"][is_cut]
    pairs = np.column_stack([numbering.first + hosts, cuts.patch.neighbours[hosts, facets]])
    # The rank of a facet's lower cell gets the faces of both its sides.
    delivery = Delivery(comm, numbering.owners(pairs.min(axis=1)))
    cut, pairs, regions = map(delivery.send, (faces[is_cut], pairs, cuts.regions[hosts]))

    facet = np.unique(np.sort(pairs, axis=1), axis=0, return_inverse=True)[1].ravel()
    near, far = np.flatnonzero(pairs[:, 0] < pairs[:, 1]), np.flatnonzero(pairs[:, 0] > pairs[:, 1])
    far, counts = far[np.argsort(facet[far], kind="stable")], np.bincount(facet[far], minlength=len(facet))
    starts = np.cumsum(counts) - counts
    tails, heads = np.repeat(near, counts[facet[near]]), far[ranges(starts[facet[near]], counts[facet[near]])]
    areas = cut["area"][tails] * cut["area"][heads] / sum_into(facet, cut["area"] / 2, len(facet))[facet[tails]]

    edges, joints = np.zeros(len(tails), INTERFACE), np.zeros(len(tails), JOINT)
    edges["tail"], edges["head"], edges["area"] = cut["cell"][tails], cut["cell"][heads], areas
    sideways = cut["centre"][heads] - cut["centre"][tails]
    if len(periods := padded(cuts.patch.periods)):
        sideways -= np.rint(sideways @ np.linalg.pinv(periods)) @ periods
    edges["offset"] = cut["arm"][tails] + sideways - cut["arm"][heads]
    joints["area"] = areas[:, None] * cut["normal"][tails]
    joints["number"] = first_joint + Numbering(comm, len(tails)).first + np.arange(len(tails))

    # Round the tip of a slit, one control volume can lie on both sides.
    is_edge, distances = edges["tail"] != edges["head"], distances_to_feet(cut["arm"], cut["normal"])
    to_tails = Delivery(comm, numbering.owners(edges["tail"][is_edge]))
    no_joints = np.zeros(len(plain.near), JOINT)
    no_joints["number"] = -1
    edges, to_tail, to_head, edge_joints = (
        np.concatenate([old, to_tails.send(new[is_edge])])
        for old, new in zip((*plain[:3], no_joints), (edges, distances[tails], distances[heads], joints))
    )

    both, opposite = np.concatenate([tails, heads]), np.concatenate([heads, tails])
    divided, to_hosts = cut[both], Delivery(comm, numbering.owners(pairs[both, 0]))
    divided["area"], exterior = np.tile(areas, 2), np.zeros(len(faces) - len(hosts), np.int64)
    sides = np.concatenate([2 * joints["number"], 2 * joints["number"] + 1])
    faces = np.concatenate([faces[~is_cut], to_hosts.send(divided)])
    sides = np.concatenate([exterior - 1, to_hosts.send(sides)])
    orientations = np.concatenate([exterior, to_hosts.send(np.sign(regions[opposite] - regions[both]))])
    return Joined(Faces(edges, to_tail, to_head, faces), edge_joints, sides, orientations)


def _matching(comm: Comm, offered: Array, wanted: Array) -> Gather:
    """Result i gets the value of the entry whose key is ``wanted[i]``, or zero. Keys below zero are none."""
    numbering = Numbering(comm, len(offered))
    table = Numbering(comm, int(largest(comm, np.concatenate([offered, wanted]), 0.0)) // comm.size + 1)
    offering, wanting = np.flatnonzero(offered >= 0), np.flatnonzero(wanted >= 0)
    entries = Fetch(table, offered[offering]).add(numbering.first + offering + 1.0)
    numbers = Fetch(table, wanted[wanting]).get(entries).astype(np.int64) - 1
    rows, numbers = wanting[numbers >= 0], numbers[numbers >= 0]
    return Gather(numbering, len(wanted), rows, numbers, np.ones(len(rows)))


class Joints:
    """Maps between the two faces and the edge of each joint, which may lie on different ranks."""

    def __init__(self, graph: Graph) -> None:
        comm, edges, joints = graph.comm, graph.edges, graph.edges.joints
        assert joints is not None
        self._sides = sides = np.asarray(graph.boundary.sides)
        alone = int(largest(comm, sides, 0.0)) + 1 + Numbering(comm, len(sides)).first + np.arange(len(sides))
        # The value on the opposite face. An exterior face is its own opposite.
        self.opposite = _matching(comm, np.where(sides < 0, alone, sides), np.where(sides < 0, alone, sides ^ 1))
        # For each edge, the value on the face of its tail or of its head; zero if it crosses no joint.
        self.at_tails, self.at_heads = (_matching(comm, sides, 2 * joints + side) for side in (0, 1))
        self._from_edges = _matching(comm, np.where(edges.tails < graph.size, joints, -1), sides // 2)

    def outwards(self, fluxes: Array) -> Array:
        """Fluxes along edges, as fluxes out through their joints' faces."""
        return np.where(self._sides % 2, -1.0, 1.0) * self._from_edges(fluxes)
