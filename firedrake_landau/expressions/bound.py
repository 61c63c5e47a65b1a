"""A program bound to a mesh, with its ``Function``s tabulated cell by cell."""

from collections.abc import Callable, Container
from functools import cached_property
from typing import Any

import firedrake
import ufl
from pyadjoint import stop_annotating
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError
from ..geometry.density import is_cell_space
from ..support import Array, internals
from .program import Input, Program
from .symbolic import is_interpolant, require_unrestricted, rewritten, terminals_of, total_in

Sampler = Callable[[int], Array | None]  # from the position of an input to its values

# The variant of DG for each of FIAT's subdivisions of a cell. Quadrilaterals and hexahedra have only "iso".
_VARIANTS = {
    "AlfeldSplit": "alfeld",
    "WorseyFarinSplit": "worsey-farin",
    "PowellSabinSplit": "powell-sabin",
    "PowellSabin12Split": "powell-sabin(12)",
}


def require_values_in_cells(source: Input, name: str) -> None:
    element = source.space and not is_cell_space(source.space) and source.space.ufl_element()
    if element and ("Quadrature" in repr(element) or "Trace" in repr(element)):
        raise InputError(
            f"{name} holds a Function in {element!r}, which has values only on facets or at quadrature points. "
            "Project it onto a DG or CR space first."
        )
    if isinstance(source.node, ufl.classes.GeometricFacetQuantity):
        raise InputError(f"{name} holds {type(source.node).__name__}, which has no value inside a cell.")


class Polynomials:
    """One component of a ``Function`` or of its derivative, as a polynomial on each owned cell, or on its parts."""

    def __init__(self, source: Input, mesh: internals.Mesh, name: str) -> None:
        self._source, self._name, node = source, name, source.within_its_space().node
        self.expression, self.degree = source.within_its_space().expression, source.degree
        self.split = internals.split_of(source.space)
        variant = _VARIANTS.get(type(self.split).__name__, "iso") if self.split else None
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        self.space = firedrake.FunctionSpace(mesh, family, self.degree, variant=variant)
        self.is_cell_data = isinstance(node, firedrake.Function) and is_cell_space(node.function_space())
        self._width = self.space.finat_element.space_dimension()
        self.nodes = internals.cell_nodes(self.space)[: self.space.dof_dset.size // self._width].ravel()

    @cached_property
    def _interpolant(self) -> firedrake.Function:
        """It is checked only here, since a Field's integrals can take any space."""
        require_values_in_cells(self._source, self._name)
        if self._source.space and internals.split_of(self.space) != self.split:
            raise InputError(
                f"{self._name} holds a Function in {self._source.space.ufl_element()!r}, whose subdivision of the "
                "cells is not supported. Project it onto a DG space first."
            )
        return firedrake.Function(self.space)

    def interpolant(self) -> Array:
        """The owned values in ``space``, which ``nodes`` lists cell by cell."""
        if self.is_cell_data:
            return self.expression.dat.data_ro
        with stop_annotating():
            # Firedrake cannot interpolate a component or a derivative of a symbolic interpolant.
            plain = rewritten(self.expression, lambda e: firedrake.assemble(e) if is_interpolant(e) else None)
            return self._interpolant.interpolate(plain).dat.data_ro

    def nodal_values(self) -> Array:
        """One row for each owned cell."""
        return (self.interpolant() if self.is_cell_data else self.interpolant()[self.nodes]).reshape(-1, self._width)


class BoundProgram(Program):
    """The ``given`` functions stand for cell data whose values the caller supplies."""

    def __init__(
        self, expression: Expr, mesh: internals.Mesh, name: str, on_boundary: bool = False, given: Container[Expr] = ()
    ) -> None:
        if any(isinstance(node, ufl.Argument) for node in internals.nodes_of(expression)):
            raise InputError(f"{name} must not hold test or trial functions.")
        if any(domain is not mesh for domain in extract_domains(expression)):
            raise InputError(f"{name} is defined on another mesh. Interpolate it onto the density's mesh first.")
        require_unrestricted(expression, name)
        for _, label in filter(None, map(total_in, internals.nodes_of(expression))):
            message = f"{name} holds integral() or flux_through(), which need a model. See Stepper.evaluate."
            raise InputError(label.refusal or message)
        super().__init__(expression)
        self.terminals = terminals_of(expression)
        self.fields: dict[int, Polynomials] = {}
        self.given: dict[int, Expr] = {}
        for position, source in enumerate(self.inputs):
            if source.node in given:
                self.given[position] = source.node
            elif isinstance(source.node, ufl.FacetNormal):
                if not on_boundary:
                    raise InputError(f"{name} holds a FacetNormal, which only boundary data can.")
            elif not (source.is_parameter or isinstance(source.node, ufl.SpatialCoordinate)):
                self.fields[position] = Polynomials(source, mesh, name)
        # Such functions have kinks or jumps inside cells, which no fixed rule integrates.
        self.has_macro_elements = any(field.split for field in self.fields.values())

    @property
    def is_cellwise_constant(self) -> bool:
        uniform = self.given.keys() | {position for position, field in self.fields.items() if not field.degree}
        is_uniform = all(source.is_parameter or position in uniform for position, source in enumerate(self.inputs))
        return is_uniform and not self.has_macro_elements

    def nodal_values(self) -> dict[int, Array]:
        return {position: field.nodal_values() for position, field in self.fields.items()}

    def inputs_at(self, points: Array, field_values: Sampler, normals: Array | None = None) -> list[Any]:
        """The inputs at the points. ``field_values`` gives there the function at a position among them."""

        def value(position: int, source: Input) -> Array | float | None:
            if position in self.fields or position in self.given:
                return field_values(position)
            if source.is_parameter:
                return source.parameter_value()
            vectors = normals if normals is not None and isinstance(source.node, ufl.FacetNormal) else points
            return vectors[..., source.component[0]]

        return [value(*entry) for entry in enumerate(self.inputs)]
