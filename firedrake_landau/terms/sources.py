"""Sources and decay in the cells: |K| dρ/dt gains ∫_K F dx − ρ_K ∫_K k dx."""

from collections.abc import Iterable

from ufl.core.expr import Expr

from ..discrete import Density, Sink, Source, State, Symbols, Term, cell_integrals


class SourceTerm(Term):
    def __init__(self, density: Density, source: Expr, symbols: Symbols) -> None:
        formula = symbols.formula(source, "source", is_source=True)
        self.densities, self.formulas, self.right_hand_sides = [density], [formula], [formula]
        self.exchanges_mass, self._integrals = formula.depends_on_unknowns, cell_integrals(formula)

    def sources(self, state: State) -> Iterable[Source]:
        yield Source({self.densities[0]: 1.0}, self._integrals(state))

    def require_defined(self, state: State) -> None:
        self._integrals(state)


class DecayTerm(Term):
    def __init__(self, density: Density, decay: Expr, symbols: Symbols) -> None:
        formula = symbols.formula(decay, "decay")
        self.densities, self.formulas = [density], [formula]
        self._integrals = cell_integrals(formula, non_negative=not density.is_number)

    def sinks(self, density: Density, state: State) -> Iterable[Sink]:
        yield Sink(self._integrals(state))

    def require_defined(self, state: State) -> None:
        self._integrals(state)
