"""Install the requirements in setup.cfg that this Python lacks, and change nothing that it has."""

import configparser
import fcntl
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from importlib import metadata
from pathlib import Path


def is_installed(requirement):
    try:
        metadata.distribution(re.match(r"[\w.-]+", requirement).group())
    except metadata.PackageNotFoundError:
        return False
    return True


def missing_requirements(path, extras):
    setup = configparser.ConfigParser()
    setup.read(path, encoding="utf-8")
    lists = [setup["options"]["install_requires"], *(setup["options.extras_require"][e] for e in extras)]
    return [name for name in " ".join(lists).split() if not is_installed(name)]


def install(requirements):
    print("Installing with pip (about a minute):", *requirements, flush=True)
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        # Pinning all that is there keeps pip away from petsc4py, mpi4py, h5py and the rest.
        names = {found.name for found in metadata.distributions() if found.name}
        pins.writelines(f"{name}=={metadata.version(name)}\n" for name in names)
        pins.flush()
        command = [sys.executable, "-m", "pip", "install", "--quiet", "-c", pins.name, *requirements]
        return subprocess.run(command, stdin=subprocess.DEVNULL).returncode == 0


def main(path, *extras):
    if not missing_requirements(path, extras):
        return
    with ExitStack() as held:
        # Some shared file systems have no locks, and NFS has them only for files that can be written.
        with suppress(OSError):
            fcntl.flock(held.enter_context(open(Path(sys.prefix, ".firedrake-landau.lock"), "a")), fcntl.LOCK_EX)
        missing = missing_requirements(path, extras)
        if missing and not install(missing):
            print("Could not install", *missing, "- continuing without them.")


if __name__ == "__main__":
    main(*sys.argv[1:])
