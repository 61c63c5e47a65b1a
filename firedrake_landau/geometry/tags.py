"""The names that a mesh file gives to boundaries and regions.

Each is kept as the name of a label of PETSc's mesh, which follows it through refinement and checkpoints.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias
from urllib.parse import quote, unquote

import numpy as np
from firedrake.petsc import PETSc

from ..errors import MeshError
from ..support import internals

# Boundary ids, as ``DirichletBC`` takes them, or names.
Ids: TypeAlias = int | str | Collection[int | str]
_PREFIX = "landau_name"


class MeshTags(NamedTuple):
    """From names to the numbers that ``ds``, ``dS``, ``dx`` and ``DirichletBC`` take."""

    boundaries: dict[str, int]
    regions: dict[str, int]


def require_mesh(mesh: object) -> None:
    if not isinstance(mesh, internals.Mesh):
        raise MeshError(f"Expected a Firedrake mesh, not {type(mesh).__name__}.")


def store_names(plex: PETSc.DMPlex, names: Mapping[tuple[int, int], str]) -> None:
    """``names`` are by the dimension and the number of a tag."""
    for (dimension, number), name in names.items():
        plex.createLabel(label := f"{_PREFIX},{dimension},{number},{quote(name, safe='')}")
        if plex.getChart()[1]:
            plex.setLabelValue(label, 0, 1)  # An empty label would not be saved.


def mesh_tags(mesh: internals.Mesh) -> MeshTags:
    """The names that a mesh file gives to its boundaries and regions.

    Parameters
    ----------
    mesh
        A mesh from ``read_mesh``, or a refinement or a checkpoint of one.

    Returns
    -------
    MeshTags
        Dictionaries from names to Firedrake's numbers. ``boundaries`` has those of interior facets too.

    Examples
    --------
    >>> inlet = mesh_tags(mesh).boundaries["inlet"]
    >>> length = assemble(1 * ds(inlet, domain=mesh))
    """
    require_mesh(mesh)
    plex = mesh.topology_dm
    labels = (plex.getLabelName(index).split(",") for index in range(plex.getNumLabels()))
    found = sorted((int(parts[2]), int(parts[1]), unquote(parts[3])) for parts in labels if parts[0] == _PREFIX)

    def of_dimension(wanted: int) -> dict[str, int]:
        return {name: number for number, dimension, name in found if dimension == wanted}

    return MeshTags(of_dimension(plex.getDimension() - 1), of_dimension(plex.getDimension()))


class BoundaryNames:
    """Turns ids as the user gives them into those of Firedrake. Firedrake's reserved words keep their meaning."""

    def __init__(self, mesh: internals.Mesh) -> None:
        parent = getattr(mesh, "submesh_parent", None)
        self.tags: MeshTags = mesh_tags(mesh) if parent is None else BoundaryNames(parent).tags
        self._reserved = {"on_boundary", *(("top", "bottom") if mesh.extruded else ())}

    def __call__(self, ids: object) -> list[int | str]:
        return [self._number(name) if isinstance(name, str) else name for name in listed_ids(ids)]

    def _number(self, name: str) -> int | str:
        number = self.tags.boundaries.get(name, name)
        if name in self._reserved and number != name:
            message = f"{name!r} has Firedrake's meaning here. For the file's boundary of that name, give {number}."
            warnings.warn(message, stacklevel=2)
        return name if name in self._reserved else number

    def unknown(self, given: object, known: list[int | str]) -> str:
        """The message for an id that marks no boundary face."""
        boundaries, regions = self.tags
        for name, number in boundaries.items():
            if isinstance(given, int) and given == number:
                return f"The id {number} ({name!r}) marks no boundary, and no condition is given on it."
        message = f"Unknown boundary id {given!r}: this mesh's boundary has {known}"
        message += f", and its names are {boundaries}." if boundaries else "."
        return message + (f" {given!r} is a region." if isinstance(given, str) and given in regions else "")


def listed_ids(ids: object) -> list[int | str]:
    ids = ids.tolist() if isinstance(ids, np.ndarray) else ids
    return list(ids) if isinstance(ids, list | tuple | set | range) else [ids]  # type: ignore[list-item]
