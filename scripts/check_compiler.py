"""Check that the C compiler gets Firedrake's forms right. With Firedrake's flags, GCC 15.3 gets this one wrong."""

import sys

import firedrake as fd

mesh = fd.UnitSquareMesh(4, 4)
x, y = fd.SpatialCoordinate(mesh)
velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.as_vector([x * y, x * x - y]))
integrand = fd.dot(velocity, fd.grad(fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))))
# Every one of these rules is exact.
norms = [fd.assemble(integrand * fd.dx(degree=degree)).dat.norm for degree in (2, 3, 8)]
if not max(norms) - min(norms) < 1e-12:
    sys.exit(
        f"This C compiler gets Firedrake's forms wrong: three equal integrals are {norms}. "
        "Use another, or set PYOP2_CFLAGS=-fno-tree-vectorize and run firedrake-clean."
    )
