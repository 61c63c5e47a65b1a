"""A further unknown for a manufactured case, which lives on a surface, in a region, or is one number.

It gains r = 3 (ρ₀ − m) from the first species. A second reaction, of a given rate, gives that species the exact r back,
so the case's own solution stays as it is.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
from manufactured import MESHES, Problem, is_mixture, mesh_of, solve_in_time, substituted

import firedrake_landau as landau
from firedrake_landau.geometry.submeshes import coordinates_in_top

KINDS = ("surface", "region", "number")
SIDE, REGION, CAPACITY = 2, 2, 0.5


def suits(kind, case):
    mesh = MESHES[case.mesh]
    if case.is_form or (kind != "number" and mesh.periodic) or (kind == "region" and not case.has_interface):
        return False
    return kind != "surface" or (mesh.dimension > 1 and len({s.tensor for s in case.species}) == 1)


def submesh(mesh, dimension, ids):
    """Firedrake leaves it where its parent was at first."""
    result = fd.Submesh(mesh, dimension, ids)
    nodes = result.coordinates.cell_node_map().values_with_halo
    result.coordinates.dat.data_with_halos.reshape(-1, mesh.geometric_dimension)[nodes] = coordinates_in_top(result)
    return result


def number_for(problem, first):
    """Its function, its exact form, its model, and the expression that gives its exact final value."""
    exact, symmetry = -0.2 + 0.5 * problem.progress, problem.case.symmetry
    (r, *_), average = problem.coordinates, problem.average
    shell = {None: 1, "axial": 2 * np.pi * r, "spherical": 4 * np.pi * r**2}[symmetry]
    volume = fd.assemble(shell * fd.dx(problem.mesh))
    start, end = (fd.assemble(shell * average(problem.exact[0], s) * fd.dx) for s in (0, 1))
    mass = start + problem.progress * (end - start)
    growth = 0 if problem.case.is_steady else 0.5 * problem.pace / problem.end
    source = (
        CAPACITY * growth - 3 * (mass - volume * exact) + problem.mistaken("integral", landau.integral(first)) - mass
    )
    function = fd.Function(fd.FunctionSpace(problem.mesh, "R", 0), val=-0.2)
    model = landau.Model(capacity=problem.mistaken("capacity", CAPACITY), source=source - 5 * (function - exact))
    return function, exact, model


def density_for(problem, kind):
    is_surface, case = kind == "surface", problem.case
    dimension = problem.mesh.topological_dimension
    home = submesh(problem.mesh, *((dimension - 1, SIDE) if is_surface else (dimension, REGION)))
    change = 0 if case.is_steady else 0.2 * problem.wave("companion's change")
    exact = 1.5 + 0.3 * problem.wave("companion") + problem.progress * change
    gradient = problem.gradient(exact)
    spreading = problem.divergence([0, *gradient[1:]] if is_surface else gradient)
    source = CAPACITY * problem.pace * change / problem.end - spreading - 3 * (problem.exact[0] - exact)
    model = landau.Model(
        capacity=problem.mistaken("capacity", CAPACITY),
        source=problem.data(source),
        bcs=landau.Dirichlet(problem.data(exact), "on_boundary"),
        symmetry=case.symmetry,
    )
    return average_on(home, problem, exact, 0), exact, model


def average_on(home, problem, exact, progress):
    places = dict(zip(problem.x, fd.SpatialCoordinate(home))) | {problem.t: problem.time_of(progress)}
    return landau.cell_average(substituted(exact, places), home, symmetry=problem.case.symmetry)


def errors(case, kind, refinement, mistake=None):
    """The mean errors of the first species and of the companion."""
    cells = MESHES[case.mesh].cells // (2 if case.solver == "ForwardEuler" else 1)
    problem = Problem(case, mesh_of(case.mesh, cells * refinement, case.is_hollow, case.has_interface), mistake)
    rho = [problem.average(problem.unit(i) * exact, 0) for i, exact in enumerate(problem.exact)]
    first, others = rho[0] / problem.in_unit(0), [0] * (len(rho) - 1)
    m, exact, own = number_for(problem, first) if kind == "number" else density_for(problem, kind)
    returned = 3 * (problem.exact[0] - exact) * (problem.region if kind == "region" else 1)
    on, unit = SIDE if kind == "surface" else None, problem.unit(0)
    reactions = [
        landau.Reaction(problem.mistaken("exchange", 3 * (first - m)), [-unit, *others, 1], on=on),
        landau.Reaction(problem.data(returned), [unit, *others, 0], on=on),
    ]
    model = joined(problem.model(rho), own, reactions, is_mixture(case))
    if case.is_steady:
        landau.steady_state(model, [*rho, m], face_value=case.face_value)
    else:
        solve_in_time(problem, model, [*rho, m], refinement)
    bulk = problem.integral(np.abs(rho[0].dat.data_ro / unit - problem.average(problem.exact[0], 1).dat.data_ro))
    if kind == "number":
        return np.array([bulk, abs(float(m) - (-0.2 if case.is_steady else 0.3))])
    home = m.function_space().mesh()
    return np.array([bulk, fd.assemble(abs(m - average_on(home, problem, exact, 1)) * fd.dx(home))])


def joined(model, own, reactions, is_mixture):
    if not is_mixture:
        model = landau.Mixture([replace(model, fields=())], fields=model.fields)
    rows = model.interactions and [[*row, None] for row in model.interactions]
    return landau.Mixture(
        [*model.species, own],
        rows and [*rows, [None] * len(rows[0])],
        [replace(field, charges=[*field.charges, 0]) for field in model.fields],
        reactions=[*(replace(each, changes=[*each.changes, 0]) for each in model.reactions), *reactions],
        joint_energy=model.joint_energy and (lambda *densities: model.joint_energy(*densities[:-1])),
    )
