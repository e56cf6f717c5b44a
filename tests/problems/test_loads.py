"""Facets by name, pressures, and axisymmetric bodies."""

import numpy as np
import pytest
import reference
from cases import CELLS, box, dimension, levels, rotation, warp

import dolfinx_contact_mg as cmg

parallel = pytest.mark.parallel
E, NU = 2.1e11, 0.3
STEEL = cmg.Material.from_young(E, NU)


@parallel
@pytest.mark.parametrize(
    ("kind", "cell"),
    [(kind, "triangle") for kind in (cmg.LeastSquaresProblem, cmg.DualProblem)]
    + [(cmg.PrimalProblem, cell) for cell in CELLS],
)
def test_a_pressure_on_a_turned_block_reaches_the_floor(kind, cell):
    axes = rotation(dim := dimension(cell))
    hierarchy, up = levels(cell, 2, 1, move=lambda x: 0.01 * warp(x) @ axes.T), axes[:, -1]
    body = cmg.ElasticBody(
        hierarchy,
        STEEL,
        pressures=[(lambda x: up @ x[:dim] > 0.01 - 1e-12, lambda x: 3e7 + 0 * x[0])],
        contacts=[cmg.Contact(lambda x: up @ x[:dim] < 1e-12, obstacle=cmg.Plane(0 * up, up))],
    )
    problem = kind(body)
    problem.solve()
    assert problem.force == pytest.approx(3e7 * 0.01 ** (dim - 1) * up, rel=1e-5)
    assert reference.values(problem.pressure).max() == pytest.approx(3e7, rel=1e-4)


@parallel
@pytest.mark.parametrize("cell", CELLS[:2])
def test_a_pressurised_tube_has_lames_stresses(cell):
    a, b, p = 0.05, 0.1, 2e7
    hierarchy = levels(cell, (8, 1), 2, move=lambda x: x * [b - a, 0.002] + [a, 0])
    body = cmg.ElasticBody(
        hierarchy,
        STEEL,
        displacements=[("ymin", (None, 0))],
        pressures=[("xmin", p)],
        axisymmetric=True,
    )
    problem = cmg.PrimalProblem(body, degree=2)
    problem.solve()
    r = reference.points(problem.stress.function_space)[:, 0]
    stress = reference.values(problem.stress).reshape(-1, 9)[:, [0, 4, 8]]
    exact = p * a**2 / (b**2 - a**2) * np.column_stack([1 - b**2 / r**2, 0 * r, 1 + b**2 / r**2])
    assert reference.distance(stress, exact) < 2e-3


@parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_a_solid_cylinder_rests_on_a_floor(degree):
    body = cmg.ElasticBody(
        levels("quadrilateral", 2, 2, move=lambda x: 0.1 * warp(x)),
        STEEL,
        pressures=[("ymax", 1e6)],
        contacts=[cmg.Contact("ymin", gap=1e-4)],
        axisymmetric=True,
    )
    problem = cmg.PrimalProblem(body, degree=degree)
    problem.solve()
    assert problem.force[1] == pytest.approx(1e6 * np.pi * 0.1**2, rel=1e-6)
    assert reference.values(problem.von_mises) == pytest.approx(1e6, rel=1e-5)
    assert problem.peak_pressure == pytest.approx(1e6, rel=1e-5)
    assert problem.contact_area == pytest.approx(np.pi * 0.1**2, rel=1e-6)


@parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_an_axisymmetric_sphere_meets_hertz(degree):
    def cap(x):
        """A rod with a spherical end of radius 1, and small cells at its pole."""
        r, height = (np.expm1(4 * x) / np.expm1(4)).T * [[0.6], [1]]
        return np.column_stack([r, (height - 1) * np.sqrt(1 - r**2)])

    hierarchy = cmg.MeshHierarchy([box("quadrilateral", 80 // degree, cap)[0]])
    if degree == 2:  # Flat facets would show in the pressure, so the gap brings the curvature.
        hierarchy.mesh.geometry.x[:, 1] /= np.sqrt(1 - hierarchy.mesh.geometry.x[:, 0] ** 2)
        lower = cmg.Contact("ymin", gap=lambda x: x[0] ** 2 / 2)
    else:
        lower = cmg.Contact(
            lambda x: np.hypot(x[0], x[1]) > 1 - 1e-9, obstacle=cmg.Plane((0, -1), (0, 1))
        )
    body = cmg.ElasticBody(
        hierarchy,
        STEEL,
        displacements=[("ymax", (None, -1e-3))],
        contacts=[lower],
        axisymmetric=True,
    )
    problem = cmg.PrimalProblem(body, degree=degree)
    problem.solve()
    force = problem.force[1]
    area = np.pi * (3 * force * (1 - NU**2) / (4 * E)) ** (2 / 3)
    assert problem.peak_pressure == pytest.approx(1.5 * force / area, rel=0.01)
    assert problem.contact_area == pytest.approx(area, rel=0.03)
    assert problem.reaction("ymax")[1] == pytest.approx(-force, rel=1e-6)


@parallel
def test_refusals():
    hierarchy = levels("triangle", 2, 1)
    ring = cmg.ElasticBody(hierarchy, STEEL, displacements=[("ymin", (0, 0))], axisymmetric=True)
    for kind in (cmg.DualProblem, cmg.LeastSquaresProblem):
        with pytest.raises(ValueError, match="cannot be axisymmetric"):
            kind(ring)
    across = levels("triangle", 2, 1, move=lambda x: x - 0.5)
    with pytest.raises(ValueError, match="x < 0"):
        cmg.PrimalProblem(cmg.ElasticBody(across, STEEL, axisymmetric=True))
    with pytest.raises(ValueError, match="xmin"):
        cmg.PrimalProblem(cmg.ElasticBody(hierarchy, STEEL, pressures=[("lid", 1.0)]))
