"""A whole model on a graph, tied to the user's densities and clock."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError
from ..expressions import share_storage, terminals_of
from ..geometry import graph_of, require_unmoved
from ..geometry.density import mesh_of, values_of
from ..model.species import Mixture, Model
from ..support.arrays import Array, Blend
from ..support.garbage import collect_garbage
from ..support.parallel import everywhere, largest
from .coupling import FieldTerm, terms_of
from .transport import Coefficients, Rates, Supply, Transport

_COEFFICIENTS = PETSc.Log.Event("LandauCoefs")


class Data(NamedTuple):
    """One species' coefficients for one step."""

    coefficients: Coefficients
    supply: Supply


class Fluxes(NamedTuple):
    """What moved one species during a step: these rates, acting on this density."""

    data: Data
    rates: Rates
    density: Array


class System:
    """Densities are arrays with a row for each species, and so are potentials."""

    def __init__(self, model: Model | Mixture, rho: Any, t: Any = None, face_value: str = "harmonic") -> None:
        if not isinstance(model, Model | Mixture):
            raise InputError(f"Expected a Model or a Mixture, not {type(model).__name__}.")
        if face_value not in ("harmonic", "pointwise"):
            raise InputError(f"face_value must be 'harmonic' or 'pointwise', not {face_value!r}.")
        mixture = model if isinstance(model, Mixture) else Mixture([model])
        self.is_mixture, self._count = isinstance(model, Mixture), len(mixture.species)
        self.functions = self.functions_in(rho)
        self.mesh = mesh_of(self.functions[0])
        self.require_own_mesh(self.functions)
        # PETSc objects of dropped steppers can only be freed at a collective call such as this.
        collect_garbage(self.mesh.comm)
        self.graph, self.t = graph_of(self.mesh), t
        is_pointwise = face_value == "pointwise"
        self.species = [
            Transport(species, self.mesh, self.graph, is_pointwise, self.functions) for species in mixture.species
        ]
        self.potential_size = self.graph.size + len(self.graph.edges.tails) * is_pointwise
        self.terms = terms_of(mixture, self.mesh, self.graph, is_pointwise)
        self.terminals = terminals_of(*(e for species in self.species for e in species.expressions))
        self.terminals += terminals_of(*(e for term in self.terms for e in term.expressions))
        self.terminals += terminals_of(*(species.energy.expression for species in self.species if species.energy))
        self._fields = [term for term in self.terms if isinstance(term, FieldTerm)]
        self._holds_fields = share_storage(self.terminals, [term.equation.field.function for term in self._fields])
        self.depends_on_time = t is not None and share_storage(self.terminals, [t])
        self.depends_on_density = self._holds_fields or share_storage(self.terminals, self.functions)

    def functions_in(self, rho: Any) -> list[firedrake.Function]:
        """One scalar function for each species, from a function, a list of them or a mixed one."""
        is_mixed = self.is_mixture and isinstance(rho, firedrake.Function)
        functions = list(rho.subfunctions) if is_mixed else list(rho) if isinstance(rho, list | tuple) else [rho]
        if len(functions) != self._count or len({id(function) for function in functions}) != self._count:
            raise InputError(f"The model has {self._count} species, and needs a density of its own for each.")
        return functions

    def require_own_mesh(self, functions: Sequence[firedrake.Function]) -> None:
        if any(mesh_of(function) is not self.mesh for function in functions):
            raise InputError("All densities must be on the same mesh.")

    def as_functions(self, rows: Array) -> Any:
        """New functions with these values: a list for a ``Mixture``, and otherwise one."""
        space = firedrake.FunctionSpace(self.mesh, "DG", 0)
        functions = [firedrake.Function(space) for _ in rows]
        for function, row in zip(functions, rows):
            function.dat.data_wo[:] = row
        return functions if self.is_mixture else functions[0]

    @property
    def is_gradient_flow(self) -> bool:
        """Whether the free energy must fall: the model is closed and autonomous."""
        is_autonomous = not (self.depends_on_time or self.depends_on_density)
        return is_autonomous and all(species.is_gradient_flow for species in self.species)

    def read(self, known: Array | None = None, may_be_negative: bool = False) -> Array:
        """The user's densities, checked. If they still equal ``known``, that very array."""
        require_unmoved(self.mesh, self.graph, "Stepper")
        if known is not None:
            pairs = zip(self.functions, known)
            if everywhere(self.graph.comm, all(np.array_equal(function.dat.data_ro, row) for function, row in pairs)):
                return known
        return np.stack([values_of(function, may_be_negative) for function in self.functions])

    def write(self, densities: Array) -> None:
        for function, row in zip(self.functions, densities):
            function.dat.data_wo[:] = row

    def publish(self, densities: Array, time: float | None = None) -> None:
        """Give the user the densities and their fields. Nothing is written if a field fails."""
        if self._fields:
            with self.assuming(time, densities):
                solutions = [term.nodal_values(densities) for term in self._fields]
            for term, values in zip(self._fields, solutions):
                term.equation.field.function.dat.data_wo[:] = values
        self.write(densities)

    @contextmanager
    def assuming(self, time: float | None, densities: Array | None = None) -> Iterator[None]:
        """Let the coefficients see this time, these densities and their fields; then put the user's back."""
        kept: list[tuple[Any, Array]] = []

        def lend(target: Any, values: Array | float) -> None:
            kept.append((target, target.dat.data_ro.copy()))
            target.dat.data[...] = values

        try:
            if self.depends_on_time and time is not None:
                lend(self.t, time)
            if self.depends_on_density and densities is not None:
                for function, row in zip(self.functions, densities):
                    lend(function, np.maximum(row, 0))
                for term in self._fields if self._holds_fields else ():
                    lend(term.equation.field.function, term.nodal_values(densities))
            yield
        finally:
            for target, values in kept:
                target.dat.data[...] = values

    def data(self, supply_time: float | None = None) -> list[Data]:
        """The coefficients as they are now, with sources and inflows at another time if one is given."""
        with _COEFFICIENTS:
            coefficients = [species.coefficients() for species in self.species]
            with self.assuming(supply_time):
                return [Data(own, species.supply()) for own, species in zip(coefficients, self.species)]

    def potentials(self, blend: Blend) -> Array | None:
        """The potentials that these densities create, if the model has any."""
        return sum(term.potentials(blend) for term in self.terms) if self.terms else None  # type: ignore[return-value]

    def forces(self, potentials: Array | None) -> list[Array | None]:
        if potentials is None:
            return [None] * len(self.species)
        return [species.forces(row) for species, row in zip(self.species, potentials)]

    def fluxes(self, densities: Array, data: Sequence[Data] | None = None, blend: Blend | None = None) -> list[Fluxes]:
        """The semi-discrete scheme's fluxes. By default all is taken at these densities, now."""
        forces = self.forces(self.potentials(blend or [(1.0, densities)]))
        return [
            Fluxes(own, species.rates(own.coefficients, own_forces, row), row)
            for species, own, own_forces, row in zip(self.species, data or self.data(), forces, densities)
        ]

    def rate_of_change(self, fluxes: Sequence[Fluxes]) -> Array:
        changes = [
            species.change(own.rates, own.data.supply, own.density) for species, own in zip(self.species, fluxes)
        ]
        return np.stack(changes) / self.graph.volumes

    def explicit_bound(self, fluxes: Sequence[Fluxes]) -> float:
        """The longest explicit step with which no cell gives away more than it has."""
        graph = self.graph
        outgoing = [
            graph.sum_at_cells(own.rates.forward, own.rates.backward)
            + (0 if own.rates.loss is None else own.rates.loss)
            for own in fluxes
        ]
        fastest = largest(graph.comm, np.stack(outgoing) / graph.volumes, 0.0)
        return 1 / fastest if fastest else np.inf
