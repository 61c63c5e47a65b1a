"""Runs the marked tests again on two ranks, so that plain ``pytest`` covers them."""

import sys

import pytest
from support import ROOT, assert_marked_tests_pass, launch

TIME_LIMIT = 1200

DROPS_A_MESH_ON_ONE_RANK = """
import gc, firedrake as fd, firedrake_landau as landau
def main():
    rho = landau.cell_average(1, fd.UnitSquareMesh(4, 4))
    landau.Checkpoint("tests/checkpoints/format_1.h5")
    if fd.COMM_WORLD.rank == 0:
        gc.collect()
    landau.Stepper(landau.Model(), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(0.1), rho).advance()
main()
"""


@pytest.mark.timeout(TIME_LIMIT + 60)
def test_on_two_ranks():
    """Every test runs, but only some of its cases, to save time."""
    assert_marked_tests_pass("mpi", ranks=2, stride=3, timeout=TIME_LIMIT)


DRIVES_A_FIELD = """
import firedrake as fd, firedrake_landau as landau
mesh, t = fd.UnitSquareMesh(40, 40, quadrilateral=True), fd.Constant(0.0)
phi = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
field = landau.Field(phi, strength=-1, source=t, bcs=fd.DirichletBC(phi.function_space(), fd.sin(t), 1))
rho = landau.cell_average(1, mesh)
stepper = landau.Stepper(landau.Model(fields=field), landau.FirstOrder(), t, fd.Constant(0.01), rho)
pages = [stepper.run(end) and int(open("/proc/self/statm").read().split()[1]) for end in (0.5, 2.5)]
assert pages[1] - pages[0] < 250, pages
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc")
def test_a_driven_field_does_not_leak():
    result = launch("-c", DRIVES_A_FIELD, ranks=2)
    assert result.returncode == 0, result.stderr


def test_ranks_that_drop_a_mesh_at_different_times_all_exit():
    assert launch("-c", DROPS_A_MESH_ON_ONE_RANK, ranks=2, timeout=60, cwd=ROOT).returncode == 0
