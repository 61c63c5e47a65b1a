"""The tables that Triangle and TetGen write, each in a file of its own. meshio reads neither markers nor triangles."""

import re
from pathlib import Path

import numpy as np

from ..support import Array
from .contents import NO_TAG, Contents, Truncated, Unsupported, block_of, positions_of
from .text import plain_text, table_of


def _table(path: Path) -> tuple[list[int], Array]:
    """The numbers of the first line, and the rows that they announce."""
    header, _, body = re.sub(r"#.*", "", plain_text(path)).strip().partition("\n")
    if not header:
        raise Truncated(f"{path.name} is empty")
    sizes = [int(word) for word in header.split()]
    return [*sizes, 0, 0], table_of(body, sizes[0])


def _segments(path: Path) -> tuple[list[int], Array]:
    """Those of a .poly file that Triangle wrote, which lists no nodes of its own."""
    lines = [line for line in re.sub(r"#.*", "", plain_text(path)).splitlines() if line.strip()]
    if int(lines[0].split()[0]):
        return [0, 0], np.zeros((0, 4))
    sizes = [int(word) for word in lines[1].split()]
    return [*sizes, 0], table_of("\n".join(lines[2 : 2 + sizes[0]]), sizes[0])


def read(path: Path, scratch: Path) -> Contents:
    def beside(suffix: str) -> Path:
        capitals = path.with_suffix(suffix.upper())
        return capitals if capitals.is_file() else path.with_suffix(suffix)

    (_, dimension, *_), nodes = _table(beside(".node"))
    (_, corners, attributes, *_), cells = _table(beside(".ele"))
    labels = nodes[:, 0]
    if cells.shape[1:] != (1 + corners + attributes,) and len(cells):
        raise ValueError("the elements have other columns than announced")
    regions = cells[:, -1] if attributes else np.array(NO_TAG)
    if (regions != np.round(regions)).any():
        raise Unsupported("region attributes that are not whole numbers")
    kind, side = {2: ("triangle", "line"), 3: ("tetra", "triangle")}[dimension]
    blocks = [block_of(kind, positions_of(cells[:, 1 : 1 + corners], labels, "node"), regions)]
    sources = {".edge": _table, ".poly": _segments} if dimension == 2 else {".face": _table}
    for suffix, reader in sources.items():
        if beside(suffix).is_file():
            (count, has_markers, *_), rows = reader(beside(suffix))
            if count and has_markers:
                # TetGen lists a curved face's further nodes before its marker.
                markers = rows[:, 1 + dimension + 3 * (corners == 10)]
                ends = positions_of(rows[:, 1 : 1 + dimension], labels, "node")
                blocks.append(block_of(side, ends, np.where(markers, markers, NO_TAG)))
    return Contents(nodes[:, 1 : 1 + dimension], blocks)
