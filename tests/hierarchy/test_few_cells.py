"""Partitions on which ParMETIS fails: ranks with no cell, or with no neighbour of any cell."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from cases import CELLS, COMM, dimension
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.cut._clipped import Clipped
from dolfinx_contact_mg.hierarchy._refinement import _stay

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]
# How many cells each rank has. A smaller run leaves out the last ranks.
COUNTS = [(1, 0, 0), (3, 0, 0), (2, 0, 1), (1, 1, 1), (3, 1, 0), (3, 1, 1)]


def islands(cell, counts):
    """Return a mesh of reference cells that do not touch."""
    corners, dim = basix.geometry(basix.CellType[cell]), dimension(cell)
    numbers = sum(counts[: COMM.rank]) + np.arange(counts[COMM.rank] if COMM.rank < 3 else 0)
    x = corners + 2.0 * numbers[:, None, None] * np.eye(dim)[0]
    cells = len(corners) * numbers[:, None] + np.arange(len(corners))
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    partitioner = mesh.create_cell_partitioner(_stay, mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(COMM, cells, element, x.reshape(-1, dim), partitioner)


def volume(measure):
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * measure)))


@pytest.mark.parametrize("cell", CELLS)
def test_cells_without_neighbours_are_refined(cell):
    dim = dimension(cell)
    for counts in COUNTS:
        coarse = islands(cell, counts)
        fine = cmg.MeshHierarchy.uniform(coarse, 2).mesh
        assert fine.topology.index_map(dim).size_global == sum(counts[: COMM.size]) * 4**dim
        assert volume(ufl.dx(fine)) == pytest.approx(volume(ufl.dx(coarse)), rel=1e-12)


@pytest.mark.parametrize("cell", ["tetrahedron", "triangle"])
def test_local_refinement_leaves_a_rank_without_neighbours(cell):
    dim = dimension(cell)
    for counts in COUNTS:
        for marked in (0, 1):
            coarse = islands(cell, counts)
            fine = cmg.MeshHierarchy([coarse]).refine(np.arange(marked * (COMM.rank == 0))).mesh
            expected = sum(counts[: COMM.size]) + marked * (2**dim - 1)
            assert fine.topology.index_map(dim).size_global == expected
            assert volume(ufl.dx(fine)) == pytest.approx(volume(ufl.dx(coarse)), rel=1e-12)


def test_a_region_within_one_cell_is_cut_out():
    for counts in COUNTS:
        hierarchy = cmg.MeshHierarchy([islands("triangle", counts)])
        domain = cmg.CutDomain(hierarchy, lambda x: x[0] + x[1] - 0.5)
        clipped = Clipped(domain._cut, domain._sign).mesh
        assert volume(ufl.dx(clipped)) == pytest.approx(1 / 8, rel=1e-12)
