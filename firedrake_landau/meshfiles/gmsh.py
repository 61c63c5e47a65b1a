"""Gmsh's formats 2 to 4.1. meshio reads the nodes and elements, and this module the physical groups."""

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import MeshError
from .contents import NO_TAG, Block, Contents, Link, Names, Truncated, Unsupported
from .text import decoded, plain_bytes
from .with_meshio import blocks_of, read_with_meshio


class LeftToPETSc(MeshError):
    """meshio failed on a file that seems complete. PETSc may read ``copy``, as when node numbers have gaps."""

    def __init__(self, message: str, copy: Path, names: Names) -> None:
        super().__init__(message)
        self.copy, self.names = copy, names


class _Entities(NamedTuple):
    """By the dimension and number of an entity."""

    groups: dict[tuple[int, int], list[int]]
    partitions: dict[tuple[int, int], list[int]]
    partition_count: int


def _split_off(name: bytes, raw: bytes) -> tuple[bytes, bytes]:
    """A section's body, and the file without the section."""
    found = re.search(rb"(?ms)^\$%b[ \t]*\n(.*?)\$End%b\s*" % (name, name), raw)
    return (found[1], raw[: found.start()] + raw[found.end() :]) if found else (b"", raw)


def _entities(body: bytes, header: list[bytes], is_partitioned: bool, scratch: Path) -> _Entities:
    """Left to itself, meshio keeps only an entity's first group, fails if one has none, and knows no partitions."""
    result, (version, is_binary, size) = _Entities({}, {}, 0), header[:3]
    if not body:
        return result
    (scratch / "entities").write_bytes(body)
    with open(scratch / "entities", "rb") as file:
        take, counter = partial(np.fromfile, file, sep="" if is_binary == b"1" else " "), f"u{int(size)}"

        def listed(width: int = 1) -> list[int]:
            return take("i4", width * int(take(counter, 1)[0])).tolist()

        if is_partitioned:
            result = result._replace(partition_count=int(take(counter, 1)[0]))
            listed(2)  # ghost entities
        for dimension in np.repeat(np.arange(4), take(counter, 4).astype(int)).tolist():
            key, parent_dimension = (dimension, int(take("i4", 1)[0])), dimension
            if is_partitioned:
                parent_dimension, result.partitions[key] = take("i4", 2)[0], listed()
            take("f8", 6 if dimension or version == b"4.0" else 3)
            # A cut between partitions may have inherited the groups of the region that it passes through.
            result.groups[key] = listed() * int(parent_dimension == dimension)
            if dimension:
                listed()
    return result


def read(path: Path, scratch: Path) -> Contents:
    raw = plain_bytes(path).lstrip()
    if re.match(rb"\$NOD\s", raw):
        raise MeshError(f"{path} is in Gmsh's format 1. Open it in Gmsh and save it again.")
    if not re.search(rb"\$End\w+\s*\Z", raw[-200:]) or b"$EndNodes" not in raw and b"$Nodes" in raw:
        raise Truncated("it ends in the middle of a section")
    if b"$EndElements" not in raw:
        raise MeshError(f"The mesh file {path} has no cells: it is truncated, or was saved before meshing.")
    if b"\0" not in raw:
        raw = re.sub(rb"[ \t]*\n\s*", b"\n", raw).replace(b"\t", b" ")
    raw = re.sub(rb"(\$MeshFormat\s+4) ", rb"\1.0 ", raw, count=1)  # meshio takes a bare "4" for 4.1.
    listing, raw = _split_off(b"PhysicalNames", raw)
    rows = re.findall(r'(?m)^(\d) +(-?\d+) +"?(.*?)"?$', decoded(listing))
    names = {(int(dimension), abs(int(number))): name for dimension, number, name in rows}
    (copy := scratch / "plain.msh").write_bytes(raw)
    try:
        contents = _read(raw, scratch)
    except MeshError:
        raise
    except Exception as error:
        if "parametric" in str(error) or b"$ParametricNodes" in raw:
            raise Unsupported("parametric nodes (save it with Mesh.SaveParametric = 0)") from None
        raise LeftToPETSc(f"The mesh file {path} is damaged: {type(error).__name__}: {error}", copy, names) from None
    contents.names = names
    return contents


def _read(raw: bytes, scratch: Path) -> Contents:
    header = _split_off(b"MeshFormat", raw)[0].split()
    whole, raw = _split_off(b"Entities", raw)
    cut, raw = _split_off(b"PartitionedEntities", raw)
    model, parts = _entities(whole, header, False, scratch), _entities(cut, header, True, scratch)
    (scratch / "bare.msh").write_bytes(raw)
    mesh = read_with_meshio(scratch / "bare.msh", "gmsh")
    blocks = blocks_of(mesh, "gmsh:geometrical" if whole else "gmsh:physical")
    dimension = max((block.dimension for block in blocks), default=0)
    if whole:
        owners = [(block.dimension, int(block.tags[0])) for block in blocks]
        found = {number for key in owners if key[0] == dimension for number in parts.partitions.get(key, ())}
        if len(found) < parts.partition_count:
            raise Unsupported(
                f"only {len(found)} of its {parts.partition_count} partitions (save it with "
                "Mesh.PartitionSplitMeshFiles = 0)"
            )
        groups = model.groups | parts.groups
        blocks = [
            Block(block.kind, block.nodes, np.full(len(block.nodes), abs(group) or NO_TAG))
            for block, key in zip(blocks, owners)
            for group in groups.get(key) or [0]
        ]
    links = [Link(np.reshape(nodes, (-1, 2)), affine) for _, _, affine, nodes in mesh.gmsh_periodic or ()]
    contents = Contents(mesh.points, blocks, periodic=links)
    # Formats before 4 do not list the geometry, but a mesh of curves is seldom meant.
    is_curved_line = dimension == 1 and np.ptp(mesh.points, axis=0)[1:].any()
    if any(key[0] > dimension for key in model.groups) or (is_curved_line and not whole):
        lacking = "Surface" if dimension == 1 else "Volume"
        contents.notices.append(
            f"it holds only the outline of any {lacking.lower()}. If that is not meant, "
            f"define a Physical {lacking} and mesh with gmsh -{dimension + 1}"
        )
    return contents
