"""The history and the results of sliding: the accepted state, shear, slip and status."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import refuse
from ..spaces._lagrange import lagrange
from ._contact import BAD_FRICTION, Contact, HalfSpaces
from ._friction_laws import Roughness
from .surface._surface import Surface

OPEN, SLIPPING, STUCK = 0, 1, 2


class Grip(NamedTuple):
    """At each node of a contact: the normal force, the shear on the body, and if it sticks."""

    pressing: NDArray
    shear: NDArray
    stuck: NDArray


class State(NamedTuple):
    """The displacement at the owned nodes, and each obstacle's motion at the surface's.

    Under large deformation, `rotations` has those of the surfaces of each pair.
    """

    u: NDArray
    motions: list[NDArray]
    rotations: dict[Surface, NDArray]


class Sliding:
    """Follows the `contacts` on a `surface` from step to step. Its use is collective."""

    def __init__(self, scalars: fem.FunctionSpace) -> None:
        mesh, degree = scalars.mesh, scalars.ufl_element().degree
        vectors = lagrange(mesh, degree, (mesh.geometry.dim,))
        self.shear, self.slip = (fem.Function(vectors, name=name) for name in ("shear", "slip"))
        self.status = fem.Function(scalars, name="status")
        self.accepted: State | None = None
        self.solved: State | None = None
        self._motions: list[NDArray] = []

    def read(
        self, surface: Surface, contacts: Sequence[Contact], parts: Sequence[HalfSpaces], x: NDArray
    ) -> list[Roughness]:
        """Evaluate the contacts' coefficients and motions. The nodes lie at `x`."""
        self._motions, result = [], []
        for index, (contact, part) in enumerate(zip(contacts, parts, strict=True)):
            places = np.searchsorted(surface.nodes, part.nodes)
            friction, limit, motion = coefficients(surface, index, contact, x)
            np.multiply(limit, surface.shares(index, least=0.0), out=limit, where=limit < np.inf)
            self._motions.append(motion)
            anchors = motion[places]
            if self.accepted:
                anchors = (
                    anchors + self.accepted.u[part.nodes] - self.accepted.motions[index][places]
                )
            result.append(Roughness(friction[places], limit[places], anchors))
        return result

    def begin(self, u: NDArray) -> None:
        """Note a new solution, with a row for each owned node, and clear the results."""
        self.solved = State(u, self._motions, {})
        for function in (self.shear, self.slip, self.status):
            function.x.array[:] = 0.0

    def store(
        self,
        surface: Surface,
        parts: Sequence[HalfSpaces],
        roughness: Sequence[Roughness],
        grips: Sequence[Grip],
        u: NDArray,
    ) -> None:
        """Keep the results of a solve, whose displacement `u` has a row for each owned node."""
        shears = np.zeros((u.shape[1], len(parts), len(surface.nodes)))
        slip, status = np.zeros((len(surface.nodes), u.shape[1])), np.zeros(len(surface.nodes))
        for index, (part, rough, grip) in enumerate(zip(parts, roughness, grips, strict=True)):
            places = np.searchsorted(surface.nodes, part.nodes)
            state, moved = states(part.normals, rough, grip, u[part.nodes] - rough.anchors)
            shears[:, index, places] = grip.shear.T
            first = state > status[places]
            slip[places[first]] = moved[first]
            status[places[first]] = state[first]
        # Each sign is spread by itself, as a pressure is.
        tractions = [
            surface.pressure(np.maximum(f, 0)) - surface.pressure(np.maximum(-f, 0)) for f in shears
        ]
        surface.write(np.column_stack(tractions), self.shear)
        surface.write(slip, self.slip)
        surface.write(surface.with_vertices(status), self.status)


def coefficients(surface: Surface, part: int, contact: Contact, x: NDArray) -> list[NDArray]:
    """Return a contact's friction, shear limit and motion at the surface's nodes. Collective."""
    held, alone = surface.holds(part), contact.friction is None and contact.shear_limit is not None
    dim, values = surface.mesh.geometry.dim, []
    for name, width, default in (
        ("friction", 1, np.inf if alone else 0.0),
        ("shear_limit", 1, np.inf),
        ("motion", dim, 0.0),
    ):
        values.append(np.full((len(held), width), default))
        if (value := getattr(contact, name)) is not None:
            values[-1][held] = surface.evaluate(part, value, x[surface.nodes[held]], width, name)
    friction, limit = (column[held] for column in values[:2])
    valid = (friction >= 0) & (limit >= 0) & ((limit if alone else friction) < np.inf)
    refuse(surface.comm, not valid.all(), BAD_FRICTION)
    refuse(surface.comm, not np.isfinite(values[2]).all(), "The motion is NaN or infinite.")
    return [values[0][:, 0], values[1][:, 0], values[2]]


def states(
    normals: NDArray, rough: Roughness, grip: Grip, moved: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the status and the slip of nodes that have `moved` from their anchors."""
    closed = (grip.pressing > 0) | (np.isinf(rough.friction) & (rough.limits > 0))
    slip = moved - normals * (moved * normals).sum(axis=1, keepdims=True)
    return closed * np.where(grip.stuck, STUCK, SLIPPING), slip * (closed & ~grip.stuck)[:, None]
