"""Random combinations of features converge at second order to manufactured solutions.

The measure is the l1 error of each species against the exact cell averages, at the end of the run. Between two
meshes, one twice as fine as the other, its observed order must be at least 1.7, unless it is down to round-off.

First-order schemes take dt ~ h², and the others dt ~ h. Errors in time cannot cancel those in space, since a correct
scheme makes none: the densities are linear in time, and the data allow for the documented lag of explicit terms. A term
that a second-order scheme takes at the wrong time still shows, as an error of first order. Data with a switch
or a pulse is followed by a run with a tolerance, which shrinks as h³.

``pytest tests/test_generated.py --cases=200`` runs the seeds from 0 to 199 instead of the quick set.
"""

from dataclasses import asdict
from functools import partial

import companions
import excesses
import firedrake as fd
import gradients
import numpy as np
import pytest
from manufactured import (
    CASE_CHOICES,
    CONDITIONS,
    FIELD_CHOICES,
    FORCINGS,
    INTERFACE,
    INTERFACE_CHOICES,
    MESHES,
    ON_DENSITIES,
    SOLVERS,
    SPECIES_CHOICES,
    Case,
    Problem,
    Species,
    draw,
    errors,
    mesh_for,
    solved,
)

import firedrake_landau as landau

LEAST_ORDER = 1.7
ROUND_OFF = 1e-9  # The nonlinear solves stop at a relative change of 1e-10.

# These were chosen for the features that they cover, whether they pass or not.
QUICK_SEEDS = [5, 11, 14, 15, 17, 21, 29, 37, 44, 47, 52, 54, 56, 75, 84, 95, 100, 108, 119, 127, 131, 165, 196, 197]
PARALLEL_SEEDS = [21, 56, 75, 95]
GRADIENT_SEEDS = [5, 11, 14, 17, 21, 56, 75, 95]
EXCESS_SEEDS = [("gradient", 53), ("gradient", 42), ("weighted", 13), ("shells", 41)]
CONTROLLED = [
    *("start", "potential", "diffusivity", "drift", "decay", "source", "internal_energy", "interaction"),
    *("Dirichlet", "Inflow", "Robin", "membrane", "bulk_reaction", "surface_reaction", "joint_energy"),
]

# Of the first 200 seeds, these miss the measure. Each must go on failing, or be taken off this list.
ALONG_AN_INTERFACE = "first order: a flux along interior facets in perfect contact, as docs/limits.md says"
NOT_ASYMPTOTIC = "the order is 1.5 to 1.7 on these meshes, and above 1.8 on the next finer one"
KNOWN_MISSES = dict.fromkeys([7, 40, 62, 113, 119, 192], ALONG_AN_INTERFACE) | dict.fromkeys([94, 147], NOT_ASYMPTOTIC)
GRADIENT_MISSES = {
    **dict.fromkeys([22, 39, 85, 91], "a taped form does not correct its drift, so it differs by up to 2e-4"),
    **dict.fromkeys([36, 169], "Firedrake fails to transpose this form's derivative by a single number"),
    84: "runs with a tolerance choose other steps around the pulse, and differ by 1.2e-3",
}


def marks_of(seed):
    is_missed = pytest.mark.xfail(reason=KNOWN_MISSES.get(seed), raises=AssertionError, strict=True)
    return [pytest.mark.mpi] * (seed in PARALLEL_SEEDS) + [is_missed] * (seed in KNOWN_MISSES)


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        count = metafunc.config.getoption("cases")
        seeds = QUICK_SEEDS if count is None else range(count)
        metafunc.parametrize("seed", [pytest.param(seed, marks=marks_of(seed)) for seed in seeds])
    if "gradient_seed" in metafunc.fixturenames:
        count = metafunc.config.getoption("cases")
        marks = {seed: pytest.mark.xfail(reason=reason, strict=True) for seed, reason in GRADIENT_MISSES.items()}
        seeds = GRADIENT_SEEDS if count is None else range(count)
        metafunc.parametrize("gradient_seed", [pytest.param(seed, marks=marks.get(seed, ())) for seed in seeds])

    if "excess" in metafunc.fixturenames:
        count = metafunc.config.getoption("cases")
        pairs = ((kind, seed) for seed in range(count or 0) for kind in excesses.PROBLEMS if seed not in KNOWN_MISSES)
        chosen = [pair for pair in pairs if excesses.suits(pair[0], draw(pair[1]))] if count else EXCESS_SEEDS
        metafunc.parametrize(("excess", "number"), chosen)


def assert_second_order(case, mistake=None, companion=None, kind=Problem):
    measure = partial(companions.errors, case, companion) if companion else partial(errors, case, kind=kind)
    coarse, fine = (measure(refinement, mistake) for refinement in (1, 2))
    orders = np.log2(np.maximum(coarse, ROUND_OFF) / np.maximum(fine, ROUND_OFF))
    is_accurate = all((orders >= LEAST_ORDER) | (fine <= ROUND_OFF))
    assert is_accurate, f"The orders are {orders.round(2)}, from the errors {coarse} and {fine}, for\n{case}"


def test_second_order(seed, replays):
    case = draw(seed)
    print(case)  # It is shown if the solver raises an error.
    assert_second_order(case)


def test_gradient(gradient_seed):
    """One control is a factor of the initial densities and of every term. A tolerance makes the differences noisy."""
    case = draw(gradient_seed)
    mesh = mesh_for(case, 1)

    def cost(factor):
        problem, rho = solved(case, 1, dict.fromkeys(CONTROLLED, factor))
        weight = 2 + fd.SpatialCoordinate(mesh)[0]
        return fd.assemble(sum(weight * (each / problem.in_unit(i)) ** 2 for i, each in enumerate(rho)) * fd.dx)

    if case.solver == "ForwardEuler":
        with pytest.raises(landau.InputError, match="ForwardEuler"):
            gradients.recorded(cost, gradients.number(mesh, 1.01)).derivative()
    else:
        accuracy = {"shift": 3e-3, "tolerance": 1e-3, "replayed": 1e-5} if case.forcing else {}
        gradients.assert_differentiated(cost, gradients.number(mesh, 1.01), with_tangent=not case.is_form, **accuracy)


@pytest.mark.parametrize(("kind", "number"), [("number", 6), ("number", 8), ("region", 13), ("surface", 16)])
def test_with_a_companion(kind, number):
    assert companions.suits(kind, draw(number))
    assert_second_order(draw(number), companion=kind)


@pytest.mark.parametrize(("term", "factor"), [("integral", -1), ("exchange", -1), ("capacity", 1.1)])
def test_a_wrong_companion_fails(term, factor):
    with pytest.raises(AssertionError, match="The orders are"):
        assert_second_order(draw(8), {term: factor}, "number")


def test_with_an_excess_energy(excess, number, replays):
    assert excesses.suits(excess, draw(number))
    assert_second_order(draw(number), kind=excesses.PROBLEMS[excess])


@pytest.mark.parametrize(("kind", "factor"), [("gradient", 1.5), ("weighted", -1), ("shells", -1)])
def test_a_wrong_excess_energy_fails(kind, factor):
    with pytest.raises(AssertionError, match="The orders are"):
        assert_second_order(draw(dict(EXCESS_SEEDS)[kind]), {"excess_energy": factor}, kind=excesses.PROBLEMS[kind])


def features(case):
    """Pairs of a feature's name and what was drawn for it."""
    found = {(name, value) for name, value in asdict(case).items() if name != "species"}
    found |= {("axis", axis) for axis in case.axes} | {("species", len(case.species))}
    found.add((case.symmetry, "hollow" if case.is_hollow else "solid"))
    if case.surface_reaction:
        found.add(("surface_reaction", "inside" if case.surface_reaction == INTERFACE else "on the boundary"))
    if case.field and case.symmetry:
        found.add(("field under symmetry", case.field_source))
    for species in case.species:
        found |= {(name, value) for name, value in asdict(species).items() if name != "conditions"}
        found |= {("condition", name) for name in species.conditions.values()}
        if "Outflow" in species.conditions.values():
            found.add(("Outflow", " and ".join(name for name in ("drift", "potential") if getattr(species, name))))
        pairs = {
            ("tensor", "with a drift"): species.tensor and species.drift,
            ("Robin", "with nonlinear diffusion"): species.internal_energy and "Robin" in species.conditions.values(),
            ("membrane", "in 2D"): species.membrane and len(case.axes) == 2,
            ("membrane", "with a condition"): species.membrane and species.on_interface,
        }
        found |= {pair for pair, is_drawn in pairs.items() if is_drawn}
    return found


def every_feature():
    choices = CASE_CHOICES | FIELD_CHOICES | SPECIES_CHOICES | INTERFACE_CHOICES
    choices |= {
        "mesh": MESHES,
        "forcing": FORCINGS,
        "solver": SOLVERS,
        "condition": CONDITIONS,
        "species": [1, 2, 3],
        "axis": ["plain", "mirrored", "periodic", "from the axis"],
        "axial": ["hollow", "solid"],
        "spherical": ["hollow", "solid"],
        "surface_reaction": ["inside", "on the boundary"],
        "field under symmetry": FIELD_CHOICES["field_source"],
        "Outflow": ["drift", "potential", "drift and potential"],
        "Robin": ["with nonlinear diffusion"],
        "tensor": [*SPECIES_CHOICES["tensor"], "with a drift"],
        "membrane": [*INTERFACE_CHOICES["membrane"], "in 2D", "with a condition"],
    }
    return {(name, value) for name, values in choices.items() for value in values}


def test_the_quick_set_covers_every_feature():
    assert not every_feature().difference(*(features(draw(seed)) for seed in QUICK_SEEDS))


EXAMPLE = Case(
    seed=0,
    mesh="graded interval",
    solver="steady_state",
    symmetry=None,
    face_value="harmonic",
    axes=("plain",),
    species=(
        Species(
            potential="given",
            diffusivity="varying",
            tensor=None,
            drift="varying",
            decay="constant",
            source=ON_DENSITIES,
            internal_energy=None,
            interaction=None,
            boundary_data="given",
            conditions={1: "Inflow", 2: "Robin"},
            membrane="finite with partition",
        ),
    ),
    cross_interaction=None,
    joint_energy=None,
    bulk_reaction="mass action",
    surface_reaction=2,
    field=None,
)


def test_the_example_passes_without_a_mistake():
    assert_second_order(EXAMPLE)


@pytest.mark.parametrize(
    ("term", "factor"),
    [(term, -1) for term in ("potential", "drift", "source", "Inflow", "surface_reaction")]
    + [(term, 1.1) for term in ("diffusivity", "decay", "Robin", "membrane", "bulk_reaction")],
)
def test_a_wrong_term_fails(term, factor):
    """Terms whose wrong sign would be refused, or would leave no steady state, are a tenth too large instead."""
    with pytest.raises(AssertionError, match="The orders are"):
        assert_second_order(EXAMPLE, {term: factor})
