"""A kernel-independent fast multipole method, by Chebyshev interpolation: the black-box method of Fong and Darve.

A box's moments are Mⱼ = Σ_y Lⱼ(y) m_y, and a far box receives the potential Σᵢⱼ Lᵢ(x) W(xᵢ, yⱼ) Mⱼ.
Pairs of boxes are split until the kernel between them is negligible, or polynomial to within
the tolerance, or until they are small enough to sum. The error is measured, not assumed, so
singularities, kinks, compact support and periodic images need no special cases.
"""

import itertools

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
_BYTES_AN_ENTRY = 300  # of work arrays, for each entry of one matrix between two boxes
_STRETCH = 512  # targets whose expansions fit in cache together


class Level:
    """The boxes of one level that hold local points, and their far interactions, laid out for tree.c."""

    def __init__(
        self, order: MortonOrder, boxes: Boxes, local: Array, is_leaf: Array, far_pairs: Array, couplings: Couplings
    ) -> None:
        """``local`` and the two rows of ``far_pairs``, targets and sources, index the boxes."""
        self.codes, self.radius = boxes.codes[local], order.radius(boxes.level)
        self.basis, self.matrices, self.depths, kinds = couplings
        self.expansions = np.zeros((len(local), len(self.basis)))  # Work space.
        leaves = local[is_leaf]
        # For each box that is not split here: its row, its first point and its number of points.
        spans = order.local_ranges(boxes.starts[leaves], boxes.counts[leaves])
        self.leaves = np.column_stack([np.flatnonzero(is_leaf), *spans])
        self.centres = order.origin + self.radius * (2 * order.indices(boxes.codes[leaves], boxes.level) + 1)
        slots = Numbering(order.comm, len(local))

        def home_slots(which: Array) -> Fetch:
            # A box's home is the rank with its first point. By symmetry that rank lists the box too.
            question = Delivery(order.comm, order.numbering.owners(boxes.starts[which]))
            rows = np.searchsorted(self.codes, question.send(boxes.codes[which]))
            return Fetch(slots, question.reply(slots.first + rows))

        targets, sources = np.searchsorted(local, far_pairs[0]), far_pairs[1]
        # On one rank every box is local, and the moments are used where they lie.
        needed, sources = np.unique(sources, return_inverse=True) if order.comm.size > 1 else (local, sources)
        # Moments are added up over the ranks at their homes, and fetched from there.
        self.homes, self.sources = home_slots(local), home_slots(needed)
        # One stretch of targets after the other, and within each one matrix at a time.
        sequence = np.argsort(targets // _STRETCH * (2 * len(self.matrices)) + kinds, kind="stable")
        self.pairs = np.ascontiguousarray(np.column_stack([kinds, targets, sources])[sequence], np.int32)


class TreeSum:
    def __init__(self, kernel: Evaluator, cloud: Cloud, tolerance: float, scale: float) -> None:
        """Entries are right to the tolerance, relative to their local size or to ``scale`` if that is larger."""
        self._interpolation, self._scale = Interpolation(kernel, tolerance), scale
        dimension, nodes, size = cloud.dimension, self._interpolation.order, self._interpolation.size
        require_memory(cloud.comm, _BYTES_AN_ENTRY * size**2, "The tree convolution", "Use a larger tolerance.")
        # By dimension, where the costs balance. Pairs with fewer entries than the first limit are not worth
        # splitting, and with fewer than the second not worth interpolating.
        leaf_size = (1.4 * nodes, 3 * nodes, 1.8 * nodes**2)[dimension - 1]
        self._split_limit = 2**dimension * leaf_size**2
        self._far_limit = self._split_limit // (16, 25, 40)[dimension - 1]
        entry = "float" if tolerance >= _SINGLE else "double"
        self._precision = np.dtype(np.float32 if entry == "float" else np.float64)
        defines = f"#define DIM {dimension}\n#define NODES {nodes}\n#define ENTRY {entry}\n"
        self._library = Library(defines + lanes_source() + source_beside(__file__), cloud.comm, strict=False)
        self._order = MortonOrder(cloud, leaf_size)
        self._levels: list[Level] = []
        self._near = NearField(kernel, self._order, self._library, self._traverse(), self._precision, scale)
        # For each box below the top level: its parent's row, and its position in the parent.
        self._parents = [
            np.column_stack([np.searchsorted(above.codes, level.codes >> dimension), level.codes % 2**dimension])
            for above, level in itertools.pairwise(self._levels)
        ]
        self.bytes = self._near.bytes + self._order.points.nbytes + 16 * cloud.size
        for level in self._levels:
            self.bytes += level.matrices.nbytes + level.pairs.nbytes + level.expansions.nbytes

    def _traverse(self) -> Array:
        """Build the levels from pairs of a box with local points and any box; return the near pairs."""
        order, near = self._order, []
        boxes = order.boxes(np.zeros(1, np.int64), 0)
        targets = sources = np.zeros(min(1, order.numbering.size), np.int64)
        for level in range(order.depth + 1):
            indices = order.indices(boxes.codes, level)
            work = boxes.counts[targets] * boxes.counts[sources].astype(float)
            translations = Translations(order, self._interpolation, level, self._scale)
            is_counted = order.numbering.owns(boxes.starts)[targets]
            verdicts = translations.classify(indices[targets], indices[sources], work, is_counted)
            far = (verdicts == SMOOTH) & (work > self._far_limit)
            split = (verdicts == ROUGH) & (work > self._split_limit) & (level < order.depth)
            direct = (verdicts <= SMOOTH) & ~far & ~split
            spans = np.column_stack([boxes.starts, boxes.counts])
            near.append(np.hstack([spans[targets[direct]], spans[sources[direct]]]))

            local, far_pairs = np.unique(targets), np.stack([targets[far], sources[far]])
            couplings = translations.couplings(far, self._precision)
            self._levels.append(Level(order, boxes, local, ~np.isin(local, targets[split]), far_pairs, couplings))
            if not anywhere(order.comm, split.any()):
                break
            boxes, targets, sources = self._descend(boxes.codes[targets[split]], boxes.codes[sources[split]], level + 1)
        return np.concatenate(near)

    def _descend(self, targets: Array, sources: Array, level: int) -> tuple[Boxes, Array, Array]:
        """All pairs of children of the given pairs of codes, for the children that hold points."""
        order, brood = self._order, 2**self._order.dimension
        parents = np.union1d(targets, sources)
        children = order.boxes((parents[:, None] * brood + np.arange(brood)).ravel(), level)
        kept = children.counts > 0
        boxes = Boxes(children.codes[kept], children.starts[kept], children.counts[kept], level)
        local = np.flatnonzero(order.local_ranges(boxes.starts, boxes.counts)[1])

        def families(codes: Array, parents: Array) -> tuple[Array, Array]:
            first = np.searchsorted(codes, parents * brood)
            return first, np.searchsorted(codes, (parents + 1) * brood) - first

        target_first, target_count = families(boxes.codes[local], targets)
        first, count = families(boxes.codes, sources)
        remedy = "A kernel with a kink or a jump away from zero is costly: smooth it, or use a larger tolerance."
        require_memory(order.comm, _BYTES_A_PAIR * float(target_count @ count), "The tree convolution", remedy)
        first, count = np.repeat(first, target_count), np.repeat(count, target_count)
        return boxes, np.repeat(local[ranges(target_first, target_count)], count), ranges(first, count)

    def _at_leaves(self, name: str, level: Level, values: Array) -> None:
        leaves = len(level.leaves), level.leaves, level.centres, level.radius
        self._library(name, *leaves, self._interpolation.coefficients, self._order.points, level.expansions, values)

    def _shift(self, name: str, depth: int) -> None:
        """Between a level and the one above it."""
        parents, above, level = self._parents[depth - 1], self._levels[depth - 1], self._levels[depth]
        self._library(name, len(parents), parents, self._interpolation.halves, level.expansions, above.expansions)

    def apply(self, masses: Array) -> Array:
        """Moments go up the tree, are translated between far boxes, and come down as expansions."""
        masses, levels = self._order.sorting.get(masses), self._levels
        for level in levels:
            level.expansions.fill(0)
            self._at_leaves("gather_moments", level, masses)
        for depth in reversed(range(1, len(levels))):
            self._shift("shift_up", depth)

        # All messages go together, so that ranks with work on different levels do not wait in turn.
        moments = [level.expansions @ level.basis for level in levels]
        if self._order.comm.size > 1:
            moments = [level.sources.get(level.homes.add(rows)) for level, rows in zip(levels, moments)]
        extended_masses = self._near.halo.extend(masses)

        result = np.zeros(len(masses))
        for depth, (level, sources) in enumerate(zip(levels, moments)):
            strips, rank, width = level.matrices.shape[2:]
            far = np.zeros((len(level.codes), strips * width))
            matrices = rank, strips, level.matrices, level.depths
            self._library("translate", len(level.pairs), level.pairs, *matrices, sources, far)
            np.matmul(self._scale * far[:, :rank], level.basis.T, out=level.expansions)
            if depth:
                self._shift("shift_down", depth)
            self._at_leaves("evaluate_expansions", level, result)
        self._near.multiply(extended_masses, result)
        return self._order.sorting.add(result)
