"""What a reader finds in a file, and the few tools that the readers share."""

import codecs
import io
import re
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import MeshError
from ..support.arrays import Array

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


def in_any_dimension(names: dict[int, str]) -> Names:
    return {(dimension, number): name for number, name in names.items() for dimension in range(4)}


def plain_bytes(path: Path) -> bytes:
    """A text file as UTF-8 or ASCII, without a byte-order mark and with Unix line ends. A binary one is unchanged."""
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", "replace").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8)
    if b"\0" in raw:
        return raw
    text = re.sub(r"\A(\s*<\?xml[^>]*?)\s+encoding=\S+?['\"]", r"\1", decoded(raw))  # It is no longer true.
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\n\x1a").encode() + b"\n"


def ends_a_line(path: Path) -> bool:
    return path.read_bytes()[-64:].rstrip(b" \t\0\x1a").endswith((b"\n", b"\r"))


def decoded(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def plain_text(path: Path) -> str:
    return decoded(plain_bytes(path))


def table_of(text: str, rows: int | None = None, columns: int | None = None) -> Array:
    """Lines of numbers, of which there should be so many. With ``columns``, any further ones are left out."""
    table = np.zeros((0, columns or 0))
    if text.strip():
        table = np.loadtxt(io.StringIO(text), ndmin=2, usecols=columns and range(columns))
    if rows is not None and len(table) < rows:
        raise Truncated(f"a table of {rows} rows has only {len(table)}")
    if rows is not None and len(table) > rows:
        raise ValueError(f"a table of {rows} rows has {len(table)}")
    return table


def positions_of(wanted: Array, labels: Array, what: str) -> Array:
    """Where in a list of labels the wanted ones are."""
    order = np.argsort(labels)
    if (np.diff(labels[order]) == 0).any():
        raise ValueError(f"two {what}s have the same number")
    if not np.isin(wanted, labels).all():
        raise ValueError(f"{what} {np.setdiff1d(wanted, labels)[0]:.0f} is used but not defined")
    return order[np.searchsorted(labels[order], wanted)]
