"""Outflows in the history, pictures of mixtures, and films."""

import csv
import pickle

import firedrake as fd
import numpy as np
import pytest
from PIL import Image
from support import ROOT, WORLD, data, mixture_stepper, shared, stepper_for, written

import firedrake_landau as landau

pytestmark = pytest.mark.mpi


def test_the_history_has_each_open_boundarys_outflow(folder):
    text = (ROOT / "tests/meshes/formats/bar2_partitioned.msh").read_text().replace("outlet", "way, out")
    mesh, t = landau.read_mesh(written(folder, "bar.msh", text)), fd.Constant(0.0)
    bcs = [landau.Inflow(1 + t, "inlet"), landau.Robin(2, 0, ["way, out", 3])]
    history = stepper_for(landau.cell_average(1, mesh), 0.1, t=t, bcs=bcs).run(0.3)
    names = [name for name in history if "outflow" in name]
    assert names == ["outflow_inlet", "outflow_way, out", "outflow_3"]
    np.testing.assert_allclose(history.outflow_inlet, [-1, -1.05, -1.15, -1.25])
    np.testing.assert_allclose(np.diff(history.mass), -0.1 * sum(history[name] for name in names)[1:])
    history.to_csv(folder / "history.csv")
    assert next(csv.reader((folder / "history.csv").read_text().splitlines())) == list(history)


def test_outflows_of_a_mixture_and_of_data_that_is_singular_at_the_start():
    mesh, t = shared("interval", 8), fd.Constant(0.0)
    rho = [landau.cell_average(1, mesh) for _ in range(2)]
    species = [{"bcs": landau.Inflow(t**-0.5, 2)}, {}]
    reaction = landau.Reaction(0.5, [-1, 3], on=1)
    history = mixture_stepper(rho, 0.25, landau.FirstOrder(), species, t, reactions=reaction).run(0.25)
    found = [history[f"outflow_{name}"][-1] for name in ("1", "1_0", "1_1", "2", "2_1")]
    assert found == pytest.approx([-1, 0.5, -1.5, -2, 0]) and np.isnan(history.outflow_2[0])


@pytest.mark.parametrize("kind", ["interval", "triangles"])
def test_a_mixture_is_drawn_species_by_species(kind, folder):
    mesh = shared(kind, 4)
    x = fd.SpatialCoordinate(mesh)[0]
    both = fd.Function(fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "DG", 0))
    rho = [landau.cell_average(expression, mesh) for expression in (x, 5 - x)]
    for part, own, name in zip(both.subfunctions, rho, ("prey", "predator")):
        part.assign(own)
        own.rename(name)
    expected = [np.sort(data(own)) for own in rho]
    for given, names in ((rho, ["prey", "predator"]), (both, ["species 0", "species 1"])):
        if figure := landau.plot_density(given, folder / "both.png"):
            if kind == "interval":
                drawn = [(line.get_label(), line.get_ydata()) for line in figure.axes[0].lines]
            else:
                drawn = [(axes.get_title(), axes.collections[0].get_array()) for axes in figure.axes[:2]]
            assert [name for name, _ in drawn] == names
            np.testing.assert_allclose([np.sort(values) for _, values in drawn], expected)
    with pytest.raises(landau.InputError, match="one mesh"):
        landau.plot_density([rho[0], landau.cell_average(1, shared("squares", 8))])


def test_a_film_has_a_frame_for_each_time_and_one_scale(folder):
    rho = landau.cell_average(1, shared("triangles", 4))
    stepper, film = stepper_for(rho, 0.1, source=1), landau.WriteAnimation(folder / "new" / "run.gif", every=0.2)
    stepper.run(0.2, callbacks=film)
    stepper.run(0.3, callbacks=film)
    if WORLD.rank == 0:
        frames, brightness = Image.open(folder / "new" / "run.gif"), []
        for index in range(frames.n_frames):
            frames.seek(index)
            brightness.append(frames.convert("L").getpixel((frames.width // 3, frames.height // 2)))
        assert len(brightness) == 3 and brightness[0] + 50 < brightness[1] < brightness[2] - 20
    with pytest.raises(landau.InputError, match="gif"):
        landau.WriteAnimation(folder / "run.pvd")


@pytest.mark.mpi
def test_a_history_on_any_communicator_can_be_pickled(folder):
    mesh = fd.UnitIntervalMesh(6, comm=fd.COMM_WORLD.Dup())
    history = stepper_for(landau.cell_average(1, mesh), 0.1, source=2).run(0.2)
    copy = pickle.loads(pickle.dumps(history))
    np.testing.assert_allclose(copy.mass, [1, 1.2, 1.4])
    copy.to_csv(path := folder / f"{mesh.comm.rank}.csv")
    assert len(path.read_text().splitlines()) == 4


@pytest.mark.mpi
def test_vtk_takes_a_mixed_function_and_names_a_bad_path(folder):
    rho = landau.cell_average(1, shared("triangles", 4))
    mixed = fd.Function(rho.function_space() * rho.function_space(), name="pair")
    stepper_for(rho, 0.1).run(0.1, callbacks=landau.WriteVTK(folder / "a.pvd", functions=mixed))
    rho.comm.barrier()
    assert all(b'Name="pair[%d]"' % part in min(folder.glob("a/*.vtu")).read_bytes() for part in (0, 1))
    with pytest.raises(OSError, match="a.pvd"):
        stepper_for(rho, 0.1).run(0.1, callbacks=landau.WriteVTK(folder / "a.pvd" / "b.pvd"))
