"""A result as files for ParaView, and as a picture."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..algebra._parallel import persistent_comm
from ..assembly._stresses import principal_stresses
from ..contact.surface._fields import SLIDING, ContactFields
from ..cut._clipped import Clipped
from ..cut._submesh import Submesh
from ..files.output._cell_parts import cell_parts
from ..files.output._nodal_fields import Part, mesh_of, on_one_mesh, owned_cells
from ..files.output._pictures import Scene, check_picture, draw
from ..files.output._writing import Writer
from ..hierarchy._hierarchy import MeshHierarchy
from ._result import Result


class Output:
    """Shows the unknown `u`, or a list of them, with the contacts' `fields`. Collective."""

    def __init__(
        self,
        u: fem.Function | list[fem.Function],
        fields: ContactFields,
        meshes: MeshHierarchy | Mesh,
    ) -> None:
        self._unknowns, self._fields, self._meshes = (
            u if isinstance(u, list) else [u],
            fields,
            meshes,
        )
        self._comm = persistent_comm(fields.space.mesh.comm)
        self._writer, own = Writer(self._comm), [f.function_space.mesh for f in self._unknowns]
        self._cuts = {id(mesh): mesh.source() for mesh in own if isinstance(mesh, Submesh)}
        self._clippings: dict[int, Clipped] = {}

    def write(self, result: Result, path: Any, t: float | None) -> None:
        path, parts = self._writer.checked(path, t), self._parts(result)
        if result.stresses:
            parts[0] |= result.stresses.in_three_dimensions()
        if len(parts) == 1 and mesh_of(parts[0]) is self._fields.space.mesh:
            labels, names = cell_parts(self._meshes)
            numbers = [labels]
        else:
            numbers = [np.full(owned_cells(mesh_of(part)), k) for k, part in enumerate(parts, 1)]
            names = {}
        # Only the writer of .bp files cannot leave out the ghost cells.
        fields = on_one_mesh(parts, numbers, ghosts=path.suffix.lower() != ".bp")
        if result.stresses:
            fields["principal_stresses"] = principal_stresses(fields["stress"])
        self._writer.write(path, fields, t, names)

    def plot(self, result: Result, path: Any) -> None:
        path = check_picture(self._comm, path, self._fields.space.mesh)
        sliding: dict[str, list] = {label: [] for label in SLIDING.values() if result.has_friction}
        scene = Scene(on_one_mesh(self._parts(result)), [], [], [], sliding)
        for contact in result.contacts:
            contact.draw(scene)
        draw(self._comm, path, scene)

    def _parts(self, result: Result) -> list[Part]:
        """Return each body's fields, with its unknown first. A cut body ends at its surface."""
        unknowns, meshes = self._unknowns, [u.function_space.mesh for u in self._unknowns]
        moves = unknowns[0].ufl_shape == (result.dim,)
        name, fields = "displacement" if moves else "u", dict[str, fem.Function]()
        if result.stresses:
            fields |= {"stress": result.stresses.tensor, "von_mises": result.stresses.von_mises}
        names = ["pressure"] * (moves or self._fields.space.mesh is not meshes[0])
        names += ["gap"] * bool(result.contacts) + list(SLIDING) * result.has_friction
        fields |= {each: getattr(self._fields, each) for each in names} | dict(result.fields)
        if len({id(mesh) for mesh in meshes}) == 1 and len(unknowns) > 1:
            parts = [{f"{name}_{k}": u for k, u in enumerate(unknowns)} | fields]
        else:
            parts = [{name: u} | fields for u in unknowns]
        for part, mesh in zip(parts, meshes, strict=False):
            if isinstance(mesh, Submesh):
                clipped = self._clipped(mesh)
                part.update({key: clipped.sample(field, key) for key, field in part.items()})
        return parts

    def _clipped(self, mesh: Submesh) -> Clipped:
        if id(mesh) not in self._clippings:
            if (cut := self._cuts[id(mesh)]) is None:
                raise ValueError("The body's CutDomain is gone. Keep it until the problem is made.")
            sign = next(sign for sign, part in cut.parts.items() if part is mesh)
            self._clippings[id(mesh)] = Clipped(cut, sign)
        return self._clippings[id(mesh)]
