"""A kernel-independent fast multipole method.

Pairs of boxes are split until the kernel between them is negligible, or polynomial to within
the tolerance, or until they are small enough to sum. The error is measured, not assumed, so
singularities, kinks, compact support and periodic images need no special cases.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, ranges
from ..support.memory import require_memory
from ..support.native import Library, lanes_source, source_beside
from ..support.parallel import Delivery, Fetch, Numbering, anywhere
from .chebyshev import Interpolation
from .cloud import Cloud
from .evaluator import Evaluator
from .morton import Boxes, MortonOrder
from .nearfield import NearField
from .translations import ROUGH, SMOOTH, Couplings, Translations

_BYTES_A_PAIR = 200  # of work arrays during the traversal
# From this tolerance up, stored entries are rounded to single precision. All sums stay in double precision.
_SINGLE = 5e-7


def _nodes_and_slack(kernel: Evaluator, tolerance: float) -> tuple[int, float]:
    """The nodes along each axis that serve boxes one box apart, and how far the worst error may exceed the tolerance.

    That error lies between the boxes' nearest points, and is felt only if the mass is concentrated there. It is
    then measured against its own potential, which for a singular kernel dwarfs that between the boxes.
    """
    slack, gain = 2 if kernel.is_singular else 1, 3 + math.sqrt(8)  # Each further node gains this factor.
    if kernel.is_singular and kernel.dimension == 3:
        slack, gain = 16, 2 + math.sqrt(5)
    return max(3, math.ceil(math.log(1 / (slack * tolerance), gain))), slack


@dataclass
class Level:
    """The boxes of one level that hold local points, and their far interactions."""

    parents: Array  # of each box: its row in the level above, and its position there
    leaves: Array  # box, first point and number of points, for boxes that are not split here
    centres: Array  # of the leaves
    radius: float
    expansions: Array  # work space, with a row for each box
    basis: Array
    matrices: Array
    depths: Array
    pairs: Array  # matrix, target box and fetched source, sorted by matrix
    homes: Fetch  # the slot where each box's moments are added up over the ranks
    sources: Fetch


class TreeSum:
    def __init__(self, kernel: Evaluator, cloud: Cloud, tolerance: float, scale: float) -> None:
        """Entries are right to the tolerance, relative to their own size or to ``scale`` if that is larger."""
        self._kernel, self._tolerance, self._scale = kernel, tolerance, scale
        dimension = cloud.dimension
        nodes, self._slack = _nodes_and_slack(kernel, tolerance)
        self._interpolation = Interpolation(nodes, dimension)
        require_memory(cloud.comm, 300 * self._interpolation.size**2, "The tree convolution", "Use a larger tolerance.")
        # Pairs with fewer entries than the first are not worth splitting; than the second, interpolating.
        leaf_size = (1.4 * nodes, 3 * nodes, 1.8 * nodes**2)[dimension - 1]
        self._split_limit = 2**dimension * leaf_size**2
        self._far_limit = self._split_limit // (16, 25, 40)[dimension - 1]
        entry = "float" if tolerance >= _SINGLE else "double"
        self._precision = np.dtype({"float": np.float32, "double": np.float64}[entry])
        defines = f"#define DIM {dimension}\n#define NODES {nodes}\n#define ENTRY {entry}\n"
        self._library = Library(defines + lanes_source() + source_beside(__file__), cloud.comm, strict=False)
        self._order = MortonOrder(cloud, leaf_size)
        self._levels: list[Level] = []
        self._near = NearField(kernel, self._order, self._library, self._traverse(), self._precision, scale)
        self.bytes = self._near.bytes + self._order.points.nbytes + 16 * cloud.size
        self.bytes += sum(
            level.matrices.nbytes + level.pairs.nbytes + level.expansions.nbytes for level in self._levels
        )

    def _traverse(self) -> Array:
        """Build the levels from pairs of a box with local points and any box; return the near pairs."""
        order, near = self._order, []
        boxes = order.boxes(np.zeros(1, np.int64), 0)
        targets = sources = np.zeros(min(1, order.numbering.size), np.int64)
        own_parents = np.zeros(0, np.int64)
        for level in range(order.depth + 1):
            indices = order.indices(boxes.codes, level)
            work = boxes.counts[targets] * boxes.counts[sources].astype(float)
            translations = Translations(
                self._kernel, order, self._interpolation, level, self._tolerance, self._slack, self._scale
            )
            is_counted = order.numbering.owns(boxes.starts)[targets]
            verdicts = translations.classify(indices[targets], indices[sources], work, is_counted)
            far = (verdicts == SMOOTH) & (work > self._far_limit)
            split = (verdicts == ROUGH) & (work > self._split_limit) & (level < order.depth)
            direct = (verdicts <= SMOOTH) & ~far & ~split
            spans = np.column_stack([boxes.starts, boxes.counts])
            near.append(np.hstack([spans[targets[direct]], spans[sources[direct]]]))

            own = np.unique(targets)
            is_leaf = ~np.isin(own, targets[split])
            pairs = np.searchsorted(own, targets[far]), sources[far]
            self._add_level(
                boxes, indices, own, own_parents, is_leaf, pairs, translations.couplings(far, self._precision)
            )
            if not anywhere(order.comm, split.any()):
                break
            own_parents = boxes.codes[own]
            boxes, targets, sources = self._descend(boxes.codes[targets[split]], boxes.codes[sources[split]], level + 1)
        return np.concatenate(near)

    def _descend(self, targets: Array, sources: Array, level: int) -> tuple[Boxes, Array, Array]:
        """All pairs of children of the given pairs of codes, for the children that hold points."""
        order, brood = self._order, 2**self._order.dimension
        parents = np.union1d(targets, sources)
        children = order.boxes((parents[:, None] * brood + np.arange(brood)).ravel(), level)
        kept = children.counts > 0
        boxes = Boxes(children.codes[kept], children.starts[kept], children.counts[kept])
        own = np.flatnonzero(order.local_ranges(boxes.starts, boxes.counts)[1])

        def families(codes: Array, parents: Array) -> tuple[Array, Array]:
            first = np.searchsorted(codes, parents * brood)
            return first, np.searchsorted(codes, (parents + 1) * brood) - first

        (target_first, target_count), (first, count) = (
            families(boxes.codes[own], targets),
            families(boxes.codes, sources),
        )
        require_memory(
            order.comm,
            _BYTES_A_PAIR * float(target_count @ count),
            "The tree convolution",
            "A kernel with a kink or a jump away from zero is costly: smooth it, or use a larger tolerance.",
        )
        first, count = np.repeat(first, target_count), np.repeat(count, target_count)
        return boxes, np.repeat(own[ranges(target_first, target_count)], count), ranges(first, count)

    def _add_level(
        self,
        boxes: Boxes,
        indices: Array,
        own: Array,
        parent_codes: Array,
        is_leaf: Array,
        far_pairs: tuple[Array, Array],
        translations: Couplings,
    ) -> None:
        order, brood = self._order, 2**self._order.dimension
        codes, radius = boxes.codes[own], order.width / 2 ** (len(self._levels) + 1)
        slots = Numbering(order.comm, len(own))

        def home_slots(which: Array) -> Fetch:
            # A box's home is the rank with its first point. By symmetry that rank lists the box too.
            question = Delivery(order.comm, order.numbering.owners(boxes.starts[which]))
            return Fetch(slots, question.reply(slots.first + np.searchsorted(codes, question.send(boxes.codes[which]))))

        basis, matrices, depths, kinds = translations
        # On one rank every box is its own, and the moments are used where they lie.
        needed, sources = np.unique(far_pairs[1], return_inverse=True) if order.comm.size > 1 else (own, far_pairs[1])
        # Stretches of targets whose expansions fit in cache, and within each one matrix at a time.
        sequence = np.argsort(far_pairs[0] // 512 * (2 * len(matrices)) + kinds, kind="stable")
        pairs = np.ascontiguousarray(np.column_stack([kinds, far_pairs[0], sources])[sequence], np.int32)
        leaves = own[is_leaf]
        self._levels.append(
            Level(
                np.column_stack([np.searchsorted(parent_codes, codes // brood), codes % brood]),
                np.column_stack(
                    [np.flatnonzero(is_leaf), *order.local_ranges(boxes.starts[leaves], boxes.counts[leaves])]
                ),
                order.origin + radius * (2 * indices[leaves] + 1),
                radius,
                np.zeros((len(own), self._interpolation.size)),
                basis,
                matrices,
                depths,
                pairs,
                home_slots(own),
                home_slots(needed),
            )
        )

    def _at_leaves(self, name: str, level: Level, values: Array) -> None:
        # fmt: off
        self._library(
            name, len(level.leaves), level.leaves, level.centres, level.radius,
            self._interpolation.coefficients, self._order.points, level.expansions, values,
        )
        # fmt: on

    def _shift(self, name: str, level: Level, above: Level) -> None:
        arguments = level.parents, self._interpolation.halves, level.expansions, above.expansions
        self._library(name, len(level.parents), *arguments)

    def apply(self, masses: Array) -> Array:
        masses, levels = self._order.sorting.get(masses), self._levels
        for level in levels:
            level.expansions.fill(0)
            self._at_leaves("gather_moments", level, masses)
        for above, level in reversed(list(itertools.pairwise(levels))):
            self._shift("shift_up", level, above)

        # All messages go together, so that ranks with work on different levels do not wait in turn.
        moments = [level.expansions @ level.basis for level in levels]
        if self._order.comm.size > 1:
            moments = [level.sources.get(level.homes.add(rows)) for level, rows in zip(levels, moments)]
        extended_masses = self._near.extend(masses)

        result = np.zeros(len(masses))
        for depth, (level, sources) in enumerate(zip(levels, moments)):
            strips, rank, width = level.matrices.shape[2:]
            far = np.zeros((len(level.parents), strips * width))
            # fmt: off
            self._library(
                "translate", len(level.pairs), level.pairs, rank, strips, level.matrices, level.depths, sources, far
            )
            # fmt: on
            np.matmul(self._scale * far[:, :rank], level.basis.T, out=level.expansions)
            if depth:
                self._shift("shift_down", level, levels[depth - 1])
            self._at_leaves("evaluate_expansions", level, result)
        self._near.add_to(result, extended_masses)
        return self._order.sorting.add(result)
