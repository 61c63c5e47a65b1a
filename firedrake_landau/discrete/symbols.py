"""Rewriting users' expressions so that they no longer hold the user's clock or unknowns.

A step then reads only private copies, and the user's own are written once, when it is accepted.
"""

import copy
from collections.abc import Callable, Hashable, Sequence

import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions import Live, Program, Watch, checked, is_parameter, terminals_of
from ..expressions.program import Input
from ..expressions.symbolic import (
    Total,
    differentiated_cell_data,
    meshes_of,
    require_unrestricted,
    rewritten,
    total_in,
    with_constants,
)
from ..geometry.submeshes import is_surface, top_of
from ..geometry.tags import Ids
from ..interaction.convolution import Convolution
from ..support import internals
from ..support.internals import Mesh
from .formulas import Formula
from .operators import Convolving
from .places import Places, places_on
from .transfers import Broadcast, Integral, Number, TotalFlux, Transferred
from .unknowns import Densities, Density, Unknown
from .variables import (
    CellData,
    DensityValue,
    FiniteElementValue,
    Mapped,
    MeanOfSides,
    NodalValues,
    OnSide,
    Switch,
    Variable,
)


class Symbols:
    """What the terms of a model are made with: its places, its densities, and the maker of its formulas.

    ``clock`` replaces the user's t. Sources may see another time, ``source_clock``.
    """

    allows_totals = True  # whether ``integral`` and ``flux_through`` can be used
    allows_negative = False  # whether the densities that are given on boundaries, and the rates there, may be

    def __init__(
        self, all_places: dict[Mesh | None, Places], unknowns: Sequence[Unknown], t: Expr | None, face_value: str
    ) -> None:
        """The first places are the model's own. Those of None are the one cell on which numbers live."""
        self.all_places, self.places, self._t = all_places, next(iter(all_places.values())), t
        self.mesh, self.root, self.is_number = self.places.mesh, self, False
        self.densities = Densities(self.mesh.comm, [unknown for unknown in unknowns if isinstance(unknown, Density)])
        self.is_pointwise, self.is_reconstructed = face_value == "pointwise", face_value == "reconstructed"
        self.clock, self.source_clock = firedrake.Constant(0.0), firedrake.Constant(0.0)
        self._shared: dict[Hashable, Variable] = {}
        for unknown in unknowns:
            mesh = None if is_parameter(unknown.function) else meshes_of(unknown.function)[0]
            kind = Number if mesh is None else DensityValue if isinstance(unknown, Density) else FiniteElementValue
            self._shared[internals.storage_of(unknown.function)] = kind(unknown, all_places[mesh])  # type: ignore[arg-type]
        self._views: dict[Mesh | None, Symbols] = {self.mesh: self}
        self.totals: list[TotalFlux] = []
        self.fluxes_of_fields: dict[Expr, Callable[[Ids], Expr]] = {}  # by their functions, in terms of integrals
        self.convolutions: dict[Convolution, Convolution] = {}
        self.formulas: list[Formula] = []
        self.terminals: list[Expr] = []  # all the data that the model follows
        self.timed: list[Expr] = []  # the expressions that hold a clock
        self.unknowns_read: set[Unknown | None] = set()
        self.has_switches = False  # whether some condition depends on the unknowns
        self._stand_ins: list[Expr] = []
        self._given: dict[int, tuple[Expr, str, bool]] = {}

    def on(self, mesh: Mesh | None) -> "Symbols":
        """The same for a related mesh, or for single numbers. All share their lists and clocks."""
        if mesh not in self._views:
            if mesh not in self.all_places:
                self.all_places[mesh] = places_on(mesh, self.root.places)
            view = self._views[mesh] = copy.copy(self.root)
            view.places, view.mesh, view.is_number = self.all_places[mesh], mesh or self.root.mesh, mesh is None
        return self._views[mesh]

    def mesh_for(self, expression: Expr, on_faces: bool = False) -> Mesh:
        """Where an expression is evaluated: on its surface if it has one, else on its one mesh, else on the whole."""
        meshes = [mesh for mesh in meshes_of(expression) if top_of(mesh) is top_of(self.mesh)]
        surfaces = [mesh for mesh in meshes if is_surface(mesh) and not on_faces]
        if surfaces:
            return surfaces[0]
        return meshes[0] if len(meshes) == 1 and not is_surface(meshes[0]) else self.root.mesh

    def formula(
        self,
        expression: Expr,
        name: str,
        on_boundary: bool = False,
        is_source: bool = False,
        for_form: bool = False,
        is_one_sided: bool = False,
    ) -> Formula:
        """In a formula for a form, finite element unknowns keep their spaces. Every other variable becomes DG0.

        On an interior face a density is the mean of both sides, or in a one-sided formula that of its own.
        """
        takes_means = on_boundary and not is_one_sided and self.places.graph.edges.joints is not None
        rewriter = _Rewriter(self, name, on_boundary, is_source, for_form, takes_means)
        private = with_constants(rewriter(ufl.as_ufl(expression))) if for_form else rewriter(ufl.as_ufl(expression))
        formula = Formula(private, rewriter.variables, self.places, name, on_boundary)
        if self.is_number and not all(
            each.is_parameter or each.node in formula.variables for each in formula.program.inputs
        ):
            raise InputError(f"{name} of a single number cannot vary in space. Use integral(...) or flux_through(...).")
        if not (for_form and expression.ufl_shape):
            self._given[id(expression)] = expression, name, on_boundary
        self.formulas.append(formula)
        self._follow(formula.expression, formula.terminals)
        self.unknowns_read |= {variable.unknown for variable in formula.variables.values()}
        return formula

    def pointwise_formulas(self) -> list[Formula]:
        """All coefficients so far, in the form that can be evaluated at points."""
        return [self.formula(*given) for given in list(self._given.values())]

    def with_clock(self, expression: Expr) -> Expr:
        """For an expression that may hold only parameters."""
        if self.holds_numbers(expression):
            raise InputError(
                "A kernel, an internal_energy or a Reaction's changes cannot hold an unknown number or an integral. "
                "For a kernel's strength, write potential=strength * convolve(kernel, rho)."
            )
        expression = rewritten(expression, lambda node: self.clock if self.is_time(node) else None)
        self._follow(expression, terminals_of(expression))
        return expression

    def holds_numbers(self, expression: Expr) -> bool:
        """Whether something in it that is uniform in space depends on the unknowns."""
        nodes = internals.nodes_of(expression)
        known = (self._shared.get(internals.storage_of(node)) for node in nodes if is_parameter(node))
        return any(map(total_in, nodes)) or any(isinstance(variable, Number) for variable in known)

    def numbers(self, expressions: Sequence[Expr], name: str) -> Live[list[float]]:
        """The values of expressions that may hold only parameters."""
        program, comm = Program(vector := self.with_clock(ufl.as_vector(list(expressions)))), self.mesh.comm
        return Live(Watch(comm, vector), lambda: checked(comm, np.array(program.numbers()), name).tolist())

    def _follow(self, expression: Expr, terminals: Sequence[Expr]) -> None:
        self.terminals += terminals
        if any(map(self.is_clock, terminals)) and not any(expression is known for known in self.timed):
            self.timed.append(expression)

    def is_clock(self, node: Expr) -> bool:
        return node is self.clock or node is self.source_clock

    def is_time(self, node: Expr) -> bool:
        return self._t is not None and is_parameter(node) and node.dat is self._t.dat

    def convolution(self, given: Convolution) -> Convolution:
        """The same with the private clock, and the model's symmetry."""
        if given not in self.convolutions:
            given.require_mesh(self.mesh)
            # The strength is a separate factor, so only a shape that holds t needs an operator of its own.
            times = {node: self.clock for node in terminals_of(given.expressions[1]) if self.is_time(node)}
            private, graph = given.replaced(times) if times else given, self.places.graph
            self.convolutions[given] = private.around_axis(graph) if graph.symmetry else private
            self.with_clock(self.convolutions[given].expressions[1])
            self.convolutions[given].operator()  # A faulty kernel is refused at once.
        return self.convolutions[given]

    def shared(self, key: Hashable, variable: Variable) -> Variable:
        """The first variable that was given this key, so that all formulas use one evaluation."""
        return self._shared.setdefault(key, variable)

    def variable_of(self, density: Density) -> Variable:
        return self._shared[internals.storage_of(density.function)]

    def stand_in(self, variable: Variable) -> Expr:
        """A function that means this variable in any formula."""
        function = firedrake.Function(firedrake.FunctionSpace(self.mesh, "DG", 0))
        self._stand_ins.append(function)  # Its storage is its key for as long as it lives.
        self._shared[internals.storage_of(function)] = variable
        return function

    def variable_for(self, source: Input, name: str, is_differentiated: bool) -> Variable | None:
        """What stands for one component of a ``Constant``, a ``Function`` or an external operator. None keeps it."""
        source = source.within_its_space()
        if isinstance(node := source.node, classes.BaseFormOperator):
            return self._operator(node, name)
        key = internals.storage_of(*source)
        if source.is_parameter:
            return self._shared.get(key)
        if is_differentiated and node.is_cellwise_constant():
            formula = Formula(source.expression, {}, self.places, name, False)
            return self.shared(key, CellData(formula, self.places))
        variable = self._shared.get(key)
        return None if isinstance(variable, CellData) else variable

    def total(self, operand: Expr, label: Total, name: str) -> Variable:
        """What stands for an ``integral`` or a ``flux_through``, among the numbers."""
        if label.refusal:
            raise InputError(label.refusal)
        if not self.allows_totals:
            raise InputError(f"{name} holds integral() or flux_through(), which a form cannot. Use a Stepper.")
        if (key := (Total, operand, label.is_flux, repr(label.ids))) in self._shared:
            return self._shared[key]
        point = self.on(None).places
        if not label.is_flux:
            home = self.on(self.mesh_for(operand, on_faces=label.ids is not None))
            return self.shared(key, Integral(home.formula(operand, name, label.ids is not None), label.ids, point))
        unknown = getattr(self._shared.get(internals.storage_of(operand)), "unknown", None)
        assert label.ids is not None
        if not isinstance(unknown, Density):
            raise InputError(f"{name} holds flux_through() of a Function that is no density or Field of this model.")
        self.totals.append(TotalFlux(unknown, label.ids, point))
        return self.shared(key, Number(self.totals[-1].unknown, point))

    def _operator(self, node: Expr, name: str) -> Variable | None:
        given = getattr(getattr(getattr(node, "operator_data", None), "map", None), "convolution", None)
        if given is None:
            if any(self.formula(operand, name).depends_on_unknowns for operand in node.ufl_operands):
                raise InputError(
                    f"{name} holds a density or a field inside {type(node).__name__}, which cannot be solved "
                    "for. Use the function itself, convolve(), or a Field."
                )
            return None
        # In a mixed space it has several components, of which only one is ever used.
        operand = node.ufl_operands[0][0]
        if (given, operand) not in self._shared:
            operator = Convolving(self.convolution(given))
            self._shared[given, operand] = Mapped(operator, self.formula(operand, name), self.places)
        return self._shared[given, operand]


class _Rewriter:
    """Variables first become smooth symbols, so that UFL applies the chain rule to them, and then stand-ins."""

    def __init__(
        self, symbols: Symbols, name: str, on_boundary: bool, is_source: bool, for_form: bool, takes_means: bool
    ) -> None:
        self._symbols, self._name, self._on_boundary, self._takes_means = symbols, name, on_boundary, takes_means
        self._is_source, self._for_form, self._mesh = is_source, for_form, symbols.mesh
        self._smooth: dict[Expr, tuple[Variable, Input]] = {}
        self._stand_ins: dict[Variable, Expr] = {}

    @property
    def variables(self) -> dict[Expr, Variable]:
        return {stand_in: variable for variable, stand_in in self._stand_ins.items()}

    def __call__(self, expression: Expr) -> Expr:
        self._differentiated = differentiated_cell_data(expression)
        self._is_among_submeshes = any(mesh is not self._mesh for mesh in meshes_of(expression))
        expression = rewritten(expression, self._as_symbols)
        if not self._smooth:
            return expression
        return rewritten(apply_derivatives(apply_algebra_lowering(expression)), self._as_stand_ins)

    def _as_symbols(self, node: Expr) -> Expr | None:
        if self._symbols.is_time(node):
            return self._symbols.source_clock if self._is_source else self._symbols.clock
        if total := total_in(node):
            operand, label = total
            if label.is_flux and label.ids is not None and (of_field := self._symbols.fluxes_of_fields.get(operand)):
                return rewritten(of_field(label.ids), self._as_symbols)
            return self._symbol(self._symbols.total(operand, label, self._name), Input(node, ()))
        is_leaf = isinstance(node, firedrake.Function | firedrake.Constant | classes.BaseFormOperator)
        moves_whole = isinstance(node, classes.Restricted | classes.CompoundDerivative | classes.SpatialCoordinate)
        if (is_leaf or moves_whole) and (home := self._other_mesh(node)) is not None:
            return self._from(home, node)
        if isinstance(node, classes.Restricted):
            return self._on_side(node)
        if not is_leaf:
            return None
        sources = [Input(node, component) for component in np.ndindex(node.ufl_shape)]
        variables = [self._symbols.variable_for(source, self._name, node in self._differentiated) for source in sources]
        if not any(variables):
            return node if isinstance(node, classes.Terminal) else None
        return _tensor(list(map(self._symbol, variables, sources)), node.ufl_shape)

    def _other_mesh(self, node: Expr) -> Mesh | None:
        """The related mesh that it lives on, if that is not ours."""
        meshes = meshes_of(node) if self._is_among_submeshes else []
        is_other = len(meshes) == 1 and meshes[0] is not self._mesh and top_of(meshes[0]) is top_of(self._mesh)
        return meshes[0] if is_other and not self._symbols.is_number else None

    def _formulas(self, symbols: Symbols, node: Expr, on_boundary: bool, is_one_sided: bool) -> list[Formula]:
        """One for each component."""
        if node.ufl_free_indices:
            raise InputError(f"{self._name} has a free index inside a restriction or a gradient on another mesh.")
        parts = (Input(node, component).expression for component in np.ndindex(node.ufl_shape))
        return [symbols.formula(part, self._name, on_boundary, self._is_source, False, is_one_sided) for part in parts]

    def _from(self, home: Mesh, node: Expr) -> Expr:
        if isinstance(node, classes.SpatialCoordinate):
            return ufl.SpatialCoordinate(self._mesh)
        is_smooth = all(
            function.ufl_element() in ufl.H1 for function in terminals_of(node) if not is_parameter(function)
        )
        needs_faces = not is_surface(home) and (self._on_boundary or is_surface(self._mesh) or is_smooth)
        formulas = self._formulas(self._symbols.on(home), node, needs_faces, False)
        variables = [Transferred(formula, self._symbols.places, self._on_boundary) for formula in formulas]
        return _tensor([self._symbol(variable, Input(node, ())) for variable in variables], node.ufl_shape)

    def _on_side(self, node: classes.Restricted) -> Expr:
        if self._for_form or not self._on_boundary:
            require_unrestricted(node, self._name)
        formulas = self._formulas(self._symbols, node.ufl_operands[0], True, True)
        return _tensor([self._stand_in(OnSide(formula, node.side())) for formula in formulas], node.ufl_shape)

    def _symbol(self, variable: Variable | None, source: Input) -> Expr:
        if variable is None:
            return source.within_its_space().expression
        if self._takes_means and isinstance(variable, DensityValue):
            variable = self._symbols.shared((MeanOfSides, variable), MeanOfSides(variable.unknown, variable.places))
        if variable.places is not (places := self._symbols.places) and variable.is_uniform:
            variable = self._symbols.shared((Broadcast, variable, places), Broadcast(variable, places))
        if variable.is_uniform:
            return self._stand_in(variable)
        if self._symbols.is_number:
            return source.expression  # which is refused
        symbol = ufl.Coefficient(firedrake.FunctionSpace(self._mesh, "CG", 1).ufl_function_space())
        self._smooth[symbol] = variable, source
        return symbol

    def _as_stand_ins(self, node: Expr) -> Expr | None:
        if isinstance(node, classes.Condition) and not self._for_form:
            return rewritten(node, lambda part: self._as_stand_in(part, is_switch=True))
        return self._as_stand_in(node)

    def _as_stand_in(self, node: Expr, is_switch: bool = False) -> Expr | None:
        symbol, order = node, 0
        while isinstance(symbol, classes.Grad):
            symbol, order = symbol.ufl_operands[0], order + 1
        if symbol not in self._smooth:
            return None
        symbols, (variable, source) = self._symbols, self._smooth[symbol]
        if isinstance(variable, CellData) and not order:
            return source.within_its_space().expression
        if isinstance(variable, FiniteElementValue) and self._for_form:
            nodal = symbols.shared((NodalValues, variable), NodalValues(variable.unknown, symbols.places))
            result = self._stand_in(nodal, variable.unknown.function)
            for _ in range(order):
                result = ufl.grad(result)
            return result
        if not variable.is_smooth and (order > 1 or (order and self._on_boundary)):
            what = "second derivative" if order > 1 else "gradient on the boundary"
            raise InputError(
                f"{self._name} needs the {what} of a density or other cell data, which cell averages do not "
                "give. For a drift along a gradient, give the function itself as potential=; or use a Field."
            )
        parts = [variable.derivative(axes) for axes in np.ndindex(node.ufl_shape)]
        if is_switch and variable.depends_on_unknowns:
            symbols.root.has_switches, parts = True, [symbols.shared((Switch, part), Switch(part)) for part in parts]
        return _tensor([self._stand_in(part) for part in parts], node.ufl_shape)

    def _stand_in(self, variable: Variable, like: firedrake.Function | None = None) -> Expr:
        if variable not in self._stand_ins:
            space = firedrake.FunctionSpace(self._mesh, "DG", 0) if like is None else like.function_space().collapse()
            self._stand_ins[variable] = firedrake.Function(space)
        return self._stand_ins[variable]


def _tensor(parts: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return parts[0]
    size = len(parts) // shape[0]
    return ufl.as_tensor([_tensor(parts[start : start + size], shape[1:]) for start in range(0, len(parts), size)])
