"""From mesh to force, beside GetFEM and CalculiX: one block, two blocks, and half a ball."""

import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

from measure import run_python, table, timed

import numpy as np
import with_calculix
from bodies import pressed_together, two_blocks
from friction import sheared
from hard_models import block
from memory import peak_megabytes

import dolfinx_contact_mg as cmg

SYSTEM_PYTHON = "/usr/bin/python3"
# By model: the dimension, the coarse mesh's cells a side, and the refinements.
BLOCKS = {
    "one": [(2, 8, 3), (2, 8, 4), (2, 8, 5), (3, 3, 2), (3, 3, 3)],
    "two": [(2, 12, 2), (2, 12, 4), (3, 4, 2), (3, 12, 1)],
}
PART_SIZES = [0.04, 0.021]
# How far the peers' forces may be from ours. GetFEM's conditions are ours on one block; elsewhere
# they are from node to facet, or under a cheaper rule. CalculiX has a penalty.
AGREEMENT = {"one": (1e-5, 0.08), "two": (0.03, 0.08), "part": (0.01, 0.08)}


def half_ball(path, size):
    """Write quadratic tetrahedra that have the given size at the pole, and six times it on top."""
    import gmsh  # Only this needs OpenGL's libraries.

    gmsh.initialize(readConfigFiles=False)
    options = {"General.Terminal": 0, "Mesh.ElementOrder": 2, "Mesh.MshFileVersion": 2.2}
    for name, value in (options | {"Mesh.MeshSizeExtendFromBoundary": 0}).items():
        gmsh.option.setNumber(name, value)
    gmsh.model.occ.addSphere(0, 0, 1, 1, angle2=0)
    gmsh.model.occ.synchronize()
    for dim, entity, tag, name in [(2, 2, 1, "top"), (2, 1, 2, "skin"), (3, 1, 3, "ball")]:
        gmsh.model.addPhysicalGroup(dim, [entity], tag, name)
    gmsh.model.mesh.setSizeCallback(lambda *at: size * (1 + 5 * np.linalg.norm(at[2:5])))
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


def ours(name, dim, size, refinements, friction):
    cell = "quadrilateral" if dim == 2 else "hexahedron"
    if name == "one":
        problem = sheared(block(cell, [size] * dim, refinements, 1.0), friction)
    elif name == "two":
        problem = pressed_together(two_blocks(cell, (size, size * 3 // 4), refinements), friction)
    else:
        floor = cmg.Contact("skin", obstacle=cmg.Plane((0, 0, 0), (0, 0, 1)), friction=friction)
        loads = {"displacements": [("top", (0.002, 0, -0.01))], "contacts": [floor]}
        body = cmg.ElasticBody(cmg.read_mesh(size), cmg.Material.from_young(2.6, 0.3), **loads)
        problem = cmg.PrimalProblem(body, degree=2)
    problem.solve()
    return problem.force[-1], problem.solver.getSolution().getSize()


def compare(name, dim, small, coarse, refinements, friction):
    """Return a row of the table. CalculiX is stopped at GetFEM's time: only the faster matters."""
    arguments = json.dumps([name, dim, small, coarse, refinements, friction])
    run_python(__file__, arguments)  # The small mesh does not compile every kernel.
    seconds, (force, dofs), memory = json.loads(run_python(__file__, arguments))
    size = coarse * 2**refinements
    command = [SYSTEM_PYTHON, Path(__file__).with_name("with_getfem.py"), name, dim, size, friction]
    output = subprocess.check_output(list(map(str, command)), timeout=3600)
    peers = [json.loads(output.splitlines()[-1])]
    peers.append(with_calculix.solve(name, dim, size, friction, peers[0][0]))
    for peer, tolerance in zip(peers, AGREEMENT[name], strict=True):
        if peer:
            np.testing.assert_allclose(force, peer[1], rtol=tolerance)
    best = min(filter(None, peers), key=lambda peer: peer[0])
    times = [peer[0] if peer else "Slower" for peer in peers]
    return [name, f"{dim}D", dofs, friction, seconds, *times, best[0] / seconds, memory / best[2]]


def programs(output):
    found = subprocess.run([SYSTEM_PYTHON, "-c", "import getfem"], capture_output=True)
    if found.returncode or not shutil.which("ccx"):
        print("\nThis section needs its peers: apt install python3-getfem calculix-ccx")
        return
    jobs = [(name, dim, 4, *rest) for name, sizes in BLOCKS.items() for dim, *rest in sizes]
    files = [str(half_ball(output.resolve() / f"ball_{h}.msh", h)) for h in PART_SIZES]
    jobs += [("part", 3, files[0], file, 0) for file in files]
    heading = ["Model", "", "Dofs", "Friction", "Ours, s", "GetFEM, s", "CalculiX, s"]
    rows = [compare(*job, friction) for job in jobs for friction in (0.0, 0.3)]
    table("From mesh to force", [*heading, "Times as fast", "Memory over the faster's"], rows)


if __name__ == "__main__":  # A process of its own shows the peak memory.
    model, dimension, warm_up, *sizes, coefficient = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")  # The small meshes touch at few nodes.
    ours(model, dimension, warm_up, 1, coefficient)
    result = timed(lambda: ours(model, dimension, *sizes, coefficient))
    print(json.dumps([*result, peak_megabytes()]))
