"""The matrices that join a pressure to the displacement."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from numpy.typing import NDArray

from ..algebra._cache import Cached
from ..algebra._operator import NOT_FINITE, NotFinite
from ..algebra._parallel import Layout, allreduce, raise_if_any
from ..algebra._petsc import logged
from ..algebra._sparse import Csr, LocalRows, scaled_rows
from ..spaces._compat import bc_belongs, coefficient_values
from ..spaces._entities import global_indices
from ._assembler import assemble_owned, compiled, plain_storage, prescribed_values
from ._block_spaces import Spaces
from ._checkerboard import CheckerboardFilter
from ._contribution import PressureForms

# The diagonal of the Schur complement, over that of the same product with the matrix's diagonal.
_SCHUR_DIAGONAL = 1.0


class Blocks(NamedTuple):
    """``K u + forces^T p = L`` and ``rows u + own p = load``, for the `free` pressures.

    The `scales` bring the second equation to the sign and the size of the first. `reach` is about
    how far a unit of each pressure moves the nodes beside it.
    """

    forces: LocalRows
    rows: LocalRows
    own: LocalRows | None
    schur: LocalRows
    scales: NDArray
    reach: NDArray
    free: NDArray
    volumes: NDArray
    filter: CheckerboardFilter | None

    def filtered(self, p: NDArray) -> NDArray:
        """Return the term of the equation that is not in its forms."""
        return -self.filter.times(p) if self.filter else np.zeros_like(p)

    def product(self, u: NDArray, p: NDArray) -> NDArray:
        return self.rows.times(u) + self.filtered(p) + (self.own.times(p) if self.own else 0)


class PressureAssembler:
    """Assembles the `forms` of a pressure beside the `spaces` of a displacement. Collective."""

    def __init__(self, forms: PressureForms, spaces: Spaces, **compiler: Any) -> None:
        self.p, self._displacements = forms.p, spaces.layout
        self.spaces = Spaces([forms.p.function_space])
        self._is_fitted = forms.schur is None
        if self._is_fitted:
            q, r = (kind(self.spaces[0]) for kind in (ufl.TestFunction, ufl.TrialFunction))
            forms = forms._replace(schur=q * r * ufl.dx)
        self._forms = {
            name: compiled(form, **compiler)
            for name, form in forms._asdict().items()
            if isinstance(form, ufl.Form) and not form.empty()
        }
        self._blocks, self._groups = Cached[Blocks](), forms.groups
        self._filter = Cached[CheckerboardFilter]()

    def owns(self, bc: fem.DirichletBC) -> bool:
        return bc_belongs(bc, self.spaces[0])

    def prescribed(self, bcs: Sequence[fem.DirichletBC]) -> tuple[NDArray, NDArray]:
        """Return a mask of the owned dofs that some of the `bcs` fix, and their values."""
        fixed, values = prescribed_values(self.spaces[0], list(filter(self.owns, bcs)))
        return fixed.ravel(), values.ravel()

    def load(self) -> NDArray:
        if "load" not in self._forms:
            return np.zeros(self.spaces.layout.owned)
        load = assemble_owned(self._forms["load"], self.spaces[0])
        raise_if_any(self.spaces.comm, not np.isfinite(load).all(), NOT_FINITE, NotFinite)
        return load

    def blocks(self, diagonal: NDArray, fixed: NDArray) -> Blocks:
        """Return the matrices, given the `diagonal` of K and a mask of the `fixed` pressures."""
        forms = [form for name, form in self._forms.items() if name != "load"]
        inputs = [values for form in forms for values in coefficient_values(form)]
        inputs += [*map(fem.pack_constants, forms), diagonal, fixed]
        return self._blocks.get(self.spaces.comm, inputs, lambda: self._assemble(diagonal, fixed))

    @logged("MMGAssemble")
    def _assemble(self, diagonal: NDArray, fixed: NDArray) -> Blocks:
        layout, wide = self.spaces.layout, self._displacements
        parts = {name: assemble_rows(form) for name, form in self._forms.items() if form.rank == 2}
        finite = all(np.isfinite(part.data).all() for part in parts.values())
        raise_if_any(layout.comm, not finite, NOT_FINITE, NotFinite)
        rows, schur, own = parts["rows"], parts["schur"], parts.get("own")
        forces, scales = parts.get("forces", rows), np.ones(layout.owned)
        if forces is not rows:
            scales = row_scales(forces, rows)
        moves, stiffness = forces.copy(), np.abs(wide.fetch(diagonal, forces.indices))
        moves.data /= np.where(stiffness > 0, stiffness, np.inf)
        if self._is_fitted:
            wanted = _SCHUR_DIAGONAL * moves.multiply(forces).sum(axis=1)
            wanted -= 0 if own is None else scales * own.diagonal(layout.first)
            factors = np.sqrt(np.abs(wanted) / schur.diagonal(layout.first))
            schur = scaled_rows(factors, schur)
            schur.data *= layout.fetch(factors, schur.indices)
        local = LocalRows(rows, wide)
        return Blocks(
            local if forces is rows else LocalRows(forces, wide),
            local,
            None if own is None else LocalRows(own, layout),
            LocalRows(schur, layout),
            scales,
            np.sqrt(moves.power(2).sum(axis=1)),
            ~fixed & (schur.diagonal(layout.first) > 0),
            assemble_owned(self._forms["volumes"], self.spaces[0]),
            self._weighed_filter(schur.diagonal(layout.first)),
        )

    def _weighed_filter(self, compliances: NDArray) -> CheckerboardFilter | None:
        if self._groups is None:
            return None
        dofmap = self._groups.function_space.dofmap
        uses = self._groups.x.array.reshape(-1, dofmap.bs)[dofmap.list[:, 0]]
        build = partial(CheckerboardFilter, self.spaces[0], uses)
        result = self._filter.get(self.spaces.comm, [uses], build)
        result.weigh(compliances)
        return result


def assemble_rows(form: fem.Form) -> Csr:
    """Return the owned rows of a bilinear form, with global columns. Collective."""
    with plain_storage():
        matrix = petsc.assemble_matrix(form)
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    result = Csr((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    matrix.destroy()
    result.eliminate_zeros()
    return result


def row_scales(forces: Csr, rows: Csr) -> NDArray:
    """Return the factor that brings each of the `rows` nearest to that of the `forces`."""
    products, squares = forces.multiply(rows).sum(axis=1), forces.multiply(forces).sum(axis=1)
    return np.divide(squares, products, out=np.ones(len(squares)), where=products != 0)
