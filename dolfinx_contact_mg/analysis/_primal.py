"""The formulation whose unknowns are nodal values: any contributions under any conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import allreduce, any_rank
from ..algebra._state import Stateful
from ..assembly._assembler import Assembler, compiled
from ..assembly._contribution import Contribution, Forms, combined
from ..assembly._initial_guess import prolonged
from ..assembly._pressure_blocks import PressureAssembler
from ..constraints._condition import Configuration, Reaction
from ..constraints._rows import RowForces, Rows
from ..contact._contact import is_displacement
from ..contact.search._skin import Skin
from ..contact.surface._fields import ContactFields
from ..cut._submesh import Submesh
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid.levels._nodal_level import NodalCoarsening
from ..multigrid.methods._recipes import DISPLACEMENT, LINEAR_ROWS
from ..multigrid.petsc._ksp import KspSolver
from ..multigrid.petsc._solver import SnesSolver
from ..results._overlap import DeformedSkin
from ..results._reactions import NodalReactions
from ..results._result import Result
from ..spaces._entities import lagrange_degree, node_coordinates
from ..spaces._lagrange import lagrange
from ..spaces._values import Value
from ._conditions import Constraint, conditions_of, listed
from ._discretisation import Discretisation, Linearisation
from ._enforcement import Enforcement
from ._formulation import Increment
from ._load_path import LoadPath
from ._loose_bodies import LooseBodies
from ._pressure_unknown import PressureUnknown
from ._stability import unstable_mode


class PrimalFormulation:
    """A `Formulation` that does not ask which kinds of part it holds. Its use is collective.

    Args:
        forms: What to assemble, if that is not just the sum of the `contributions`.
        finite_sliding: Whether surfaces meet where they have moved to.
        circumference: The length of the circles of an axisymmetric body, which weighs its forms.
        krylov: Whether the solver is a KSP, which takes only equalities.

    The other arguments are those of `ContactProblem`.
    """

    def __init__(
        self,
        contributions: Sequence[Contribution],
        constraints: Sequence[Constraint] = (),
        *,
        u: fem.Function | Sequence[fem.Function] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        hierarchy: MeshHierarchy | None = None,
        forms: Forms | None = None,
        finite_sliding: bool = False,
        circumference: Value = None,
        krylov: bool = False,
        initial_guess: fem.Function | None = None,
        petsc_options_prefix: str = "contact_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        self._contributions, self.constraints = list(contributions), listed(constraints)
        if not isinstance(hierarchy, MeshHierarchy | None):
            raise ValueError("hierarchy must be a MeshHierarchy, or None for algebraic levels.")
        compiler: dict[str, Any] = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        self.is_linear = not finite_sliding and all(part.is_linear for part in contributions)
        self._finite_sliding, self._circumference, self._shift = finite_sliding, circumference, None
        tangent, load, energy = forms or combined(contributions, None if self.is_linear else u)
        if not self.is_linear:
            self._shift, tangent = _with_shift(tangent, u)
        self._energy = None if energy is None else compiled(energy, **compiler)
        self._assembler = assembler = Assembler(tangent, load, **compiler)
        self._spaces = spaces = assembler.spaces
        PETSc.garbage_cleanup(spaces.comm)
        given = [u] if isinstance(u, fem.Function) else u
        if given is not None and [getattr(f, "function_space", None) for f in given] != spaces:
            raise ValueError("u belongs to another function space than the forms.")
        for space in spaces:
            lagrange_degree(space)
        self._nodal = list(given or (fem.Function(space, name="u") for space in spaces))
        self.u = self._nodal if assembler.is_mixed else self._nodal[0]
        self.fields = ContactFields(
            lagrange(spaces.hierarchy.mesh, 1) if spaces.hierarchy else spaces[0]
        )
        mesh = self.fields.space.mesh
        self.meshes = hierarchy if hierarchy and hierarchy.mesh is mesh else mesh
        prolongations = spaces.prolongations(hierarchy or spaces.hierarchy)
        skin = cache(partial(Skin, spaces[0]))
        self._conditions, self.places = conditions_of(
            self.constraints, spaces, self.meshes, self.fields, skin, **compiler
        )
        self._guess = self._skin = None
        if len(spaces) == 1 and not spaces.hierarchy and is_displacement(spaces[0]) and not krylov:
            self._skin = DeformedSkin(skin, self._nodal[0], self.meshes, finite_sliding)
        if initial_guess is not None:
            if len(spaces) > 1:
                raise ValueError("initial_guess is for one space. Give the first values in u.")
            meshes = hierarchy.meshes if hierarchy and not spaces.hierarchy else [spaces[0].mesh]
            self._guess = prolonged(
                initial_guess, spaces[0], meshes, prolongations[: len(meshes) - 1]
            )
        pivots = not krylov and all(condition.has_pivots for condition in self._conditions)
        levels = NodalCoarsening(prolongations, hard_nodes=None if pivots else spaces.near_cut())
        levels.tests_convexity, options = self.is_linear, (petsc_options_prefix, petsc_options)
        pressures = [part.pressure for part in contributions if part.pressure]
        pressure = PressureAssembler(pressures[0], spaces, **compiler) if pressures else None
        self.discretisation = Discretisation(assembler, list(bcs or ()), levels, pressure)
        self.pressure = PressureUnknown(self.discretisation) if pressure else None
        self.functions = self._nodal + [forms.p for forms in pressures]
        self.solver: SnesSolver | KspSolver
        if krylov:
            sweeps = 3 + any_rank(spaces.comm, spaces.near_cut().any())
            self.solver = KspSolver(assembler.matrix, levels, sweeps, *options)
        else:
            recipe = DISPLACEMENT if pivots else LINEAR_ROWS
            self.solver = SnesSolver(assembler.matrix, levels, recipe, *options, levels)
        if not self.is_linear and self.solver.petsc.getType() != "python":
            raise ValueError(
                "PETSc's own solvers cannot follow large deformation. Leave out snes_type."
            )
        if finite_sliding and spaces.hierarchy:
            raise ValueError('Finite sliding takes no cut body. Use sliding="small".')
        self.enforcement = Enforcement(self._conditions, self.discretisation, self.solver)
        self.enforcement.check()
        self._at: Configuration
        self._path: LoadPath
        self._solved: list[list[tuple[Rows, RowForces]]] = []
        self._step = self._forces = np.empty(0)
        self._balanced: tuple[NDArray, NDArray] | None = None
        self._stiffness = 0.0
        self.loose = LooseBodies(self.discretisation)

    @property
    def parts(self) -> list[Stateful]:
        return [*self._contributions, *self._conditions]

    def first_iterate(self) -> NDArray:
        spaces, (fixed, prescribed) = self._spaces, self.discretisation.prescribed()
        x = spaces.read(self._nodal) if self._guess is None else self._guess.copy()
        if any_rank(spaces.comm, not np.isfinite(x).all()):
            x.fill(0.0)
        u, reference = x.reshape(fixed.shape), node_coordinates(spaces[0])
        self._at = Configuration(
            spaces,
            self._nodal,
            u,
            fixed,
            prescribed,
            reference,
            self._finite_sliding,
            self._circumference,
        )
        if self.is_linear:
            return self._with_pressure(x)
        if not self.admits(None, x):
            raise ValueError(
                "The first values of u invert a cell. Start from zero, or from a solution."
            )
        excess = self._forces_at(x)
        if self._balanced and not any_rank(spaces.comm, (self._balanced[0] != x).any()):
            excess -= self._balanced[1]  # The conditions carry these forces.
        self._path = LoadPath(u.copy(), prescribed, excess)
        if len(spaces) == 1 and is_displacement(spaces[0]) and self._circumference is None:
            for bc in self.discretisation.bcs:
                dofs, owned = bc.dof_indices()
                nodes = np.unique(dofs[:owned] // spaces.block_size)
                self._path.follow_turn(spaces.comm, nodes[fixed[nodes].all(axis=1)], reference)
        return self._with_pressure(x)

    def _with_pressure(self, x: NDArray) -> NDArray:
        return np.append(x, self.pressure.start(self._at)) if self.pressure else x

    def _configuration(self, x: NDArray) -> Configuration:
        return replace(self._at, u=x[: self._at.u.size].reshape(self._at.u.shape))

    def _write(self, x: NDArray) -> None:
        self._spaces.write(x, self._nodal)
        if self.pressure and len(x) == self.discretisation.size:
            self.pressure.write(x[self._at.u.size :])

    def solve_linearised(self, x: NDArray, increment: Increment | None = None) -> NDArray:
        at, assembler, pressure = self._configuration(x), self._assembler, None
        if self.pressure:
            self.pressure.forget()
            fraction = increment.fraction if increment else None
            pressure = partial(self.pressure.iteration, at, x[at.u.size :], fraction)
        if increment is None:
            load = cache(partial(assembler.load, self.discretisation.bcs, at.fixed, at.prescribed))
            self._step = new = np.where(at.fixed, at.prescribed, at.u).ravel()
            self._solved = self.enforcement.solve(Linearisation(at, load, None, pressure), new)
            return np.append(new, self.pressure.solution()) if self.pressure else new
        self._write(x)
        x = at.u.ravel()
        fraction, path, forces = increment.fraction, self._path, self._forces_at(x)
        at = replace(at, prescribed=path.prescribed(at.fixed, fraction))
        step = (at.fixed * (at.prescribed - at.u)).ravel()

        def step_load() -> tuple[NDArray, float]:
            load = path.load(forces, fraction) - assembler.lifted(step)
            return np.where(at.fixed.ravel(), step, load), 0.0

        self._set_shift(increment.shift, at)
        eased = partial(path.eased, at=at, fraction=fraction)
        with self.loose.damped(increment.damping, path.load(forces, fraction), at):
            self._solved = self.enforcement.solve(
                Linearisation(at, step_load, x, pressure), new := x + step, eased
            )
        self._step, self._forces = new - x, forces
        return np.append(new, self.pressure.solution()) if self.pressure else new

    def unstable_mode(self, x: NDArray) -> NDArray | None:
        at = self._configuration(x)
        if not all(condition.has_pivots for condition in self._conditions):
            return None
        assert self._shift is not None
        shifted, self._shift.value = bool(self._shift.value), 0.0
        solved = [pair for own in self._solved for pair in own]
        mode = unstable_mode(self.discretisation, at, solved, self.loose.dofs, shifted=shifted)
        return None if mode is None else np.pad(mode, (0, len(x) - len(mode)))

    def forces(self, x: NDArray) -> NDArray:
        """Move the unknown to `x`, and return minus the residual there."""
        forces = self._forces_at(x)
        return np.pad(forces, (0, len(x) - len(forces)))

    def _forces_at(self, x: NDArray) -> NDArray:
        self._write(x)
        return self._assembler.load([], self._at.fixed, np.zeros(self._at.fixed.shape))[0]

    def admits(self, old: NDArray | None, new: NDArray) -> bool:
        size = self._at.u.size
        old, new = None if old is None else old[:size], new[:size]
        return all(part.admits(old, new) for part in self._contributions)

    def energy(self) -> float:
        own = np.nan if self._energy is None else fem.assemble_scalar(self._energy)
        return float(allreduce(self._spaces.comm, own))

    def explain_failure(self) -> str:
        return " ".join(filter(None, (part.explain_failure() for part in self._contributions)))

    def recover(self, x: NDArray) -> Result:
        spaces, n, fields = self._spaces, self._spaces.block_size, self.fields
        at = self._configuration(x)
        self._write(x)
        fields.clear()
        nested = [
            [
                Reaction(rows, forces, rows.nodal_forces(forces, spaces.layout))
                for rows, forces in own
            ]
            for own in self._solved
        ]
        tractions = [c.recover(own, at) for c, own in zip(self._conditions, nested, strict=True)]
        outputs = [part.recover() for part in self._contributions]
        reactions = [reaction for own in nested for reaction in own]
        dirichlet, supports = np.flatnonzero(at.fixed), self._assembler.dirichlet_forces(self._step)
        supports += self.pressure.forces()[dirichlet] if self.pressure else 0
        for dofs, values in (reaction.nodal for reaction in reactions):
            shared = at.fixed.ravel()[dofs]
            supports[np.searchsorted(dirichlet, dofs[shared])] -= values[shared]
        shares = [
            self._assembler.resultant,
            np.bincount(dirichlet % n, supports, n),
            sum((reaction.nodal.resultant(n) for reaction in reactions), np.zeros(n)),
            sum((each.contact_force for each in tractions), np.zeros(n)),
            *(resultant for each in tractions for resultant in each.resultants),
        ]
        sums, contacts = (
            allreduce(spaces.comm, shares),
            [each.contact for each in tractions if each.contact],
        )
        if contacts:
            fields.set_gaps(contacts)
        blocks = [
            own for each in tractions for own in each.interfaces or [()] * len(each.resultants)
        ]
        last = "Contacts" if all(c.is_contact for c in self._conditions) else "Constraints"
        self._guess, self._balanced = None, None if self.is_linear else (at.u.ravel(), self._forces)
        return Result(
            resultants=sums[4:],
            force=sums[3],
            balance=dict(zip(("Loads", "Supports", last), sums, strict=False)) if n > 1 else {},
            supports=NodalReactions(spaces, n, dirichlet, supports),
            contacts=contacts,
            interfaces=[each for place in self.places for each in blocks[place]],
            peak_pressure=fields.peak_pressure(),
            dim=fields.space.mesh.geometry.dim,
            fields={name: field for each in outputs for name, field in each.fields.items()},
            stresses=next((each.stresses for each in outputs if each.stresses), None),
            reactions=reactions,
            # Without contacts or stresses, the unknown need not be a displacement.
            skin=self._skin if contacts or any(each.stresses for each in outputs) else None,
            coverages=[each.coverage for each in tractions if each.coverage],
            has_friction=any(condition.has_friction for condition in self._conditions),
            is_axisymmetric=self._circumference is not None,
            locks=any(each.locks for each in outputs),
        )

    def _set_shift(self, share: float, at: Configuration) -> None:
        """Shift the tangent by a share of the mean stiffness, which two traces give."""
        assert self._shift is not None
        if share and not self._stiffness:
            traces = []
            for self._shift.value in (0.0, 1.0):
                diagonal = self.discretisation.diagonal(at)
                traces.append(allreduce(at.spaces.comm, diagonal @ ~at.fixed.ravel()))
            self._stiffness = float(abs(traces[0] / (traces[1] - traces[0])))
        self._shift.value = share * self._stiffness


def _with_shift(tangent: ufl.Form, u: fem.Function) -> tuple[fem.Constant, ufl.Form]:
    """Add a Laplacian to the tangent, and return its factor too."""
    space, mesh = u.function_space, u.function_space.mesh
    v, w, shift = ufl.TestFunction(space), ufl.TrialFunction(space), fem.Constant(mesh, 0.0)
    laplacian = shift * ufl.inner(ufl.grad(w), ufl.grad(v))
    if isinstance(mesh, Submesh):  # A cut body's integrals run over cells of the background.
        cells = tangent.integrals_by_type("cell")
        return shift, tangent + ufl.Form([each.reconstruct(laplacian) for each in cells])
    degree = 2 * lagrange_degree(space) - 2 * mesh.ufl_cell().is_simplex
    return shift, tangent + laplacian * ufl.dx(degree=degree)
