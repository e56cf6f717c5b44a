"""A problem with a known answer, and readers of its result files."""

from tempfile import NamedTemporaryFile
from xml.etree import ElementTree

import meshio
import numpy as np
from cases import BOTTOM, FRONT, LEFT, TIGHT, TOP, dimension, levels

import dolfinx_contact_mg as cmg

FIELDS = {"displacement", "stress", "von_mises", "pressure", "gap", "strain", "principal_stresses"}


def squeezed(cell="triangle", kind=cmg.PrimalProblem, **keywords):
    """A box with E = 2 and nu = 0, shortened by 1 %. Return its problem and its obstacle."""
    hierarchy, dim = levels(cell, 2, 1), dimension(cell)
    find, up = hierarchy.facet_tags.find, np.eye(dim)[-1]
    axes = zip([*[LEFT, FRONT][: dim - 1], BOTTOM], range(dim), strict=True)
    rollers = [(find(tag), [0 if k == axis else None for k in range(dim)]) for tag, axis in axes]
    lid = cmg.Plane(0.99 * up, -up)
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material(mu=1.0, lmbda=1e-12),
        displacements=rollers,
        contacts=[cmg.Contact(find(TOP), obstacle=lid)],
    )
    problem = kind(body, petsc_options=TIGHT, **keywords)
    problem.solve()
    return problem, lid


def pieces(path, step=0):
    """Return the meshes of one step of a .pvd file. meshio refuses the version number alone."""
    listed = path.parent / list(ElementTree.parse(path).iter("DataSet"))[step].get("file")
    result = []
    for piece in ElementTree.parse(listed).iter("Piece"):
        text = (listed.parent / piece.get("Source")).read_text()
        with NamedTemporaryFile("w", suffix=".vtu") as scratch:
            print(text.replace('version="2.2"', 'version="1.0"'), file=scratch, flush=True)
            result.append(meshio.read(scratch.name))
    return result


def check(x, data, dim, strain=0.01):
    height, stress = x[:, dim - 1], np.zeros((3, 3))
    stress[dim - 1, dim - 1] = -2 * strain
    assert set(data) >= FIELDS
    exact = np.outer(-strain * height, np.eye(3)[dim - 1])
    assert np.abs(data["displacement"] - exact).max() < 1e-8
    assert np.abs(data["stress"].reshape(-1, 3, 3) - stress).max() < 1e-7
    assert np.abs(data["von_mises"] - 2 * strain).max() < 1e-7
    assert np.abs(data["pressure"].ravel() - 2 * strain * (height > 0.999)).max() < 1e-7
