"""The matrix and the load of a problem, assembled by DOLFINx and kept between solves."""

from collections.abc import Sequence
from typing import Any, TypeGuard

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from numpy.typing import NDArray

from .._parallel import anywhere, lasting, refuse, total
from ..multigrid._frames import Frames
from ..multigrid._operator import NOT_FINITE
from ..multigrid._petsc import logged, require_real_scalars
from ._subdomains import with_merged_subdomains


class Assembler:
    """Assembles `a` and `L` under Dirichlet conditions. Its use is collective."""

    def __init__(self, a: ufl.Form, L: ufl.Form | None, **compiler_options: Any) -> None:
        require_real_scalars()
        self.space = _space_of(a, L)
        self.comm = lasting(self.space.mesh.comm)
        self._a = fem.form(with_merged_subdomains(a), **compiler_options)
        self._L = fem.form(with_merged_subdomains(L), **compiler_options) if _is_load(L) else None
        self._one_mesh = not compiler_options.get("entity_maps")
        self.matrix: PETSc.Mat = petsc.create_matrix(self._a, kind="aij")
        self.frames: Frames | None = None
        self._inputs: list[NDArray] = []

    def load(
        self, bcs: Sequence[fem.DirichletBC], fixed: NDArray, values: NDArray
    ) -> tuple[NDArray, float]:
        """Return the lifted right-hand side, and the energy of the Dirichlet values alone."""
        with logged("MMGAssemble"):
            vector = la.vector(self.space.dofmap.index_map, self.space.dofmap.bs)
            owned, dofs = vector.array[: fixed.size], np.flatnonzero(fixed)
            if self._L is not None:
                fem.assemble_vector(vector.array, self._L)
                vector.scatter_reverse(la.InsertMode.add)
                vector.array[fixed.size :] = 0.0
            refuse(
                self.comm,
                not np.isfinite(owned).all(),
                "The load contains NaN or infinite values. Check the coefficients of the linear "
                "form.",
            )
            prescribed, applied = values.ravel()[dofs], owned[dofs]
            if anywhere(self.comm, prescribed.any()):
                fem.apply_lifting(vector.array, [self._a], bcs=[list(bcs)])
                vector.scatter_reverse(la.InsertMode.add)
            energy = -float(total(self.comm, prescribed @ (applied + owned[dofs]))) / 2
            owned[dofs] = prescribed
        return owned, energy

    def update_matrix(
        self, bcs: Sequence[fem.DirichletBC], fixed: NDArray, frames: Frames, x: NDArray
    ) -> bool:
        """Assemble the matrix in `frames`, unless its inputs are as before. Tell if it changed."""
        coefficients = [function.x.array for function in self._a._cpp_object.coefficients]
        inputs = [fixed, x, fem.pack_constants(self._a), *coefficients]
        same = self._one_mesh and self.frames is not None and frames.same_as(self.frames)
        if not anywhere(self.comm, not (same and all(map(np.array_equal, inputs, self._inputs)))):
            return False
        with logged("MMGAssemble"):
            self.frames = None
            self.matrix.zeroEntries()
            petsc.assemble_matrix(self.matrix, self._a, bcs=list(bcs))
            self.matrix.assemble()
        refuse(self.comm, not np.isfinite(self.matrix.norm()), NOT_FINITE)
        if anywhere(self.comm, len(frames.nodes)):
            frames.transform_matrix(self.matrix)
        self.frames, self._inputs = frames, [np.array(part) for part in inputs]
        return True


def prescribed_values(
    space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]
) -> tuple[NDArray, NDArray]:
    """Return a mask of the Dirichlet dofs, and their values, as (owned node, component)."""
    index_map, n = space.dofmap.index_map, space.dofmap.bs
    values = np.zeros((index_map.size_local + index_map.num_ghosts) * n)
    fixed = np.zeros(len(values), bool)
    for bc in bcs:
        if not space._cpp_object.contains(bc.function_space):
            raise ValueError(
                "A DirichletBC belongs to another function space than the forms. Make it on "
                "their space, or on one of its components."
            )
        bc.set(values)
        fixed[bc.dof_indices()[0]] = True
    refuse(
        lasting(space.mesh.comm),
        not np.isfinite(values).all(),
        "A Dirichlet value is NaN or infinite.",
    )
    owned = index_map.size_local
    return fixed.reshape(-1, n)[:owned], values.reshape(-1, n)[:owned]


def assemble_owned(form: fem.Form, space: fem.FunctionSpace) -> NDArray:
    """Return the owned entries of a linear form. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs].copy()


def _is_load(form: ufl.Form | None) -> TypeGuard[ufl.Form]:
    return isinstance(form, ufl.Form) and not form.empty()


def _space_of(a: ufl.Form, L: ufl.Form | None) -> fem.FunctionSpace:
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise ValueError("a must be a bilinear UFL form, with a trial and a test function.")
    if not (L is None or isinstance(L, ufl.Form | ufl.ZeroBaseForm) or L == 0) or (
        _is_load(L) and len(L.arguments()) != 1
    ):
        raise ValueError("L must be a linear UFL form, with a test function, or None for no load.")
    forms = [a, L] if _is_load(L) else [a]
    space, *others = (v.ufl_function_space() for form in forms for v in form.arguments())
    if any(other != space for other in others):
        raise ValueError("The trial and test functions of a and L must come from one space.")
    for form in forms:
        data = [f.x.array for f in form.coefficients()] + [c.value for c in form.constants()]
        literals = ufl.algorithms.extract_type(form, ufl.classes.ComplexValue)
        if literals or any(map(np.iscomplexobj, data)):
            raise ValueError("The forms contain complex scalars, but bounds need real ones.")
    if space.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision. Create it with dtype=np.float64.")
    return space
