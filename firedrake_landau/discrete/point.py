"""Values for all the unknowns, as plain arrays or with their derivatives."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from ..interaction.convolution import Operator
from ..solvers.jacobian import LinearMap
from ..solvers.layout import Layout
from ..support.arrays import Array
from ..support.duals import Dual, Values
from .places import Places


class Point:
    """``surfaces`` holds densities on the pieces by species, and ``fields`` nodal values by field.

    Either may lack entries that the caller does not need.
    """

    def __init__(
        self,
        places: Places,
        densities: Array | Sequence[Values],
        surfaces: Mapping[int, Values] | None = None,
        fields: Mapping[int, Values] | None = None,
    ) -> None:
        self.places, self.densities = places, densities
        self.surfaces, self.fields = dict(surfaces or {}), dict(fields or {})
        # If set, conditions on the state are decided there, since a coefficient that jumps may allow no solution.
        # And diffusivities have no slopes, which beside vacuum can point Newton's method the wrong way.
        self.cautious_from: Point | None = None
        # If set, face values are reconstructed from these densities, so that a step's equations stay linear.
        self.profiles: Array | None = None
        self.maps: list[LinearMap] = []
        self._derived: dict[Hashable, Values] = {}

    def derived(self, key: Hashable, compute: Callable[[], Values]) -> Values:
        if key not in self._derived:
            self._derived[key] = compute()
        return self._derived[key]

    def named(self, values: Values, layout: Layout) -> Values:
        """The same values, counted as further unknowns so that each has a single slope."""
        if not isinstance(values, Dual):
            return values
        self.maps.append(LinearMap(layout, layout, values))
        (result,) = layout.unknowns(values.value)
        result.magnitude = values.magnitude
        return result

    def convolved(self, operator: Operator, operand: Values, inputs: Layout, outputs: Layout) -> Values:
        """The result counts as further unknowns, which the Jacobian eliminates without a dense matrix."""
        if not isinstance(operand, Dual):
            return operator.apply(operand)
        self.maps.append(LinearMap(inputs, outputs, operand, operator.apply))
        (result,) = outputs.unknowns(operator.apply(operand.value))
        result.magnitude = result.magnitude + operator.mean_magnitude * self.places.graph.integrate(np.abs(operand.value))
        return result
