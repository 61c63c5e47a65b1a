"""Names from a mesh file stand for ids everywhere."""

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, data, l1_error, nodal, stepper_for, written

import firedrake_landau as landau

pytestmark = pytest.mark.mpi
BAR = ROOT / "tests" / "meshes" / "formats" / "bar2_partitioned.msh"
TAGS = ({"inlet": 1, "outlet": 2, "walls": 3, "middle": 4}, {"left": 10, "right": 20})


def layers():
    """Resistances of 1, 1/2 and 2 in series, so 7 drives a flux of 2."""
    return landau.Model(
        bcs=[landau.Dirichlet(7, "inlet"), landau.Dirichlet(0, ["outlet"]), landau.Membrane(2, "middle")]
    )


def test_conditions_and_outflows_by_name_also_after_a_checkpoint(folder):
    mesh = landau.read_mesh(BAR)
    stepper_for(landau.cell_average(1, mesh), 1.0).save(folder / "run.h5")
    saved = landau.Checkpoint(folder / "run.h5")
    assert landau.mesh_tags(mesh) == landau.mesh_tags(saved.mesh) == TAGS
    landau.steady_state(layers(), saved.rho)
    stepper = landau.Stepper(layers(), landau.FirstOrder(), saved.t, saved.dt, saved.rho)
    outflows = [stepper.outflow(ids) for ids in ("inlet", "middle", "outlet", ("inlet", 1), "walls")]
    assert outflows == pytest.approx([-2, 2, 2, -2, 0])


def test_names_follow_refinement():
    def setup(mesh, t):
        x = fd.SpatialCoordinate(mesh)[0]
        return landau.Model(bcs=landau.Inflow(2, "outlet")), landau.cell_average(1 + x, mesh)

    mesh = landau.read_mesh(BAR)
    stepper = landau.RefiningStepper(
        setup, mesh, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(0.1), resolution=1e-3
    )
    assert stepper.run(0.2).mass[-1] == pytest.approx(7.9) and stepper.mesh is not mesh
    assert landau.mesh_tags(stepper.mesh) == landau.mesh_tags(fd.MeshHierarchy(mesh, 1)[1]) == TAGS


def test_names_in_fields_reactions_and_forms():
    mesh = landau.read_mesh(BAR)
    x, phi, rho = fd.SpatialCoordinate(mesh)[0], nodal(mesh), landau.cell_average(1, mesh)
    ground = fd.DirichletBC(phi.function_space(), 0, landau.mesh_tags(mesh).boundaries["inlet"])
    field = landau.Field(phi, 0, bcs=ground, fluxes={"outlet": 2})
    mixture = landau.Mixture([landau.Model()], fields=field, reactions=[landau.Reaction(0.5, [1], on="walls")])
    history = landau.Stepper(mixture, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(0.1), [rho]).run(0.1)
    assert fd.errornorm(2 * x, phi) < 1e-10 and history.mass[-1] == pytest.approx(3.3)
    v = fd.TestFunction(rho.function_space())
    named, numbered = (data(fd.assemble(landau.form(rho, v, bcs=landau.Inflow(1, ids)))) for ids in ("outlet", 2))
    assert np.array_equal(named, numbered) and named.sum() == pytest.approx(-1)


def test_awkward_names(folder):
    text = BAR.read_text().replace("inlet", "top").replace("outlet", "côté 1/2, b").replace("middle", "walls")
    mesh = landau.read_mesh(written(folder, "bar.msh", text))
    stepper_for(landau.cell_average(1, mesh), 1.0).save(folder / "run.h5")
    saved = landau.Checkpoint(folder / "run.h5")
    assert landau.mesh_tags(saved.mesh).boundaries == {"top": 1, "côté 1/2, b": 2, "walls": 5}
    landau.steady_state(landau.Model(bcs=[landau.Dirichlet(0, "top"), landau.Inflow(1, "côté 1/2, b")]), saved.rho)
    assert l1_error(saved.rho, fd.SpatialCoordinate(saved.mesh)[0]) < 1e-10
    solid = landau.cell_average(0, fd.ExtrudedMesh(mesh, 2))
    with pytest.warns(UserWarning, match="Firedrake's meaning"):
        assert stepper_for(solid, 1.0, bcs=landau.Inflow(1, "top")).run(1.0).mass[-1] == pytest.approx(3)


def test_an_unknown_id_lists_the_names():
    rho = landau.cell_average(1, landau.read_mesh(BAR))
    for ids, message in (("Inlet", "'inlet': 1, 'outlet': 2"), (9, "'walls': 3"), ("left", "is a region")):
        with pytest.raises(landau.InputError, match=message):
            stepper_for(rho, 1.0, bcs=landau.Dirichlet(1, ids))
    with pytest.raises(landau.InputError, match="'middle'.* no condition"):
        stepper_for(rho, 1.0).outflow("middle")
    assert landau.mesh_tags(fd.UnitSquareMesh(2, 2)) == ({}, {})
