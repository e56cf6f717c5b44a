"""The quadratic problem on one level, its nonsmooth term, and the methods that solve it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..algebra._operator import INDEFINITE, Indefinite
from ..algebra._parallel import Layout, allreduce
from ..algebra._sparse import Csr, Matrix
from ..kernels._vectors import Iterate
from ._box import Box
from ._null_space import RigidBodyModes
from .levels._level import Level

# Less negative curvature than this share of the diagonal's may be rounding error. Newton's method
# must also find the faint one of a slender body that buckles, and a false alarm costs it little.
_ROUNDING, _NEWTON_ROUNDING = 1e-10, 1e-13

# A model on the next coarser level, and the function that prolongs its solution.
type Coarser = tuple["QuadraticProblem", Callable[[], NDArray]]


class Method(Protocol):
    """Improves the iterate of a model in place, and counts the `cycles` that start on its level."""

    @property
    def cycles(self) -> int: ...

    @property
    def rate(self) -> float | None:
        """The share of the error that each cycle of the last linear solve kept, if it is known."""

    def step(self) -> float:
        """Take one step, and return how much the energy fell."""


class Fallback(NamedTuple):
    """What a term turns to when nothing else converges: a method that wraps the usual one."""

    name: str
    wrap: Callable[["QuadraticProblem", Method], Method]


class TermSetup(Protocol):
    """What the driver asks of a term before the first step."""

    @property
    def fallback(self) -> Fallback | None: ...

    @property
    def box(self) -> Box: ...

    def inputs(self) -> list[NDArray]:
        """Return the arrays that define the term."""

    def stiffened(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the matrix that the levels are built from."""

    def bind(self, level: Level) -> None:
        """Read what the term needs of the level that it will work on."""

    def coarsen(self, model: "QuadraticProblem") -> Coarser | None:
        """Return a coarser problem for the nested start, if there is one."""

    def project(self, x: NDArray) -> None:
        """Make `x` feasible."""

    def rates(self, motions: NDArray) -> NDArray:
        """Return how fast each motion changes the values that the term bounds."""


class TermForces(Protocol):
    """What the stopping test asks of a term."""

    def reactions(self, x: NDArray, residual: NDArray) -> NDArray:
        """Return the forces that the term carries at `dofs`, as of the last measured residual.

        Each kind of force, such as the normal force and the shear, has a row.
        """

    def squared_residual(self, x: NDArray, residual: NDArray) -> float:
        """Return this rank's sum of squares of the forces that the term cannot carry."""


class TermTruncation(Protocol):
    """What the monotone cycle and its linear correction ask of a term."""

    def relax(self, level: Level, point: Iterate, sweeps: int, *, reverse: bool = False) -> None:
        """Lower the energy by local solves, which also find where the term is active.

        With no `sweeps`, what was active stays so, and what has just touched joins it.
        """

    def move_rigid_bodies(self, x: NDArray, motions: RigidBodyModes) -> None:
        """Let floating bodies fall until the term holds them."""

    def truncate(self, level: Level, x: NDArray) -> bool:
        """Fit the levels to the directions in which the term is smooth. Tell if they changed."""

    def linearised(self, model: "QuadraticProblem") -> AbstractContextManager[NDArray]:
        """Give the residual less the term's slope, while the levels hold its curvature."""

    def free_forces(self, forces: NDArray) -> None:
        """Take out of a residual what the term carries, as of the last `truncate`."""

    def free_step(self, step: NDArray) -> None:
        """Keep a step within the directions of the last `truncate`."""


class TermSearch(Protocol):
    """What the line searches ask of a term."""

    def clip(self, x: NDArray, step: NDArray) -> bool:
        """Make `x + step` feasible. Return whether that changed this rank's share of `step`."""

    def collisions(self, model: "QuadraticProblem", step: NDArray, product: NDArray) -> NDArray:
        """Return a column for each of this rank's constraints that a step crosses.

        It has the length at which that happens and, for the part c of the step that crosses it,
        c . residual, c . `product` (which is A step) and c . A c / 2.
        """

    def line_minimum(
        self, model: "QuadraticProblem", step: NDArray, slope: float, curvature: float
    ) -> float:
        """Return the best length of a feasible step, given the quadratic energy along it."""

    def longest_step(self, x: NDArray, step: NDArray) -> float:
        """Return how far this rank's share of `x` can follow a step, which is given at `dofs`."""

    def along(self, x: NDArray, steps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """For steps at `dofs`, return this rank's slopes, curvatures and kinks crossed."""


class TermInequalities(Protocol):
    """What the interior-point method asks of a term."""

    def inequalities(self, model: "QuadraticProblem") -> tuple[Csr, NDArray]:
        """Return this rank's rows B and limits g of the inequalities B x <= g."""

    def activate(self, model: "QuadraticProblem", x: NDArray, active: NDArray) -> None:
        """Put `x` on the `active` ones of those inequalities, and truncate just them."""


class Term(TermSetup, TermForces, TermTruncation, TermSearch, TermInequalities, Protocol):
    """A nonsmooth convex function of a few `dofs`, such as a constraint.

    A `point` is an iterate with its residual. `box` holds the term's bounds on single dofs, and
    `smooths` tells whether `relax` smooths all dofs, or only the term's own. Coulomb's law changes
    the function on the way, so `is_convex` is false for it.
    """

    dofs: NDArray
    smooths: bool
    is_convex: bool


class Memory(NamedTuple):
    """The state that an increment starts from.

    Attributes:
        length: The size of its displacement.
        force: The norm of its contact forces.
        noise: The residual that the rounding of its slips and gaps may cause.
    """

    length: float = 0.0
    force: float = 0.0
    noise: float = 0.0


@runtime_checkable
class Frictional(Protocol):
    """What is asked of a term with a history, whose slope follows its own normal forces."""

    def memory(self, model: "QuadraticProblem") -> Memory:
        """Measure the first iterate, if earlier increments have led to it."""

    def follows_forces(self) -> bool:
        """Tell whether `add_feedback` adds anything at the present iterate."""

    def add_feedback(self, product: NDArray) -> None:
        """Add to the `product` of the matrix and a step how that step changes the term's slope."""

    def anticipate(self, product: NDArray) -> None:
        """Give the line search the slope that a step with this `product` will bring."""


class QuadraticProblem:
    """Minimise x^T A x / 2 - rhs^T x plus a `term`. Its use is collective.

    The `matrix` A is that of the `level`, unless the term has stiffened that. The `isolated` dofs
    of `x` are final. `residual` is rhs - A x, and `motions` are those that cost no energy. If `x`
    is one of Newton's steps, it is rounded like the state that it starts from, of size `origin`.
    """

    origin = 0.0

    def __init__(
        self,
        level: Level,
        term: Term,
        rhs: NDArray,
        x: NDArray,
        *,
        matrix: Matrix | None = None,
        isolated: NDArray | None = None,
        residual: NDArray | None = None,
    ) -> None:
        self.level, self.term, self.rhs, self.x = level, term, rhs, x
        self.matrix, self.comm = matrix or level.matrix, level.matrix.comm
        self.isolated = level.void if isolated is None else isolated
        self.residual = self.residual_at(x, np.empty_like(x)) if residual is None else residual
        term.bind(level)
        self.block_size = level.matrix.block_size
        self.point = self.x, self.residual
        self.motions: RigidBodyModes | None = None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.comm, len(self.x))

    def let_float(self, modes: NDArray) -> None:
        """Name the orthonormal modes of the matrix's null space, one per row."""
        if len(modes):
            modes[:, self.isolated] = 0.0
            sizes = np.abs(self.level.magnitudes) * (np.abs(self.x) + self.origin)
            noise = 1e-12 * np.abs(self.rhs) + 1e-15 * sizes
            self.motions = RigidBodyModes(self.comm, modes, self.term.rates(modes), self.rhs, noise)

    def cold_start(self) -> NDArray:
        """Return the feasible point nearest to zero, with the Dirichlet values set."""
        x = np.zeros_like(self.x)
        x[self.isolated] = self.x[self.isolated]
        self.term.project(x)
        return x

    def residual_at(self, x: NDArray, result: NDArray) -> NDArray:
        self.matrix.residual(self.rhs, x, result)
        result[self.isolated] = 0.0
        return result

    def move_to(self, x: NDArray) -> None:
        self.x[:] = x
        self.residual_at(x, self.residual)

    def norm(self, residual: NDArray | None = None) -> float:
        """Return the norm of the forces that the term cannot carry."""
        squares = self.term.squared_residual(
            self.x, self.residual if residual is None else residual
        )
        return float(np.sqrt(allreduce(self.comm, squares)))

    def measure(self, x: NDArray | None = None) -> tuple[float, float]:
        """Return that norm and the quadratic energy, at the iterate or at another point."""
        x, residual = self.point if x is None else (x, self.residual_at(x, self.level.work))
        parts = self.term.squared_residual(x, residual), x @ self.rhs + x @ residual
        squares, work = allreduce(self.comm, parts)
        return float(np.sqrt(squares)), float(-work / 2)

    def require_convex(self, direction: NDArray, curvature: float) -> None:
        """Raise if the `curvature` along a direction is negative by more than rounding."""
        if curvature < 0 and self.level.convex:
            rounding = _NEWTON_ROUNDING if self.origin else _ROUNDING
            if curvature < -rounding * allreduce(self.comm, self.level.magnitudes @ direction**2):
                raise Indefinite(INDEFINITE)

    def rounding_floor(self) -> float:
        """Return the residual that the rounding of `x` alone may cause."""
        forces = self.level.magnitudes * (np.abs(self.x) + self.origin)
        return 8 * np.finfo(float).eps * float(np.sqrt(allreduce(self.comm, forces @ forces)))

    def improve(self, method: Method, reduction: float, most_steps: int) -> None:
        """Solve roughly: step until the residual has fallen by the factor `reduction`."""
        target = reduction * self.norm()
        for _ in range(most_steps):
            method.step()
            if self.norm() <= target:
                return
