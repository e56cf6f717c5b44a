"""Materials, loads and stresses of PrimalProblem."""

import math

import numpy as np
import pytest
import reference
import ufl
from cases import BOTTOM, LEFT, RIGHT, TIGHT, TOP, box, dimension, elasticity, levels, warp
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg


def pressed(hierarchy, material, kind=cmg.PrimalProblem, traction=None, **keywords):
    """Press a box onto a plane, by a traction or else by 0.01."""
    find, up = hierarchy.facet_tags.find, np.eye(hierarchy.mesh.geometry.dim)[-1]
    load = {"displacements": [(find(TOP), [None] * (len(up) - 1) + [-0.01])]}
    if traction is not None:
        load = {"tractions": [(find(TOP), part) for part in traction]}
    contact = cmg.Contact(find(BOTTOM), obstacle=cmg.Plane(0 * up, up))
    body = cmg.ElasticBody(hierarchy, material, contacts=[contact], **load)
    problem = kind(body, petsc_options=TIGHT, **keywords)
    problem.solve()
    return problem


@pytest.mark.parametrize(
    ("cell", "degree", "nu", "plane_stress"),
    [
        ("triangle", 1, 0.3, False),
        ("triangle", 1, 0.0, True),
        ("quadrilateral", 2, 0.5, True),
        ("tetrahedron", 1, -0.2, False),
    ],
)
def test_uniaxial_stress(cell, degree, nu, plane_stress):
    material = cmg.Material.from_young(200.0, nu, plane_stress=plane_stress)
    problem, dim = pressed(levels(cell, 2, 1, move=warp), material, degree=degree), dimension(cell)
    across = nu if dim == 2 and not plane_stress else 0
    p = 2.0 / (1 - across**2)
    stress = reference.values(problem.stress).reshape(-1, dim * dim)
    assert stress + p * np.eye(dim * dim)[-1] == pytest.approx(0, abs=1e-7)
    assert reference.values(problem.von_mises) == pytest.approx(p * np.sqrt(1 - across + across**2))


@pytest.mark.parallel
def test_layers_in_every_notation():
    coarse, facets = box("triangle", 4)
    cells = np.arange(len(coarse.geometry.dofmaps[0]), dtype=np.int32)
    upper = (mesh.compute_midpoints(coarse, 2, cells)[:, 1] > 0.5).astype(np.int32)
    tags = mesh.meshtags(coarse, 2, cells, upper + 3)
    hierarchy = cmg.MeshHierarchy.uniform(coarse, 2, facet_tags=facets, cell_tags=tags)
    y = ufl.SpatialCoordinate(hierarchy.mesh)[1]
    for young in (
        {3: 1, 4: 3.0},
        lambda x: np.where(x[1] > 0.5, 3, 1),
        ufl.conditional(y > 0.5, 3, 1),
    ):
        problem = pressed(hierarchy, cmg.Material.from_young(young, 0.0))
        assert problem.force[1] == pytest.approx(0.01 / (0.5 + 0.5 / 3))
    with pytest.raises(ValueError, match=r"none for \[4\]"):
        pressed(hierarchy, cmg.Material({3: 1.0}, 1.0))
    with pytest.raises(ValueError, match="unstable"):
        pressed(hierarchy, cmg.Material({3: 1.0, 4: -1.0}, 1.0))
    with pytest.raises(ValueError, match="lock"):
        pressed(hierarchy, cmg.Material.from_young(1.0, {3: 0.3, 4: 0.5}))


@pytest.mark.parallel
def test_tractions_add_up_and_are_read_again():
    hierarchy, factor = levels(), [1.0]
    constant = fem.Constant(hierarchy.mesh, (0.0, -1.0))
    tractions = [
        (0, -1),
        constant,
        lambda x: (0 * x[0], -factor[0] / x[1]),
        (None, lambda x: -2 * x[0]),
        -ufl.FacetNormal(hierarchy.mesh),
    ]
    problem = pressed(hierarchy, cmg.Material(100.0, 100.0), traction=tractions)
    assert problem.force[1] == pytest.approx(5)
    constant.value[1], factor[0] = -2.0, 3.0
    problem.solve()
    assert problem.force[1] == pytest.approx(8)


def test_displacements_in_every_notation():
    hierarchy = levels()
    V, x = elasticity(hierarchy.mesh)[0], ufl.SpatialCoordinate(hierarchy.mesh)
    exact, boundary = fem.Function(V), hierarchy.facet_tags.indices
    exact.interpolate(lambda x: (x[1], 2 * x[0]))
    for value in (
        exact,
        (x[1], 2 * x[0]),
        lambda x: (x[1], 2 * x[0]),
        (lambda x: x[1], lambda x: 2 * x[0]),
    ):
        body = cmg.ElasticBody(hierarchy, cmg.Material(1, 1), displacements=[(boundary, value)])
        u = cmg.PrimalProblem(body, u=fem.Function(V), petsc_options=TIGHT).solve()
        assert reference.distance(reference.values(u), reference.values(exact)) < 1e-8


def test_a_subclass_adds_terms_with_its_own_tags():
    hierarchy = levels()

    class Loaded(cmg.PrimalProblem):
        def forms(self):
            a, L = super().forms()
            v, ds = a.arguments()[0], ufl.ds(subdomain_data=hierarchy.facet_tags)
            return a, L - v[1] * ds((LEFT, RIGHT)) - v[1] * ufl.ds

    problem = pressed(hierarchy, cmg.Material(100.0, 100.0), Loaded, traction=[(0, -1)])
    assert problem.force[1] == pytest.approx(7)


def test_refusals():
    hierarchy = levels()
    with pytest.raises(ValueError, match="DualProblem"):
        pressed(hierarchy, cmg.Material(1.0, math.inf))
    for young, poisson in ((-1, 0.3), (1, 0.6), (1, -1), (np.nan, 0.3)):
        with pytest.raises(ValueError, match="unstable"):
            cmg.Material.from_young(young, poisson)
    for traction, cause in (((0, 0, 1), "component"), (2.0, "shape"), ((0, np.nan), "NaN")):
        with pytest.raises(ValueError, match=cause):
            pressed(hierarchy, cmg.Material(1.0, 1.0), traction=[traction])
    with pytest.raises(ValueError, match="no displacement facets"):
        cmg.PrimalProblem(
            cmg.ElasticBody(hierarchy, cmg.Material(1, 1), displacements=[([], (0, 0))])
        )


@pytest.mark.parallel(cell="hexahedron", shape="sheared")
@pytest.mark.parametrize("shape", ["sheared", "warped"])
@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 2), ("hexahedron", 1)])
def test_the_stiffness_of_boxes_is_that_of_ufls_own_rule(cell, degree, shape):
    domain = box(cell, 3)[0]
    x = domain.geometry.x[:, : dimension(cell)]
    x[:] = warp(x) if shape == "warped" else x + 0.3 * x[:, ::-1]
    problem = cmg.PrimalProblem(cmg.ElasticBody(domain, cmg.Material(1.0, 1.5)), degree=degree)
    ours, plain = map(reference.matrix_of, (problem.forms()[0], elasticity(domain, degree)[1]))
    assert abs(ours - plain).max() < 1e-12 * abs(plain).max()
