"""What Newton's method adds to the tangent of the forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ...algebra._parallel import allreduce
from ...assembly._penalties import LaggedPenalties
from ...constraints._condition import Configuration
from .._discretisation import Discretisation
from .._stiffening import Stiffening


class Tangent:
    """Sets the terms beside a `form`, which is the derivative of an `energy` of `u` or of none.

    Their forms are compiled only once they are needed. Its use is collective.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        form: ufl.Form,
        energy: ufl.Form | None,
        u: fem.Function,
        **compiler: Any,
    ) -> None:
        self._discretisation, self._assembler = discretisation, discretisation.assembler
        self._laplacian = Stiffening(form, **compiler)
        self.penalties = LaggedPenalties(None if discretisation.pressure else energy, u, **compiler)
        self._stiffness: NDArray | None = None
        self.is_shifted = False

    def begin(self) -> None:
        """Start a solve, whose coefficients may have changed."""
        self._stiffness = self._assembler.blocks = None
        self._assembler.terms |= {"shift": None, "penalties": None}

    def shift(self, share: float, at: Configuration) -> None:
        """Add a Laplacian with a share of each cell's own stiffness."""
        terms, laplacian, self.is_shifted = self._assembler.terms, self._laplacian, bool(share)
        if share and self._stiffness is None:
            terms |= {"shift": None, "penalties": self.penalties.term(removed=True)}
            self._stiffness = laplacian.measure(self._discretisation, at)
        if share and self._stiffness is not None:
            laplacian.factor.x.array[:] = share * self._stiffness
        terms |= {"shift": laplacian.term if share else None, "penalties": self.penalties.term()}

    def curve(self, parts: Sequence[tuple[NDArray, NDArray]], loose: Sequence[NDArray]) -> None:
        """Add the conditions' blocks at their nodes, but not at the dofs of `loose` bodies.

        There they would spoil the null space, and springs stand in for them.
        """
        self._assembler.blocks = None
        if parts:
            nodes, blocks = map(np.concatenate, zip(*parts, strict=True))
            held = ~np.isin(nodes * blocks.shape[1], np.concatenate([nodes[:0], *loose]))
            self._assembler.blocks = nodes[held], blocks[held]

    def curvature_along(self, step: NDArray) -> float:
        """Return what those blocks add to the second derivative along a step."""
        if self._assembler.blocks is None:
            return 0.0
        nodes, blocks = self._assembler.blocks
        own = step.reshape(-1, blocks.shape[1])[nodes]
        return float(allreduce(self._assembler.comm, np.einsum("na,nab,nb->", own, blocks, own)))
