import resource
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
import restartable
from support import ROOT, WORLD, data, launch, make, mismatch

import firedrake_landau as landau

FIXTURES = ROOT / "tests" / "checkpoints"


def unbroken(comm=WORLD):
    stepper = restartable.start(comm)
    return stepper, restartable.finish(stepper, landau.Callback(lambda _: None, every=0.1))


def test_a_run_killed_while_writing_resumes_on_other_ranks(tmp_path):
    path, script = tmp_path / "run.h5", ROOT / "tests" / "restartable.py"
    assert launch(script, path, 0.15, ranks=2).returncode != 0
    assert (tmp_path / "run.h5.partial").exists()
    assert landau.Checkpoint(path).time == 0.1
    result = launch(script, path, ranks=3)
    assert result.returncode == 0, result.stderr
    final, expected = landau.Checkpoint(path), unbroken()[0]
    print(mismatch(final.rho, expected.rho))
    assert mismatch(final.rho, expected.rho) < 1e-11
    assert (final.time, final.step) == pytest.approx((0.3, float(expected.dt)), rel=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("version", range(1, landau.output.checkpoint.FORMAT_VERSION + 1))
def test_every_format_version_resumes(version):
    """Each fixture is the state of restartable.py at t = 0.1."""
    stepper = restartable.resume(FIXTURES / f"format_{version}.h5")
    history = restartable.finish(stepper, landau.Callback(lambda _: None, every=0.1))
    expected, whole = unbroken()
    np.testing.assert_allclose(history.time, whole.time[-len(history.time) :], rtol=1e-8)
    assert mismatch(stepper.rho, expected.rho) < 1e-10


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["torus", "prisms", "sphere", "quadrilaterals"])
def test_mixtures_and_further_functions_on_any_mesh(kind, folder):
    def build(mesh, t, dt, rho, potential):
        mixture = landau.Mixture(
            [landau.Model(potential=potential), landau.Model(interaction=landau.kernels.Gaussian(3, 0.1))]
        )
        return landau.Stepper(mixture, landau.SecondOrder(), t, dt, rho)

    mesh = make(kind, 4)
    wave = fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])
    potential = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(wave)
    first = build(
        mesh, fd.Constant(0.0), fd.Constant(0.01), [landau.cell_average(2 + s * wave, mesh) for s in (1, -1)], potential
    )
    first.run(0.02)
    first.save(folder / "deep" / "state.h5", {"potential": potential})
    saved = landau.Checkpoint(folder / "deep" / "state.h5")
    second = build(saved.mesh, saved.t, saved.dt, saved.rho, saved.functions["potential"])
    second.resume(saved)
    for stepper in (first, second):
        stepper.run(0.04)
    assert max(mismatch(*pair) for pair in zip(first.rho, second.rho)) < 1e-12
    second.save(folder / "deep" / "state.h5")
    assert landau.Checkpoint(folder / "deep" / "state.h5").time == 0.04


@pytest.mark.mpi
def test_bad_files_are_clear_errors(folder):
    good = FIXTURES / "format_1.h5"
    if WORLD.rank == 0:
        (folder / "truncated.h5").write_bytes(good.read_bytes()[: good.stat().st_size * 9 // 10])
        (folder / "empty.h5").touch()
        h5py.File(folder / "other.h5", "w").close()
        with h5py.File(shutil.copyfile(good, folder / "later.h5"), "a") as file:
            file["firedrake_landau"].attrs["format_version"] = 99
    causes = {
        "truncated": "truncated",
        "empty": "truncated",
        "other": "not a checkpoint",
        "later": "format 99",
        "missing": "no checkpoint",
    }
    for name, message in causes.items():
        with pytest.raises(landau.CheckpointError, match=message):
            landau.Checkpoint(folder / f"{name}.h5")
    stepper = restartable.start()
    before = data(stepper.rho)
    with pytest.raises(landau.CheckpointError, match="Could not write"):
        stepper.save(folder / "empty.h5" / "inside.h5")
    with pytest.raises(landau.InputError, match="checkpoint.mesh"):
        stepper.resume(landau.Checkpoint(good))
    assert (data(stepper.rho) == before).all()


@pytest.mark.mpi
def test_mixed_functions_and_components(folder):
    stepper = restartable.start()
    mesh = stepper.rho.function_space().mesh()
    x, both = (
        fd.SpatialCoordinate(mesh),
        fd.Function(fd.FunctionSpace(mesh, "DG", 0) * fd.VectorFunctionSpace(mesh, "CG", 1)),
    )
    both.sub(0).assign(3)
    both.sub(1).interpolate(fd.as_vector([x[0], 4 * x[1]]))
    stepper.save(folder / "state.h5", {"both": both, "last": both.sub(1).sub(1)})
    saved = landau.Checkpoint(folder / "state.h5").functions
    assert [fd.assemble(part * fd.dx) for part in (*saved["both"], saved["last"])] == pytest.approx([3, 0.5, 2, 2])


@pytest.mark.mpi
def test_a_full_disk_leaves_the_last_checkpoint(folder):
    stepper, limits = restartable.start(), resource.getrlimit(resource.RLIMIT_FSIZE)
    stepper.save(folder / "state.h5")
    assert (folder / "state.h5").stat().st_size < 150_000
    stepper.t.assign(1)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(landau.CheckpointError, match="needs up to"):
            stepper.save(folder / "state.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert landau.Checkpoint(folder / "state.h5").time == 0
    assert [path.name for path in folder.iterdir()] == ["state.h5"]


@pytest.mark.mpi
def test_paths_that_the_libraries_would_mistake(folder):
    stepper = restartable.start()
    for name, message in (("${HOME}.h5", "expand"), ("x" * (237 - len(f"{folder}/")), "too long")):
        for call in (stepper.save, landau.Checkpoint):
            with pytest.raises(landau.CheckpointError, match=message):
                call(folder / (name if call == stepper.save else name + "x" * 8))
    for name in ("y" * (236 - len(f"{folder}/")), "a b:c $d%s.h5"):
        stepper.save(folder / name)
        assert landau.Checkpoint(folder / name).time == 0
