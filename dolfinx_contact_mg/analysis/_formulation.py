"""What an analysis solves."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..algebra._state import Stateful
from ..contact.surface._fields import ContactFields
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid.petsc._solver import Solver
from ..results._result import Result
from ._loose_bodies import LooseBodies


class Formulation(Protocol):
    """A discrete problem. Its iterates are the owned dofs, and its use is collective.

    One that is not linear is also `Nonlinear`. The `meshes` know the facets by name.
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
        """Return the solution of the problem that is linearised at `x`."""

    def recover(self, x: NDArray) -> Result:
        """Put the last solution into `u` and the `fields`, and measure its results."""


class Increment(NamedTuple):
    """The `fraction` of the way from the start to the stated load, and the tangent's `shift`.

    The shift is a share of the body's mean stiffness. Springs tie each loose body to the iterate,
    with `damping` times the stiffness at which its forces would move it by its own size.
    """

    fraction: float = 1.0
    shift: float = 0.0
    damping: float = 0.0


class Nonlinear(Protocol):
    """What Newton's method asks of a formulation."""

    loose: LooseBodies

    @property
    def solver(self) -> Solver: ...

    def solve_linearised(self, x: NDArray, increment: Increment) -> NDArray: ...

    def admits(self, old: NDArray, new: NDArray) -> bool: ...

    def unstable_mode(self, x: NDArray) -> NDArray | None:
        """Return a motion along which the last tangent, unshifted, curves down, if there is one.

        It raises `Indefinite` if that linearisation needs a larger shift to tell.
        """

    def forces(self, x: NDArray) -> NDArray:
        """Return what the loads and the body's own forces leave out of balance."""

    def energy(self) -> float:
        """Return the energy at the last linearisation, or NaN if there is none."""

    def explain_failure(self) -> str: ...
