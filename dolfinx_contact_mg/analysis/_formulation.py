"""What an analysis solves."""

from collections.abc import Sequence
from typing import Any, Protocol

from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..algebra._state import Stateful
from ..contact.surface._fields import ContactFields
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid.petsc._solver import Solver
from ..results._result import Result


class Formulation(Protocol):
    """A discrete problem. Its iterates are the owned dofs, and its use is collective.

    Only a `PrimalFormulation` may be nonlinear. The `meshes` know the facets by name.
    """

    u: Any
    fields: ContactFields
    meshes: MeshHierarchy | Mesh

    @property
    def is_linear(self) -> bool: ...

    @property
    def solver(self) -> Solver: ...

    @property
    def functions(self) -> Sequence[fem.Function]:
        """All that hold the unknown."""

    @property
    def parts(self) -> Sequence[Stateful]: ...

    def first_iterate(self) -> NDArray:
        """Return where the solve starts, once all parts have read their values."""

    def solve_linearised(self, x: NDArray) -> NDArray:
        """Return the solution of a linear problem, which starts from `x`."""

    def recover(self, x: NDArray) -> Result:
        """Put the last solution into `u` and the `fields`, and measure its results."""
