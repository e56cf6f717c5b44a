"""The results that an engineer asks for: gap, area, peak, reactions, files and pictures."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import total
from ..algebra._warn import warn
from ..contact._contact import Contact, HalfSpaces
from ..contact.surface._surface import Surface
from ..cut._clipped import Clipped
from ..cut._submesh import Submesh
from ..files.output._cell_parts import cell_parts
from ..files.output._nodal_fields import Part, mesh_of, on_one_mesh, owned_cells
from ..files.output._pictures import Scene, check_picture, draw
from ..files.output._writing import Writer
from ..multigrid.petsc._solver import Solver
from ..spaces._entities import entity_mask, layout_of
from ._reactions import FacetReactions, NodalReactions
from ..solid._stresses import principal_stresses
from ..contact.surface._fields import Touch, at_corners, facet_simplices, on_simplices

# By dimension, the loaded nodes that a contact with an edge needs for a peak within about a tenth.
_FEWEST_NODES = {2: 4, 3: 10}
_SLIDING = {"shear": "shear", "slip": "slip", "status": "0 open, 1 slipping, 2 stuck"}


class Results:
    """The results of the last solve that succeeded.

    Each solve measures them on the boundary, with no forms of their own. So they stay true when
    the data change, and one rank alone may print the numbers.
    """

    _comm: MPI.Intracomm
    _contacts: list[Contact]
    _surface: Surface
    _pressure: fem.Function
    _solver: Solver
    _u: Any
    _named: Any
    _ring: Any = None
    _slides_far = False
    _cuts: dict[int, Any]
    _reactions: FacetReactions | NodalReactions

    def _prepare_results(self) -> None:
        self._gap = fem.Function(self._pressure.function_space, name="gap")
        self._writer, self._measured = Writer(self._comm), False
        self._conditions: Sequence[HalfSpaces] = []
        self._clippings: dict[int, Clipped] = {}

    @property
    def gap(self) -> fem.Function:
        """What is left of the gap. Where there is no obstacle, it has the largest value."""
        return self._gap

    @property
    def contact_area(self) -> float:
        """The area in which the contacts are closed, with their weights; equal on all ranks."""
        self._require_solution("contact area")
        return self._area

    @property
    def peak_pressure(self) -> float:
        """The largest value of `pressure`, equal on all ranks."""
        self._require_solution("pressure")
        return self._peak

    def reaction(self, facets: Any) -> NDArray:
        """Return the supports' force on the body at some facets, equal on all ranks. Collective.

        Args:
            facets: Facets of the finest mesh; for a cut body, of the background.
        """
        self._require_solution("reaction")
        mesh, where = self._pressure.function_space.mesh, self._facets(facets)
        chosen = entity_mask(mesh, mesh.topology.dim - 1, where, "reaction facets", required=True)
        return self._resultant(total(self._comm, self._reactions.on(mesh, chosen))) + 0.0

    def _resultant(self, force: NDArray) -> NDArray:
        """The radial forces around an axisymmetric body's ring cancel."""
        return force if self._ring is None else force * [0, 1]

    def write(self, path: str | PathLike[str], t: float | None = None) -> None:
        """Write all result fields for ParaView, and make the folder if need be. Collective.

        It replaces only what an earlier call with this path made, and only once it has succeeded.

        Args:
            path: The name of an ``.xdmf``, ``.pvd`` or ``.bp`` file.
            t: The time. Calls with rising times in one run make a series, also from several
                problems; any other call starts anew.
        """
        self._require_solution("result")
        path = self._writer.checked(path, t)
        parts, stresses = self._result_parts(), getattr(self, "_stresses", None)
        if stresses is not None:
            parts[0] |= stresses.in_three_dimensions()
        if len(parts) == 1 and mesh_of(parts[0]) is self._pressure.function_space.mesh:
            labels, names = cell_parts(self._named)
            numbers = [labels]
        else:
            numbers = [np.full(owned_cells(mesh_of(part)), k) for k, part in enumerate(parts, 1)]
            names = {}
        # Only the writer of .bp files cannot leave out the ghost cells.
        fields = on_one_mesh(parts, numbers, ghosts=path.suffix.lower() != ".bp")
        if stresses is not None:
            fields["principal_stresses"] = principal_stresses(fields["stress"])
        self._writer.write(path, fields, t, names)

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the deformed body, its obstacles and the pressure. Collective.

        Args:
            path: The name of a file that Matplotlib can write, such as ``.png`` or ``.pdf``.
        """
        self._require_solution("result")
        path = check_picture(self._comm, path, self._pressure.function_space.mesh)
        fields = self._result_fields()
        sliding = {label: fields[name] for name, label in _SLIDING.items() if name in fields}
        scene = Scene(
            on_one_mesh(self._result_parts()), [], [], [], {label: [] for label in sliding}
        )

        def add(surface: Surface, conditions: Sequence[HalfSpaces]) -> list[NDArray]:
            x, pressure, shapes = facet_simplices(surface, conditions, self._pressure)
            moved = x + at_corners(surface, self._u) if self._slides_far else x
            scene.contacts.append((moved, pressure))
            for label, function in sliding.items():
                scene.sliding[label].append(on_simplices(surface, function))
            return shapes

        if self._contacts:
            for pair in zip(self._contacts, add(self._surface, self._conditions), strict=True):
                self._add_obstacle(scene, *pair)
        for surface in self._paired_surfaces():
            add(surface, [])
        for condition in self._cut_surfaces():
            scene.contacts.append(condition.simplices(self._pressure))
            self._add_obstacle(scene, condition.constraint, scene.contacts[-1][0], project=True)
        draw(self._comm, path, scene)

    def _facets(self, where: Any) -> Any:
        raise NotImplementedError

    def _paired_surfaces(self) -> list[Surface]:
        """Return the two sides of each contact between meshed bodies."""
        return []

    def _cut_surfaces(self) -> list[Any]:
        """Return the conditions of the contacts on cut surfaces."""
        return []

    def _result_fields(self) -> dict[str, Any]:
        """Return what `write` and `plot` show, by name: the unknown first, then other Functions.

        The unknown of a mixed space is a list.
        """
        first = self._u[0] if isinstance(self._u, list) else self._u
        moves = first.ufl_shape == (first.function_space.mesh.geometry.dim,)
        fields = {"displacement" if moves else "u": self._u}
        if (stresses := getattr(self, "_stresses", None)) is not None:
            fields |= {"stress": stresses.tensor, "von_mises": stresses.von_mises}
        if moves or self._pressure.function_space.mesh is not first.function_space.mesh:
            fields["pressure"] = self._pressure
        if self._contacts or self._cut_surfaces() or self._paired_surfaces():
            fields["gap"] = self._gap
        return fields

    def _result_parts(self) -> list[Part]:
        """Return the fields of each body. A cut body ends at its surface."""
        fields = self._result_fields()
        name, unknowns = next(iter(fields.items()))
        unknowns = unknowns if isinstance(unknowns, list) else [unknowns]
        meshes = [u.function_space.mesh for u in unknowns]
        if len({id(mesh) for mesh in meshes}) == 1 and len(unknowns) > 1:
            del fields[name]
            parts = [{f"{name}_{k}": u for k, u in enumerate(unknowns)} | fields]
        else:
            parts = [fields | {name: u} for u in unknowns]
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

    def _add_obstacle(
        self, scene: Scene, contact: Contact, x: NDArray, project: bool = False
    ) -> None:
        """Add a contact's obstacle, given its simplices or else those to `project` onto it."""
        obstacle, dim = self._obstacles[id(contact)], x.shape[2]
        if obstacle is not None and dim == 2:
            scene.distances.append(lambda points, sizes: obstacle._measure(points, 2, sizes)[0])
        elif not project:
            scene.obstacles.append(x)
        elif obstacle is not None:
            sizes = np.full(x.size // 3, np.ptp(x, axis=1).max() if len(x) else 1.0)
            gaps, normals = obstacle._measure(x.reshape(-1, 3), 3, sizes)
            lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
            ends = x + (gaps[:, None] * (normals / lengths[:, None])).reshape(x.shape)
            scene.obstacles.append(ends[np.isfinite(ends).all(axis=(1, 2))])

    def _require_solution(self, name: str) -> None:
        if not self._measured:
            raise RuntimeError(f"There is no {name} yet: call solve() first.")

    def _record(
        self, touches: Sequence[Touch], forces: Mapping[str, NDArray], *, complete: bool
    ) -> None:
        """Keep the results of a solve. If the named `forces` are `complete`, they sum to zero."""
        contacts = [*self._contacts, *(part.constraint for part in self._cut_surfaces())]
        self._obstacles = {id(contact): _as_it_is(contact.obstacle) for contact in contacts}
        forces = {name: self._resultant(force) for name, force in forces.items()}
        self._area = max(sum(touch.area for touch in touches), 0.0)
        self._peak = float(total(self._comm, self._pressure.x.array.max(initial=0), MPI.MAX))
        self._measured, lines = True, _balance(forces, complete)
        if touches:
            self._store_gap(touches)
            lines.append(f"Peak pressure {self._peak:.6g} on a contact area of {self._area:.6g}.")
        self._solver.report = replace(self._solver.report, summary="\n".join(lines))
        self._warn_of_few_nodes([row for touch in touches for row in touch.counts])

    def _store_gap(self, touches: Sequence[Touch]) -> None:
        space, values = self._gap.function_space, self._gap.x.array
        index_map = space.dofmap.index_map
        halo = layout_of(space.mesh, index_map).halo_for(index_map.ghosts)
        gaps = np.full(halo.size, np.inf)
        for touch in touches:
            nodes = index_map.local_to_global(touch.nodes.astype(np.int32))
            np.minimum.at(gaps, halo.to_local(nodes), touch.gaps)
        gaps = halo.reduce(gaps, np.minimum)
        widest = total(self._comm, gaps.max(initial=0, where=gaps < np.inf), MPI.MAX)
        values[: len(gaps)] = np.minimum(gaps, widest)
        self._gap.x.scatter_forward()

    def _warn_of_few_nodes(self, counts: Sequence[NDArray]) -> None:
        fewest = _FEWEST_NODES.get(self._gap.function_space.mesh.geometry.dim, 0)
        # A contact that is closed everywhere has no edge to resolve.
        if few := [int(loaded) for loaded, free in counts if free and 0 < loaded < fewest]:
            warn(
                f"A contact touches at only {min(few)} node{'s' * (min(few) > 1)}, so its peak "
                "pressure and its area cannot be trusted. Refine the mesh there."
            )


def _as_it_is(obstacle: Any) -> Any:
    """Copy an obstacle and its arrays, which the user may change for the next solve."""
    result = copy.copy(obstacle)
    for name, value in getattr(obstacle, "__dict__", {}).items():
        if isinstance(value, np.ndarray | list):
            setattr(result, name, value.copy())
    return result


def _balance(forces: Mapping[str, NDArray], complete: bool) -> list[str]:
    def row(name: str, force: NDArray) -> str:
        return f"{name:<12}" + "".join(f"{part + 0.0:14.6g}" for part in force)

    lines = [row(name, force) for name, force in forces.items()]
    if lines and complete:
        lines.append(row("Sum", np.sum(list(forces.values()), axis=0)))
    return ["Forces on the body:", *lines] if lines else []
