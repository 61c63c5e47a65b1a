"""A whole model on a graph. It reads the user's densities, but writes nothing of the user's."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions.symbolic import is_uniform, traced
from ..geometry import require_unmoved
from ..geometry.density import mesh_of, values_of
from ..geometry.tags import listed_ids
from ..model.fields import Field
from ..model.species import Mixture, Model
from ..support import internals
from ..support.arrays import Array, Blend, combined
from ..support.garbage import collect_garbage
from ..support.parallel import anywhere, everywhere
from .coupling import FieldTerm, Term, is_reciprocal, kernel_terms
from .field import FieldEquation
from .internal_energy import VACUUM
from .materials import materials_of
from .places import Places
from .point import Point
from .potential import Potential
from .reactions import ReactionTerm
from .symbols import Symbols
from .transport import Medium, Transport
from .variables import Nodal

Densities: TypeAlias = firedrake.Function | Sequence[firedrake.Function]


class Lagging(NamedTuple):
    """Explicit terms see ``share`` of the point's own densities, and the rest of the ``blend`` of earlier ones."""

    blend: Blend
    share: float = 0.0


class _Charged(NamedTuple):
    field: Field
    strength: Expr
    charges: list[Expr]
    source: Expr


class System:
    """Densities are arrays with a row for each species."""

    def __init__(
        self, model: Model | Mixture, rho: Densities, t: Expr | None = None, face_value: str = "harmonic"
    ) -> None:
        if not isinstance(model, Model | Mixture):
            raise InputError(f"Expected a Model or a Mixture, not {type(model).__name__}.")
        if face_value not in ("harmonic", "reconstructed", "pointwise"):
            raise InputError(f"face_value must be 'harmonic', 'reconstructed' or 'pointwise', not {face_value!r}.")
        mixture = model if isinstance(model, Mixture) else Mixture([model])
        self.is_mixture, self._count = isinstance(model, Mixture), len(mixture.species)
        self.functions = self.functions_in(rho)
        self.mesh = mesh_of(self.functions[0])
        self.require_own_mesh(self.functions)
        collect_garbage(self.mesh.comm)  # That of dropped steppers.
        is_pointwise = face_value == "pointwise"
        materials = materials_of(mixture, self.mesh, self.functions, t, may_cut=not is_pointwise)
        if is_pointwise and anywhere(self.mesh.comm, len(materials.graph.edges.rises)):
            raise InputError("face_value='pointwise' is not defined for tensors or conditions on interior facets.")
        self.graph, self._require_unchanged = materials.graph, materials.require_unchanged
        self.is_reconstructed = face_value == "reconstructed"

        potentials = [ufl.zero()] * self._count
        charged = [self._with_uniform_charges(*item, potentials) for item in _fields_of(mixture)]
        has_varying_charges = any(potential != 0 for potential in potentials)
        self.symbols = symbols = Symbols(self.mesh, self.graph, self.functions, [c.field.function for c in charged], t)
        self._pinned_time: float | None = None
        self.joint_energy = None
        if (joint_energy := mixture.joint_energy) is not None:
            arguments = [ufl.variable(function + VACUUM) for function in self.functions]
            energy = traced(lambda: joint_energy(*arguments), "joint_energy")
            potentials = [potential + ufl.diff(energy, own) for potential, own in zip(potentials, arguments)]
            self.joint_energy = symbols.formula(energy, "joint_energy")

        equations = [FieldEquation(index, c.field, c.source, symbols) for index, c in enumerate(charged)]
        groups = [item.ids for species in mixture.species for item in species.conditions]
        groups += [reaction.on for reaction in mixture.reactions if reaction.on is not None]
        self.places = places = Places(self.graph, self._used_pieces(groups, equations))
        # The pieces of each boundary through which mass may pass, by its id as the user gave it.
        self.open_boundaries = {name: self.graph.boundary_faces(name) for ids in groups for name in listed_ids(ids)}
        self.species = [
            Transport(
                index, species, potential, Medium(graph, factor, self._require_unchanged), symbols, places, face_value
            )
            for index, (species, potential, graph, factor) in enumerate(
                zip(mixture.species, potentials, materials.graphs, materials.factors)
            )
        ]
        self.reactions = [ReactionTerm(reaction, symbols, places) for reaction in mixture.reactions]
        self.kernels = kernel_terms(mixture, symbols, places, is_pointwise)
        self.fields = [FieldTerm(own, c.strength, c.charges, symbols, places) for own, c in zip(equations, charged)]
        self.terms: list[Term] = [*self.kernels, *self.fields]
        self._find_surfaces()
        if not self.graph.has_common_faces and any(own.conditions.has_surface for own in self.species):
            raise InputError(
                "Species with different tensor diffusivities cannot react on a surface, or have boundary data "
                "that holds densities, unless the tensors are diagonal on a mesh of rectangles or boxes."
            )
        self.boundary_ids = [item.ids for species in mixture.species for item in species.bcs]
        self.boundary_ids += [reaction.on for reaction in mixture.reactions if reaction.on is not None]
        self.boundary_ids += [ids for c in charged for ids in (*c.field.fluxes, *(b.sub_domain for b in c.field.bcs))]

        self.has_live_supplies = bool(self.reactions) or any(f.holds_state for s in self.species for f in s.supplies)
        self.holds_state = bool(self.reactions) or any(species.holds_state for species in self.species)
        self.has_free_energy = (
            is_reciprocal(self.kernels)
            and not has_varying_charges
            and all(own.has_free_energy for own in self.species)
            and not any(species.confinement and species.confinement.holds_state for species in self.species)
            and all(term.equation.is_linear or not term.targets for term in self.fields)
            and not (self.joint_energy and any(v.species is None for v in self.joint_energy.variables.values()))
        )

    def _with_uniform_charges(self, field: Field, charges: list[Expr], potentials: list[Expr]) -> _Charged:
        """A strength or charges that vary become terms of the field's source and of the species' potentials."""
        if all(map(is_uniform, [field.strength, *charges])):
            return _Charged(field, field.strength, charges, field.source)
        for species, charge in enumerate(charges):
            potentials[species] += field.strength * charge * field.function
        source = field.source + sum(charge * function for charge, function in zip(charges, self.functions))
        return _Charged(field, ufl.zero(), [ufl.zero()] * self._count, source)

    def _used_pieces(self, open_ids: Sequence[object], equations: Sequence[FieldEquation]) -> Array:
        masks = [self.graph.boundary_faces(ids) for ids in open_ids]
        for term in (term for equation in equations for term in equation.form_terms):
            if term.ids is not None and any(not isinstance(item, Nodal) for item in term.formula.variables.values()):
                masks.append(self.graph.boundary_faces(term.ids))
        return np.any([np.zeros(len(self.graph.boundary.areas), bool), *masks], axis=0)

    def _find_surfaces(self) -> None:
        """Make unknowns of the surface densities that are read or changed. They may in turn need others."""

        def solve_on(species: int, pieces: Array) -> None:
            conditions = self.species[species].conditions
            conditions.is_solved, conditions.has_surface = conditions.is_solved | pieces, True

        data = [(term.formula, term.pieces) for term in self.reactions if term.pieces is not None]
        for term in self.reactions:
            if term.pieces is not None:
                for species in term.species:
                    solve_on(species, term.pieces)
        of_fields = [
            (form.formula, self.graph.boundary_faces(form.ids)[self.places.is_used])
            for term in self.fields
            for form in term.equation.form_terms
            if form.ids is not None
        ]
        self.fields_read_surfaces = any(v.species is not None for f, _ in of_fields for v in f.variables.values())
        for _ in range(self._count + 1):
            for formula, pieces in data + of_fields + [d for species in self.species for d in species.surface_data()]:
                for variable in formula.variables.values():
                    if variable.species is not None:
                        solve_on(variable.species, pieces)

    def functions_in(self, rho: Densities) -> list[firedrake.Function]:
        """One scalar function for each species, from a function, a list of them or a mixed one."""
        functions = list(rho) if isinstance(rho, list | tuple) else [rho]
        if self.is_mixture and len(functions) == 1:
            functions = list(getattr(functions[0], "subfunctions", functions))
        if len(functions) != self._count or len({id(function) for function in functions}) != self._count:
            raise InputError(f"The model has {self._count} species, and needs a density of its own for each.")
        return functions

    def require_own_mesh(self, functions: Sequence[firedrake.Function]) -> None:
        if any(mesh_of(function) is not self.mesh for function in functions):
            raise InputError("All densities must be on the same mesh.")

    def as_functions(self, rows: Array) -> Densities:
        """New functions with these values: a list for a ``Mixture``, and otherwise one."""
        space = firedrake.FunctionSpace(self.mesh, "DG", 0)
        functions = [firedrake.Function(space) for _ in rows]
        for function, row in zip(functions, rows):
            function.dat.data_wo[:] = row
        return functions if self.is_mixture else functions[0]

    @property
    def is_gradient_flow(self) -> bool:
        """Whether the free energy must fall: the model has one, and is closed and autonomous."""
        is_closed = all(species.keeps_mass and species.model.drift is None for species in self.species)
        return self.has_free_energy and is_closed and not (self.reactions or self.symbols.timed)

    @property
    def is_convex(self) -> bool:
        """Whether it is a gradient flow in which nothing attracts. Then all rates are real, and none is negative."""
        repels = all(np.dot(*term.weights()) >= 0 for term in self.fields)
        return self.is_gradient_flow and repels and not (self.kernels or self.holds_state)

    def read(self, known: Array | None = None, may_be_negative: bool = False) -> Array:
        """The user's densities, checked. If they still equal ``known``, that very array."""
        require_unmoved(self.mesh, self.graph, "Stepper")
        self._require_unchanged()
        if known is not None:
            pairs = zip(self.functions, known)
            if everywhere(self.graph.comm, all(np.array_equal(function.dat.data_ro, row) for function, row in pairs)):
                return known
        return np.stack([values_of(function, may_be_negative) for function in self.functions])

    def assignments(self, point: Point) -> list[tuple[firedrake.Function, Array]]:
        """The user's densities and fields, each with its values at this point."""
        fields = [(term.equation.field.function, point.fields[index]) for index, term in enumerate(self.fields)]
        return [*zip(self.functions, point.densities), *fields]

    def set_time(self, time: float, supply_time: float | None = None) -> None:
        """Sources that hold state may match a sink, and so cannot have a time of their own."""
        if self._pinned_time is not None:
            time = supply_time = self._pinned_time
        internals.set_parameter(self.symbols.clock, time)
        supply_time = time if supply_time is None or self.has_live_supplies else supply_time
        internals.set_parameter(self.symbols.supply_clock, supply_time)

    @contextmanager
    def pinned_at(self, time: float) -> Iterator[None]:
        """Let all data see this time, whichever a scheme asks for."""
        self._pinned_time = time
        try:
            yield
        finally:
            self._pinned_time = None

    def shares(self, lagging: Lagging | None) -> list[float]:
        """For each term, the weight of the point's own densities in it."""
        return [1.0 if lagging is None or term.is_implicit else lagging.share for term in self.terms]

    def lagged(self, lagging: Lagging | None) -> list[list[tuple[float, Potential]]]:
        """For each species, the potentials that earlier densities create."""
        felt: list[list[tuple[float, Potential]]] = [[] for _ in self.species]
        for term, share in zip(self.terms, self.shares(lagging)):
            if lagging and share < 1 and term.targets:
                _add_potential(felt, term, 1 - share, term.potential(term.whole_response(lagging.blend)))
        return felt

    def profiles(self, lagging: Lagging | None) -> Array | None:
        return combined(lagging.blend) if lagging and self.is_reconstructed else None

    def felt(self, point: Point, lagging: Lagging | None) -> list[list[tuple[float, Potential]]]:
        return [lagged + own for lagged, own in zip(self.lagged(lagging), self.present(point, lagging))]

    def present(self, point: Point, lagging: Lagging | None = None) -> list[list[tuple[float, Potential]]]:
        """For each species, the potentials that the point's own densities and fields create."""
        felt: list[list[tuple[float, Potential]]] = [[] for _ in self.species]
        for term, share in zip(self.terms, self.shares(lagging)):
            if share and term.targets:
                _add_potential(felt, term, share, term.present(point))
        return felt


def _add_potential(felt: list[list[tuple[float, Potential]]], term: Term, share: float, potential: Potential) -> None:
    outputs = term.weights()[1]
    for species in term.targets:
        felt[species].append((share * outputs[species], potential))


def _fields_of(mixture: Mixture) -> list[tuple[Field, list[Expr]]]:
    """Each field, with a charge for every species."""
    count = len(mixture.species)
    fields = [(field, list(field.charges)) for field in mixture.fields]
    for own, model in enumerate(mixture.species):
        fields += [(f, [f.charges[0] if other == own else ufl.zero() for other in range(count)]) for f in model.fields]
    if len({field.function for field, _ in fields}) < len(fields):
        raise InputError("Each Field needs a Function of its own. One that species share belongs in the Mixture.")
    return fields
