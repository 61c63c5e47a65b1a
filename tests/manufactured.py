"""Random combinations of the package's features, each with a manufactured solution.

``draw(seed)`` chooses the features, ``Problem`` makes the solution and the data on a mesh, and ``errors`` solves.
Every random choice is a function of the seed and of its own name, so a new one leaves the others as they were.

Species i is counted in a unit from 1e-20 to 1e20, which only the model sees. On the unit interval, square or cube
it solves

    ∂t ρ + ∇·J = F − k ρ + reactions,        J = −D (ρ H″(ρ) ∇ρ + ρ ∇Φ) + u ρ.

The exact density is R(x) + s(t) B(x), where R and B are sine waves with random directions and phases. The progress s is
t/T, or else it has a kink or a sudden rise, so that the source has a switch or a pulse. The source F and the data of
Dirichlet, Inflow and Robin conditions are whatever that density needs. The other conditions have no data to adjust, so
the density itself must satisfy them, in one of two ways.

- Along a *mirrored* axis every scalar is even about both ends, which makes walls of them.
- On a *fitted* plane x = constant, a cubic in x is added to R to give the normal derivative that a wall, an Outflow
  or the interface x = 1/2 needs, and the jump that a Membrane needs. Whatever depends on time or on other species'
  gradients is multiplied by a bump that vanishes there to second order, so that the fit holds for all time.
"""

import itertools
import math
import random
from dataclasses import dataclass, fields
from functools import cache

import firedrake as fd
import numpy as np
import ufl
from support import moved, rough
from ufl.algorithms import expand_derivatives

import firedrake_landau as landau

# Ids 1 and 2 are the ends of the first axis, 3 and 4 those of the second, and so on.
INTERFACE = 20
PLANES = {1: 0.0, INTERFACE: 0.5, 2: 1.0}
# The inner radius of a solid of revolution that does not hold its axis.
BORE = 0.5
ON_DENSITIES = "depends on densities"
# The names of the random numbers that enter compiled code outside a form.
COMPILED = {"kernel", "permittivity", "screening"}


@dataclass(frozen=True)
class MeshKind:
    weight: float  # how often it is drawn
    dimension: int
    cells: int  # along each axis of the coarser mesh
    simplices: bool = True
    graded: bool = False
    jittered: bool = False
    periodic: tuple[int, ...] = ()


MESHES = {
    "uniform interval": MeshKind(6, 1, 64),
    "graded interval": MeshKind(8, 1, 64, graded=True),
    "ring": MeshKind(1, 1, 64, periodic=(0,)),
    "squares": MeshKind(1.5, 2, 16, simplices=False),
    "graded rectangles": MeshKind(1.5, 2, 16, simplices=False, graded=True),
    "split squares": MeshKind(2, 2, 16),
    "jittered triangles": MeshKind(3, 2, 16, jittered=True),
    "jittered quadrilaterals": MeshKind(2, 2, 16, simplices=False, jittered=True),
    "cylinder of triangles": MeshKind(1, 2, 16, jittered=True, periodic=(1,)),
    "torus of squares": MeshKind(0.7, 2, 16, simplices=False, periodic=(0, 1)),
    "boxes": MeshKind(0.3, 3, 8, simplices=False, graded=True),
    "tetrahedra": MeshKind(0.3, 3, 6, jittered=True),
}

# The choices for each feature, with their weights. None leaves the feature out.
SOLVERS = {
    "steady_state": 7,
    "FirstOrder": 2,
    "EnergyStable": 1.5,
    "ForwardEuler": 1,
    "SecondOrder": 3,
    "BDF": 3,
    "form": 0.5,  # with the source and the decay as integrals of our own
    "form with source=": 0.4,
}
CASE_CHOICES = {
    "symmetry": {None: 4, "axial": 2, "spherical": 2},
    "face_value": {"harmonic": 3, "reconstructed": 2, "pointwise": 2},
    "cross_interaction": {None: 2, "of the distance": 2, "between points": 1},
    "joint_energy": {None: 2, "quadratic": 1},
    "field": {None: 9, "repulsive": 1, "attractive": 1},
    "bulk_reaction": {None: 2, "mass action": 1},
}
# Only runs with a tolerance look for these. They take many steps, so they are drawn only on intervals.
FORCINGS = {None: 3, "switch": 1, "pulse": 1}
PULSE_WIDTH = 1e-4  # as a fraction of the run
FIELD_CHOICES = {
    "field_screening": {None: 1, "constant": 1},
    "field_source": {"given": 3, "depends on the unknowns": 2},
    "field_degree": {1: 3, 2: 1},
}
SPECIES_CHOICES = {
    "potential": {None: 3, "given": 3, "depends on time": 2, ON_DENSITIES: 1},
    "diffusivity": {None: 2, "constant": 2, "varying": 2, ON_DENSITIES: 1},
    "tensor": {None: 2, "constant": 1, "varying": 1},
    "drift": {None: 6, "constant": 1, "varying": 4, ON_DENSITIES: 1},
    "decay": {None: 4, "constant": 2, "varying": 2, ON_DENSITIES: 1},
    "source": {"given": 4, ON_DENSITIES: 1},
    "internal_energy": {None: 10, "porous medium": 1, "saturating": 1},
    "interaction": {None: 8, "of the distance": 3, "between points": 1},
    "boundary_data": {"given": 4, ON_DENSITIES: 1},
}
INTERFACE_CHOICES = {
    "membrane": {None: 4, "finite": 2, "finite with partition": 2, "infinite with partition": 1},
    "on_interface": {None: 4, "Dirichlet": 1.5, "Inflow": 1, "Robin": 1},
}
CONDITIONS = {"wall": 2, "Dirichlet": 2, "Inflow": 1.5, "Robin": 2, "Outflow": 2}


@dataclass(frozen=True)
class Species:
    potential: str | None
    diffusivity: str | None  # the scalar factor
    tensor: str | None
    drift: str | None
    decay: str | None
    source: str
    internal_energy: str | None
    interaction: str | None
    boundary_data: str
    conditions: dict[int, str]
    membrane: str | None = None
    on_interface: str | None = None


@dataclass(frozen=True)
class Case:
    seed: int
    mesh: str
    solver: str
    symmetry: str | None
    face_value: str
    axes: tuple[str, ...]  # each is "plain", "mirrored", "periodic" or "from the axis"
    species: tuple[Species, ...]
    cross_interaction: str | None
    joint_energy: str | None
    bulk_reaction: str | None
    surface_reaction: int | None  # the id
    field: str | None
    field_screening: str | None = None
    field_source: str | None = None
    field_degree: int | None = None
    forcing: str | None = None

    @property
    def is_form(self):
        return self.solver.startswith("form")

    @property
    def is_steady(self):
        return self.is_form or self.solver == "steady_state"

    @property
    def is_hollow(self):
        return bool(self.symmetry) and self.axes[0] == "plain"

    @property
    def has_interface(self):
        return self.surface_reaction == INTERFACE or any(s.membrane or s.on_interface for s in self.species)

    @property
    def reads_surface_densities(self):
        at_surface = [(s.boundary_data, s.potential, s.diffusivity, s.drift) for s in self.species]
        return bool(self.surface_reaction or self.joint_energy) or any(ON_DENSITIES in kinds for kinds in at_surface)

    def is_fitted(self, species, side):
        """Whether this species' density is adjusted to satisfy its condition on this side."""
        return side <= 2 and self.axes[0] != "mirrored" and species.conditions.get(side) in ("wall", "Outflow")

    @property
    def fitted_planes(self):
        sides = [side for side in (1, 2) if any(self.is_fitted(s, side) for s in self.species)]
        return [PLANES[side] for side in sides + [INTERFACE] * self.has_interface]

    def __str__(self):
        lines = [listing(self, but="species")]
        return "\n".join(lines + [f"  species {i}: {listing(s)}" for i, s in enumerate(self.species)])


def listing(record, but=None):
    values = {field.name: getattr(record, field.name) for field in fields(record) if field.name != but}
    return "; ".join(f"{name}: {value}" for name, value in values.items() if value is not None)


def exclusions(case):
    """Every rule about what is not drawn, as a reason and whether it applies to this case."""
    kind, species = MESHES[case.mesh], case.species
    kernels = {case.cross_interaction, *(s.interaction for s in species)} - {None}
    has_tensor, is_mirrored = any(s.tensor for s in species), bool({"mirrored", "from the axis"} & set(case.axes))
    conditions = [(s, side, name) for s in species for side, name in s.conditions.items()]
    outflows = [(s, side) for s, side, name in conditions if name == "Outflow"]
    mirrors = [side for _, side, name in conditions if name == "wall" and case.axes[(side - 1) // 2] == "mirrored"]
    return {
        # The manual says that these are refused.
        "axial symmetry in 3D": case.symmetry == "axial" and kind.dimension == 3,
        "spherical symmetry off an interval": case.symmetry == "spherical" and kind.dimension > 1,
        "a periodic radius": case.symmetry and 0 in kind.periodic,
        "these kernels under symmetry, which are not of the distance alone": case.symmetry and kernels,
        "pointwise with tensors, interfaces or nonlinear diffusion": case.face_value == "pointwise"
        and (has_tensor or case.has_interface or any(s.internal_energy for s in species)),
        "densities at a surface with different tensors": case.reads_surface_densities
        and len({s.tensor for s in species}) > 1,
        "a form has no symmetry or face value": case.is_form and (case.symmetry or case.face_value != "harmonic"),
        "a form is for one species with given coefficients": case.is_form
        and (is_mixture(case) or case.field or kernels or species[0].internal_energy or ON_DENSITIES in str(case)),
        # These are ill-posed, or mean nothing.
        "a steady state whose mass nothing fixes": case.is_steady
        and any(
            not s.decay and not {s.on_interface, *s.conditions.values()} & {"Dirichlet", "Robin", "Outflow"}
            for s in species
        ),
        "a steady state that depends on time": case.is_steady
        and any(s.potential == "depends on time" for s in species),
        "an Outflow that nothing carries": any(not s.drift and not s.potential for s, _ in outflows),
        "a reaction on an Outflow": any(side == case.surface_reaction for _, side in outflows),
        "a membrane between given densities": any(s.membrane and s.on_interface == "Dirichlet" for s in species),
        "a cross interaction of one species": case.cross_interaction and len(species) == 1,
        # These are valid, but the construction has no solution for them.
        "an Outflow with a constant drift": any(s.drift == "constant" for s, _ in outflows),
        "a constant drift through a mirror": is_mirrored and any(s.drift == "constant" for s in species),
        "a reaction on a mirror": case.surface_reaction in mirrors,
        "a joint energy with fitted planes": case.joint_energy and case.fitted_planes,
        "a kernel of the distance with mirrors or fitted planes": "of the distance" in kernels
        and (is_mirrored or case.fitted_planes),
    }


def affordable(kind):
    """The weights of the solvers, of the numbers of species, and of an interface. The rest would take too long."""
    rarer = {1: {}, 2: {"ForwardEuler": 0.4}, 3: {"FirstOrder": 0, "EnergyStable": 0, "ForwardEuler": 0}}
    solvers = SOLVERS | rarer[kind.dimension]
    counts = {1: {1: 5, 2: 3.5, 3: 1.5}, 2: {1: 4, 2: 1}, 3: {1: 1}}[kind.dimension]
    return solvers, counts, {False: 2, True: kind.dimension < 3 and 0 not in kind.periodic}


def is_mixture(case):
    return bool(len(case.species) > 1 or case.bulk_reaction or case.surface_reaction or case.joint_energy)


def choose(weights, *name):
    return random.Random(repr(name)).choices(list(weights), list(weights.values()))[0]


def choose_each(table, *name):
    return {feature: choose(weights, *name, feature) for feature, weights in table.items()}


def draw(seed):
    """The first candidate to which no exclusion applies."""
    candidates = (candidate(seed, attempt) for attempt in itertools.count())
    return next(case for case in candidates if not any(exclusions(case).values()))


def candidate(seed, attempt):
    key = seed, attempt
    # These are the same in every attempt, or the exclusions would favour the simplest cases.
    mesh = choose({name: kind.weight for name, kind in MESHES.items()}, seed, "mesh")
    kind = MESHES[mesh]
    solvers, counts, interfaces = affordable(kind)
    solver, is_divided = choose(solvers, seed, "solver"), choose(interfaces, seed, "interface")
    count = 1 if solver.startswith("form") else choose(counts, seed, "count")

    drawn = choose_each(CASE_CHOICES, key)
    if drawn["field"]:
        drawn |= choose_each(FIELD_CHOICES, key)
    if solver in ("BDF", "SecondOrder") and kind.dimension == 1:
        drawn["forcing"] = choose(FORCINGS, seed, "forcing")
    axes = []
    for axis in range(kind.dimension):
        weights = {"plain": 1, "from the axis": 1} if drawn["symmetry"] and axis == 0 else {"plain": 3, "mirrored": 1}
        axes.append("periodic" if axis in kind.periodic else choose(weights, key, "axis", axis))
    ends = {"plain": (1, 2), "mirrored": (1, 2), "from the axis": (2,), "periodic": ()}
    sides = [2 * axis + end for axis, name in enumerate(axes) for end in ends[name]]

    def conditions_for(side):
        """Only the ends of the first axis can be fitted."""
        if axes[(side - 1) // 2] == "mirrored":
            return CONDITIONS | {"wall": 10, "Outflow": 0}
        return CONDITIONS if side <= 2 else CONDITIONS | {"wall": 0, "Outflow": 0}

    species = []
    for i in range(count):
        terms = choose_each(SPECIES_CHOICES | (INTERFACE_CHOICES if is_divided else {}), key, i)
        if kind.dimension == 1:
            terms["tensor"] = None
        conditions = {side: choose(conditions_for(side), key, i, side) for side in sides}
        species.append(Species(**terms, conditions=conditions))
    surfaces = {None: 3 * len(sides) + 1} | dict.fromkeys(sides, 1) | {INTERFACE: len(sides) * is_divided}
    surface = choose(surfaces, key, "surface_reaction")
    return Case(seed, mesh, solver, **drawn, axes=tuple(axes), species=tuple(species), surface_reaction=surface)


@cache
def mesh_of(name, n, is_hollow, has_interface):
    """Vertices on the boundary and on the interface stay there."""
    kind = MESHES[name]
    if kind.dimension == 1:
        mesh = fd.PeriodicUnitIntervalMesh(n) if kind.periodic else fd.UnitIntervalMesh(n)
    elif kind.dimension == 3:
        mesh = fd.UnitCubeMesh(n, n, n, hexahedral=not kind.simplices)
    elif kind.periodic:
        direction = "both" if 0 in kind.periodic else "y"
        mesh = fd.PeriodicUnitSquareMesh(n, n, direction=direction, quadrilateral=not kind.simplices)
    else:
        mesh = fd.UnitSquareMesh(n, n, quadrilateral=not kind.simplices)

    def displaced(x):
        if kind.jittered:
            noise = np.column_stack([2 * rough(np.round(x, 10) % 1, axis) - 1 for axis in range(kind.dimension)])
            x = x + 0.12 / n * noise * (np.abs(np.sin(2 * np.pi * x)) > 1e-9)
        if kind.graded:
            x = x + 0.05 * np.sin(2 * np.pi * x)
        x[:, 0] += BORE * is_hollow
        return x

    moved(mesh, displaced)
    if not has_interface:
        return mesh
    beyond = fd.SpatialCoordinate(mesh)[0] - fd.Constant(BORE * is_hollow + PLANES[INTERFACE])
    facets = fd.FunctionSpace(mesh, *(("CG", 1) if kind.dimension == 1 else ("HDiv Trace", 0)))
    marks = [landau.cell_average(ufl.conditional(sign * beyond > 0, 1, 0), mesh, degree=1) for sign in (-1, 1)]
    for mark in marks:
        mark.dat.data[:] = mark.dat.data_ro.round()
    marks.append(fd.Function(facets).interpolate(ufl.conditional(abs(beyond) < 1e-9, 1, 0)))
    return fd.RelabeledMesh(mesh, marks, [1, 2, INTERFACE])


def substituted(expression, values):
    return ufl.replace(ufl.as_ufl(expression), {old: ufl.as_ufl(new) for old, new in values.items()})


class Problem:
    """A case on one mesh.

    Coefficients are methods of a list of densities. With the exact ones they make the data, and with the unknown
    ones the model. ``mistake`` maps names of terms to factors, which the model gets and the data do not.
    """

    def __init__(self, case, mesh, mistake=None):
        self.case, self.mesh, self.mistake = case, mesh, mistake or {}
        self.indices, self.directions = range(len(case.species)), range(len(case.axes))
        # Derivatives by scalar variables are far shorter than those of grad and div, which hold indices.
        self.coordinates = ufl.SpatialCoordinate(mesh)
        self.x = [ufl.variable(self.coordinates[axis]) for axis in self.directions]
        self.offset = BORE * case.is_hollow
        # Explicit steps are so short that a longer run would cost too much.
        self.t, self.end = fd.Constant(0.0), 0.01 if case.solver == "ForwardEuler" else 0.2
        self.numbers = {}
        self.onset = float(self.number(0.5, 0.8, "onset"))
        self.progress, self.pace = self.course(self.t / fd.Constant(self.end))
        # How far the scheme's W∗ρ and attractive fields are behind the densities, as a fraction of the run.
        self.lag = fd.Constant(0.0)

        # 0 before the interface and 1 beyond it. It is a Constant until all derivatives have been taken.
        self.region = fd.Constant(0.0)
        self.regions = landau.cell_average(0, mesh)
        self.regions.dat.data[:] = landau.cell_centroids(mesh)[:, 0] > self.offset + PLANES[INTERFACE]

        self.changes = [0 if case.is_steady else 0.2 * self.bump(self.x) * self.wave("change", i) for i in self.indices]
        self.exact = [start + self.progress * change for start, change in zip(self.initial_densities(), self.changes)]

    def course(self, time):
        """The progress s and its derivative, at this fraction of the run."""
        if self.case.forcing == "switch":
            slope = ufl.conditional(time > self.onset, 1 / (1 - self.onset), 0)
            return slope * (time - self.onset), slope
        if self.case.forcing == "pulse":
            rise = ufl.tanh((time - self.onset) / PULSE_WIDTH)
            return (1 + rise) / 2, (1 - rise**2) / (2 * PULSE_WIDTH)
        return 0 if self.case.is_steady else time, 1

    def time_of(self, progress):
        """For a progress of 0, 1/2 or 1."""
        halfway = {None: 0.5, "switch": (1 + self.onset) / 2, "pulse": self.onset}[self.case.forcing]
        return self.end * (halfway if progress == 0.5 else progress)

    # Random numbers and functions.

    def unit(self, i):
        """A field or a joint energy joins the species by one strength, and so needs one unit for all."""
        dice = random.Random(repr((self.case.seed, "unit", 0 if self.case.field or self.case.joint_energy else i)))
        return 10 ** dice.uniform(-20, 20)

    def number(self, low, high, *name, signed=False):
        """In compiled code it is a Constant, so that cases can share the code. UFL simplifies plain numbers."""
        if name not in self.numbers:
            dice = random.Random(repr((self.case.seed, *name)))
            value = dice.uniform(low, high) * (dice.choice([-1, 1]) if signed else 1)
            self.numbers[name] = fd.Constant(value) if self.case.is_form or name[0] in COMPILED else value
        return self.numbers[name]

    def even(self, axis, position):
        """A coordinate from 0 to 1, of which every smooth function has the parity that the axis needs."""
        position = position - self.offset if axis == 0 else position
        cos = ufl.cos if isinstance(position, ufl.core.expr.Expr) else np.cos
        match self.case.axes[axis]:
            case "mirrored":
                return (1 - cos(np.pi * position)) / 2
            case "from the axis":
                return position**2
        return position

    def odd(self, axis):
        """The factor that gives a vector's component the parity that the axis needs."""
        return {"mirrored": ufl.sin(np.pi * self.x[axis]), "from the axis": self.x[axis]}.get(self.case.axes[axis], 1)

    def wavenumber(self, axis, *name):
        bounds = {"periodic": (2 * np.pi, 2 * np.pi), "plain": (2, 3)}.get(self.case.axes[axis], (1.2, 1.8))
        return self.number(*bounds, *name, "wavenumber", axis, signed=True)

    def wave(self, *name, x=None):
        """A function with values in [−1, 1], of a UFL point or of an array with a row for each coordinate."""
        x = self.x if x is None else x
        sin, value = (np.sin, float) if isinstance(x, np.ndarray) else (ufl.sin, ufl.as_ufl)
        angle = sum(value(self.wavenumber(axis, *name)) * self.even(axis, x[axis]) for axis in self.directions)
        return sin(angle + value(self.number(0, 2 * np.pi, *name, "phase")))

    def bump(self, x):
        """From 0 to 1, with a double zero on each fitted plane."""

        def product(position):
            planes = [self.even(0, self.offset + plane) for plane in self.case.fitted_planes]
            return math.prod((self.even(0, position) - float(plane)) ** 2 for plane in planes)

        return product(x[0]) / float(np.max(product(self.offset + np.linspace(0, 1, 101))))

    # Evaluation.

    def on_plane(self, expression, side, region=None):
        """The values on a plane x = constant, as a function of the other coordinates."""
        region = int(side == 2) if region is None else region
        return substituted(expression, {self.x[0]: self.offset + PLANES[side], self.region: region, self.t: 0})

    def data(self, expression, more=None):
        """The expression as a user would give it: in plain coordinates, and with each cell's own region."""
        return substituted(expression, dict(zip(self.x, self.coordinates)) | {self.region: self.regions} | (more or {}))

    def average(self, expression, progress):
        expression = self.data(expression, {self.t: self.time_of(progress)})
        return landau.cell_average(expression, self.mesh, degree=4, symmetry=self.case.symmetry)

    def integral(self, values):
        """Over the mesh, without any weight for the symmetry."""
        return self.mesh.comm.allreduce(float(values @ landau.cell_volumes(self.mesh)))

    def quadratic_in_time(self, value_at):
        """The parabola in time through ``value_at(progress)``. It keeps long formulas out of compiled code."""
        if self.case.is_steady:
            return value_at(0)
        s = self.progress
        return (1 - s) * (1 - 2 * s) * value_at(0) + 4 * s * (1 - s) * value_at(0.5) + s * (2 * s - 1) * value_at(1)

    def derivative(self, scalar, axis):
        return expand_derivatives(ufl.diff(ufl.as_ufl(scalar), self.x[axis]))

    def gradient(self, scalar):
        return [self.derivative(scalar, axis) for axis in self.directions]

    def divergence(self, vector):
        power = {None: 0, "axial": 1, "spherical": 2}[self.case.symmetry]
        return sum(map(self.derivative, vector, self.directions)) + power * vector[0] / self.x[0]

    # Coefficients.

    def partner(self, i):
        """The species on whose density the coefficients of species i depend."""
        return (i + 1) % len(self.indices)

    def factor(self, kind, rho, i, name):
        """A positive scalar of this kind, near 1."""
        if kind is None:
            return ufl.as_ufl(1)
        size = self.number(0.8, 1.3, name, i)
        if kind == ON_DENSITIES:
            # A diffusivity or a drift that jumped with the density would have no single value on the membrane.
            may_jump = self.case.species[self.partner(i)].membrane
            return size * (0.7 + 0.2 * (self.bump(self.x) if may_jump else 1) * rho[self.partner(i)])
        return size * (1 + 0.25 * self.wave(name, i)) if kind == "varying" else size

    def tensor(self, kind):
        """Species with the same kind of tensor share it. It is diagonally dominant."""

        def entry(a, b):
            varying = 1 + 0.2 * self.wave("tensor", a, b) if kind == "varying" else 1
            if a == b:
                return self.number(*((1.1, 1.4), (0.6, 0.8), (0.9, 1.0))[a], kind, "tensor", a) * varying
            parity = self.odd(a) * self.odd(b)
            if kind == "constant" and not isinstance(parity, int):
                return 0
            return (
                self.number(0.4, 0.7, kind, "tensor", a, b, signed=True)
                / len(self.directions) ** 1.3
                * parity
                * varying
            )

        return [[entry(min(a, b), max(a, b)) for b in self.directions] for a in self.directions]

    def scalar_diffusivity(self, i, rho):
        return self.factor(self.case.species[i].diffusivity, rho, i, "diffusivity")

    def diffusivity(self, i, rho):
        factor, kind = self.scalar_diffusivity(i, rho), self.case.species[i].tensor
        return factor * ufl.as_matrix(self.tensor(kind)) if kind else factor

    def times_diffusivity(self, i, rho, vector):
        if kind := self.case.species[i].tensor:
            vector = [sum(entry * part for entry, part in zip(row, vector)) for row in self.tensor(kind)]
        return [self.scalar_diffusivity(i, rho) * part for part in vector]

    def push(self, i):
        """A function of x whose slope is 1, outwards, at each Outflow."""
        s, conditions = self.x[0] - self.offset, self.case.species[i].conditions
        return sum((s - 1 + PLANES[side]) ** 2 / 2 for side in (1, 2) if conditions.get(side) == "Outflow")

    def potential(self, i, rho):
        kind = self.case.species[i].potential
        if kind is None:
            return 0
        result = 0.25 * self.wave("potential", i) - 2 * self.push(i)
        if kind == "depends on time":
            result += 0.4 * ufl.sin(1 + 2 * self.progress) * self.bump(self.x) * self.wave("pulsation", i)
        if kind == ON_DENSITIES:
            result += 0.25 * self.bump(self.x) * rho[self.partner(i)]
        return result

    def drift(self, i, rho):
        kind, axes = self.case.species[i].drift, self.directions
        parts = [self.number(0.4, 0.7, "drift", i, axis, signed=True) if kind else 0 for axis in axes]
        if kind in ("varying", ON_DENSITIES):
            parts = [
                part * self.odd(axis) * (0.7 + 0.5 * self.wave("drift", i, axis)) for axis, part in zip(axes, parts)
            ]
            if "Outflow" in self.case.species[i].conditions.values():
                parts[0] += 2 * self.derivative(self.push(i), 0)
        speed = self.factor(kind, rho, i, "speed") if kind == ON_DENSITIES else 1
        return ufl.as_vector([speed * part for part in parts])

    def decay(self, i, rho):
        kind = self.case.species[i].decay
        return 3 * self.factor(kind, rho, i, "decay") if kind else 0

    def production(self, i, rho):
        """The part of the source that depends on densities."""
        return 4 / (1 + rho[self.partner(i)]) if self.case.species[i].source == ON_DENSITIES else 0

    def internal_energy(self, i):
        """H, and ρ H″."""
        return {
            None: (None, lambda r: 1),
            "porous medium": (lambda r: 0.4 * r**2, lambda r: 0.8 * r),
            "saturating": (lambda r: r * ufl.ln(r) + (6 - r) * ufl.ln(6 - r), lambda r: 6 / (6 - r)),
        }[self.case.species[i].internal_energy]

    def crowding(self, rho):
        """The joint energy is half the square of this."""
        return sum(self.number(0.3, 0.6, "size", i) * rho[i] for i in self.indices)

    def reaction(self, rho, name):
        """The rate and the changes of 2A → 0, 2A ⇌ B or A + B ⇌ C."""
        k = self.number(0.25, 0.5, name)
        if len(rho) == 1:
            return k * rho[0] ** 2, [-2]
        if len(rho) == 2:
            return k * (rho[0] ** 2 - rho[1] / 4), [-2, 1]
        return k * (rho[0] * rho[1] - rho[2] / 4), [-1, -1, 1]

    def gain(self, i, rho, name):
        rate, changes = self.reaction(rho, name)
        return changes[i] * rate

    def surface_gain(self, i, rho, side):
        return self.gain(i, rho, "surface_reaction") if side == self.case.surface_reaction else 0

    def permeability(self, i):
        is_finite = (self.case.species[i].membrane or "").startswith("finite")
        return self.number(7, 10, "permeability", i) if is_finite else math.inf

    def partition(self, i):
        if "partition" not in (self.case.species[i].membrane or ""):
            return 1
        return self.number(*choose({(0.75, 0.85): 1, (1.2, 1.4): 1}, self.case.seed, "partition", i), "partition", i)

    # Interactions have low rank: W(x, y) = strength Σ f(x) f(y), so W∗ρ = strength Σ f(x) ∫ f ρ.

    def kernel_kind(self, i, j):
        if i == j:
            return self.case.species[i].interaction
        return self.case.cross_interaction if j == self.partner(i) else None

    def phase(self, x):
        return sum(self.wavenumber(axis, "kernel") * x[axis] for axis in self.directions)

    def modes(self, kind, x):
        if kind == "of the distance":
            return [ufl.cos(self.phase(x)), ufl.sin(self.phase(x))]
        return [self.bump(x) * (1 + 0.5 * self.wave("kernel", x=x))]

    def kernel_strength(self, i, j):
        return self.number(0.3, 0.5, "kernel", i, j, signed=True)

    def kernel(self, i, j):
        kind, strength = (
            self.kernel_kind(i, j),
            self.mistaken("interaction", self.kernel_strength(i, j) / fd.Constant(self.unit(j))),
        )
        if kind == "of the distance":
            return landau.Kernel(lambda z: strength * ufl.cos(self.phase(z)))
        return kind and landau.Kernel.between(lambda x, y: strength * self.modes(kind, x)[0] * self.modes(kind, y)[0])

    def interaction_potential(self, i):
        result = 0
        for j in filter(lambda j: self.kernel_kind(i, j), self.indices):
            for mode in self.modes(self.kernel_kind(i, j), self.x):
                first, last = (self.integral(self.average(mode * self.exact[j], s).dat.data_ro) for s in (0, 1))
                result += self.kernel_strength(i, j) * mode * (first + (self.progress - self.lag) * (last - first))
        return result

    # The field is manufactured too.

    def exact_field(self, x, progress):
        return 0.3 * self.wave("field", x=x) + 0.2 * progress * self.bump(x) * self.wave("field's change", x=x)

    def field_strength(self):
        return self.number(*{"repulsive": (0.7, 1), "attractive": (-1, -0.7)}[self.case.field], "strength")

    def charge(self, i):
        return self.number(0.6, 0.9, "charge", i, signed=True)

    def field(self, rho):
        case, exact = self.case, self.exact_field(self.x, self.progress)
        space = fd.FunctionSpace(self.mesh, "CG", case.field_degree)
        phi, permittivity = fd.Function(space), self.number(1, 1.5, "permittivity")
        screening = self.number(2, 4, "screening") if case.field_screening else 0

        def production(rho, phi):
            return 0 if case.field_source == "given" else 0.3 * rho[-1] * (rho[-1] - phi)

        charge = sum(self.charge(i) * self.exact[i] for i in self.indices)
        rest = screening * exact - permittivity * self.divergence(self.gradient(exact)) - charge
        rest -= production(self.exact, exact)
        source = self.quadratic_in_time(lambda s: self.average(rest, s)) + production(rho, phi)
        if case.field == "attractive" and case.field_source == "given" and not case.is_steady:
            source += self.lag * self.average(sum(self.charge(i) * self.changes[i] for i in self.indices), 0)

        points = fd.Function(fd.VectorFunctionSpace(self.mesh, "CG", case.field_degree)).interpolate(self.coordinates)
        nodes = points.dat.data_ro.reshape(-1, len(self.directions)).T

        def interpolant(progress):
            result = fd.Function(space)
            result.dat.data[:] = self.exact_field(nodes, progress)
            return result

        sides = [side for side in case.species[0].conditions if case.axes[(side - 1) // 2] != "mirrored"]
        return landau.Field(
            phi,
            [self.charge(i) / self.unit(i) for i in self.indices],
            strength=self.mistaken("field", self.field_strength() * self.unit(0)),
            permittivity=permittivity,
            screening=screening,
            source=source,
            bcs=[fd.DirichletBC(space, self.quadratic_in_time(interpolant), sides)] if sides else [],
        )

    # The flux, and the densities that satisfy the conditions on the fitted planes.

    def diffusive_flux(self, i, rho):
        return self.times_diffusivity(i, rho, [-self.internal_energy(i)[1](rho[i]) * g for g in self.gradient(rho[i])])

    def flux(self, i, rho, interaction=0):
        potential = self.potential(i, rho) + interaction
        if self.case.field:
            potential += self.field_strength() * self.charge(i) * self.exact_field(self.x, self.progress)
        if self.case.joint_energy:
            potential += self.number(0.3, 0.6, "size", i) * self.crowding(rho)
        diffusive, drift = self.diffusive_flux(i, rho), self.drift(i, rho)
        uphill = self.times_diffusivity(i, rho, self.gradient(potential))
        return [diffusive[axis] + rho[i] * (drift[axis] - uphill[axis]) for axis in self.directions]

    def interface_data(self, i):
        """An inflow, and a Robin condition's rate and outside density."""
        wave = self.wave("interface", i)
        return self.number(1, 1.5, "inflow", i, signed=True) * (1 + 0.3 * wave), 2 + 0.5 * wave, 0.6 + 0.2 * wave

    def interface_gain(self, i, rho):
        """What a unit of the interface's area would produce if both its sides had these densities."""
        inflow, rate, outside = self.interface_data(i)
        gains = {"Inflow": inflow, "Robin": rate * (outside - rho[i])}
        return gains.get(self.case.species[i].on_interface, 0) + self.surface_gain(i, rho, INTERFACE)

    def hermite(self, side, region):
        """A flat cubic that is 1 on this plane, and one that is 0 with slope 1. They vanish doubly at the far end."""
        other = 2 if side == INTERFACE else INTERFACE if self.case.has_interface else 3 - side
        near, far = (float(self.even(0, self.offset + PLANES[end])) for end in (side, other))
        s = (self.even(0, self.x[0]) - near) / (far - near)
        inside = (self.region if region else 1 - self.region) if self.case.has_interface else 1
        return inside * (1 - s) ** 2 * (1 + 2 * s), inside * s * (1 - s) ** 2 / self.on_plane(
            self.derivative(s, 0), side
        )

    def tilt(self, i, rho, excess, side, region):
        """The addition to a density that lowers the flux along x by ``excess`` on this plane, and keeps its values."""
        conductivity = self.times_diffusivity(i, rho, [self.internal_energy(i)[1](rho[i])])[0]
        return self.on_plane(excess / conductivity, side, region) * self.hermite(side, region)[1]

    def initial_densities(self):
        case = self.case
        waves = [self.number(1.4, 1.7, "mean", i) + 0.3 * self.wave("density", i) for i in self.indices]
        rho = self.fitted_at_interface(waves) if case.has_interface else list(waves)
        for (i, species), side in itertools.product(enumerate(case.species), (1, 2)):
            if case.is_fitted(species, side):
                if species.conditions[side] == "Outflow":
                    excess = self.diffusive_flux(i, waves)[0]
                else:
                    excess = self.flux(i, waves)[0] + (-1) ** side * self.surface_gain(i, waves, side)
                rho[i] += self.tilt(i, waves, excess, side, int(side == 2))
        return rho

    def fitted_at_interface(self, before):
        """The membrane carries Q = P (ρ⁻ − ρ⁺/K). With gains g on it, J⁻ + g(ρ⁻)/2 = Q = J⁺ − g(ρ⁺)/2."""
        through, beyond = [], list(before)
        for i in self.indices:
            through.append(self.flux(i, before)[0] + self.interface_gain(i, before) / 2)
            if self.case.species[i].membrane:
                jump = self.partition(i) * (before[i] - through[i] * (1 / self.permeability(i))) - before[i]
                beyond[i] += self.on_plane(jump, INTERFACE) * self.hermite(INTERFACE, 1)[0]
        rho = list(beyond)
        for i, species in enumerate(self.case.species):
            excess = self.flux(i, beyond)[0] - self.interface_gain(i, beyond) / 2 - through[i]
            # A given density allows any kink.
            rho[i] += self.tilt(i, beyond, 1 if species.on_interface == "Dirichlet" else excess, INTERFACE, 1)
        return rho

    # The model.

    def in_unit(self, i):
        """As a Constant, so that cases can share compiled code."""
        return self.numbers.setdefault(("unit", i), fd.Constant(self.unit(i)))

    def mistaken(self, name, value):
        return self.mistake[name] * value if name in self.mistake else value

    def conditions(self, i, rho, flux):
        species, exact, unit, result = self.case.species[i], self.exact, self.in_unit(i), []
        # It is 1 at the exact solution.
        feedback = (3 + self.data(exact[self.partner(i)])) / (3 + rho[self.partner(i)])
        if species.boundary_data != ON_DENSITIES:
            feedback = 1
        for side, name in species.conditions.items():
            outward = (-1) ** side * flux[(side - 1) // 2] + self.surface_gain(i, exact, side)
            if name == "Dirichlet":
                result.append(landau.Dirichlet(unit * self.mistaken(name, self.data(exact[i])) * feedback, side))
            elif name == "Inflow":
                result.append(
                    landau.Inflow(unit * (self.mistaken(name, self.data(-outward)) + 2 * (feedback - 1)), side)
                )
            elif name == "Robin":
                rate = self.number(7, 10, "Robin", i, side)
                outside = unit * self.data(exact[i] - outward / rate) * feedback
                result.append(landau.Robin(self.mistaken(name, rate), outside, side))
            elif name == "Outflow":
                result.append(landau.Outflow(side))

        inflow, rate, outside = map(self.data, self.interface_data(i))
        if species.on_interface == "Dirichlet":
            result.append(landau.Dirichlet(unit * self.data(self.on_plane(exact[i], INTERFACE)), INTERFACE))
        elif species.on_interface == "Inflow":
            result.append(landau.Inflow(unit * self.mistaken("Inflow", inflow), INTERFACE))
        elif species.on_interface == "Robin":
            result.append(landau.Robin(self.mistaken("Robin", rate), unit * outside, INTERFACE))
        if species.membrane:
            permeability = self.permeability(i)
            permeability = permeability if permeability == math.inf else self.mistaken("membrane", permeability)
            result.append(landau.Membrane(permeability, INTERFACE, self.partition(i)))
        return result

    def terms(self, i, rho):
        """The keywords of this species' Model, for the terms that were drawn."""
        case, species, exact = self.case, self.case.species[i], self.exact
        flux = self.flux(i, exact, self.interaction_potential(i))
        source = self.pace * self.changes[i] / self.end + self.divergence(flux) + self.decay(i, exact) * exact[i]
        source -= self.production(i, exact) + (self.gain(i, exact, "bulk_reaction") if case.bulk_reaction else 0)
        terms = {
            "source": self.in_unit(i) * (self.data(source) + self.mistaken("source", self.production(i, rho))),
            "bcs": self.conditions(i, rho, flux),
        }
        for name in ("potential", "diffusivity", "drift", "decay"):
            if getattr(species, name) or (name == "diffusivity" and species.tensor):
                terms[name] = self.mistaken(name, self.data(getattr(self, name)(i, rho)))
        if energy := self.internal_energy(i)[0]:
            terms["internal_energy"] = lambda r: (
                self.unit(i) * self.mistaken("internal_energy", energy(r / self.unit(i)))
            )
        if species.interaction:
            terms["interaction"] = self.kernel(i, i)
        return terms

    def model(self, functions):
        case, rho = self.case, [function / self.in_unit(i) for i, function in enumerate(functions)]
        field = [self.field(rho)] if case.field else []
        if not is_mixture(case):
            return landau.Model(**self.terms(0, rho), fields=field, symmetry=case.symmetry)
        species = [landau.Model(**self.terms(i, rho), symmetry=case.symmetry) for i in self.indices]
        cross = [[None if i == j else self.kernel(i, j) for j in self.indices] for i in self.indices]
        reactions = []
        for name, side in (("bulk_reaction", None), ("surface_reaction", case.surface_reaction)):
            if getattr(case, name):
                rate, changes = self.reaction(rho, name)
                changes = [change * self.unit(i) for i, change in enumerate(changes)]
                if side != INTERFACE or not any(s.membrane for s in case.species):
                    reactions.append(landau.Reaction(self.mistaken(name, rate), changes, on=side))
                    continue
                for sign, shares in (("-", (0.5, 0)), ("+", (0, 0.5))):  # Each side reacts by itself.
                    reactions.append(
                        landau.Reaction(self.mistaken(name, rate(sign)), np.outer(changes, shares), on=side)
                    )

        def joint_energy(*densities):
            return self.mistaken("joint_energy", self.crowding(densities) ** 2 / (2 * self.unit(0)))

        return landau.Mixture(
            species,
            cross if case.cross_interaction else None,
            field,
            reactions=reactions,
            joint_energy=joint_energy if case.joint_energy else None,
        )


def solve_form(problem, rho):
    terms, v = problem.terms(0, [rho / problem.in_unit(0)]), fd.TestFunction(rho.function_space())
    terms["source"] = problem.average(terms["source"], 0)  # Its formula would take long to compile.
    plain = 0 if problem.case.solver == "form with source=" else terms.pop("decay", 0) * rho - terms.pop("source")
    residual = landau.form(rho, v, terms.pop("potential", 0), **terms)
    if problem.case.solver == "form":
        residual += plain * v * fd.dx(degree=2)
    options = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-10, "snes_atol": 0}
    fd.solve(residual == 0, rho, solver_parameters=options)


def solve_in_time(problem, model, rho, refinement):
    """Each scheme is exact in time for these densities, once the data allow for the lag of its explicit terms."""
    euler = landau.FirstOrder(source_time=1)
    # The scheme, the number of steps, and the lag in the first step and in later ones, in steps.
    scheme, steps, first_lag, lag = {
        "FirstOrder": (euler, 3 * refinement**2, 1, 1),
        "EnergyStable": (landau.EnergyStable(source_time=1), 3 * refinement**2, 0.5, 0.5),
        "ForwardEuler": (landau.ForwardEuler(), None, 0, 0),
        "SecondOrder": (landau.SecondOrder(startup=euler), 4 * refinement, 1, 0),
        "BDF": (landau.BDF(), 4 * refinement, 1, 0),
    }[problem.case.solver]
    dt = fd.Constant(problem.end)
    stepper = landau.Stepper(model, scheme, problem.t, dt, rho, face_value=problem.case.face_value)
    if problem.case.forcing:
        stepper.run(problem.end, tolerance=1e-7 / refinement**3)
        return
    steps = steps or math.ceil(problem.end / (0.8 * stepper.positivity_bound()))
    dt.assign(problem.end / steps)
    for step in range(steps):
        problem.lag.assign((lag if step else first_lag) / steps)
        stepper.advance()
        problem.t.assign(problem.end * (step + 1) / steps)


def mesh_for(case, refinement):
    cells = MESHES[case.mesh].cells // (2 if case.solver == "ForwardEuler" else 1)
    return mesh_of(case.mesh, int(cells * refinement), case.is_hollow, case.has_interface)


def solved(case, refinement, mistake=None, kind=Problem):
    """The problem and its computed densities, on the coarser mesh refined by this factor."""
    problem = kind(case, mesh_for(case, refinement), mistake)
    rho = [
        problem.average(problem.unit(i) * problem.mistaken("start", 1.5 if case.is_steady else exact), 0)
        for i, exact in enumerate(problem.exact)
    ]
    unknowns = rho if is_mixture(case) else rho[0]
    if case.is_form:
        solve_form(problem, unknowns)
    elif case.is_steady:
        landau.steady_state(problem.model(rho), unknowns, face_value=case.face_value)
    else:
        solve_in_time(problem, problem.model(rho), unknowns, refinement)
    return problem, rho


def errors(case, refinement, mistake=None, kind=Problem):
    """Each species' l1 error against the exact cell averages."""
    problem, rho = solved(case, refinement, mistake, kind)
    gaps = [
        rho[i].dat.data_ro / problem.unit(i) - problem.average(exact, 1).dat.data_ro
        for i, exact in enumerate(problem.exact)
    ]
    return np.array([problem.integral(np.abs(gap)) for gap in gaps])
