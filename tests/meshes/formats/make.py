"""Write these samples with the meshers themselves: pip install gmsh netgen-mesher.

Each is [0, 3] × [0, 1], or that times [0, 1]. The regions "left" and "right" meet at x = 1, in "middle".
"inlet" is x = 0, "outlet" is x = 3, and "walls" are the other sides.
"""

import os
from pathlib import Path

import gmsh
from netgen import geom2d, occ


def with_gmsh(dimension):
    gmsh.clear()
    shapes = gmsh.model.occ
    for start, length in ((0, 1), (1, 2)):
        shapes.addRectangle(start, 0, 0, length, 1) if dimension == 2 else shapes.addBox(start, 0, 0, length, 1, 1)
    shapes.removeAllDuplicates()
    shapes.synchronize()
    sides = {tag: shapes.getCenterOfMass(dimension - 1, tag)[0] for _, tag in shapes.getEntities(dimension - 1)}
    places = {"inlet": (0,), "outlet": (3,), "walls": (0.5, 2), "middle": (1,)}
    for number, (name, own) in enumerate(places.items(), start=1):
        gmsh.model.addPhysicalGroup(dimension - 1, [tag for tag in sides if round(sides[tag], 6) in own], number, name)
    gmsh.model.addPhysicalGroup(dimension, [1], 10, "left")
    gmsh.model.addPhysicalGroup(dimension, [2], 20, "right")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 3)
    gmsh.model.mesh.generate(dimension)
    gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
    gmsh.option.setNumber("Mesh.BdfFieldFormat", dimension - 1)
    for suffix in ("inp", "su2", "mesh", "bdf", "vtk", *["med"] * (dimension == 3)):
        gmsh.write(f"bar{dimension}.{suffix}")
    gmsh.model.mesh.partition(3)
    gmsh.option.setNumber("Mesh.Binary", dimension == 3)
    gmsh.write(f"bar{dimension}_partitioned.msh")
    gmsh.option.setNumber("Mesh.Binary", 0)
    if dimension == 2:
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write("part.msh")
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 0)
        for number in (2, 3):
            Path(f"part_{number}.msh").unlink()


def with_netgen():
    plane = geom2d.SplineGeometry()
    points = [plane.AppendPoint(*point) for point in [(0, 0), (1, 0), (3, 0), (3, 1), (1, 1), (0, 1)]]
    sides = zip(["walls", "walls", "outlet", "walls", "walls", "inlet"], [1, 2, 2, 2, 1, 1])
    for index, (name, region) in enumerate(sides):
        plane.Append(["line", points[index], points[(index + 1) % 6]], leftdomain=region, rightdomain=0, bc=name)
    plane.Append(["line", points[1], points[4]], leftdomain=1, rightdomain=2, bc="middle")
    plane.SetMaterial(1, "left")
    plane.SetMaterial(2, "right")
    plane.GenerateMesh(maxh=2).Save("bar2.vol")
    left, right = occ.Box((0, 0, 0), (1, 1, 1)).mat("left"), occ.Box((1, 0, 0), (3, 1, 1)).mat("right")
    left.faces.name = right.faces.name = "walls"
    left.faces.Min(occ.X).name, right.faces.Max(occ.X).name = "inlet", "outlet"
    left.faces.Max(occ.X).name = right.faces.Min(occ.X).name = "middle"
    occ.OCCGeometry(occ.Glue([left, right])).GenerateMesh(maxh=3).Save("bar3.vol.gz")


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)  # Some formats record the path that they were written to.
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    with_gmsh(2)
    with_gmsh(3)
    with_netgen()
