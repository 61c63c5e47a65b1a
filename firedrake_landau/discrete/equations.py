"""The one residual: densities, surface densities and fields together, for a step of any length.

For the densities it is |K| (ρ - old) / step - |K| dρ/dt. A very long step gives a steady state. With the
densities held fixed, the remaining equations give the fields and the surface values that belong to them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from petsctools import OptionsManager

from ..errors import ConvergenceError
from ..solvers.constraints import Constraint
from ..solvers.layout import Layout
from ..solvers.linearisation import Residual
from ..solvers.newton import Newton, newton_options
from ..solvers.options import SolverOptions
from ..solvers.preconditioner import Group
from ..support.arrays import EPSILON, Array
from ..support.duals import Values, as_dual, value_of
from ..support.parallel import anywhere, largest, total
from .balance import Balance, Balances
from .conservation import Conserved, Ledger, conserved_sums
from .point import Point
from .potential import Felt
from .system import Lagging, System

# Fluxes between cells that are this much larger than the terms of a mass balance blur it.
_BLURRED = 1e4
_CAUTIOUS_SOLVES = 50


class Unknowns:
    """Which parts of a point are solved for, where they lie in the vector, and the solver for them."""

    def __init__(
        self,
        system: System,
        options: SolverOptions,
        densities: bool,
        surfaces: bool,
        fields: Sequence[int],
        manager: OptionsManager | None = None,
    ) -> None:
        self.system, self.options, graph = system, options, system.graph
        sizes: list[int] = []
        # The number of each one's block, by species or by field.
        self.densities: dict[int, int] = {}
        self.surfaces: dict[int, int] = {}
        self.fields: dict[int, int] = {}

        def add(blocks: dict[int, int], index: int, size: int) -> None:
            blocks[index] = len(sizes)
            sizes.append(size)

        for species in system.species:
            if densities:
                add(self.densities, species.index, graph.size)
            if surfaces and species.conditions.has_surface:
                add(self.surfaces, species.index, len(system.places.cells))
        for index in fields:
            add(self.fields, index, system.fields[index].equation.numbering.size)
        self.layout, self.ledger = Layout(graph.comm, sizes), Ledger()
        self.cautious_solves = 0
        # A front advances into vacuum by one cell in each iteration.
        has_fronts = densities and any(species.is_degenerate for species in system.species)
        most = 60 + has_fronts * 2 * int(graph.global_size ** (1 / graph.dimension))
        self.newton = Newton(graph, self.layout, options, manager or newton_options(options), most)

    def of_species(self, species: int) -> slice | None:
        blocks = [self.layout.blocks[own[species]] for own in (self.densities, self.surfaces) if species in own]
        return slice(blocks[0].start, blocks[-1].stop) if blocks else None

    def vector(self, point: Point) -> Array:
        result = np.empty(self.layout.size)
        pairs = (self.densities, point.densities), (self.surfaces, point.surfaces), (self.fields, point.fields)
        for blocks, values in pairs:
            for index, block in blocks.items():
                result[self.layout.blocks[block]] = values[index]
        return result

    def point(self, parts: Sequence[Values], rest: Point) -> Point:
        """From the values of the blocks, and a point that has all else."""
        densities = [parts[block] for block in self.densities.values()] or rest.densities
        surfaces = rest.surfaces | {index: parts[block] for index, block in self.surfaces.items()}
        fields = rest.fields | {index: parts[block] for index, block in self.fields.items()}
        return Point(rest.places, densities, surfaces, fields)

    def plain_point(self, vector: Array, rest: Point) -> Point:
        point = self.point([vector[block] for block in self.layout.blocks], rest)
        point.densities = np.asarray(point.densities)
        return point

    def groups(self) -> list[Group]:
        spans = (self.of_species(species.index) for species in self.system.species)
        groups = [Group(span, self.options, has_cells=bool(self.densities)) for span in spans if span is not None]
        for index, block in self.fields.items():
            term = self.system.fields[index]
            equation, averages = term.equation, term.layout if self.densities else None
            options = SolverOptions(equation.field.solver_parameters)
            groups.append(Group(self.layout.blocks[block], options, equation.stiffness().floats, averages=averages))
        return groups


@dataclass(eq=False)
class Equations:
    """``start`` has the old densities, and the values of all that is not solved for."""

    unknowns: Unknowns
    start: Point
    step: float = np.inf
    lagging: Lagging | None = None
    # By species and part, the masses that set the conserved sums. By default they are the old ones.
    masses: Array | None = None
    # In a steady state, a supply that sums to this fraction of its size or less is quadrature error.
    negligible_supply: float = 0.0
    # What the last residual found.
    balances: list[Balance] = field(default_factory=list)
    conserved: list[Conserved] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.system, self.graph, self._old = self.unknowns.system, self.unknowns.system.graph, self.start.densities
        self._lagged, self._profiles = self.system.lagged(self.lagging), self.system.profiles(self.lagging)
        self._cautious_from: Point | None = None

    def solve(self, guess: Point) -> Point:
        """If Newton's method fails where conditions or a diffusivity hold the state, it is tried more cautiously."""
        unknowns, has_switches = self.unknowns, self.system.symbols.has_switches
        # A jump that has defeated one solve will defeat the next few.
        unknowns.cautious_solves -= 1
        before = Point(guess.places, self.start.densities, guess.surfaces, guess.fields)
        self._cautious_from = before if unknowns.cautious_solves > 0 else None
        try:
            solution = unknowns.newton.solve(self, unknowns.vector(guess))
        except ConvergenceError:
            if not (has_switches or any(species.has_live_diffusivity for species in self.system.species)):
                raise
            self._cautious_from = None if self._cautious_from else before
            solution = unknowns.newton.solve(self, unknowns.vector(guess))
            unknowns.cautious_solves = _CAUTIOUS_SOLVES * bool(has_switches and self._cautious_from)
        return unknowns.plain_point(solution.unknown, self.start)

    @cached_property
    def _old_masses(self) -> Array:
        return self.graph.parts.sums(self.graph.volumes * np.asarray(self._old)) if self.masses is None else self.masses

    def _felt(self, point: Point) -> list[Felt]:
        return [lagged + own for lagged, own in zip(self._lagged, self.system.present(point, self.lagging))]

    def changes(self, point: Point, felt: Sequence[Felt], source: Balances) -> list[Balance]:
        return [source.of(species) for species in self.system.species]

    def shares(self, weights: Array, rows: Array) -> Array | None:
        """Those of the constraint on a conserved sum."""
        return None

    def residual(self, unknown: Array) -> Residual:
        unknowns, system, layout = self.unknowns, self.system, self.unknowns.layout
        point = unknowns.point(layout.unknowns(unknown), self.start)
        point.cautious_from, point.profiles = self._cautious_from, self._profiles
        blocks: dict[int, Values | None] = {}
        summands: list[Values] = []
        constraints, sizes = [], np.zeros(len(layout.blocks))
        if unknowns.densities:
            source = Balances(system, point, felt := self._felt(point))
            self.balances = self.changes(point, felt, source)
            stored = [self.graph.volumes / self.step * (new - old) for new, old in zip(point.densities, self._old)]
            blocks |= {block: stored[s] - self.balances[s].change for s, block in unknowns.densities.items()}
            blocks |= {block: self.balances[s].surface_residual for s, block in unknowns.surfaces.items()}
            densities = np.array([value_of(row) for row in point.densities])
            masses, gross = self.graph.parts.sums(self.graph.volumes * np.array([densities, np.abs(densities)]))
            sizes[list(unknowns.densities.values())] = np.maximum(gross.sum(axis=1) / self.step, 1e-300)
            self.conserved = conserved_sums(system, source, self.balances, gross)
            balanced, summands = self._balance_constraints(stored)
            constraints += self._mass_constraints(masses, gross) + balanced
        elif unknowns.surfaces:
            source = Balances(system, point, self._felt(point))
            blocks |= {block: source.surface(system.species[s]).residual for s, block in unknowns.surfaces.items()}
        for index, block in unknowns.fields.items():
            term = system.fields[index]
            blocks[block] = term.equation.residual(point, term.charge(point))
            if term.equation.stiffness().floats:
                constraints.append(self._zero_mean(index, unknown))
        ordered = [as_dual(rows) for _, rows in sorted(blocks.items()) if rows is not None]
        return Residual(ordered, point.maps, constraints, unknowns.groups(), sizes, summands)

    def _mass_constraints(self, masses: Array, gross: Array) -> list[Constraint]:
        layout, constraints = self.unknowns.layout, []
        targets = self.unknowns.ledger.targets(self.conserved, self._old_masses)
        for part, weights, supply, gross_supply, _ in self.conserved:
            rows, slopes = np.zeros((2, layout.size))
            for species, block in self.unknowns.densities.items():
                rows[layout.blocks[block]] = weights[species] * (self.graph.parts.labels == part)
                slopes[layout.blocks[block]] = rows[layout.blocks[block]] * self.graph.volumes
            supplied = self.step * supply if abs(supply) > self.negligible_supply * gross_supply else 0.0
            defect = weights @ (masses[:, part] - targets[:, part]) - supplied
            scale = np.abs(weights) @ (gross[:, part] + np.abs(self._old_masses[:, part]))
            scale = scale / 2 + (supplied and self.step * gross_supply)
            is_met = abs(defect) <= 16 * EPSILON * scale
            constraints.append(Constraint(rows, slopes, defect, scale, is_met, self.shares(weights, rows)))
        return constraints

    def _balance_constraints(self, stored: Sequence[Values]) -> tuple[list[Constraint], list[Values]]:
        """For masses that are not conserved, but whose balance the round-off of the fluxes would blur."""
        layout, parts, blocks = self.unknowns.layout, self.graph.parts, self.unknowns.densities
        wanted = set(np.ndindex(len(stored), parts.count)) - {(own.pivot, own.part) for own in self.conserved}
        if not wanted:
            return [], []
        terms = [as_dual(held - balance.gain) for held, balance in zip(stored, self.balances)]
        rows = [[own.value, own.magnitude, as_dual(balance.change).magnitude] for own, balance in zip(terms, self.balances)]
        defects, scales, whole = parts.sums(np.array(rows)).transpose(1, 0, 2)
        constraints, summands = [], [np.zeros(block.stop - block.start) for block in layout.blocks]
        for species, part in sorted(item for item in wanted if whole[item] > _BLURRED * scales[item] > 0):
            chosen = np.zeros(layout.size)
            chosen[layout.blocks[blocks[species]]] = parts.labels == part
            constraints.append(Constraint(chosen, None, defects[species, part], scales[species, part]))
        for species, block in blocks.items():
            summands[block] = terms[species]
        return constraints, summands if constraints else []

    def _zero_mean(self, index: int, unknown: Array) -> Constraint:
        """The mean charge is removed, and the field's mean is zero."""
        layout, comm = self.unknowns.layout, self.graph.comm
        block = layout.blocks[self.unknowns.fields[index]]
        rows, shares = np.zeros((2, layout.size))
        rows[block], shares[block] = 1.0, self.system.fields[index].equation.shares
        return Constraint(
            rows, shares, total(comm, shares @ unknown), largest(comm, np.abs(unknown[block]), 1.0), True, shares
        )

    @cached_property
    def may_be_negative(self) -> list[bool]:
        """For each species: whether the old density, or a supply that holds no state, allows no positive solution."""
        answers = []
        for species, old in zip(self.system.species, self._old):
            is_short = (value_of(old) < 0).any()
            if not any(formula.holds_state for formula in species.supplies) and species.supplies:
                source, inflow = species.supply(self.start)
                gain = self.system.places.sum_by_cell(inflow) + (0.0 if source is None else source)
                is_short |= bool(self.unknowns.densities) and (self.graph.volumes / self.step * old + gain < 0).any()
                is_short |= species.conditions.has_surface and (value_of(inflow) < 0).any()
            answers.append(anywhere(self.graph.comm, is_short))
        return answers

    def restrained(self, unknown: Array, proposed: Array) -> Array:
        """Keep densities positive, and from overshooting where they enter vacuum."""
        result = proposed.copy()
        for species, may_be_negative in zip(self.system.species, self.may_be_negative):
            span = self.unknowns.of_species(species.index)
            if span is None or (may_be_negative and not species.is_degenerate):
                continue
            old, new = unknown[span], proposed[span]
            ceiling = np.inf
            if species.is_degenerate and self.unknowns.densities:
                outside = self._largest_outside[species.index]
                ceiling = max(2 * largest(self.graph.comm, old), outside) or np.inf
            result[span] = np.where(new >= 0, np.minimum(new, ceiling), np.maximum(old, 0) / 1000)
        return result

    @cached_property
    def _largest_outside(self) -> list[float]:
        """Of the densities given on the boundary, where they are known beforehand."""
        return [
            0.0
            if any(datum.formula.holds_state for datum in species.conditions.surroundings)
            else largest(self.graph.comm, species.conditions.outside(self.start), 0.0)
            for species in self.system.species
        ]
