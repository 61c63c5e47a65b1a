"""Tests marked ``mpi`` run in serial here, and again on several ranks through test_mpi.py."""

import importlib
import os
import sys
from itertools import groupby
from pathlib import Path

import pytest

os.environ.setdefault("PYOP2_SPMD_STRICT", "1")

# PETSc would read pytest's arguments, and warn at exit that it did not use them.
arguments, sys.argv = sys.argv, sys.argv[:1]
from firedrake import COMM_WORLD  # noqa: E402

importlib.import_module("irksome")  # It must be imported before any form is processed.

sys.argv = arguments


def pytest_configure(config):
    config.addinivalue_line("markers", "mpi: also run on 2 and 3 ranks")
    config.addinivalue_line("markers", "most_ranks(n): skip on more ranks, where sharing cores makes it slow")
    config.addinivalue_line("markers", "many_ranks: also run on 5 and 8 ranks")


def pytest_collection_modifyitems(items):
    # The parallel runs come last, when the serial ones have filled the compiler's cache.
    items.sort(key=lambda item: item.path.name == "test_mpi.py")
    if COMM_WORLD.size == 3:
        # Three ranks on two cores are slow, so they take every third case of each test. Two ranks take all.
        cases = groupby(items, key=lambda item: (item.path, item.originalname))
        items[:] = [item for _, group in cases for item in list(filter(is_for_these_ranks, group))[::3]]


def is_for_these_ranks(item):
    is_capped = any(COMM_WORLD.size > mark.args[0] for mark in item.iter_markers("most_ranks"))
    return not is_capped and item.get_closest_marker("mpi") is not None


def pytest_runtest_setup(item):
    if any(COMM_WORLD.size > mark.args[0] for mark in item.iter_markers("most_ranks")):
        pytest.skip("Others cover this feature on so many ranks")


def pytest_runtest_logreport(report):
    if report.failed and COMM_WORLD.size > 1:
        # The other ranks may be waiting for this one.
        print(f"\nFAILED on rank {COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield Path(COMM_WORLD.bcast(tmp_path))
    COMM_WORLD.barrier()
