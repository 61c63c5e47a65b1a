"""Runs the marked tests again under mpiexec, so that plain ``pytest`` covers them."""

import os
import re
import subprocess
import sys
import time
import warnings

import pytest
from support import ROOT

SUMMARY = re.compile(r"\d+ passed.*? in [\d.]+s")
TIME_LIMIT, TIME_TO_EXIT = 1200, 25


@pytest.mark.timeout(TIME_LIMIT + 60)
@pytest.mark.parametrize(("ranks", "marker"), [(2, "mpi"), (3, "mpi"), (5, "many_ranks"), (8, "many_ranks")])
def test_under_mpiexec(ranks, marker, tmp_path):
    options = ["-q", "-x", "-m", marker, "--color=no", "--timeout-method=thread", "-p", "no:cacheprovider"]
    command, log = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "pytest", *options], tmp_path / "log"
    with log.open("w") as output:
        # Open MPI cannot start from the real environment of a process that has initialised MPI.
        process = subprocess.Popen(
            command, cwd=ROOT, env={**os.environ, "PYTHONHASHSEED": "0"}, stdout=output, stderr=output
        )
    deadline = time.monotonic() + TIME_LIMIT
    while process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.2)
        if len(SUMMARY.findall(log.read_text())) == ranks:
            deadline = min(deadline, time.monotonic() + TIME_TO_EXIT)
    text, status = log.read_text(), process.poll()
    if status is None:
        process.terminate()
        process.wait()
    assert len(SUMMARY.findall(text)) == ranks and "FAILED" not in text and not status, text[-8000:]
    if status is None:
        warnings.warn(f"All tests passed on {ranks} ranks, but the processes hung at exit.", stacklevel=1)
