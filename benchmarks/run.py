"""Run the benchmarks, or those that are named. docs/benchmarks.md explains the figures."""

import argparse
import subprocess
import sys

from common import HERE

NAMES = ["geometry", "convolution", "coupled", "small", "collapse", "ions", "surfaces", "grid", "solvers"]
NAMES += ["accuracy", "long_runs", "scaling", "adjoint", "energies"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmarks: {sorted(unknown)}")
    subprocess.run(
        [sys.executable, HERE.parent / "scripts/install_missing.py", HERE.parent / "setup.cfg", "peers"], check=True
    )
    # Each has its own process, since a child's peak memory would start from what an earlier one left in its parent.
    for name in names:
        program = f"import {name} as own; print('\\n== {name}:', own.__doc__.splitlines()[0]); own.main()"
        subprocess.run([sys.executable, "-u", "-c", program], cwd=HERE, check=True)
