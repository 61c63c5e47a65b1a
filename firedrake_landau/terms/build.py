"""From a model to its unknowns and its terms."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce

import ufl
from firedrake import Function
from ufl.core.expr import Expr

from ..discrete import Density, Places, Rho, Symbols, System, Term, Unknown
from ..discrete.places import places_on
from ..discrete.system import functions_in, home_of
from ..errors import InputError
from ..expressions.symbolic import is_parameter, is_uniform
from ..geometry.submeshes import is_surface, top_of
from ..model.fields import Field
from ..model.species import Mixture, Model
from ..support import anywhere
from ..support.garbage import collect_garbage
from ..support.internals import Mesh
from .conditions import condition_terms
from .excess import excess_terms
from .field_equation import FieldEquation
from .field_forms import flux_of
from .fields import FieldTerm
from .interactions import kernel_terms
from .materials import Medium, materials_of
from .membranes import MembraneTerm
from .numbers import Capacity, NoFlux
from .poisson import PoissonTerm, is_repulsive
from .potentials import PotentialTerm
from .probe import Probe
from .reactions import ReactionTerm
from .sides import check_immobile, check_sides
from .sources import DecayTerm, SourceTerm
from .transport import Transport

_Kind = Callable[..., Symbols]  # Symbols, or a form's variant of it


def system_of(
    model: Model | Mixture,
    rho: Rho,
    t: Expr | None = None,
    face_value: str | None = None,
    kind: _Kind = Symbols,
    probe: Expr | None = None,
) -> System:
    """A ``probe`` is a further expression that the system must be able to evaluate."""
    if not isinstance(model, Model | Mixture):
        raise InputError(f"Expected a Model or a Mixture, not {type(model).__name__}.")
    if (face_value := face_value or "harmonic") not in ("harmonic", "reconstructed", "pointwise"):
        raise InputError(f"face_value must be 'harmonic', 'reconstructed' or 'pointwise', not {face_value!r}.")
    mixture = model if isinstance(model, Mixture) else Mixture([model])
    functions, fields = functions_in(rho, len(mixture.species), mixture is model), _fields_of(mixture)
    if any(is_parameter(field.function) for field in fields):
        raise InputError("A Field cannot be in the Real space, where it would exert no force. Use CG1.")
    collect_garbage((home_of(functions[0]) or functions[0].function_space().mesh()).comm)  # That of dropped steppers.
    places, media = _places_of(mixture, functions, fields, t, face_value == "pointwise")
    listed = [Density(f, _own(places[home_of(f)], medium)) for f, medium in zip(functions, media)]
    nodal = [Unknown(len(field.function.dat.data_ro), field.function) for field in fields]
    symbols = kind(places, [*listed, *nodal], t, face_value)
    symbols.fluxes_of_fields |= {field.function: partial(flux_of, field, functions) for field in fields}

    species = [(density, own, symbols.on(density.mesh)) for density, own in zip(listed, mixture.species)]
    terms: list[Term] = [Capacity(*each) for each in species if each[1].capacity is not None]
    terms += [NoFlux(density, own) for density, own, _ in species if density.is_number]
    transports = [Transport(d, own, medium, view) for (d, own, view), medium in zip(species, media) if medium]
    terms += [*transports, *condition_terms(transports, symbols)]
    terms += [ReactionTerm(reaction, symbols) for reaction in mixture.reactions]
    for density, own, view in species:
        terms += _species_terms(own, density, view)
    for density, own, _ in species:
        terms += excess_terms(own.excess_energy, [density], symbols, "excess_energy") if own.excess_energy else ()
    for name in ("excess_energy", "joint_energy"):
        terms += excess_terms(energy, listed, symbols, name) if (energy := getattr(mixture, name)) else ()
    terms += kernel_terms(mixture, symbols)
    terms += _field_terms(fields, nodal, symbols)
    if probe is not None:
        terms.append(Probe(probe, symbols))
    check_sides(terms, [term for term in terms if isinstance(term, MembraneTerm)])
    check_immobile(transports, terms)
    if not all(each.graph.has_common_faces for each in places.values()) and any(map(_joins_species_on_faces, terms)):
        raise InputError(
            "Species with different tensor diffusivities cannot react on a surface, or have boundary data "
            "that holds densities, unless the tensors are diagonal on a mesh of rectangles or boxes."
        )
    system = System(terms, symbols, mixture is model)
    # Where densities act on each other, no weights make a free energy unless all have one capacity.
    capacities = {ufl.as_ufl(1 if own.capacity is None else own.capacity) for own in mixture.species}
    if any(term.driven and (term.is_interaction or term.is_nonlinear) for term in terms):
        system.has_free_energy &= len(capacities) == 1 and is_uniform(capacities.pop())
    return system


def _places_of(
    mixture: Mixture, functions: Sequence[Function], fields: Sequence[Field], t: Expr | None, is_pointwise: bool
) -> tuple[dict[Mesh | None, Places], list[Medium | None]]:
    """For each mesh that has an unknown, with the whole first; and each species' medium, of which a number has none."""
    homes = [home_of(function) for function in functions]
    meshes = [mesh for mesh in homes if mesh is not None] + [field.function.function_space().mesh() for field in fields]
    meshes = list(dict.fromkeys(meshes or [functions[0].function_space().mesh()]))
    if len(set(map(top_of, meshes))) > 1:
        raise InputError(
            "All densities and Fields must be on the same mesh, or on Submeshes of it, not on another mesh."
        )
    if len(symmetries := {own.symmetry for own, home in zip(mixture.species, homes) if home is not None}) > 1:
        raise InputError("All species of a Mixture must have the same symmetry.")
    symmetry, surfaces = next(iter(symmetries), None), [reaction.on for reaction in mixture.reactions]
    varying = [*functions, *(field.function for field in fields), *([] if t is None else [t])]
    places: dict[Mesh | None, Places] = {}
    media: dict[int, Medium] = {}
    for mesh in dict.fromkeys([top_of(meshes[0]), *meshes]) if len(meshes) > 1 else meshes:
        here = [index for index, home in enumerate(homes) if home is mesh]
        species, named = [mixture.species[index] for index in here], [] if is_surface(mesh) else surfaces
        graph, found = materials_of(species, named, mesh, varying, not is_pointwise, symmetry)
        if is_pointwise and graph.edges.joints is not None:
            raise InputError("face_value='pointwise' is not defined for tensors or conditions on interior facets.")
        places[mesh], media = Places(mesh, graph), media | dict(zip(here, found))
    if None in homes:
        places[None] = places_on(None, next(iter(places.values())))
    return places, [media.get(index) for index in range(len(homes))]


def _own(places: Places, medium: Medium | None) -> Places:
    return places if medium is None or medium.graph is places.graph else Places(places.mesh, medium.graph)


def _species_terms(model: Model, density: Density, symbols: Symbols) -> Iterator[Term]:
    if model.potential is not None:
        yield PotentialTerm(density, symbols.formula(model.potential, "potential"), symbols)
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


def _field_terms(fields: Sequence[Field], unknowns: Sequence[Unknown], root: Symbols) -> Iterator[Term]:
    equations: list[FieldEquation] = []
    for given, unknown in zip(fields, unknowns):
        field, strength, symbols = given, given.strength, root.on(given.function.function_space().mesh())
        is_near = all(d.mesh is symbols.mesh or charge == 0 for d, charge in zip(symbols.densities, given.charges))
        if not (is_near and all(is_uniform(n) and not symbols.holds_numbers(n) for n in (strength, *given.charges))):
            # Charges that vary or lie on another mesh become parts of the field's source and of the potentials.
            source = given.source
            for density, charge in zip(symbols.densities, given.charges):
                source, potential = source + charge * density.function, strength * charge * given.function
                if potential != 0:
                    view = root.on(density.mesh)
                    yield PotentialTerm(density, view.formula(potential, "A Field's strength or charge"), view)
            field = replace(given, charges=[0] * len(given.charges), strength=0, source=source)
        if is_repulsive(given, symbols):
            drive = reduce(ufl.max_value, (abs(strength * charge) for charge in given.charges))
            yield from (term := PoissonTerm(field, unknown, equations, symbols, drive), term.cells)
        else:
            yield FieldTerm(field, unknown, equations, symbols)
