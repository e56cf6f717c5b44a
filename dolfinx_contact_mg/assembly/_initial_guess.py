"""A first guess from a coarser mesh."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from dolfinx import fem
from numpy.typing import NDArray

from ..spaces._entities import global_indices, layout_of, matching_nodes


def prolonged(
    function: fem.Function,
    space: fem.FunctionSpace,
    meshes: Sequence[Any],
    prolongations: Sequence[PETSc.Mat],
) -> NDArray:
    """Return the owned values, in `space`, of a function on one of the `meshes`."""
    source = function.function_space
    levels = [index for index, mesh in enumerate(meshes) if mesh is source.mesh]
    if not levels or source.ufl_element() != space.ufl_element():
        raise ValueError(
            "initial_guess must have the element of the forms, on a mesh of their hierarchy."
        )
    # A collapsed space numbers its nodes in a way of its own.
    plain = (
        space if source.mesh is space.mesh else fem.functionspace(source.mesh, space.ufl_element())
    )
    nodes = matching_nodes(plain, source)[: plain.dofmap.index_map.size_local]
    index_map = source.dofmap.index_map
    owned = function.x.array.reshape(-1, source.dofmap.bs)[: index_map.size_local]
    values = (
        layout_of(source.mesh, index_map).fetch(owned, global_indices(index_map)[nodes]).ravel()
    )
    for prolongation in prolongations[levels[-1] :]:
        coarse, fine = prolongation.createVecs()
        coarse.array[:] = values
        prolongation.mult(coarse, fine)
        values = fine.array_r.copy()
    return values
