"""Supports, loads and materials in the stress-based formulations, against the primal one."""

import functools

import numpy as np
import pytest
from cases import BOTTOM, LEFT, RIGHT, TOP, box, levels, sector
from dolfinx import mesh

import dolfinx_contact_mg as cmg

MATERIAL = cmg.Material.from_young(7e10, 0.3)


def quarter_disc():
    hierarchy = sector(1, 4)
    tags = hierarchy.facet_tags
    supports = [(tags.find(TOP), (None, -0.05)), (tags.find(LEFT), (0, None))]
    floor = cmg.Contact(tags.find(BOTTOM), obstacle=cmg.Plane((0, -1), (0, 1)))
    return cmg.ElasticBody(hierarchy, MATERIAL, displacements=supports, contacts=[floor])


def layered_plate():
    domain, tags = box("triangle", 4)
    cells = np.arange(len(domain.geometry.dofmaps[0]), dtype=np.int32)
    upper = (mesh.compute_midpoints(domain, 2, cells)[:, 1] > 0.5).astype(np.int32)
    layers = mesh.meshtags(domain, 2, cells, upper)
    hierarchy = cmg.MeshHierarchy.uniform(domain, 3, facet_tags=tags, cell_tags=layers)
    return cmg.ElasticBody(
        hierarchy,
        cmg.Material.from_young({0: 100.0, 1: 1.0}, {0: 0.3, 1: 0.5}, plane_stress=True),
        displacements=[(hierarchy.facet_tags.find(BOTTOM), (0, 0))],
        contacts=[cmg.Contact(hierarchy.facet_tags.find(TOP), obstacle=cmg.Sphere((0.5, 2.97), 2))],
    )


def pushed_into_a_corner():
    hierarchy = levels("triangle", 2, 3)
    tags = hierarchy.facet_tags
    floor = cmg.Contact(tags.find(BOTTOM), obstacle=cmg.Plane((0, -0.1), (0, 1)))
    wall = cmg.Contact(tags.find(LEFT), obstacle=cmg.Plane((-0.2, 0), (1, 0)))
    loads = [(tags.find(RIGHT), (lambda x: -1e7 * (1 + x[1]), 0))]
    return cmg.ElasticBody(
        hierarchy, MATERIAL, tractions=loads, body_force=(0, -2e7), contacts=[floor, wall]
    )


def resting_cube():
    hierarchy = levels("tetrahedron", 1, 2)
    floor = cmg.Contact(hierarchy.facet_tags.find(BOTTOM), gap=0.1)
    return cmg.ElasticBody(hierarchy, MATERIAL, body_force=(0, 0, -3e4), contacts=[floor])


def out_of_reach():
    hierarchy = levels("triangle", 2, 2)
    lid = cmg.Contact(hierarchy.facet_tags.find(TOP), gap=lambda x: np.where(x[0] < 0.4, np.inf, 1))
    clamp = [(hierarchy.facet_tags.find(BOTTOM), (0, 0))]
    return cmg.ElasticBody(hierarchy, MATERIAL, displacements=clamp, contacts=[lid])


@functools.cache
def outcome(example, kind):
    """Return the forces and the number of cycles."""
    problem = kind(example())
    problem.solve()
    return problem.forces, problem.report.cycles


@pytest.mark.slow(example=resting_cube)
@pytest.mark.parallel(example=pushed_into_a_corner)
@pytest.mark.parametrize(
    "example", [quarter_disc, layered_plate, pushed_into_a_corner, resting_cube, out_of_reach]
)
def test_the_forces_agree(example):
    expected = cmg.PrimalProblem(example(), degree=2)
    expected.solve()
    for kind, error in ((cmg.LeastSquaresProblem, 0.04), (cmg.DualProblem, 0.005)):
        assert outcome(example, kind)[0] == pytest.approx(
            expected.forces, abs=error * abs(expected.forces).max()
        )
    assert outcome(example, cmg.DualProblem)[1] <= 30


@pytest.mark.slow(example=resting_cube)
@pytest.mark.parametrize(
    "example", [quarter_disc, layered_plate, pushed_into_a_corner, resting_cube, out_of_reach]
)
def test_least_squares_takes_few_cycles(example):
    assert outcome(example, cmg.LeastSquaresProblem)[1] <= 30
