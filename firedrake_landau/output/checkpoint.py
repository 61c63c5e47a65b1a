"""Checkpoints, as Firedrake ``CheckpointFile``s. docs/guides/output.md describes the format."""

import errno
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

import firedrake
import h5py
import numpy as np
from firedrake.petsc import PETSc

from ..discrete import System
from ..errors import CheckpointError, InputError, cause_of
from ..stepping.levels import TimeLevels
from ..support import Array, internals
from ..support.garbage import collect_garbage
from ..support.parallel import Comm, failing_together, largest, total
from .carriers import Carrier

FORMAT_VERSION = 2
_GROUP = "/firedrake_landau"
# MPI's file layer keeps a path in so many bytes, and adds to a file's name, of which Linux allows 255.
_LONGEST_PATH, _LONGEST_NAME = 255, 220

Functions = Mapping[str, firedrake.Function]


def _density_name(age: int, species: int) -> str:
    return f"landau_density_{age}_{species}"


def _flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _require_plain(path: Path, comm: Comm) -> None:
    """The libraries below would use another file, or abort."""
    if "${" in str(path):
        raise CheckpointError(
            f"PETSc would expand the ${{...}} in {path}. Expand it yourself, with os.path.expandvars."
        )
    length = len(os.fsencode(path)) + len(f".locktest.{comm.size}")
    if length > _LONGEST_PATH or len(os.fsencode(path.name)) > _LONGEST_NAME:
        raise CheckpointError(f"The path {path} is too long for MPI's file layer. Use a shorter or a relative one.")


def _bytes_needed(
    system: System, densities: int, functions: Iterable[firedrake.Function], carried: Sequence[firedrake.Function]
) -> int:
    """A generous bound: the topology and each space take a few numbers for every vertex, edge, facet and cell."""
    parts = [part for function in (system.mesh.coordinates, *functions) for part in function.subfunctions]
    values = sum(part.dat.data_ro.size for part in [*parts, *carried]) + (densities + 1) * system.graph.size
    numbers = values + (24 + 6 * (len(parts) + bool(carried))) * internals.entity_count(system.mesh)
    return 8 * total(system.comm, numbers) + 2**15 * (8 + densities + 2 * len(parts))


def _reserve(path: Path, size: int) -> None:
    """A full disk must show here. In a collective write it would stop one rank and leave the others waiting."""
    with path.open("ab") as file:
        try:
            getattr(os, "posix_fallocate", lambda *_: None)(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise OSError(error.errno, f"{error.strerror}: it needs up to {size / 1e6:.3g} MB") from None


def write(
    path: str | os.PathLike[str], system: System, state: TimeLevels, t: float, dt: float, functions: Functions
) -> None:
    """Write beside the target and then rename, so that the file at ``path`` is always whole."""
    comm, target = system.comm, Path(path)
    partial = target.with_name(target.name + ".partial")
    _require_plain(partial, comm)
    for name, function in functions.items():
        parts = function.subfunctions if isinstance(function, firedrake.Function) else ()
        if not parts or any(part.function_space().mesh() is not system.mesh for part in parts):
            raise InputError(
                f"{name!r} cannot be checkpointed: it must be a Function on the density's mesh, not a Submesh of it."
            )
    collect_garbage(comm)  # That of earlier checkpoints.
    levels = [system.densities.split(densities) for densities in (state.densities, *(past for past, _ in state.past))]
    meshes = dict.fromkeys(d.mesh for d in system.densities if d.mesh and d.mesh is not system.mesh)
    carriers = {mesh: Carrier(system.mesh, mesh.topological_dimension) for mesh in meshes}
    markers = {mesh: carrier.marker(mesh) for mesh, carrier in carriers.items()}
    carried = [markers[density.mesh] for density in system.densities if density.mesh in carriers] * (1 + len(levels))
    size = _bytes_needed(system, len(system.functions) * len(levels), functions.values(), carried)
    contents = {
        "mesh": system.mesh.name,
        "t": t,
        "dt": dt,
        "species": [function.name() for function in system.functions],
        "is_mixture": system.is_mixture,
        "past_steps": [step for _, step in state.past],
        "functions": list(functions),
        "submeshes": [[mesh.name, mesh.topological_dimension] for mesh in carriers],
        "homes": {s: list(carriers).index(d.mesh) for s, d in enumerate(system.densities) if d.mesh in carriers},
        "numbers": {
            s: [largest(comm, level[d]) for level in levels] for s, d in enumerate(system.densities) if d.is_number
        },
    }
    try:
        with failing_together(comm):
            if comm.rank == 0:
                target.parent.mkdir(parents=True, exist_ok=True)
                partial.unlink(missing_ok=True)
                _reserve(partial, size)
        with firedrake.CheckpointFile(str(partial), "w", comm=comm) as file:
            with failing_together(comm):
                if comm.rank == 0:
                    _reserve(partial, size)  # again, since opening the file has emptied it
            file.save_mesh(system.mesh)
            scratch = firedrake.Function(firedrake.FunctionSpace(system.mesh, "DG", 0))
            for index, marker in enumerate(markers.values()):
                file.save_function(marker, name=f"landau_submesh_{index}")
            for (age, level), (species, density) in product(enumerate(levels), enumerate(system.densities)):
                if density.mesh in carriers:
                    function = carriers[density.mesh].packed(density.mesh, level[density])
                    file.save_function(function, name=_density_name(age, species))
                elif not density.is_number:
                    scratch.dat.data_wo[:] = level[density]
                    file.save_function(scratch, name=_density_name(age, species))
            for index, function in enumerate(functions.values()):
                file.save_function(internals.with_own_storage(function), name=f"landau_function_{index}")
            file.require_group(_GROUP)
            file.set_attr(_GROUP, "format_version", FORMAT_VERSION)
            file.set_attr(_GROUP, "contents", np.bytes_(json.dumps(contents)))
        comm.barrier()
        with failing_together(comm):
            if comm.rank == 0:
                h5py.File(partial, "r+").close()  # On closing, HDF5 gives back what was reserved but not used.
                _flush_to_disk(partial)
                partial.replace(target)
                _flush_to_disk(target.parent)
    except (OSError, PETSc.Error) as error:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()
        raise CheckpointError(f"Could not write the checkpoint {target}: {cause_of(error)}") from error


def _read_contents(path: Path) -> dict[str, object]:
    if not path.is_file():
        raise CheckpointError(f"There is no checkpoint at {path}.")
    try:
        with h5py.File(path, "r") as file:
            attributes = dict(file[_GROUP].attrs) if _GROUP in file else {}
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise CheckpointError(f"{path} is truncated, damaged or not a checkpoint: {error}") from error
    if "format_version" not in attributes:
        raise CheckpointError(f"{path} is an HDF5 file, but not a checkpoint of firedrake_landau.")
    if (version := int(attributes["format_version"])) > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has checkpoint format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade firedrake_landau."
        )
    return json.loads(attributes["contents"])


class Checkpoint:
    """A saved run, opened on any number of ranks.

    Build the model on ``mesh`` with ``t``, make a ``Stepper`` from ``t``, ``dt`` and ``rho``, and call
    its ``resume`` with this checkpoint. ``functions`` holds whatever else was saved, by name.
    """

    def __init__(self, path: str | os.PathLike[str], comm: Comm | None = firedrake.COMM_WORLD) -> None:
        collect_garbage(comm := comm or firedrake.COMM_WORLD)
        _require_plain(Path(path), comm)
        with failing_together(comm):
            contents = _read_contents(Path(path)) if comm.rank == 0 else None
        contents = comm.bcast(contents)
        self.time, self.step, self._past_steps = contents["t"], contents["dt"], contents["past_steps"]
        names = contents["species"]
        self._species, submeshes = len(names), contents.get("submeshes", [])
        self._homes: dict[int, int] = {int(species): index for species, index in contents.get("homes", {}).items()}
        self._numbers: dict[int, list[float]] = {
            int(species): each for species, each in contents.get("numbers", {}).items()
        }
        try:
            with firedrake.CheckpointFile(os.fspath(path), "r", comm=comm) as file:
                self.mesh = file.load_mesh(contents["mesh"])
                self._markers = [file.load_function(self.mesh, f"landau_submesh_{i}") for i in range(len(submeshes))]
                self._saved = {
                    (age, species): file.load_function(self.mesh, _density_name(age, species))
                    for age, species in np.ndindex(1 + len(self._past_steps), len(names))
                    if species not in self._numbers
                }
                others = enumerate(contents["functions"])
                self.functions = {name: file.load_function(self.mesh, f"landau_function_{i}") for i, name in others}
        except (OSError, LookupError, RuntimeError, ValueError) as error:
            raise CheckpointError(f"{path} is damaged: {cause_of(error)}") from error
        self._carriers = [Carrier(self.mesh, dimension) for _, dimension in submeshes]
        meshes = [
            each.submesh(marker, name) for each, marker, (name, _) in zip(self._carriers, self._markers, submeshes)
        ]
        densities = []
        for species, name in enumerate(names):
            mesh = meshes[self._homes[species]] if species in self._homes else self.mesh
            space = firedrake.FunctionSpace(mesh, "R" if species in self._numbers else "DG", 0)
            densities.append(firedrake.Function(space, name=name))
            densities[-1].dat.data_wo[:] = self._values(0, species, mesh)
        for name, function in self.functions.items():
            function.rename(name)
        self.rho = densities if contents["is_mixture"] else densities[0]
        self.t, self.dt = firedrake.Constant(self.time), firedrake.Constant(self.step)

    def _values(self, age: int, species: int, mesh: internals.Mesh | None) -> Array:
        if species in self._numbers:
            return np.array([self._numbers[species][age]])
        if mesh is None or species not in self._homes:
            return self._saved[age, species].dat.data_ro
        return self._carriers[self._homes[species]].unpacked(mesh, self._saved[age, species])

    def _lives_on(self, species: int, mesh: internals.Mesh | None) -> bool:
        if mesh is None or (index := self._homes.get(species)) is None:
            return mesh is (None if species in self._numbers else self.mesh) and species not in self._homes
        return self._carriers[index].marks(self._markers[index], mesh)

    def state_for(self, system: System) -> TimeLevels:
        densities = list(enumerate(system.densities))
        if len(densities) != self._species or not all(self._lives_on(species, d.mesh) for species, d in densities):
            raise InputError(
                "To resume, the stepper must be built on checkpoint.mesh, with the same number of species, each on the "
                "same part of it."
            )
        now, *past = (
            np.concatenate([self._values(age, species, d.mesh)[: d.size] for species, d in densities])
            for age in range(1 + len(self._past_steps))
        )
        return TimeLevels(now, tuple(zip(past, self._past_steps)))
