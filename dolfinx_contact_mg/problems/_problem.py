"""What all problem classes share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import lasting
from ..algebra._warn import warn
from ..contact._contact import Contact, HalfSpaces
from ..contact.surface._polygons import harmful_sag
from ..contact.surface._surface import Surface
from ..hierarchy._hierarchy import MeshHierarchy
from ..hierarchy._where import facets_of
from ..multigrid._report import ConvergenceError, Report
from ..multigrid.petsc._solver import Solver
from ..results._output import Results
from ..spaces._entities import lagrange_degree
from ..spaces._lagrange import lagrange

_MOST_CHOICES = 20


class Problem(Results):
    """The results of a solve, and the `contacts` on the boundary of a Lagrange `space`."""

    _u: Any
    _solver: Solver

    def __init__(
        self, space: fem.FunctionSpace, contacts: Sequence[Contact], hierarchy: MeshHierarchy | None
    ) -> None:
        degree, mesh = lagrange_degree(space), space.mesh
        self._comm, self._contacts = lasting(mesh.comm), list(contacts)
        self._named = hierarchy if hierarchy and hierarchy.mesh is mesh else mesh
        PETSc.garbage_cleanup(self._comm)
        if contacts:
            require_displacement(space)
            self._surface = Surface(
                space, [facets_of(self._named, contact._where) for contact in contacts]
            )
        scalars = lagrange(mesh, degree) if space.value_shape else space
        self._pressure = fem.Function(scalars, name="pressure")
        self._forces: NDArray | None = None
        self._prepare_results()

    @property
    def u(self) -> Any:
        """The solution Function, or a list of them for a mixed space."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES | PETSc.KSP:
        """The PETSc solver. At contact nodes its vectors hold normal and tangential components."""
        return self._solver.petsc

    @property
    def report(self) -> Report:
        """The history of the last solve, with `converged`, `cycles`, `residuals` and `energies`."""
        return self._solver.report

    @property
    def pressure(self) -> fem.Function:
        """The contact pressure, positive in compression and zero away from the contact."""
        return self._pressure

    @property
    def forces(self) -> NDArray:
        """The resultant of each constraint but `Bounds`, one per row, equal on all ranks."""
        if self._forces is None:
            raise RuntimeError("There is no force yet: call solve() first.")
        return self._resultant(self._forces)

    @property
    def force(self) -> NDArray:
        """The resultant of all contacts on the body, equal on all ranks."""
        return self.forces.sum(axis=0)

    def _facets(self, where: Any) -> Any:
        """Return the facets that a user means."""
        return facets_of(self._named, where)

    def _half_spaces(
        self, coordinates: NDArray, gaps: Sequence[HalfSpaces] = ()
    ) -> list[HalfSpaces]:
        """Measure the contacts. Those with no obstacle keep their `gaps`, if these are given."""
        if self._contacts:
            self._surface.measure()
        result = [
            contact._half_spaces(self._surface, part, coordinates, self._ring)
            for part, contact in enumerate(self._contacts)
        ]
        for part, known in enumerate(gaps):
            result[part] = known if self._contacts[part].obstacle is None else result[part]
        return result

    def _warn_of_polygons(self, hierarchy: MeshHierarchy | None) -> None:
        """Warn if flat coarse facets have spoilt the pressure. Collective."""
        if hierarchy is None or not self._contacts or len(hierarchy.meshes) == 1:
            return
        pressure = self._pressure.x.array[self._surface.dofs(self._pressure.function_space)]
        for part in range(len(self._contacts)):
            if found := harmful_sag(hierarchy, self._surface, part, pressure):
                warn(
                    "Refinement has left a polygon against a curved obstacle: the coarse facets "
                    f"sag by {found[0]:.2g} beside an overlap of {found[1]:.2g}, so the pressure "
                    "has false peaks. If the body is round, give MeshHierarchy.uniform a snap "
                    "function, or use a mesh of second order."
                )

    def _choices(self) -> Iterator[int]:
        """Count the tries to choose among obstacles, and raise if there is no end."""
        yield from range(_MOST_CHOICES)
        self._solver.report = replace(self.report, converged=False)
        raise ConvergenceError(
            "A node meets more obstacles than it has directions, and no choice among them "
            "satisfies all. Check that the obstacles leave room for the body."
        )


def require_displacement(space: fem.FunctionSpace) -> None:
    if space.value_shape != (space.mesh.geometry.dim,) or space.mesh.topology.dim < 2:
        raise ValueError(
            "Contact needs a displacement, with one component per coordinate, in 2D or 3D. Use "
            "Bounds for other unknowns."
        )
