"""The parts of the solver. Read this file first.

Every problem is to minimise a smooth `Energy` plus a nonsmooth `Term`, in a `Basis` that makes the
term simple. The driver linearises the energy into a `Model` on the levels of a `Coarsening`, and
lets a `Method` step until the answer is right. The cycle in each step runs a `Smoother` on every
level. All methods are collective, unless they say that they return this rank's share.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol

from petsc4py import PETSc

from numpy.typing import NDArray

from ..algebra._sparse import Csr
from ..kernels._vectors import Pair
from ._options import MethodOptions

if TYPE_CHECKING:
    from ._model import Model
    from ._null_space import FreeMotions
    from .bases._frames import Frames
    from .levels._level import Level
    from .terms._bounds import Box

# A model on the next coarser level, and the function that prolongs its solution.
type Coarser = tuple["Model", Callable[[], NDArray]]


class Energy(Protocol):
    """A smooth function of the iterate `x`, which the driver changes in place."""

    x: NDArray

    def residual(self) -> NDArray | None:
        """Return minus the gradient, or None if that is not finite."""

    def matrix(self) -> PETSc.Mat:
        """Return the Hessian, with the motions that cost no energy as its null space."""


class Term(Protocol):
    """A nonsmooth convex function of a few `dofs`, such as a constraint.

    A `point` is an iterate with its residual. `box` holds the term's bounds on single dofs, and
    `smooths` tells whether `relax` smooths all dofs, or only the term's own. Coulomb's law changes
    the function on the way, so `is_convex` is false for it.
    """

    dofs: NDArray
    smooths: bool
    is_convex: bool

    @property
    def box(self) -> "Box": ...

    def inputs(self) -> list[NDArray]:
        """Return the arrays that define the term."""

    def stiffened(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the matrix that the levels are built from."""

    def bind(self, level: "Level") -> None:
        """Read what the term needs of the level that it will work on."""

    def coarsen(self, model: "Model") -> Coarser | None:
        """Return a coarser problem for the nested start, if there is one."""

    def project(self, x: NDArray) -> None:
        """Make `x` feasible."""

    def relax(self, level: "Level", point: Pair, sweeps: int, *, reverse: bool = False) -> None:
        """Lower the energy by local solves, which also find where the term is active.

        With no `sweeps`, what was active stays so, and what has just touched joins it.
        """

    def rates(self, motions: NDArray) -> NDArray:
        """Return how fast each motion changes the values that the term bounds."""

    def settle(self, x: NDArray, motions: "FreeMotions") -> None:
        """Let floating bodies fall until the term holds them."""

    def truncate(self, level: "Level", x: NDArray) -> bool:
        """Fit the levels to the directions in which the term is smooth. Tell if they changed."""

    def linearised(self, model: "Model") -> AbstractContextManager[NDArray]:
        """Give the residual less the term's slope, while the levels hold its curvature."""

    def free_forces(self, forces: NDArray) -> None:
        """Take out of a residual what the term carries, as of the last `truncate`."""

    def free_step(self, step: NDArray) -> None:
        """Keep a step within the directions of the last `truncate`."""

    def clip(self, x: NDArray, step: NDArray) -> bool:
        """Make `x + step` feasible. Return whether that changed this rank's share of `step`."""

    def collisions(self, model: "Model", step: NDArray, product: NDArray) -> NDArray:
        """Return a column for each of this rank's constraints that a step crosses.

        It has the length at which that happens and, for the part c of the step that crosses it,
        c . residual, c . `product` (which is A step) and c . A c / 2.
        """

    def line_minimum(self, model: "Model", step: NDArray, slope: float, curvature: float) -> float:
        """Return the best length of a feasible step, given the quadratic energy along it."""

    def longest_step(self, x: NDArray, step: NDArray) -> float:
        """Return how far this rank's share of `x` can follow a step, which is given at `dofs`."""

    def along(self, x: NDArray, steps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """For steps at `dofs`, return this rank's slopes, curvatures and kinks crossed."""

    def reactions(self, x: NDArray, residual: NDArray) -> NDArray:
        """Return the forces that the term carries at `dofs`, as of the last measured residual.

        Each kind of force, such as the normal force and the shear, has a row.
        """

    def inequalities(self, model: "Model") -> tuple[Csr, NDArray]:
        """Return this rank's rows B and limits g of the inequalities B x <= g."""

    def hold(self, model: "Model", x: NDArray, active: NDArray) -> None:
        """Put `x` on the `active` ones of those inequalities, and truncate just them."""

    def squared_residual(self, x: NDArray, residual: NDArray) -> float:
        """Return this rank's sum of squares of the forces that the term cannot carry."""


class Basis(Protocol):
    """Coordinates in which a term is simple. Vectors change in place."""

    @property
    def frames(self) -> "Frames":
        """The nodes' own bases, which the coarser levels copy."""

    @property
    def cartesian(self) -> PETSc.Mat | None:
        """If the basis couples nodes, the matrix without it. Aggregation starts from that."""

    def to_cartesian(self, coefficients: NDArray) -> None: ...

    def from_cartesian(self, vector: NDArray) -> None: ...

    def transform_load(self, load: NDArray) -> None: ...

    def transform_prolongation(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        """Return the finest prolongation as it is before the `frames` turn it."""


class Smoother(Protocol):
    """Removes the rough part of the error on one level, and keeps `x` within a `box`."""

    def refresh(self, nodes: NDArray) -> None:
        """Follow a change of the matrix in the rows of these owned nodes."""

    def forward(self, x: NDArray, residual: NDArray, box: "Box | None", sweeps: int) -> None:
        """Smooth `x`, and keep its `residual` up to date."""

    def backward(self, x: NDArray, rhs: NDArray, box: "Box | None", sweeps: int) -> None:
        """Smooth `x` by the adjoint of `forward`."""

    def reverse(self, x: NDArray, residual: NDArray, box: "Box | None", sweeps: int) -> None:
        """Smooth as `backward` does, and keep the `residual` up to date."""


class Coarsening(Protocol):
    """Builds the levels of a matrix, and keeps them while it stays the same."""

    @property
    def finest(self) -> "Level | None": ...

    def levels_of(self, matrix: PETSc.Mat, options: MethodOptions) -> "Level":
        """Return the finest level, from which the others hang."""

    def release(self) -> None:
        """Drop the levels. This does not communicate."""

    def close(self) -> None:
        """Let go of all PETSc objects, for good. This does not communicate."""


class Method(Protocol):
    """Improves the iterate of a model in place, and counts the `cycles` that start on its level."""

    @property
    def cycles(self) -> int: ...

    @property
    def rate(self) -> float | None:
        """The share of the error that each cycle of the last linear solve kept, if it is known."""

    def step(self) -> float:
        """Take one step, and return how much the energy fell."""
