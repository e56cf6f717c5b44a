"""Print seconds, megabytes and dofs of a whole run, given refinements and coarse cells by axis."""

import json
import sys

from mpi4py import MPI

from measure import COMM, timed

from dent import Dent
from dolfinx import mesh
from memory import peak_megabytes

import dolfinx_contact_mg as cmg


def run(refinements, *cells):
    create = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    dent = Dent(cmg.MeshHierarchy.uniform(create(COMM, *cells), refinements))
    dent.problem().solve()
    return dent.dofs


depth, *counts = map(int, sys.argv[1:])
run(2, *counts)
seconds, dofs = timed(lambda: run(depth, *counts))
memory = COMM.allreduce(peak_megabytes(), MPI.MAX)
if COMM.rank == 0:
    print(json.dumps([seconds, memory, dofs]))
