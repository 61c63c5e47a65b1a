"""A term that does nothing but hold an expression, so that the system solves for whatever that needs."""

import firedrake
import numpy as np
from ufl.core.expr import Expr

from ..discrete import State, Symbols, Term, cell_integrals
from ..expressions.program import Input
from ..expressions.symbolic import meshes_of
from ..support.parallel import gather_all


class Probe(Term):
    def __init__(self, expression: Expr, symbols: Symbols) -> None:
        self._symbols = symbols.on(symbols.mesh_for(expression) if meshes_of(expression) else None)
        self._shape = expression.ufl_shape
        parts = (Input(expression, component).expression for component in np.ndindex(self._shape))
        self._integrals = [cell_integrals(self._symbols.formula(part, "The expression")) for part in parts]

    def value(self, state: State) -> firedrake.Function | float:
        """Its cell averages, or its one value. That of a vector is an array."""
        symbols, graph = self._symbols, self._symbols.places.graph
        values = np.column_stack([integrals(state) / graph.volumes for integrals in self._integrals])
        if symbols.is_number:
            return gather_all(graph.comm, values).reshape(self._shape)[()]
        space = firedrake.TensorFunctionSpace(symbols.mesh, "DG", 0, shape=self._shape) if self._shape else None
        result = firedrake.Function(space or firedrake.FunctionSpace(symbols.mesh, "DG", 0))
        result.dat.data_wo[...] = values.reshape(result.dat.data_ro.shape)
        return result
