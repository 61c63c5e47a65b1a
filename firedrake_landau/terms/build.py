"""From a model to its unknowns and its terms."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce

import ufl
from ufl.core.expr import Expr

from ..discrete import Density, Places, Rho, Symbols, System, Term, Unknown
from ..discrete.system import functions_in
from ..errors import InputError
from ..expressions.symbolic import is_uniform
from ..geometry.density import mesh_of
from ..model.fields import Field
from ..model.species import Mixture, Model
from ..support import anywhere
from ..support.garbage import collect_garbage
from .conditions import condition_terms
from .field_equation import FieldEquation
from .fields import FieldTerm
from .interactions import kernel_terms
from .materials import materials_of
from .membranes import MembraneTerm
from .poisson import PoissonTerm, is_repulsive
from .potentials import PotentialTerm, joint_energy_terms
from .reactions import ReactionTerm
from .sides import check_sides
from .sources import DecayTerm, SourceTerm
from .transport import Transport

_Kind = Callable[..., Symbols]  # Symbols, or a form's variant of it


def system_of(
    model: Model | Mixture, rho: Rho, t: Expr | None = None, face_value: str | None = None, kind: _Kind = Symbols
) -> System:
    if not isinstance(model, Model | Mixture):
        raise InputError(f"Expected a Model or a Mixture, not {type(model).__name__}.")
    if (face_value := face_value or "harmonic") not in ("harmonic", "reconstructed", "pointwise"):
        raise InputError(f"face_value must be 'harmonic', 'reconstructed' or 'pointwise', not {face_value!r}.")
    mixture, is_pointwise = model if isinstance(model, Mixture) else Mixture([model]), face_value == "pointwise"
    functions, fields = functions_in(rho, len(mixture.species), mixture is model), _fields_of(mixture)
    mesh = mesh_of(functions[0])
    collect_garbage(mesh.comm)  # That of dropped steppers.
    varying = [*functions, *(field.function for field in fields), *([] if t is None else [t])]
    graph, media = materials_of(mixture, mesh, varying, may_cut=not is_pointwise)
    if is_pointwise and graph.edges.joints is not None:
        raise InputError("face_value='pointwise' is not defined for tensors or conditions on interior facets.")

    places = Places(mesh, graph)
    listed = [Density(f, places if m.graph is graph else Places(mesh, m.graph)) for f, m in zip(functions, media)]
    nodal = [Unknown(len(field.function.dat.data_ro), field.function) for field in fields]
    symbols = kind(places, [*listed, *nodal], t, face_value)

    transports = [Transport(*each, symbols) for each in zip(listed, mixture.species, media)]
    terms: list[Term] = [*transports]
    terms += condition_terms(transports, symbols)
    terms += [ReactionTerm(reaction, symbols) for reaction in mixture.reactions]
    for species, density in zip(mixture.species, listed):
        terms += _species_terms(species, density, symbols)
    if mixture.joint_energy is not None:
        terms += joint_energy_terms(mixture.joint_energy, symbols)
    terms += kernel_terms(mixture, symbols)
    terms += _field_terms(fields, nodal, symbols)
    check_sides(terms, [term for term in terms if isinstance(term, MembraneTerm)], graph)
    if not graph.has_common_faces and any(map(_joins_species_on_faces, terms)):
        raise InputError(
            "Species with different tensor diffusivities cannot react on a surface, or have boundary data "
            "that holds densities, unless the tensors are diagonal on a mesh of rectangles or boxes."
        )
    return System(terms, symbols, mixture is model)


def _species_terms(model: Model, density: Density, symbols: Symbols) -> Iterator[Term]:
    if model.potential is not None:
        yield PotentialTerm(density, model.potential, "potential", symbols)
    if model.source is not None:
        yield SourceTerm(density, model.source, symbols)
    if model.decay is not None:
        yield DecayTerm(density, model.decay, symbols)
    if model.membranes:
        yield MembraneTerm(model.membranes, density, model.internal_energy is None, symbols)


def _joins_species_on_faces(term: Term) -> bool:
    """Or joins one to a field, or to the faces of all media."""
    read = {density for density, faces in term.face_values_read() if anywhere(density.graph.comm, faces.any())}
    owners = [term.density] if isinstance(term, Transport) else [*term.densities, *term.driven]
    is_shared = isinstance(term, ReactionTerm) and term.faces is not None
    return is_shared or bool(read - set(owners)) or (isinstance(term, FieldTerm) and bool(read))


def _fields_of(mixture: Mixture) -> list[Field]:
    """Each with a charge for every species."""
    fields, indices = list(mixture.fields), range(len(mixture.species))
    for owner, model in enumerate(mixture.species):
        fields += [replace(f, charges=[f.charges[0] if i == owner else 0 for i in indices]) for f in model.fields]
    if len({field.function for field in fields}) < len(fields):
        raise InputError("Each Field needs a Function of its own. One that species share belongs in the Mixture.")
    return fields


def _field_terms(fields: Sequence[Field], unknowns: Sequence[Unknown], symbols: Symbols) -> Iterator[Term]:
    equations: list[FieldEquation] = []
    for given, unknown in zip(fields, unknowns):
        field, strength = given, given.strength
        if not all(map(is_uniform, [strength, *given.charges])):
            # A strength or charges that vary become parts of the field's source and of the species' potentials.
            source = given.source
            for density, charge in zip(symbols.densities, given.charges):
                source, potential = source + charge * density.function, strength * charge * given.function
                if potential != 0:
                    yield PotentialTerm(density, potential, "A Field's strength or charge", symbols)
            field = replace(given, charges=[0] * len(given.charges), strength=0, source=source)
        if is_repulsive(given, symbols):
            drive = reduce(ufl.max_value, (abs(strength * charge) for charge in given.charges))
            yield from (term := PoissonTerm(field, unknown, equations, symbols, drive), term.cells)
        else:
            yield FieldTerm(field, unknown, equations, symbols)
