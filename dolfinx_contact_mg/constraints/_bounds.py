"""Bounds on the dofs."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import lasting, refuse
from ..spaces._values import Value, at_nodes


class Bounds:
    """Bounds on the dofs, ``lower <= u <= upper``, as in obstacle problems and phase fields.

    Each bound is a number, one per component, a function of x with shape (3, n), a Constant, a
    Function or a UFL expression. None and infinity mean no bound. The values are read again at
    each solve.

    Args:
        lower: The lower bound.
        upper: The upper bound.
    """

    def __init__(self, lower: Value = None, upper: Value = None) -> None:
        self.lower, self.upper = lower, upper

    def _evaluate(self, space: fem.FunctionSpace) -> tuple[NDArray, NDArray]:
        """Return both bounds, as (owned node, component). Collective."""
        return (
            _bound(self.lower, -np.inf, space, "lower bound"),
            _bound(self.upper, np.inf, space, "upper bound"),
        )


def _bound(value: Value, default: float, space: fem.FunctionSpace, name: str) -> NDArray:
    if isinstance(value, list | tuple):
        value = [default if component is None else component for component in value]
    nodes = np.arange(space.dofmap.index_map.size_local)
    result = at_nodes(default if value is None else value, space, nodes, name)()
    refuse(
        lasting(space.mesh.comm),
        np.isnan(result).any() or (result == -default).any(),
        f"The {name} is NaN or {-default} somewhere. Use {default} where there is no bound.",
    )
    return result
