"""The one residual, for a backward Euler step of any length, and its solution by Newton's method.

    |K| (ρ − old) / step − |K| dρ/dt = 0    for the densities, beside the equations of the algebraic unknowns.

A very long step gives a steady state. With the densities left out, it gives the algebraic unknowns that go with them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..solvers import Constraint, Group
from ..solvers.jacobian import Entries, entries_of
from ..solvers.linearisation import Residual
from ..support import EPSILON, TINY, Array, Values, anywhere, as_dual, largest, value_of
from ..support.arrays import EMPTY, Blend
from .balance import Balance, MassRates, balance_of
from .conservation import Conserved, Gains, gains_in, summed_gains
from .potential import ZERO
from .state import Extrapolation, State
from .subsystem import Subsystem
from .term import Source, total_source
from .unknowns import Density, Unknown

_MAX_CANCELLATION = 1e4  # Beyond this ratio of fluxes to net gain, impose the mass balance as a constraint.
_PICARD_SOLVES = 50  # A jump that has defeated one Newton solve will defeat the next so many.
_NUMBER_FLOOR = 1e-3  # A number's error counts against no less than this share of what its terms do in a step.
_SHRINKAGE = 1000  # An iterate that would turn negative is divided by this instead.


class _Values(NamedTuple):
    """The sums are by density and part."""

    rows: Array
    rates: dict[Density, MassRates]
    gains: Gains
    sums: Array  # of storage × ρ, of storage × |ρ|, and of the residual without the fluxes along edges


class _Derivatives(NamedTuple):
    """With the magnitudes, which need them."""

    entries: Entries | None
    rows: Array
    gains: Array
    sums: Array  # of the residual without the fluxes along edges, and of all terms
    shapes: dict[Density, Array | None]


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
    rates: dict[Density, MassRates] = field(default_factory=dict)
    conserved: list[Conserved] = field(default_factory=list)
    # Whether each residual has its own derivatives and conserved sums, and not those of a point nearby.
    is_exact: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.system, self._unknowns = self.subsystem.system, self.subsystem.unknowns
        self._frozen_at: State | None = None

    def solve(self, guess: State, reduction: float = 0.0) -> State:
        """If Newton's method fails, Picard iteration is tried for the terms that have that form; or the reverse."""
        subsystem, system, vector = self.subsystem, self.system, self._unknowns.join(guess.values)
        subsystem.picard_solves -= 1
        subsystem.ledger.age += 1
        before = system.state(self.start.densities, guess.values)
        self._frozen_at = before if subsystem.picard_solves > 0 else None
        try:
            solution = self._solve(vector, reduction)
        except ConvergenceError:
            if not (system.symbols.has_switches or any(term.has_picard_form for term in system.terms)):
                raise
            self._frozen_at = None if self._frozen_at else before
            solution = self._solve(vector, reduction)
            subsystem.picard_solves = _PICARD_SOLVES * bool(system.symbols.has_switches and self._frozen_at)
        return subsystem.state(solution, self.start)

    def _solve(self, guess: Array, reduction: float) -> Array:
        with self.subsystem.recorder.solving(self.structure()):
            return self.subsystem.newton.solve(self, guess, reduction).unknown

    def structure(self) -> tuple[object, ...]:
        """All that ``_evaluate`` reads, besides its arguments and the model's data."""
        extrapolation = self.start.extrapolation
        given = {unknown for unknown in self.start.values if unknown not in self._unknowns.blocks}
        return (
            type(self),
            given,
            extrapolation and extrapolation.implicit_share,
            self._frozen_at and set(self._frozen_at.values),
        )

    def balance(self, density: Density, state: State) -> Balance:
        return balance_of(self.system, density, state)

    def _evaluate(
        self,
        unknown: Array,
        step: float,
        start: State,
        blend: Blend,
        iterate: Array | None,
        frozen_at: State,
    ) -> tuple[_Values, _Derivatives, list[Source]]:
        """This is what is recorded. The last result is for finding the conserved sums."""
        subsystem, unknowns, system = self.subsystem, self._unknowns, self.system
        state = State(
            {each: start[each] for each in self.start.values if each not in unknowns.blocks}
            | dict(zip(unknowns, unknowns.layout.unknowns(unknown))),
            None if subsystem.has_densities else start.densities,
            (given := self.start.extrapolation) and Extrapolation(blend, given.implicit_share, iterate),
            self._frozen_at and State({each: frozen_at[each] for each in self._frozen_at.values}, frozen_at.densities),
        )
        balances: dict[Density, Balance] = {}
        rows: dict[Unknown, Values] = {each: term.residual(state) for each, term in subsystem.algebraic.items()}
        summands: dict[Unknown, Values] = {}
        sums, magnitudes = list[Array](), list[Array]()
        for density in system.densities if subsystem.has_densities else ():
            balance = self.balance(density, state)
            balances[density] = balance._replace(change=ZERO)  # Its derivatives take much memory.
            stored = density.storage / step * (state[density] - start[density])
            rows[density], summands[density] = stored - balance.change, (net := as_dual(stored - balance.gain))
            masses = density.storage * value_of(state[density])
            sums += map(density.parts.sums, (masses, np.abs(masses), net.value))
            magnitudes += map(density.parts.sums, (net.magnitude, as_dual(balance.change).magnitude))
        blocks, gains = [as_dual(rows[each]) for each in unknowns], gains_in(balances)
        summed, gross = summed_gains(system, gains)
        entries = entries_of(
            unknowns.layout, blocks, state.maps, [summands.get(each, np.zeros(0)) for each in unknowns]
        )
        rates, shapes = ({d: getattr(balance, name) for d, balance in balances.items()} for name in ("rates", "shape"))
        values = _Values(np.concatenate([block.value for block in blocks]), rates, summed, _by_density(sums, 3))
        sizes = np.concatenate([block.magnitude for block in blocks])
        return values, _Derivatives(entries, sizes, gross, _by_density(magnitudes, 2), shapes), gains

    def residual(self, unknown: Array, is_near: bool = False) -> Residual:
        """If it ``is_near`` the last point that was not, that one's derivatives may serve."""
        subsystem, ledger = self.subsystem, self.subsystem.ledger
        seeks_sums = subsystem.has_densities and (self.is_exact or ledger.is_due)
        is_near = is_near and not (self.is_exact or seeks_sums)
        blend, _, iterate = self.start.extrapolation or (None, None, None)
        arguments = unknown, self.step, self.start, blend, iterate, self._frozen_at
        values, *others = subsystem.recorder(self._evaluate, arguments, 1 if is_near else 2 + seeks_sums)
        self.rates, derivatives = values.rates, self._derivatives if is_near else others[0]
        if seeks_sums:
            ledger.seek(others[1], values.sums[1])
        self.conserved, are_fixed = ledger.conserved(values.gains, derivatives.gains)
        if not (are_fixed or seeks_sums):
            ledger.age = np.inf
            return self.residual(unknown)
        if not is_near:
            self._derivatives: _Derivatives = derivatives._replace(entries=None)
            self._block_sizes = self._sizes(values, derivatives)
            self._on_masses = self._constraints(values, derivatives) if subsystem.has_densities else []
        constraints = [each._replace(defect=defect) for each, defect in zip(self._on_masses, self._defects(values))]
        for algebraic, term in subsystem.algebraic.items():
            block = self._unknowns.blocks[algebraic]
            constraints += term.constraints(unknown[block], block, len(unknown))
        return Residual(
            values.rows, derivatives.rows, derivatives.entries, constraints, self._groups, self._block_sizes
        )

    @cached_property
    def _groups(self) -> list[Group]:
        return self.subsystem.groups()

    def _sizes(self, values: _Values, derivatives: _Derivatives) -> Array:
        if not self.subsystem.has_densities:
            return np.zeros(len(self._unknowns))
        masses = np.maximum(values.sums[1].sum(axis=1) / self.step, TINY)
        sizes: dict[Unknown, float] = dict(zip(self.system.densities, masses))
        for number in (density for density in self.system.densities if density.is_number):
            # It may be zero by cancellation, so only the magnitudes of its terms say how well it is known.
            terms = np.divide(self.step * derivatives.rows[self._unknowns.blocks[number]], number.storage > 0)
            sizes[number], number.floor = 0.0, _NUMBER_FLOOR * largest(self.system.comm, terms)
        return np.array([sizes.get(each, 0.0) for each in self._unknowns])

    @cached_property
    def _old_masses(self) -> Array:
        return self.system.densities.part_masses(self.start.densities) if self.masses is None else self.masses

    def _in_part(self, weights: Array, part: int) -> Array:
        """The vector with a weight for each density in the cells of one part."""
        rows = self.subsystem.by_density(weights)
        return rows if self.system.parts.count == 1 else rows * (self.subsystem.labels == part)

    def _gained(self, kept: Conserved) -> float:
        return self.step * kept.source if abs(kept.source) > self.negligible_source * kept.source_magnitude else 0.0

    def _defects(self, values: _Values) -> Iterator[float]:
        """Σ c_s (mass_s − old mass_s) − step × source for each conserved sum, and then the blurred balances."""
        for kept in self.conserved:
            yield kept.weights @ (values.sums[0] - self._targets)[:, kept.part] - self._gained(kept)
        yield from (values.sums[2][place] for place in self._blurred)

    def _constraints(self, values: _Values, derivatives: _Derivatives) -> list[Constraint]:
        """Without their defects. Other masses than the conserved get one if the fluxes' round-off would blur them."""
        scales, constraints = derivatives.sums[0], []
        is_blurred = (derivatives.sums[1] > _MAX_CANCELLATION * scales) & (scales > 0)
        if self.conserved:
            self._targets = self.subsystem.ledger.targets(self.conserved, self._old_masses)
        for kept in self.conserved:
            rows, is_blurred[kept.pivot, kept.part] = self._in_part(kept.weights, kept.part), False
            scale = np.abs(kept.weights) @ (values.sums[1] + np.abs(self._old_masses))[:, kept.part] / 2
            scale += self._gained(kept) and self.step * kept.source_magnitude
            shares, tolerance = self._shares(kept.weights, rows, derivatives.shapes), 16 * EPSILON * scale + EMPTY
            constraints.append(Constraint(rows, rows * self.subsystem.storage, 0.0, scale, tolerance, shares))
        self._blurred = list(zip(*is_blurred.nonzero()))
        rows_of_balances = (self._in_part(np.eye(len(scales))[s], part) for s, part in self._blurred)
        return constraints + [
            Constraint(rows, None, 0.0, scales[at]) for rows, at in zip(rows_of_balances, self._blurred)
        ]

    def _shares(self, weights: Array, rows: Array, shapes: Mapping[Density, Array | None]) -> Array | None:
        for weight, (density, shape) in zip(weights, shapes.items()):
            if weight and shape is not None:
                shares = rows.copy()
                shares[self._unknowns.blocks[density]] *= shape
                return shares
        return None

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
        if not (self.subsystem.has_fronts or anywhere(self.system.comm, np.count_nonzero(proposed < 0))):
            return proposed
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


def _by_density(sums: list[Array], kinds: int) -> Array:
    """By kind, density and part, from a list with all kinds for one density after those for another."""
    return np.concatenate(sums).reshape(len(sums) // kinds, kinds, -1).swapaxes(0, 1) if sums else np.zeros(0)
