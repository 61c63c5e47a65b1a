"""Interfaces between materials. Control volumes end there, as at a boundary, and edges join the two sides' pieces."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..support import internals
from ..support.arrays import Array, ranges, sum_into
from ..support.parallel import Delivery, Fetch
from .graph import distances_to_feet
from .patch import Patch
from .records import INTERFACE

# What an edge knows of the interface that it crosses; all zero if there is none.
JOINT = np.dtype([("area", "f8", 3), ("marks", "i8"), ("rise", "i8"), ("group", "i8")])


@dataclass(frozen=True)
class Cuts:
    """Arrays are indexed by owned cell and facet."""

    patch: Patch
    ids: tuple[int, ...]
    marks: Array  # a bit for each of the ids
    regions: Array
    is_cut: Array

    @cached_property
    def opened(self) -> Patch:
        return replace(self.patch, neighbours=np.where(self.is_cut, -1, self.patch.neighbours))


def across(patch: Patch, rows: Array) -> Array:
    """For each cell and facet, the row of the cell beyond it, or on the boundary its own."""
    own = patch.numbering.first + np.arange(len(rows)).reshape(-1, 1)
    numbers = np.where(patch.neighbours < 0, own, patch.neighbours)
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
        within = (gaps * ~is_border[..., None]).max(axis=1) + 1e-9 * np.abs(materials)
        is_cut |= is_border & (gaps > 2 * (within[:, None] + across(patch, within))).any(axis=2)
    return Cuts(patch, ids, marks, regions, is_cut & (patch.neighbours >= 0))


def joints_of(cuts: Cuts, pieces: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Interfaces with an owned tail, their distances to both ends and their ``JOINT``s; and each piece's share.

    Every piece of a facet is joined to every one on its other side, in proportion to their areas. What is put in at a
    facet is shared between the sides as linear interpolation would share it.
    """
    numbering, shares = cuts.patch.numbering, np.ones(len(pieces))
    chosen = np.flatnonzero(cuts.is_cut[pieces["host"], pieces["facet"]])
    hosts, facets = pieces["host"][chosen], pieces["facet"][chosen]
    pairs = np.column_stack([numbering.first + hosts, cuts.patch.neighbours[hosts, facets]])
    delivery = Delivery(numbering.comm, numbering.owners(pairs.min(axis=1)))
    pieces, pairs, marks, regions = map(
        delivery.send, (pieces[chosen], pairs, cuts.marks[hosts, facets], cuts.regions[hosts])
    )

    facet = np.unique(np.sort(pairs, axis=1), axis=0, return_inverse=True)[1].ravel()
    near, far = np.flatnonzero(pairs[:, 0] < pairs[:, 1]), np.flatnonzero(pairs[:, 0] > pairs[:, 1])
    far, counts = far[np.argsort(facet[far], kind="stable")], np.bincount(facet[far], minlength=len(facet))
    starts = np.cumsum(counts) - counts
    tails, heads = np.repeat(near, counts[facet[near]]), far[ranges(starts[facet[near]], counts[facet[near]])]
    areas = (
        pieces["area"][tails] * pieces["area"][heads] / sum_into(facet, pieces["area"] / 2, len(facet))[facet[tails]]
    )
    distances = distances_to_feet(pieces["arm"], pieces["normal"])
    fractions = distances[tails] / (distances[tails] + distances[heads])
    received = sum_into(tails, areas * (1 - fractions), len(facet)) + sum_into(heads, areas * fractions, len(facet))
    shares[chosen] = delivery.reply(received / pieces["area"])

    interfaces, joints = np.zeros(len(tails), INTERFACE), np.zeros(len(tails), JOINT)
    interfaces["tail"], interfaces["head"], interfaces["area"] = pieces["cell"][tails], pieces["cell"][heads], areas
    sideways = pieces["centre"][heads] - pieces["centre"][tails]
    if len(periods := np.pad(cuts.patch.periods, ((0, 0), (0, 3 - cuts.patch.periods.shape[1])))):
        sideways -= np.rint(sideways @ np.linalg.pinv(periods)) @ periods
    interfaces["offset"] = pieces["arm"][tails] + sideways - pieces["arm"][heads]
    joints["area"], joints["marks"] = areas[:, None] * pieces["normal"][tails], marks[tails]
    joints["rise"] = np.sign(regions[heads] - regions[tails])
    # Round the tip of a slit, one control volume can lie on both sides.
    kept = interfaces["tail"] != interfaces["head"]
    home = Delivery(numbering.comm, numbering.owners(interfaces["tail"][kept]))
    interfaces, to_tail, to_head, joints = (
        home.send(rows[kept]) for rows in (interfaces, distances[tails], distances[heads], joints)
    )
    return interfaces, to_tail, to_head, joints, shares
