"""Bounds on the dofs."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from .._parallel import lasting, refuse, shared_errors
from ..hierarchy._entities import one_cell_per_node
from ._values import Value, as_symbolic, at_points, check_symbolic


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

    def _evaluate(self, space: fem.FunctionSpace, coordinates: NDArray) -> tuple[NDArray, NDArray]:
        """Return both bounds, as (owned node, component). Collective."""
        return (
            _at_nodes(self.lower, -np.inf, space, coordinates, "lower bound"),
            _at_nodes(self.upper, np.inf, space, coordinates, "upper bound"),
        )


def _at_nodes(
    value: Value, default: float, space: fem.FunctionSpace, coordinates: NDArray, name: str
) -> NDArray:
    nodes, n, mesh = space.dofmap.index_map.size_local, space.dofmap.bs, space.mesh
    if isinstance(value, list | tuple):
        value = [default if component is None else component for component in value]
    if isinstance(value, fem.Function) and value.function_space == space:
        result = value.x.array[: nodes * n].reshape(nodes, n)
    elif (symbolic := as_symbolic(value)) is not None:
        check_symbolic(symbolic, mesh, n, name)
        cells, places = one_cell_per_node(space.dofmap.list, nodes)
        expression = fem.Expression(symbolic, space.element.interpolation_points, mesh.comm)
        values = expression.eval(mesh, cells)[np.arange(nodes), places]
        result = np.broadcast_to(values.reshape(nodes, expression.value_size), (nodes, n))
    else:
        with shared_errors(lasting(mesh.comm)):
            result = at_points(default if value is None else value, coordinates[:nodes], n, name)
    refuse(
        lasting(mesh.comm),
        np.isnan(result).any() or (result == -default).any(),
        f"The {name} is NaN or {-default} somewhere. Use {default} where there is no bound.",
    )
    return result
