"""An excess free energy F = ∫ f(ρ, ∇ρ, W∗ρ) dx. Each density gains the potential δF/δρ.

That is implicit, which lowers a convex F in any step. ``EnergyStable`` takes the quadratic terms that may be concave at
mid-step, where F(ρⁿ⁺¹) − F(ρⁿ) = ∫ δF/δρ (ρⁿ⁺¹ − ρⁿ) dx exactly.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from ..discrete import Density, Extrapolation, Formula, Place, Potential, State, Symbols, Term
from ..discrete.faces import face_values
from ..discrete.operators import Laplacian
from ..discrete.places import places_on
from ..discrete.variables import Mapped, Variable
from ..discrete.variations import Variation
from ..errors import InputError
from ..expressions.quadratic import concave_part
from ..expressions.symbolic import Coefficient, derivative, is_uniform, rewritten, traced
from ..support import Array, Values, anywhere, where
from ..support.internals import nodes_of
from .hard_cores import MISPLACED, HardCores, hard_cores_in
from .potentials import PotentialTerm

_HALF_CELL = 4  # The stiffness over half a cell, as a multiple of that over a whole one.


class _Clamp(Potential):
    """Zero in the cells. It keeps a face's value u at its cell's, as ∂ρ/∂n = 0 demands: κ (u − ρ_K) / distance².

    Otherwise only the local energy would join the two, and that may be flat or concave.
    """

    def __init__(self, density: Density, stiffness: Formula) -> None:
        super().__init__(stiffness.places, np.zeros(density.size))
        self._density, self._stiffness = density, stiffness

    def differences_to_feet(self, state: State) -> Values:
        density, behind = self._density, self.places.behind
        gaps = where(density.faces.is_linked, face_values(density, state) - behind(state[density]), 0.0)
        return _HALF_CELL * behind(np.abs(self._stiffness.at(state, Place.CELLS))) * gaps


class ExcessTerm(PotentialTerm):
    """δF/δρ for one density. ``stiffness`` is as in ``Variation``, by each density that has any."""

    energy: Formula | None = None  # f, which one of its terms counts

    def __init__(
        self, density: Density, potential: Formula, stiffness: Mapping[Density, Formula], symbols: Symbols
    ) -> None:
        super().__init__(density, potential, symbols)
        self.stiffness, self._density = stiffness, density
        density.has_gradient_energy |= density in stiffness
        graph = density.graph
        if stiffness and anywhere(graph.comm, (density.faces.has_term & graph.boundary.is_inside).any()):
            raise InputError("A gradient term cannot cross a Membrane, or a condition or Reaction on interior facets.")

    def face_values_read(self) -> Iterable[tuple[Density, Array]]:
        yield from super().face_values_read()
        if self._density in self.stiffness:
            yield self._density, self.linked_faces() & ~self._density.faces.is_fixed

    def potentials(self, state: State) -> Iterable[tuple[Density, float, Potential]]:
        potential = self.potential(state)
        potential.carries_outflow = not self._density.has_gradient_energy
        yield self._density, 1.0, potential
        if self._density in self.stiffness and self._density.faces.any_open:
            yield self._density, 1.0, _Clamp(self._density, self.stiffness[self._density])

    def energies(self, state: State) -> Iterable[tuple[Density, Array]]:
        if self.energy:
            yield self._density, self.energy.at(state, Place.CELLS)


class _MidStep(Variable):
    """θ ρⁿ⁺¹ + (1 − θ) ρⁿ."""

    def __init__(self, density: Density, symbols: Symbols) -> None:
        super().__init__(symbols.places)
        self._density = density

    def in_cells(self, state: State) -> Values:
        assert state.extrapolation is not None
        share, old = state.extrapolation.implicit_share, state.extrapolation.blend[0][1]
        return share * state[self._density] + (1 - share) * old[self._density.block]


class _MidStepCorrection(Term):
    """For a scheme that asks for it, a part of δF/δρ at mid-step, less the same at the step's end."""

    is_gradient_flow = True

    def __init__(self, density: Density, at_middle: Formula, at_end: Formula) -> None:
        self.driven, self._at_middle, self._at_end = [density], at_middle, at_end

    def is_explicit(self, extrapolation: Extrapolation) -> bool:
        return 0 < extrapolation.implicit_share < 1

    def potentials(self, state: State) -> Iterable[tuple[Density, float, Potential]]:
        if state.extrapolation and self.is_explicit(state.extrapolation):
            correction = self._at_middle.at(state, Place.CELLS) - self._at_end.at(state, Place.CELLS)
            potential = Potential(self._at_end.places, correction)
            potential.carries_outflow = not self.driven[0].has_gradient_energy
            yield self.driven[0], 1.0, potential


def excess_terms(
    function: Callable[..., Coefficient], densities: Sequence[Density], root: Symbols, name: str
) -> Iterator[Term]:
    arguments = [ufl.variable(density.function) for density in densities]
    written = traced(lambda: function(*arguments), name)
    nodes = set(nodes_of(written))
    meshes = {density.mesh for density, argument in zip(densities, arguments) if argument in nodes}
    if len(meshes := meshes or {densities[0].mesh or root.mesh}) > 1 or None in meshes:
        raise InputError(f"{name} can join only densities on one mesh, and no Real-space functions.")
    symbols = root.on(meshes.pop())
    densities = [density for density in densities if density.mesh is symbols.mesh]
    # The model's own graph may be that of a tensor diffusivity.
    laplacian = Laplacian(places_on(symbols.mesh, symbols.places).graph)

    def with_laplacians(node: Expr) -> Expr | None:
        is_laplacian = isinstance(node, classes.Div | classes.NablaDiv) and not node.ufl_shape
        if not (is_laplacian and isinstance(gradient := node.ufl_operands[0], classes.Grad | classes.NablaGrad)):
            return None
        operand = rewritten(gradient.ufl_operands[0], with_laplacians)
        if not (formula := symbols.formula(operand, name)).depends_on_unknowns:
            return None
        return symbols.stand_in(Mapped(laplacian, formula, symbols.places))

    written = rewritten(written, with_laplacians)
    cores = {node: HardCores(node, symbols) for node in hard_cores_in(written)}
    local = rewritten(written, {node: symbols.stand_in(each) for node, each in cores.items()}.get)
    variables = [symbols.variable_of(density) for density in densities]
    variation = Variation(symbols.places, laplacian, dict(zip(variables, variables)), name)
    energy = linearised = variation.discretised(symbols.formula(local, name))
    if cores:
        factors = [derivative(energy, variation.stand_in(each)) for each in cores.values()]
        if not all(factor != 0 and is_uniform(factor) for factor in factors):
            raise InputError(MISPLACED)
        tangent = rewritten(written, {node: each.tangent(symbols) for node, each in cores.items()}.get)
        linearised = variation.discretised(symbols.formula(tangent, name))

    own = {variable for each in cores.values() for variable in (each, *each.potentials)}
    is_closed = not any(variable.depends_on_unknowns for variable in variation.parameters - own)
    for index, (density, potential) in enumerate(zip(densities, variation.derivatives(linearised))):
        stiffness = {
            d: variation.formula(each) for d, each in zip(densities, variation.stiffness(potential)) if each != 0
        }
        term = ExcessTerm(density, variation.formula(potential, f"The derivative of {name}"), stiffness, symbols)
        term.energy, term.has_free_energy = None if index else variation.formula(energy), is_closed
        yield term

    dats = {density.function.dat for density in densities}
    if (concave := concave_part(local, lambda node: not dats.isdisjoint(getattr(node, "dat", ())))) != 0:
        middles = {variable: _MidStep(density, symbols) for density, variable in zip(densities, variables)}
        formula, at_middle = symbols.formula(concave, name), Variation(symbols.places, laplacian, middles, name)
        at_middle.is_isotropic = variation.is_isotropic
        both = (map(each.formula, each.derivatives(each.discretised(formula))) for each in (at_middle, variation))
        yield from map(_MidStepCorrection, densities, *both)
