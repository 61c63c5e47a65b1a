"""The one residual, for a backward Euler step of any length, and its solution by Newton's method.

    |K| (ρ − old) / step − |K| dρ/dt = 0    for the densities, beside the equations of the algebraic unknowns.

A very long step gives a steady state. With the densities left out, it gives the algebraic unknowns that go with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..errors import ConvergenceError
from ..solvers import Constraint, Group, SolverOptions
from ..solvers.linearisation import Residual
from ..solvers.newton import Newton, newton_options
from ..support import EPSILON, TINY, Array, Values, anywhere, as_dual, largest, value_of
from ..support.arrays import EMPTY
from .balance import Balance, balance_of
from .conservation import Conserved, Ledger, conserved_sums
from .state import State
from .system import System
from .term import AlgebraicTerm, total_source
from .unknowns import Density, Unknown, Unknowns

_MAX_CANCELLATION = 1e4  # Beyond this ratio of fluxes to net gain, impose the mass balance as a constraint.
_PICARD_SOLVES = 50  # A jump that has defeated one Newton solve will defeat the next so many.
_MAX_ITERATIONS = 60  # A front gets more, since it advances into vacuum by one cell in each.
_NUMBER_FLOOR = 1e-3  # A number's error counts against no less than this share of what its terms do in a step.
_SHRINKAGE = 1000  # An iterate that would turn negative is divided by this instead.


class Subsystem:
    """The unknowns that are solved for together, and the Newton solver that they keep from one solve to the next."""

    def __init__(
        self, system: System, options: SolverOptions, has_densities: bool, algebraic: Sequence[AlgebraicTerm]
    ) -> None:
        self.system, self.options, graph = system, options, system.graph
        self.has_densities, self.algebraic = has_densities, {term.unknown: term for term in algebraic}
        # Each density is followed by its face values, with which it is preconditioned.
        ordered = [unknown for density in system.densities for unknown in (density, density.faces)]
        wanted = [*system.densities] * has_densities + list(self.algebraic)
        self.unknowns = Unknowns[Unknown](system.comm, [u for u in dict.fromkeys([*ordered, *wanted]) if u in wanted])
        self.layout, self.ledger, self.picard_solves = self.unknowns.layout, Ledger(), 0
        has_fronts = has_densities and any(density.flux.is_degenerate for density in system.densities)
        most = _MAX_ITERATIONS + has_fronts * 2 * int(graph.global_size ** (1 / graph.dimension))
        self.newton = Newton(graph, self.layout, options, newton_options(options), most)

    def embedded(self, densities: Array) -> Array:
        """The vector with these densities, and all else zero."""
        return self.unknowns.join(dict(self.system.densities.split(densities).items()))

    def densities_in(self, vector: Array) -> Array:
        return np.concatenate([vector[self.unknowns.blocks[density]] for density in self.system.densities])

    def state(self, vector: Array, rest: State) -> State:
        """From the unknowns' vector, and a state that has all else."""
        densities = self.densities_in(vector) if self.has_densities else rest.densities
        return self.system.state(densities, rest.values | self.unknowns.split(vector))

    def groups(self) -> list[Group]:
        groups: list[Group] = []
        for unknown, block in self.unknowns.blocks.items():
            if isinstance(unknown, Density):
                is_usual = unknown.mesh is self.system.mesh
                groups.append(Group(block, self.options, has_cells=is_usual, graph=None if is_usual else unknown.graph))
            elif group := self.algebraic[unknown].group(block, self.has_densities):
                groups.append(group)
            elif self.has_densities or self.algebraic[unknown].is_visible:
                groups[-1] = groups[-1]._replace(unknowns=slice(groups[-1].unknowns.start, block.stop))
            else:
                groups.append(Group(block, self.options))
        return groups


@dataclass(eq=False)
class Equations:
    """``start`` has the old densities, the step's extrapolation, and the values of all that is not solved for."""

    subsystem: Subsystem
    start: State
    step: float = np.inf
    # By density and part, the masses that set the conserved sums. By default they are the old ones.
    masses: Array | None = None
    # In a steady state, a source that sums to this fraction of its magnitude or less is quadrature error.
    negligible_source: float = 0.0
    # What the last residual found.
    balances: dict[Density, Balance] = field(default_factory=dict)
    conserved: list[Conserved] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.system, self._unknowns = self.subsystem.system, self.subsystem.unknowns
        self._frozen_at: State | None = None

    def solve(self, guess: State) -> State:
        """If Newton's method fails, Picard iteration is tried for the terms that have that form; or the reverse."""
        subsystem, system, vector = self.subsystem, self.system, self._unknowns.join(guess.values)
        subsystem.picard_solves -= 1
        before = system.state(self.start.densities, guess.values)
        self._frozen_at = before if subsystem.picard_solves > 0 else None
        try:
            solution = subsystem.newton.solve(self, vector)
        except ConvergenceError:
            if not (system.symbols.has_switches or any(term.has_picard_form for term in system.terms)):
                raise
            self._frozen_at = None if self._frozen_at else before
            solution = subsystem.newton.solve(self, vector)
            subsystem.picard_solves = _PICARD_SOLVES * bool(system.symbols.has_switches and self._frozen_at)
        return subsystem.state(solution.unknown, self.start)

    def balance(self, density: Density, state: State) -> Balance:
        return balance_of(self.system, density, state)

    def shares(self, weights: Array, rows: Array) -> Array | None:
        """Those of the constraint on a conserved sum."""
        return None

    def residual(self, unknown: Array) -> Residual:
        subsystem, unknowns, start = self.subsystem, self._unknowns, self.start
        values = start.values | dict(zip(unknowns, unknowns.layout.unknowns(unknown)))
        densities_if_plain = None if subsystem.has_densities else start.densities
        state = State(values, densities_if_plain, start.extrapolation, self._frozen_at)
        rows: dict[Unknown, Values] = {}
        constraints: list[Constraint] = []
        summands: list[Values] = []
        sizes: dict[Unknown, float] = {}
        if subsystem.has_densities:
            densities, new = self.system.densities, subsystem.densities_in(unknown)
            self.balances = {density: self.balance(density, state) for density in densities}
            stored = {density: density.storage / self.step * (state[density] - start[density]) for density in densities}
            rows |= {density: stored[density] - balance.change for density, balance in self.balances.items()}
            masses, magnitudes = densities.part_masses(new), densities.part_masses(np.abs(new))
            sizes |= dict(zip(densities, np.maximum(magnitudes.sum(axis=1) / self.step, TINY)))
            for number in (density for density in densities if density.is_number):
                # It may be zero by cancellation, so only the magnitudes of its terms say how well it is known.
                terms = np.divide(self.step * as_dual(rows[number]).magnitude, number.storage > 0)
                sizes[number], number.floor = 0.0, _NUMBER_FLOOR * largest(self.system.comm, terms)
            self.conserved = conserved_sums(self.system, self.balances, magnitudes)
            balanced, summands = self._balance_constraints(stored)
            constraints += self._mass_constraints(masses, magnitudes) + balanced
        for algebraic, term in subsystem.algebraic.items():
            rows[algebraic] = term.residual(state)
            constraints += term.constraints(value_of(state[algebraic]), unknowns.blocks[algebraic], len(unknown))
        blocks, block_sizes = [as_dual(rows[u]) for u in unknowns], np.array([sizes.get(u, 0.0) for u in unknowns])
        return Residual(blocks, state.maps, constraints, subsystem.groups(), block_sizes, summands)

    @cached_property
    def _old_masses(self) -> Array:
        return self.system.densities.part_masses(self.start.densities) if self.masses is None else self.masses

    def _in_part(self, weights: Array, part: int) -> Array:
        """The vector with a weight for each density in the cells of one part."""
        pairs = zip(self.system.densities, weights)
        return self._unknowns.join({d: weight * (d.parts.labels == part) for d, weight in pairs})

    def _mass_constraints(self, masses: Array, magnitudes: Array) -> list[Constraint]:
        """Σ c_s (mass_s − old mass_s) = step × source, for each conserved sum."""
        storage, constraints = self.subsystem.embedded(self.system.densities.storage), []
        targets = self.subsystem.ledger.targets(self.conserved, self._old_masses)
        for part, weights, source, source_magnitude, _ in self.conserved:
            rows = self._in_part(weights, part)
            gained = self.step * source if abs(source) > self.negligible_source * source_magnitude else 0.0
            defect = weights @ (masses[:, part] - targets[:, part]) - gained
            scale = np.abs(weights) @ (magnitudes[:, part] + np.abs(self._old_masses[:, part]))
            scale = scale / 2 + (gained and self.step * source_magnitude)
            is_met = abs(defect) <= 16 * EPSILON * scale + EMPTY
            constraints.append(Constraint(rows, rows * storage, defect, scale, is_met, self.shares(weights, rows)))
        return constraints

    def _balance_constraints(self, stored: dict[Density, Values]) -> tuple[list[Constraint], list[Values]]:
        """For masses that are not conserved, but whose balance the round-off of the fluxes would blur."""
        parts, count = self.system.parts, len(stored)
        wanted = set(np.ndindex(count, parts.count)) - {(kept.pivot, kept.part) for kept in self.conserved}
        if not wanted:
            return [], []
        terms: dict[Unknown, Values] = {d: stored[d] - balance.gain for d, balance in self.balances.items()}
        sums = [
            d.parts.sums(np.array([value_of(terms[d]), as_dual(terms[d]).magnitude, as_dual(b.change).magnitude]))
            for d, b in self.balances.items()
        ]
        defects, scales, whole = np.transpose(sums, (1, 0, 2))
        constraints = [
            Constraint(self._in_part(np.eye(count)[s], part), None, defects[s, part], scales[s, part])
            for s, part in sorted(wanted)
            if whole[s, part] > _MAX_CANCELLATION * scales[s, part] > 0
        ]
        return constraints, [terms.get(u, np.zeros(u.size)) for u in self._unknowns] if constraints else []

    def _may_be_negative(self, density: Density) -> bool:
        """Whether the old density, or a source that does not depend on the unknowns, allows no positive solution."""
        old, terms = self.start[density], density.terms
        is_short = density.is_number | (density.storage * old < 0).any()
        if not any(term.exchanges_mass and term.is_nonlinear for term in terms):
            sources = [source for term in terms if not term.is_nonlinear for source in term.sources(self.start)]
            gain, entering = (total_source(sources, density, on_faces) for on_faces in (False, True))
            gain = gain + density.places.sum_by_cell(entering)
            is_short |= self.subsystem.has_densities and (density.storage / self.step * old + gain < 0).any()
            is_short |= (density.faces.is_solved & (entering < 0)).any()
        return anywhere(self.system.comm, is_short)

    @cached_property
    def _bounded(self) -> dict[Density, float]:
        """The densities that are kept non-negative, each with the largest that the terms draw it towards."""
        bounded = {}
        for density in self.system.densities:
            if density.flux.is_degenerate or not self._may_be_negative(density):
                linear = (term for term in density.terms if not term.is_nonlinear)
                given = [values for term in linear for values in term.outside_densities(self.start)]
                bounded[density] = largest(self.system.comm, given, 0.0)
        return bounded

    def restrained(self, unknown: Array, proposed: Array) -> Array:
        """Keep densities positive, and from more than doubling their maximum where they enter vacuum."""
        result, blocks = proposed.copy(), self._unknowns.blocks
        for density, outside in self._bounded.items():
            spans, ceiling = [blocks[u] for u in (density, density.faces) if u in blocks], np.inf
            if density.flux.is_degenerate and self.subsystem.has_densities:
                peak = largest(self.system.comm, unknown[spans[0].start : spans[-1].stop])
                ceiling = max(2 * peak, outside) or np.inf
            for span in spans:
                old, new = unknown[span], proposed[span]
                result[span] = np.where(new >= 0, np.minimum(new, ceiling), np.maximum(old, 0) / _SHRINKAGE)
        return result
