"""Solving for a steady state directly."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..discrete.system import System
from ..errors import AccuracyWarning, ConvergenceError, InputError, StepError
from ..implicit.feedback import norm_weights
from ..model.species import Mixture, Model
from ..support.arrays import Array
from .balance import Balance, Gibbs
from .spectrum import diffusive_rate


class SteadyReport(NamedTuple):
    iterations: int
    residual: float  # the relative L2 distance to the steady state in the frozen potential


def steady_state(
    model: Model | Mixture,
    rho: Any,
    *,
    stable: bool = True,
    tolerance: float = 1e-10,
    max_iterations: int = 300,
    face_value: str = "harmonic",
    solver_parameters: Mapping[str, Any] | str | None = None,
    options_prefix: str | None = None,
) -> SteadyReport:
    """Replace ``rho`` with a steady state, starting from it. Each closed part keeps its mass.

    The search is led away from unstable states, and in a closed model downhill in free energy.
    With ``stable=False`` Newton's method goes to a nearby state, whether stable or not.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
    system = System(model, rho, None, face_value)
    balance = Balance(system, solver_parameters, options_prefix)
    if _has_reactions(system):
        densities, report = _march(balance, tolerance, max_iterations)
    else:
        densities, report = settle(balance, stable, tolerance, max_iterations)
        _warn_if_undetermined(balance, densities)
    system.publish(densities)
    return report


def _has_reactions(system: System) -> bool:
    """Whether the masses may be set by the start, through a balance of terms that hold the densities."""
    has_sources = any(species.model.source is not None for species in system.species)
    only = system.species[0]
    is_sealed = only.model.decay is None and not only.is_open
    return system.depends_on_density and has_sources and (len(system.species) > 1 or is_sealed)


def _march(balance: Balance, tolerance: float, max_iterations: int) -> tuple[Array, SteadyReport]:
    """Fully implicit steps of growing length, which keep whatever sums of masses the reactions keep."""
    system = balance.system
    with system.assuming(None, balance.anchor):
        step = min(system.explicit_bound(system.fluxes(balance.anchor)), 1e100)
    long_step = 100 / diffusive_rate(system, balance.anchor)
    for iteration in range(max_iterations):
        balance.step, start = step, balance.anchor
        try:
            densities = settle(balance, False, tolerance / 100, 12)[0]
        except StepError:
            balance.anchor, step = start, step / 8
            continue
        change, balance.anchor = balance.norm(densities - start), densities
        if change <= tolerance and step >= long_step:
            return densities, SteadyReport(iteration, change)
        step *= 4
    raise ConvergenceError(f"No steady state was found in {max_iterations} implicit steps. There may be none.")


def settle(balance: Balance, stable: bool, tolerance: float, max_iterations: int = 300) -> tuple[Array, SteadyReport]:
    """Newton's method, damped less and less as the residual falls.

    The damping also keeps steps short along the family of states that a symmetry gives.
    """
    system, trial = balance.system, balance.anchor
    is_explicit = not (system.terms or system.depends_on_density)
    image = balance(trial)
    damping = 1.0 if stable else 1e-2
    size = last_size = np.inf
    for iteration in range(max_iterations):
        balance.weights = norm_weights(system, image)
        last_size, size = size, balance.norm(trial - image)
        # Once round-off stops the progress of a stiff problem, a somewhat larger residual has to do.
        if size <= tolerance or (last_size / 2 < size <= 100 * tolerance and damping < 1e-4):
            return image, SteadyReport(iteration, size)
        if is_explicit:
            trial = balance.anchor = image
            image = balance(trial)
            continue
        if iteration:
            damping *= float(np.clip(size / last_size / 2, 0.1, 1.0))
        trial, image, damping = _improved(balance, trial, image, size, damping, stable)
    raise ConvergenceError(
        f"No steady state was found in {max_iterations} iterations; the residual is {size:.1e}. "
        "There may be none, a barrier may be too high for round-off, or a better guess may be needed: "
        "run the stepper for a while first."
    )


def _improved(
    balance: Balance, trial: Array, image: Array, size: float, damping: float, downhill: bool
) -> tuple[Array, Array, float]:
    graph, residual = balance.system.graph, trial - image
    if balance.step is None and any(species.energy for species in balance.system.species):
        balance.anchor = image
    for _ in range(30):
        step = balance.correction(residual, damping, min(1e-3, max(size, 1e-6)))
        # A step against the plain iteration heads for an unstable state; in a gradient flow it goes uphill.
        metric = np.maximum(np.abs(trial) + image, 1e-150) if balance.system.is_gradient_flow else 1.0
        slope = graph.integrate(step * residual / metric)
        if not (downhill and slope > 0 and size > 1e-7):
            proposal = trial + step
            if balance.system.depends_on_density:
                proposal = np.maximum(proposal, trial / 10)
            try:
                new_image = balance(proposal)
                if balance.norm(proposal - new_image) <= 2 * size:
                    return proposal, new_image, damping
            except StepError:
                pass
            balance(trial)
        damping = max(4 * damping, 1e-6)
    raise ConvergenceError(f"The search for a steady state is stuck at a residual of {size:.1e}.")


def _warn_if_undetermined(balance: Balance, densities: Array) -> None:
    """With linear diffusion the frozen problem has one answer, unless a barrier is too high for round-off."""
    graph = balance.system.graph
    is_checked = [not isinstance(solved, Gibbs) and solved.solver.transport.energy is None for solved in balance.steps]
    if any(is_checked):
        # A tilted, even spread shifts mass between any two wells, whatever the first guess was.
        tilt = 1 + np.cos(graph.centroids @ np.array([3.0, 4.1, 5.3])[: graph.centroids.shape[1]] / graph.extent) / 2
        masses, tilted = graph.parts.sums(graph.volumes * np.stack([densities, tilt * np.ones_like(densities)]))
        first = balance(densities)
        balance.anchor = tilt * np.ones_like(densities) * graph.parts.spread(masses / np.maximum(tilted, 1e-300))
        if balance.norm((balance(densities) - first) * np.array(is_checked)[:, None]) > 1e-6:
            warnings.warn(
                "The steady state depends on the guess: some regions exchange no mass to within round-off, "
                "because of a high barrier or zero diffusivity.",
                AccuracyWarning,
                stacklevel=3,
            )
