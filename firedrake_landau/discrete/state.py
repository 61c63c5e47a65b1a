"""Values for the unknowns, as plain arrays or with their derivatives."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ..interaction.convolution import Convolution
from ..solvers import Layout
from ..solvers.jacobian import LinearMap
from ..support import Dual, Values, one_call, total, value_of
from ..support.arrays import Array, Blend, combined
from ..tape.controls import Controls
from .unknowns import Unknown

Result = TypeVar("Result")
Map = Callable[[Array], Array]


class Extrapolation(NamedTuple):
    """The densities in explicit terms: θ ρⁿ⁺¹ + (1 − θ) Σⱼ aⱼ ρⁿ⁻ʲ, for θ = ``implicit_share``."""

    blend: Blend
    implicit_share: float = 0.0
    iterate: Array | None = None  # the last result of this very step, for fluxes that are iterated on

    @one_call
    def profiles(self) -> Array:
        """The best estimate of the new densities."""
        return combined(self.blend) if self.iterate is None else self.iterate


class State:
    """It may lack unknowns that the caller does not need, and is for one time and one set of data.

    ``densities`` is the vector that the densities are views of, or empty if they carry derivatives. Without an
    ``extrapolation``, every term is implicit. A Picard iteration takes at ``frozen_at`` what has no useful derivative.
    With ``controls``, the data that holds them carries derivatives too.
    """

    controls: Controls | None = None

    def __init__(
        self,
        values: Mapping[Unknown, Values],
        densities: Array | None = None,
        extrapolation: Extrapolation | None = None,
        frozen_at: "State | None" = None,
    ) -> None:
        self.values, self.extrapolation, self.frozen_at = dict(values), extrapolation, frozen_at
        self.is_plain, self.densities = densities is not None, np.zeros(0) if densities is None else densities
        self.maps: list[LinearMap] = []
        self._derived: dict[Hashable, object] = {}

    def __getitem__(self, unknown: Unknown) -> Values:
        return self.values[unknown]

    def under(self, extrapolation: Extrapolation | None) -> "State":
        return State(self.values, self.densities, extrapolation)

    def derived(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Computed once for this state."""
        if key not in self._derived:
            self._derived[key] = compute()
        return cast(Result, self._derived[key])

    def named(self, values: Values, layout: Layout, is_assembled: bool = True) -> Values:
        """The same values, counted as further unknowns so that each has a single derivative.

        Unless that ``is_assembled``, the preconditioner lacks it, and the values may depend on other named ones.
        """
        if not isinstance(values, Dual):
            return values
        self.maps.append(LinearMap(layout, layout, [values], None if is_assembled else np.asarray))
        (result,) = layout.unknowns(values.value)
        result.magnitude = values.magnitude
        return result

    def mapped(self, values: Values, inputs: Layout, outputs: Layout, apply: Map, transposed: Map) -> Values:
        """The result of a linear map counts as further unknowns, which the Jacobian eliminates without a matrix."""
        if not isinstance(values, Dual):
            return apply(values)
        return self.linearised([values], inputs, outputs, apply(values.value), apply, transposed)[0]

    def linearised(
        self, operands: Sequence[Values], inputs: Layout, outputs: Layout, result: Array, apply: Map, transposed: Map
    ) -> list[Dual]:
        """The same for the known result of any function of some blocks, whose derivative is that linear map."""
        self.maps.append(LinearMap(inputs, outputs, operands, apply, transposed))
        return outputs.unknowns(result)

    def summed(self, values: Values, inputs: Layout, outputs: Layout) -> Values:
        """The sum over all ranks, as one number. Like a convolution's, its derivative is only applied."""

        @one_call
        def add_up(parts: Array) -> Array:
            return np.full(outputs.size, total(inputs.comm, float(parts.sum())))

        result = self.mapped(
            values, inputs, outputs, add_up, lambda seed: np.full(inputs.size, total(inputs.comm, seed.sum()))
        )
        if isinstance(result, Dual) and isinstance(values, Dual):
            result.magnitude = add_up(values.magnitude)
        return result

    def convolved(
        self, convolution: Convolution, operand: Values, inputs: Layout, outputs: Layout, at_faces: bool = False
    ) -> Values:
        operator, transposed = convolution.operator(at_faces), partial(convolution.apply_transposed, at_faces=at_faces)
        result = self.mapped(operand, inputs, outputs, operator.apply, transposed)
        if isinstance(result, Dual):
            size = operator.mean_magnitude * operator.graph.integrate(np.abs(value_of(operand)))
            result.magnitude = result.magnitude + size
        return result
