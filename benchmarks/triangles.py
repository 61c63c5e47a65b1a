"""Error against time on Gmsh triangles, beside FiPy with and without its non-orthogonal correction.

The problem of grid.py on [-5, 5]², to t = 0.5, with steps in proportion to the cell size. FiPy takes
Crank-Nicolson steps, so that its error, like ours, is mainly that in space.
"""

import numpy as np
from common import HERE, child, gmsh_box, seconds
from grid import END, exact

CELLS = (4_000, 16_000, 64_000, 256_000)


def step_count(cells):
    return round(np.sqrt(cells) / 8)


def ours(path, steps):
    import firedrake as fd

    import firedrake_landau as landau

    def solve(mesh):
        mesh.coordinates.dat.data[:] = 10 * mesh.coordinates.dat.data_ro - 5
        x = fd.SpatialCoordinate(mesh)
        rho = fd.Function(fd.FunctionSpace(mesh, "DG", 0))

        def run():
            rho.dat.data[:] = exact(*landau.cell_centroids(mesh).T, 0)
            model = landau.Model(potential=fd.dot(x, x) / 2)
            landau.Stepper(model, landau.SecondOrder(), fd.Constant(0.0), fd.Constant(END / steps), rho).run(END)

        elapsed = seconds(run)
        return elapsed, np.abs(rho.dat.data_ro - exact(*landau.cell_centroids(mesh).T, END)) @ landau.cell_volumes(mesh)

    solve(fd.UnitSquareMesh(4, 4))
    return solve(fd.Mesh(path))


def fipy_run(path, steps, is_corrected):
    import fipy
    import meshio
    from fipy.meshes.mesh2D import Mesh2D

    source = meshio.gmsh.read(path)
    sides = np.sort(source.cells_dict["triangle"][:, [[0, 1], [1, 2], [2, 0]]], axis=2)
    faces, cell_faces = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)
    mesh = Mesh2D(10 * source.points[:, :2].T - 5, faces.T, cell_faces.reshape(-1, 3).T)
    rho = fipy.CellVariable(mesh=mesh, value=exact(*mesh.cellCenters.value, 0))

    def run():
        diffusion = fipy.DiffusionTermCorrection if is_corrected else fipy.DiffusionTerm
        velocity = fipy.FaceVariable(mesh=mesh, rank=1, value=mesh.faceCenters.value)
        equation = fipy.TransientTerm() == diffusion(1.0) + fipy.ExponentialConvectionTerm(velocity)
        solver = fipy.LinearGMRESSolver(tolerance=1e-10, precon=fipy.ILUPreconditioner())
        for _ in range(steps):
            old = rho.value.copy()
            equation.solve(var=rho, dt=END / steps / 2, solver=solver)
            rho.value = 2 * rho.value - old

    elapsed = seconds(run)
    return elapsed, float(np.abs(rho.value - exact(*mesh.cellCenters.value, END)) @ mesh.cellVolumes)


def main():
    from matplotlib.figure import Figure

    solvers = {"firedrake_landau": ("ours",), "FiPy": ("fipy_run", False), "FiPy, corrected": ("fipy_run", True)}
    axes = Figure(figsize=(5.5, 4), layout="constrained").add_subplot()
    for name, (function, *arguments) in solvers.items():
        results = [
            child(
                __file__,
                function,
                gmsh_box(2, "1", cells),
                step_count(cells),
                *arguments,
                environment={"FIPY_SOLVERS": "petsc"},
            )
            for cells in CELLS[: None if function == "ours" else 3]
        ]
        print(
            f"{name}: "
            + "; ".join(
                f"{cells} cells {error:.1e} in {elapsed:.2f} s" for cells, (elapsed, error) in zip(CELLS, results)
            )
        )
        axes.loglog(*np.transpose(results), "o-", label=name)
    axes.set(xlabel="seconds", ylabel="l1 error", title="Fokker-Planck on Gmsh triangles")
    axes.legend()
    axes.figure.savefig(HERE.parent / "docs" / "error_against_time.png", dpi=110)
