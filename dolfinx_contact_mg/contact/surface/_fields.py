"""What a solve leaves on the contact surfaces: gaps, areas, and shapes to draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ...algebra._parallel import total
from ...files.output._nodal_fields import simplices_of
from ...spaces._entities import node_coordinates
from .._contact import HalfSpaces
from ._area import closed_area
from ._surface import Surface


class Touch(NamedTuple):
    """The state of some contacts.

    Attributes:
        nodes: Local nodes of the pressure's space. They may repeat.
        gaps: What is left of the gap at these, or infinity.
        area: The closed area on all ranks.
        counts: For each contact, how many nodes are loaded and how many open, on all ranks.
    """

    nodes: NDArray
    gaps: NDArray
    area: float
    counts: NDArray


def touch_on_facets(
    surface: Surface,
    contacts: Sequence[HalfSpaces],
    forces: NDArray,
    u: fem.Function,
    scalars: fem.FunctionSpace,
    *,
    by_facets: bool = False,
) -> Touch:
    """Measure contacts with these nodal `forces`. A discontinuous `u` is averaged. Collective."""
    moved = u.x.array.reshape(-1, u.function_space.dofmap.bs)[surface.dofs(u.function_space)]
    moved = surface.sum(moved) / surface.sum(np.ones(moved.shape[:2]))[:, None]
    gaps, counts = np.full(len(surface.nodes), np.inf), []
    for part, nodal in zip(contacts, forces, strict=True):
        places = np.searchsorted(surface.nodes, part.nodes)
        left = part.gaps - np.einsum("na,na->n", part.normals, moved[places])
        gaps[places] = np.minimum(gaps[places], left)
        counts.append([np.sum(nodal[places] > 0), np.sum(nodal[places] <= 0)])
    area = float(total(surface.comm, closed_area(surface, forces, by_facets=by_facets)))
    nodes = surface.dofs(scalars).ravel()
    return Touch(nodes, surface.spread(gaps).ravel(), area, total(surface.comm, counts))


def at_corners(surface: Surface, function: fem.Function) -> NDArray:
    """Return a Function's components at the corners of `facet_simplices`."""
    space = function.function_space
    pieces = simplices_of(surface.basis.points[surface.closures[0]])
    nodes = surface.dofs(space)[:, pieces].reshape(-1, pieces.shape[1])
    return function.x.array.reshape(-1, space.dofmap.bs)[nodes]


def on_simplices(surface: Surface, function: fem.Function) -> NDArray:
    """Return a scalar, or a vector's length, at the corners of `facet_simplices`."""
    values = at_corners(surface, function)
    return np.linalg.norm(values, axis=2) if function.ufl_shape else values[..., 0]


def facet_simplices(
    surface: Surface, contacts: Sequence[HalfSpaces], pressure: fem.Function
) -> tuple[NDArray, NDArray, list[NDArray]]:
    """Return the contact facets as flat simplices, their pressures, and each obstacle's simplices.

    Arrays have the shape (simplex, corner, ...). Collective.
    """
    dim, space = surface.mesh.geometry.dim, pressure.function_space
    pieces = simplices_of(surface.basis.points[surface.closures[0]])
    nodes = surface.dofs(space)[:, pieces].reshape(-1, dim)
    x, obstacles = node_coordinates(space)[nodes, :dim], []
    for members, part in zip(surface.members, contacts, strict=False):
        steps = np.full((len(surface.nodes), dim), np.nan)
        steps[np.searchsorted(surface.nodes, part.nodes)] = part.gaps[:, None] * part.normals
        ends = x + surface.spread(steps)[:, pieces].reshape(x.shape)
        obstacles.append(ends[np.repeat(members, len(pieces)) & np.isfinite(ends).all(axis=(1, 2))])
    return x, on_simplices(surface, pressure), obstacles
