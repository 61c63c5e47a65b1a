"""The install scripts, on a machine whose conda and pip are stand-ins, from a checkout whose path has a space."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT

TOOLS = "awk bash cat chmod cp dirname flock mkdir rm sh tail touch sed"
# It notes its arguments, can be made to fail or to wait, and makes an environment of programs that do nothing.
CONDA = """#!/bin/sh
echo "${0##*/} $*" >>"$HOME/calls"
[ ! -e "$HOME/broken" ] || { echo "nothing provides petsc"; exit 1; }
mkdir -p "${4%/*}" && mkdir "$4" "$4/bin" || exit 1
while [ -e "$HOME/slow" ]; do sleep 1; done
for program in python3 pip firedrake-check; do
    echo '#!/bin/sh' >"$4/bin/$program" && chmod +x "$4/bin/$program"
done
"""


class Machine:
    def __init__(self, home):
        self.home, self.checkout = home, home / "my checkout"
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        shutil.copy(ROOT / "environment.yml", self.checkout)
        (home / "bin").mkdir()
        for tool in TOOLS.split():
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        self.add("sleep", f"#!/bin/sh\nexec {shutil.which('sleep')} 0.02")

    def add(self, name, text=CONDA):
        (self.home / "bin" / name).write_text(text)
        (self.home / "bin" / name).chmod(0o755)

    def start(self, script="with-firedrake", arguments=("sh", "-c", 'echo "$PETSC_DIR"'), **variables):
        environment = {"PATH": str(self.home / "bin"), "HOME": str(self.home), **variables}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [self.checkout / "scripts" / script, *arguments]
        return subprocess.Popen(command, env=environment, start_new_session=True, **pipes)

    def run(self, **options):
        process = self.start(**options)
        output, messages = process.communicate(timeout=60)
        return process.returncode, output.strip(), messages

    def start_slowly(self):
        self.add("micromamba")
        (self.home / "slow").touch()
        process = self.start()
        while not list(self.home.glob(".cache/*/*/env/bin")):
            assert process.poll() is None
            time.sleep(0.02)
        return process

    @property
    def calls(self):
        return (self.home / "calls").read_text().splitlines() if (self.home / "calls").exists() else []


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_an_active_firedrake_is_used_in_silence(tmp_path):
    environment = {**os.environ, "FIREDRAKE_LANDAU_CACHE": str(tmp_path / "cache")}
    environment.update(PYTHONPATH="", FIREDRAKE_LANDAU_ROUTE="")
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), environment["PATH"]])
    command = [ROOT / "scripts" / "with-firedrake", "sh", "-c", 'echo "$PYTHONPATH"; exit 7']
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (7, f"{ROOT}\n", "")
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize("programs", [["micromamba", "mamba", "conda"], ["mamba", "conda"], ["conda"]])
def test_the_first_conda_program_installs_once_from_conda_forge_alone(machine, programs):
    for program in programs:
        machine.add(program)
    status, petsc, _ = machine.run()
    assert status == 0 and petsc.endswith("-conda/env")
    (call,) = machine.calls
    assert call.startswith(f"{programs[0]} create") and "--override-channels --channel conda-forge python=" in call
    assert f" petsc={petsc.split('-')[-2]}=real* " in call
    for program in programs:
        (machine.home / "bin" / program).unlink()
    assert machine.run() == (0, petsc, "")


def test_a_conda_that_is_only_a_shell_function_is_found(machine):
    machine.add("hidden")
    assert machine.run(MAMBA_EXE=str(machine.home / "bin" / "hidden"))[0] == 0 and len(machine.calls) == 1


def test_an_environment_that_was_removed_is_made_again(machine):
    machine.add("conda")
    shutil.rmtree(petsc := machine.run()[1])
    assert machine.run()[:2] == (0, petsc) and len(machine.calls) == 2


def test_a_file_system_without_locks(machine):
    machine.add("conda")
    (machine.home / "bin" / "flock").unlink()
    machine.add("flock", "#!/bin/sh\nexit 71")
    status, _, messages = machine.run()
    assert status == 0 and "has no locks" in messages


def test_a_source_build_is_kept_unless_conda_is_forced(machine):
    machine.add("conda")
    _, petsc, _ = machine.run()
    built = machine.home / petsc.removesuffix("-conda/env")
    shutil.move(machine.home / petsc.removesuffix("/env"), built)
    (built / "env").rename(built / "venv")
    assert machine.run()[1].startswith(f"{built}/petsc-") and len(machine.calls) == 1
    machine.add("python3", "#!/bin/sh")  # It says that it has Firedrake.
    assert machine.run() == (0, "", "")
    assert machine.run(FIREDRAKE_LANDAU_ROUTE="conda")[:2] == (0, petsc)


def test_a_failure_of_conda_is_explained_and_leads_to_the_source_build(machine):
    machine.add("conda")
    (machine.home / "broken").touch()
    status, _, messages = machine.run()
    assert status == 1 and messages.index("nothing provides petsc") < messages.index("only on Debian")
    status, _, messages = machine.run(FIREDRAKE_LANDAU_ROUTE="conda")
    assert status == 1 and "nothing provides petsc" in messages and "Debian" not in messages


def test_forcing_the_source_build_leaves_conda_alone(machine):
    machine.add("conda")
    status, _, messages = machine.run(FIREDRAKE_LANDAU_ROUTE="source")
    assert status == 1 and "only on Debian" in messages and not machine.calls


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "firedrakeproject.org/install"),
        ({"FIREDRAKE_LANDAU_ROUTE": "conda"}, "needs micromamba, mamba or conda"),
        ({"FIREDRAKE_LANDAU_ROUTE": "spack"}, "must be conda or source"),
        ({"script": "build-firedrake", "arguments": ["active"]}, "environment.yml and activate"),
    ],
)
def test_what_is_missing_is_named(machine, options, message):
    status, output, messages = machine.run(**options)
    assert status != 0 and not output and message in messages
    assert not (machine.home / ".cache").exists()


def test_a_cache_with_a_space_is_refused(machine):
    machine.add("conda")
    status, _, messages = machine.run(FIREDRAKE_LANDAU_CACHE=str(machine.home / "a b"))
    assert status == 1 and "holds a space" in messages and not machine.calls


def test_the_source_build_checks_python_and_mpi_before_anything_else(machine):
    for tool in ("apt-get", "dpkg-query", "python3"):
        machine.add(tool, "#!/bin/sh\necho Python 3.10.2; exit 1")
    status, _, messages = machine.run(script="build-firedrake", arguments=[])
    assert status == 1 and "needs Python 3.11" in messages
    machine.add("python3", "#!/bin/sh")
    machine.add("mpicc", "#!/bin/sh")
    status, _, messages = machine.run(script="build-firedrake", arguments=[])
    assert status == 1 and "needs the system's MPI" in messages
    assert not (machine.home / ".cache").exists()


def test_an_interrupted_install_stops_and_then_recovers(machine):
    process = machine.start_slowly()
    os.killpg(process.pid, signal.SIGTERM)
    messages = process.communicate(timeout=60)[1]
    assert "Interrupted" in messages and "source build" not in messages
    (machine.home / "slow").unlink()
    assert machine.run()[0] == 0 and len(machine.calls) == 2


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_second_install_waits_for_the_first(machine, is_killed):
    first = machine.start_slowly()
    if is_killed:  # Its stage lives on, in a process group of its own.
        os.killpg(first.pid, signal.SIGKILL)
        first.wait()
    second = machine.start()
    assert second.stderr.readline().startswith("Waiting for another process")
    (machine.home / "slow").unlink()
    assert second.communicate(timeout=60)[0].endswith("-conda/env\n")
    first.communicate(timeout=60)
    assert len(machine.calls) == 1 + is_killed
