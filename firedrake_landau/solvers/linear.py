"""Solving with the matrix of a step, to a residual that is checked independently of the KSP."""

import math
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..geometry import Graph
from ..support import EPSILON, Array, anywhere, total
from .inverse import Inverse
from .matrix import CellMatrix, Stencil
from .options import SolverOptions

_PASSES = 12  # Each gains two digits or more, so a solve that needs more has failed.
# A direct solve is refined when its round-off may exceed this fraction of the solution.
_REFINED = 1e-12
_LOOSEST_PASS = 1e-2  # Each pass gains two digits, so that changes far smaller than the density are not lost.
_SLACK = 10  # The KSP's tolerance is in another norm, so the l1 residual may exceed it by this factor.
_SIMILAR_STEPS = 2  # Within this ratio of steps, the last scale and preconditioner still suit.
_ESTIMATE = 1e-8  # the tolerance of a solution that nothing checks
_LAPLACE_TOLERANCE = 1e-13  # Its solutions are corrections whose errors are not to show in any flux.
_SOLVE = PETSc.Log.Event("LandauSolve")


class Residual(NamedTuple):
    values: Array
    norm: float  # l1, like the next
    noise: float  # what round-off alone may leave
    is_stiff: bool  # whether that is large enough to show in the solution

    @property
    def bound(self) -> float:
        """For an M-matrix, a bound on the l1 error of ``diagonal * x``."""
        return self.norm + self.noise


def balanced(graph: Graph, weights: Array, values: Array, targets: Array, shape: Array) -> tuple[Array, float]:
    """Add to each part the multiple of ``shape`` that gives it the target sum of ``weights * values``.

    Also returns the total of the changes.
    """
    parts = graph.parts
    sums = parts.sums(weights * values)
    sizes = sums if shape is values else parts.sums(weights * shape)
    wanted = targets if shape is values else targets - sums
    scaled = parts.spread(wanted / np.where(sizes > 0, sizes, np.inf)) * shape
    return scaled if shape is values else values + scaled, sum(map(abs, (targets - sums).tolist()))


class LinearSolver:
    def __init__(self, graph: Graph, options: SolverOptions, is_reused: bool) -> None:
        self.graph = graph
        self.matrix = CellMatrix(graph)
        self.inverse = Inverse(graph, self.matrix.mat, options, is_reused, is_sequence=True)
        self._stencil: Stencil | None = None

    def use(self, stencil: Stencil) -> None:
        """Take the next system's matrix. The very same stencil as before keeps the factors."""
        last, self._stencil = self._stencil, None
        is_similar = last is not None and 1 / _SIMILAR_STEPS < stencil.step / last.step < _SIMILAR_STEPS
        if stencil is not last:
            self.matrix.assemble(stencil, self.matrix.scale if is_similar else None)
        if not is_similar:
            self.inverse.foresee(self._stiffness_of(stencil))
        self.inverse.announce(last is not None and stencil is not last, is_similar)
        self._stencil = stencil

    def _stiffness_of(self, stencil: Stencil) -> float:
        """Only the symmetric part of the rates counts, since drift alone does not slow ILU."""
        sums = np.array([np.minimum(stencil.forward, stencil.backward).sum(), stencil.diagonal.sum()])
        exchanged, held = map(float, total(self.graph.comm, sums))
        return 2 * stencil.step * exchanged / held if held > 0 else math.inf

    def residual(self, stencil: Stencil, rhs: Array, solution: Array) -> Residual:
        """b − A x, from the fluxes and not from the assembled matrix, in which they would cancel."""
        values, sums = self.matrix.residual(stencil, rhs, solution)
        norm, size, magnitude = total(self.graph.comm, sums).tolist()
        noise = 2 * EPSILON * (size + 2 * stencil.step * magnitude)
        return Residual(values, norm, noise, noise > _REFINED * size)

    def solve(
        self, rhs: Array, guess: Array | None = None, shape: Array | None = None, targets: Array | None = None
    ) -> tuple[Array, Residual]:
        """Solve A x = b for the stencil in use, by iterative refinement: x ← x + Ã⁻¹ (b − A x).

        At long steps the matrix is nearly singular, and the error lies along the equilibrium.
        Between passes it is removed along ``shape``, by default the solution itself.
        ``targets`` are the sums of ``rhs`` over the parts, if they are known more exactly.
        """
        size = float(total(self.graph.comm, np.add.reduce(np.abs(rhs))))
        if size == 0:
            return np.zeros_like(rhs), Residual(np.zeros_like(rhs), 0.0, 0.0, False)
        if not math.isfinite(size):
            raise ConvergenceError("The step's equations hold NaN or infinite values.")
        with _SOLVE:
            while (result := self._passes(rhs, size, guess, shape, targets)) is None:
                if not self.inverse.escalate():
                    raise ConvergenceError(
                        "The linear solver returned without solving the step's equations. "
                        "Check solver_parameters, or try 'direct' or a shorter step."
                    )
        return result

    def estimate(self, rhs: Array) -> Array:
        """A rough solution, which nothing checks."""
        with _SOLVE:
            return self._apply_inverse(rhs, float(total(self.graph.comm, np.abs(rhs).sum())) or 1.0, _ESTIMATE)

    def _apply_inverse(self, rhs: Array, size: float, tolerance: float) -> Array:
        return self.inverse.solve(rhs * (1 / size), tolerance) * (size * self.matrix.scale)

    def _passes(
        self, rhs: Array, size: float, guess: Array | None, shape: Array | None, targets: Array | None
    ) -> tuple[Array, Residual] | None:
        stencil, inverse, padding = self._stencil, self.inverse, self.matrix.padding
        assert stencil is not None
        solution = np.zeros_like(rhs) if guess is None else guess
        if inverse.is_direct:
            # Not solved as a correction: this way even the tiniest densities keep their relative accuracy.
            # LU ignores the tolerance.
            solution = self._apply_inverse(rhs if padding is None else rhs + padding * solution, size, 0.5)
        if shape is None and padding is not None and guess is not None and anywhere(self.graph.comm, (rhs < 0).any()):
            # With sources of both signs the solution is not the equilibrium, which then has to be found.
            shape = np.abs(self.estimate(padding))
        change, last_change = math.inf, math.inf
        for done in range(_PASSES):
            residual = self.residual(stencil, rhs, solution)
            if not math.isfinite(residual.bound):
                return None
            wanted = inverse.tolerance * size
            is_refined = not residual.is_stiff or change <= _REFINED or change > last_change / 2
            is_settled = is_refined if inverse.is_direct else done > 0
            if residual.norm == 0 or (is_settled and residual.norm <= _SLACK * wanted + residual.noise):
                return solution, residual
            tolerance = min(_LOOSEST_PASS, max(inverse.tolerance, 0.5 * (wanted + residual.noise) / residual.norm))
            corrected = solution + self._apply_inverse(residual.values, residual.norm, tolerance)
            if residual.is_stiff:
                along = np.abs(corrected) if shape is None else shape
                targets = self.graph.parts.sums(rhs) if targets is None else targets
                corrected = balanced(self.graph, stencil.diagonal, corrected, targets, along)[0]
                sizes = (self.graph.integrate(np.abs(corrected - solution)), self.graph.integrate(np.abs(corrected)))
                change, last_change = sizes[0] / (sizes[1] or 1.0), change
            solution = corrected
        return None


def laplace_solver(graph: Graph, weights: Array) -> LinearSolver:
    """For Σ_L T (ψ_K − ψ_L) = rhs_K with these weights T. The right-hand side must sum to zero in each part."""
    solver = LinearSolver(graph, SolverOptions({"ksp_rtol": _LAPLACE_TOLERANCE}), is_reused=True)
    solver.use(Stencil(np.zeros(graph.size), weights, weights, 1.0))
    return solver
