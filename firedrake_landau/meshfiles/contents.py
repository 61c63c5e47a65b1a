"""What a reader finds in a file."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..errors import MeshError
from ..support import Array

NO_TAG = -1  # as in PETSc's labels
# The dimension and the number of corners. A curved element lists its corners first.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
    "wedge": (3, 6),
    "pyramid": (3, 5),
}
# The kinds that Firedrake takes as cells: the kind of their sides, and the corners of each, in Abaqus's order.
SIDES = {
    "line": ("vertex", [[0], [1]]),
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": ("quad", [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]),
}
# The usual straight and curved elements, by their number of nodes.
SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
# By the dimension and the number of a tag.
Names = dict[tuple[int, int], str]


class Block(NamedTuple):
    """Elements of one of the ``KINDS``. One with several tags is listed once for each."""

    kind: str
    nodes: Array
    tags: Array

    @property
    def dimension(self) -> int:
        return KINDS[self.kind][0]


class Copies(Enum):
    """What it means when nodes lie at the same place."""

    SLIT = auto()  # They may be meant to stay apart.
    SEAM = auto()  # Probably a seam in a texture.
    SAME = auto()  # The format repeats nodes as a matter of course.


class Link(NamedTuple):
    """Pairs of a node and its periodic original, and the matrix that maps one to the other if it is known."""

    nodes: Array
    affine: Array | None = None


@dataclass
class Contents:
    points: Array
    blocks: list[Block]
    names: Names = field(default_factory=dict)
    periodic: list[Link] = field(default_factory=list)
    copies: Copies = Copies.SLIT
    is_open_ended: bool = False  # whether the file would look whole without its last lines
    notices: list[str] = field(default_factory=list)


class Unsupported(MeshError):
    """A sound file has a feature that we cannot read. The message names it."""


class Truncated(MeshError):
    """The message says what is missing."""


def block_of(kind: str, nodes: Array, tags: Array | int = NO_TAG) -> Block:
    if kind not in KINDS:
        raise Unsupported(f"cells of type {kind}")
    return Block(kind, np.asarray(nodes, np.int64), np.broadcast_to(np.asarray(tags, np.int64).ravel(), len(nodes)))


def count_used_nodes(blocks: list[Block]) -> int:
    return len(np.unique(np.concatenate([block.nodes.ravel() for block in blocks])))


def in_any_dimension(names: dict[int, str]) -> Names:
    return {(dimension, number): name for number, name in names.items() for dimension in range(4)}


def positions_of(wanted: Array, labels: Array, what: str) -> Array:
    """Where in a list of labels the wanted ones are."""
    order = np.argsort(labels)
    if (np.diff(labels[order]) == 0).any():
        raise ValueError(f"two {what}s have the same number")
    if not np.isin(wanted, labels).all():
        raise ValueError(f"{what} {np.setdiff1d(wanted, labels)[0]:.0f} is used but not defined")
    return order[np.searchsorted(labels[order], wanted)]
