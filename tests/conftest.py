"""Tests marked ``mpi`` run in serial here, and again on several ranks through test_mpi.py and test_many_ranks.py."""

import gc
import importlib
import os
import sys
from itertools import groupby
from pathlib import Path

import pytest

pytest.register_assert_rewrite("gradients")

RANKS = int(os.environ.get("OMPI_COMM_WORLD_SIZE", os.environ.get("PMI_SIZE", "1")))
LATE_FOLDERS = ("geometry", "interaction", "meshfiles", "model", "output", "stepping")

if RANKS > 1:  # On one rank these checks that all ranks agree would only cost time.
    os.environ.setdefault("PYOP2_SPMD_STRICT", "1")
# Compiling forms makes very many small objects, which the collector would otherwise scan again and again.
gc.set_threshold(20_000)


def pytest_xdist_auto_num_workers():
    """Two processes share the test files, unless this is already one of several ranks."""
    return 2 if RANKS == 1 and (os.cpu_count() or 1) > 1 else 0


def world():
    return importlib.import_module("firedrake").COMM_WORLD


@pytest.hookimpl(tryfirst=True)
def pytest_collection(session):
    # Workers could not start from a process that has initialised MPI.
    if not session.config.pluginmanager.has_plugin("dsession"):
        # PETSc would read pytest's arguments, and warn at exit that it did not use them.
        arguments, sys.argv = sys.argv, sys.argv[:1]
        importlib.import_module("firedrake")
        importlib.import_module("irksome")  # It must be imported before any form is processed.
        sys.argv = arguments


def keep_to_half_the_cores(worker):
    """Ranks that wait for each other crawl beside any other process, so a worker's take turns on its own cores."""
    if hasattr(os, "sched_setaffinity") and (cores := sorted(os.sched_getaffinity(0))[worker::2]):
        os.sched_setaffinity(0, cores)
    os.environ.update(
        OMPI_MCA_mpi_yield_when_idle="1",
        OMPI_MCA_hwloc_base_binding_policy="none",
        PRTE_MCA_hwloc_default_binding_policy="none",
    )


def pytest_configure(config):
    if getattr(config, "workerinput", {}).get("workercount") == 2:
        keep_to_half_the_cores(int(config.workerinput["workerid"].removeprefix("gw")) % 2)
    config.addinivalue_line("markers", "mpi: also run on 2 and 3 ranks")
    config.addinivalue_line("markers", "most_ranks(n): skip on more ranks, where sharing cores makes it slow")
    config.addinivalue_line("markers", "many_ranks: also run on 5 and 8 ranks")


def pytest_addoption(parser):
    parser.addoption(
        "--stride", type=int, default=1, help="take every so many cases of each test, backwards if negative"
    )
    parser.addoption("--cases", type=int, help="run so many generated cases, instead of the quick set")


def pytest_collection_modifyitems(config, items):
    # Each worker takes one of the two long files, once most kernels are compiled. Short files then even out the ends.
    late = {"test_mpi.py": 1, "test_many_ranks.py": 2}
    items.sort(key=lambda item: late.get(item.path.name, 3 * (item.path.parent.name in LATE_FOLDERS)))
    if (stride := config.getoption("stride")) != 1:
        cases = groupby(items, key=lambda item: (item.path, item.originalname))
        items[:] = [item for _, group in cases for item in list(filter(is_for_these_ranks, group))[::stride]]


def is_for_these_ranks(item):
    is_capped = any(mark.args[0] < RANKS for mark in item.iter_markers("most_ranks"))
    return not is_capped and item.get_closest_marker("mpi") is not None


def pytest_runtest_setup(item):
    if any(mark.args[0] < RANKS for mark in item.iter_markers("most_ranks")):
        pytest.skip("Others cover this feature on so many ranks")


def pytest_runtest_logreport(report):
    if report.failed and RANKS > 1:
        # The other ranks may be waiting for this one.
        print(f"\nFAILED on rank {world().rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        world().Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield Path(world().bcast(tmp_path))
    world().barrier()


@pytest.fixture
def replays(monkeypatch):
    """Those of every third solve are compared with the function itself, bit for bit. It lists their results' counts."""
    import numpy as np

    from firedrake_landau.support import recording

    counts, call = [], recording.Recorder.__call__

    def numbers(value):
        is_number = isinstance(value, np.ndarray | float)
        return [value] if is_number else [each for part in recording._parts(value)[1] for each in numbers(part)]

    def checking(self, function, arguments, count):
        results = call(self, function, arguments, count)
        if self._is_open and self._solves % 3 == 0:
            np.testing.assert_equal(numbers(results), numbers(list(function(*arguments)[:count])))
            counts.append(count)
        return results

    monkeypatch.setattr(recording.Recorder, "__call__", checking)
    return counts
