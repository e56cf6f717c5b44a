"""Meshes as gmsh writes them into decks, and as meshio converts them."""

import meshio
import numpy as np
import pytest
from mesh_files import COMM, on_first, rows, volume

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.files.output._cell_parts import cell_parts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:.*cells are split"),
    pytest.mark.parallel,
]

GMSH = "0 1 2 3 4 5 01 02 03 12 14 25 34 35 45 0143 0253 1254"
VTK = "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25 0143 1254 2035"


def between(corners, nodes):
    return np.array([np.mean([corners[int(v)] for v in node], axis=0) for node in nodes.split()])


def wedge(order):
    """Return the nodes of a thin wedge with a bulging side. Its volume is 0.01 (1/2 + 2/15)."""
    x = between([(x, y, z) for z in (0, 0.01) for x, y in [(0, 0), (1, 0), (0, 1)]], order)
    x[(x[:, 0] == 0.5) & (x[:, 1] == 0), 1] = -0.2
    return x


def written(tmp_path, text):
    on_first((path := COMM.bcast(tmp_path) / "deck.inp").write_text, text)
    return path


def test_a_plane_deck_keeps_its_quadrilaterals_and_the_users_names(tmp_path):
    x = between([(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)], "0 1 2 3 01 12 23 30 0123 4 14 42")
    path = written(
        tmp_path,
        f"*NODE\n{rows(x)}*ELEMENT, type=CPS6, ELSET=Surface1\n1, 2, 10, 3, 11, 12, 6\n"
        "*ELEMENT, type=M3D9, ELSET=Surface2\n2, 1, 2, 3, 4, 5, 6, 7, 8, 9\n"
        "*ELSET,ELSET=steel\n1, 2\n",
    )
    model = cmg.read_mesh(path)
    assert volume(model) == pytest.approx(1.5)
    assert cell_parts(model)[1] == {"steel": 1}
    assert not any("Surface" in name for name in cell_parts(cmg.read_mesh([path]))[1])


def test_a_deck_keeps_curved_wedges_and_faces_that_only_carry_tags(tmp_path):
    deck = (
        f"*NODE\n{rows(wedge(GMSH))}*ELEMENT, type=M3D9, ELSET=Surface1\n"
        "1, 1, 2, 5, 4, 7, 11, 13, 9, 16\n*ELEMENT, type=C3D6, ELSET=Volume1\n"
        f"2, {', '.join(map(str, range(1, 16)))}, \n16, 17, 18\n"
    )
    model = cmg.read_mesh(written(tmp_path, deck))
    assert volume(model) == pytest.approx(0.01 * (1 / 2 + 2 / 15))
    assert COMM.allreduce(len(model.facets("Surface1"))) >= 4
    with pytest.warns(UserWarning, match="curved cells become straight"):
        model = cmg.read_mesh(written(tmp_path, deck.replace(", \n16, 17, 18", "")))
    assert volume(model) == pytest.approx(0.005)


@pytest.mark.parametrize("order", [GMSH, VTK], ids=["gmsh", "vtk"])
def test_wedges_of_18_nodes_in_xdmf_have_either_order(tmp_path, order):
    path, x = COMM.bcast(tmp_path) / "wedge.xdmf", wedge(order)
    on_first(meshio.Mesh(x, [("wedge18", [np.arange(18)])]).write, path)
    assert volume(cmg.read_mesh(path)) == pytest.approx(0.01 * (1 / 2 + 2 / 15))
    x[6:] = x.mean(axis=0)
    on_first(meshio.Mesh(x, [("wedge18", [np.arange(18)])]).write, path)
    with pytest.raises(ValueError, match="neither VTK's order nor gmsh's"):
        cmg.read_mesh(path)


@pytest.mark.three_ranks
def test_a_single_cell_spreads_at_the_first_refinement(tmp_path):
    x = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
    deck = f"*NODE\n{rows(x)}*ELEMENT, type=C3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
    model = cmg.read_mesh(written(tmp_path, deck), refinements=1)
    assert min(COMM.allgather(model.mesh.topology.index_map(3).size_local)) > 0
