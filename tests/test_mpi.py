"""Runs the marked tests again under mpiexec, so that plain ``pytest`` covers them."""

import pytest
from support import ROOT, launch


@pytest.mark.timeout(900)
@pytest.mark.parametrize(("ranks", "marker"), [(2, "mpi"), (3, "mpi"), (5, "many_ranks"), (8, "many_ranks")])
def test_under_mpiexec(ranks, marker):
    options = ["-q", "-x", "-m", marker, "--timeout=120", "--timeout-method=thread", "-p", "no:cacheprovider"]
    result = launch("-m", "pytest", *options, ranks=ranks, timeout=850, cwd=ROOT)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-6000:]
    assert result.stdout.count(" passed") == ranks
