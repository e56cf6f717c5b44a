"""Bodies for the least-squares and the dual formulation."""

import numpy as np
import pytest
import ufl
from cases import (
    BOTTOM,
    TOP,
)
from reference import integral

import dolfinx_contact_mg as cmg

LS, DUAL = cmg.LeastSquaresProblem, cmg.DualProblem
both = pytest.mark.parametrize("kind", [LS, DUAL])


def norm(field):
    return np.sqrt(integral(ufl.inner(field, field) * ufl.dx(metadata={"quadrature_degree": 4})))


def body_of(dent, lmbda=1.0):
    return cmg.ElasticBody(
        dent.hierarchy,
        cmg.Material(1.0, lmbda),
        displacements=[(dent.hierarchy.facet_tags.find(BOTTOM), dent.lift)],
        contacts=[cmg.Contact(dent.top, gap=dent.paraboloid)],
    )


def dented_square(hierarchy, lmbda, mu=1.0, size=1.0, turn=None):
    """The square of Rovi (2021), section 8.10.1."""
    turn, tags = np.eye(2) if turn is None else turn, hierarchy.facet_tags

    def gap(x):
        return size * (0.5 - np.sqrt(np.abs(0.25 - (turn[:, 0] @ x[:2] / size - 0.5) ** 2)))

    return cmg.ElasticBody(
        hierarchy,
        cmg.Material(mu, mu * lmbda),
        displacements=[(tags.find(BOTTOM), 0.01 * size * turn[:, 1])],
        contacts=[cmg.Contact(tags.find(TOP), gap=gap)],
    )


def solved(kind, body, options=None, **keywords):
    problem = kind(body, petsc_options=options, **keywords)
    problem.solve()
    return problem
