"""The cycles that pairs and ties take from a nested start."""

import numpy as np
import pytest
from assemblies import Assembly, grid, solved
from cases import COMM, dimension

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.algebra._sparse import Csr
from dolfinx_contact_mg.assembly._assembler import Assembler
from dolfinx_contact_mg.constraints._condition import Condition
from dolfinx_contact_mg.constraints._rows import Jump, Rows

parallel = pytest.mark.parallel


def blocks(cell, counts, refinements, friction=0.0, tie=False, floating=False, width=1.0):
    """Two unit blocks, which may touch within `width` of the middle."""
    dim = dimension(cell)
    axes, up = np.eye(dim), "xyz"[dim - 1]
    parts = [grid(cell, n, lambda x, k=k: x - k * axes[-1]) for k, n in enumerate(counts)]
    assembly = Assembly(cell, parts, refinements)
    upper, lower = (
        assembly.side(k, lambda x: (abs(x[dim - 1]) < 1e-9) & (abs(x[0] - 0.5) < width))
        for k in (0, 1)
    )
    contact = cmg.Contact(
        upper,
        against=lower,
        gap=lambda x: ((x[: dim - 1] - 0.5) ** 2).sum(axis=0) / 4,
        friction=friction,
    )
    moves = [(f"{up}min", 0 * axes[0]), (f"{up}max", 0.002 * axes[0] - 0.01 * axes[-1])]
    return cmg.ElasticBody(
        assembly.hierarchy,
        cmg.Material.from_young(2.6, 0.3),
        displacements=moves[: 2 - floating],
        pressures=[(f"{up}max", 0.01)] * floating,
        **({"ties": [(upper, lower)]} if tie else {"contacts": [contact]}),
    )


# The cell, the cells a side, the refinements, the degree, the model, and the most cycles on one
# rank and on several.
CASES = {
    "smooth": ("quadrilateral", (4, 3), 5, 1, {}, 7, 8),
    "tie": ("quadrilateral", (4, 3), 4, 1, {"tie": True}, 4, 4),
    "floating": ("quadrilateral", (4, 3), 4, 1, {"floating": True}, 11, 14),
    "degree 2": ("triangle", (4, 3), 3, 2, {"friction": 0.3}, 8, 10),
    "3D": ("hexahedron", (3, 2), 2, 1, {"friction": 0.3}, 7, 11),
    "above algebraic levels": ("quadrilateral", (70, 60), 1, 1, {"friction": 0.3}, 6, 8),
    "few coarse nodes": ("quadrilateral", (3, 3), 4, 1, {"friction": 0.3, "width": 0.05}, 8, 8),
    "rough": ("quadrilateral", (4, 3), 5, 1, {"friction": 0.3}, 8, 9),
}


@parallel(case="rough")
@parallel(case="above algebraic levels")
@pytest.mark.three_ranks(case="few coarse nodes")
@pytest.mark.parametrize("case", CASES)
def test_a_nested_start_takes_few_cycles(case):
    *sizes, degree, model, alone, shared = CASES[case]
    nested, cold = (
        solved(blocks(*sizes, **model), degree=degree, petsc_options={"snes_mmg_start": start})
        for start in ("nested", "cold")
    )
    assert nested.report.cycles <= (alone if COMM.size == 1 else shared)
    force = cold.reaction(f"{'xyz'[len(cold.force) - 1]}min")
    assert nested.reaction(f"{'xyz'[len(force) - 1]}min") == pytest.approx(
        force, abs=1e-6 * force[-1]
    )


class NoPartner(Condition):
    couples_nodes = True

    def linearise(self, at, claims):
        claims.diagonal()
        dofs, values = np.empty(0, np.int64), np.empty(0)
        return [Rows(values, values, dofs, jump=Jump(dofs, Csr((0, at.spaces.layout.size))))]


@parallel
def test_an_empty_jump_costs_nothing(monkeypatch):
    hierarchy = Assembly("triangle", [grid("triangle", 4, lambda x: x)], 3).hierarchy
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material.from_young(2.6, 0.3),
        displacements=[("ymax", (0.0, -0.01))],
        contacts=[cmg.Contact("ymin", gap=lambda x: (x[0] - 0.5) ** 2 / 4)],
    )
    alone, assemble, calls = solved(body), Assembler._assemble, []
    monkeypatch.setattr(Assembler, "_assemble", lambda *a: calls.append(1) or assemble(*a))
    problem = solved(body, constraints=[NoPartner()])
    assert problem.report.residuals == alone.report.residuals and len(calls) == 1
    assert problem._primal.discretisation.levels.finest.jumps is None
