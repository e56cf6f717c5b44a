"""A 3D part of two materials goes from its mesh file to a ParaView file and a picture."""

import re
import shutil

import h5py  # noqa: F401  (meshio would import it too late, when another HDF5 hides its own.)
import meshio
import numpy as np
import pytest
from launch import RANKS, ROOT, run_script

import dolfinx_contact_mg as cmg

MESH = ROOT / "docs/lever.msh"
SCRIPT = """\
import dolfinx_contact_mg as cmg

body = cmg.ElasticBody(
    cmg.read_mesh("lever.msh"),
    cmg.Material.from_young(E={"arm": 70e3, "foot": 3e3}, nu={"arm": 0.33, "foot": 0.4}),
    displacements=[("root", (0, 0, 0))],
    pressures=[("top", 0.2)],
    contacts=[cmg.Contact("sole", obstacle=cmg.Plane((0, 0, -3), (0, 0, 1)))],
)
problem = cmg.PrimalProblem(body, degree=2)
problem.solve()
print(f"Forces {problem.force[2]} {problem.reaction('root')[2]} area {problem.contact_area};")
problem.write("lever.xdmf")
problem.plot("lever.png")
"""


@pytest.mark.parametrize("ranks", RANKS)
def test_fifteen_lines_lead_from_the_mesh_to_paraview(ranks, tmp_path):
    assert len(SCRIPT.splitlines()) <= 15
    shutil.copy(MESH, tmp_path)
    (script := tmp_path / "lever.py").write_text(SCRIPT)
    output = run_script(script, ranks=ranks, cwd=tmp_path)
    force, reaction, area = map(
        float, re.search(r"Forces (\S+) (\S+) area (\S+);", output).groups()
    )
    assert force + reaction == pytest.approx(0.2 * 62 * 18, rel=1e-6)
    # Hertz's area would be eight times smaller if the foot had the arm's material.
    hertz = np.pi * (0.75 * force * 10 * (1 - 0.4**2) / 3e3) ** (2 / 3)
    assert area == pytest.approx(hertz, rel=0.1)
    fields = meshio.read(tmp_path / "lever.xdmf").point_data
    stresses = {"stress", "von_mises", "principal_stresses"}
    assert set(fields) == {"displacement", "strain", "pressure", "gap", *stresses}
    assert fields["pressure"].max() == pytest.approx(1.5 * force / hertz, rel=0.05)
    assert (tmp_path / "lever.png").stat().st_size > 5000


def test_an_unknown_cell_name_is_refused_with_the_names_there_are():
    material = cmg.Material.from_young({"arm": 70e3, "toe": 3e3}, 0.3)
    body = cmg.ElasticBody(cmg.read_mesh(MESH), material, displacements=[("root", (0, 0, 0))])
    with pytest.raises(ValueError, match=r"toe.*arm.*foot"):
        cmg.PrimalProblem(body)
