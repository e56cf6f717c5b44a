"""The history and the results of sliding: what slip is measured from, and shear, slip and status."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import refuse
from ..constraints._contact import BAD_FRICTION, Contact, HalfSpaces
from ..constraints._roughness import Roughness
from ..constraints._surface import Surface

OPEN, SLIPPING, STUCK = 0, 1, 2


class Grip(NamedTuple):
    """At each node of a contact: the normal force, the shear force on the body, and if it sticks."""

    pressing: NDArray
    shear: NDArray
    stuck: NDArray


class Sliding:
    """Follows the `contacts` on a `surface` from step to step. Its use is collective."""

    def __init__(self, scalars: fem.FunctionSpace) -> None:
        mesh, degree = scalars.mesh, scalars.ufl_element().degree
        vectors = fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))
        self.shear, self.slip = (fem.Function(vectors, name=name) for name in ("shear", "slip"))
        self.status = fem.Function(scalars, name="status")
        self.accepted: list[NDArray] | None = None
        self.solved: list[NDArray] | None = None

    def read(
        self, surface: Surface, contacts: Sequence[Contact], parts: Sequence[HalfSpaces], x: NDArray
    ) -> list[Roughness]:
        """Evaluate the contacts' coefficients and motions. The nodes lie at `x`."""
        self._motions, result = [], []
        for index, (contact, part) in enumerate(zip(contacts, parts, strict=True)):
            held, places = surface.holds(index), np.searchsorted(surface.nodes, part.nodes)
            alone = contact.friction is None and contact.shear_limit is not None
            values = []
            for name, width, default in (
                ("friction", 1, np.inf if alone else 0.0),
                ("shear_limit", 1, np.inf),
                ("motion", part.normals.shape[1], 0.0),
            ):
                values.append(np.full((len(held), width), default))
                if (value := getattr(contact, name)) is not None:
                    values[-1][held] = surface.evaluate(
                        index, value, x[surface.nodes[held]], width, name
                    )
            (friction, limit), motion = (part[places, 0] for part in values[:2]), values[2]
            refuse(
                surface.comm,
                not ((friction >= 0) & (limit >= 0) & (np.minimum(friction, limit) < np.inf)).all()
                or not (alone or np.isfinite(friction).all()),
                BAD_FRICTION,
            )
            refuse(surface.comm, not np.isfinite(motion).all(), "The motion is NaN or infinite.")
            areas = surface.shares(index, least=0.0)[places]
            limits = np.multiply(limit, areas, out=limit.copy(), where=np.isfinite(limit))
            self._motions.append(motion)
            anchors = motion + (0 if self.accepted is None else self.accepted[index])
            result.append(Roughness(friction, limits, anchors[places]))
        return result

    def store(
        self,
        surface: Surface,
        parts: Sequence[HalfSpaces],
        roughness: Sequence[Roughness],
        grips: Sequence[Grip],
        u: NDArray,
    ) -> None:
        """Keep the results of a solve, whose displacement `u` has a row for each owned node."""
        self.solved = [u[surface.nodes] - motion for motion in self._motions]
        shears = np.zeros((u.shape[1], len(parts), len(surface.nodes)))
        slip, status = np.zeros((len(surface.nodes), u.shape[1])), np.zeros(len(surface.nodes))
        for index, (part, rough, grip) in enumerate(zip(parts, roughness, grips, strict=True)):
            places, moved = (
                np.searchsorted(surface.nodes, part.nodes),
                u[part.nodes] - rough.anchors,
            )
            closed = (grip.pressing > 0) | (np.isinf(rough.friction) & (rough.limits > 0))
            moved -= part.normals * (moved * part.normals).sum(axis=1, keepdims=True)
            shears[:, index, places] = grip.shear.T
            state = closed * np.where(grip.stuck, STUCK, SLIPPING)
            first = state > status[places]
            slip[places[first]] = (moved * ~grip.stuck[:, None])[first]
            status[places[first]] = state[first]
        # Each sign is spread by itself, as a pressure is.
        tractions = [
            surface.pressure(np.maximum(f, 0)) - surface.pressure(np.maximum(-f, 0)) for f in shears
        ]
        surface.write(np.column_stack(tractions), self.shear)
        surface.write(slip, self.slip)
        surface.write(surface.with_vertices(status), self.status)
