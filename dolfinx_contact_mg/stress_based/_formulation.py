"""What the least-squares and the dual problem share."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._cache import Kept
from ..algebra._parallel import refuse, total
from ..assembly._assembler import Assembler, assemble_owned
from ..assembly._subdomains import with_merged_subdomains
from ..contact.surface._fields import touch_on_facets
from ..forms._stress_based import Unknowns, traction_moments
from ..hierarchy._stress_spaces import StressSpace, stress_spaces
from ..multigrid._report import Report
from ..multigrid.bases._frames import Frames
from ..multigrid.bases._scaled import ScaledBasis
from ..multigrid.levels._stress import StressCoarsening
from ..multigrid.methods._recipes import Recipe
from ..multigrid.methods._rigid_body_steps import Falling
from ..multigrid.petsc._solver import SnesSolver, System
from ..multigrid.terms._bounds import BoundsTerm
from ..problems._problem import Problem
from ..results._reactions import FacetReactions
from ..solid._body import BodyOnMesh, ElasticBody
from ..solid._stresses import Stresses, WithStresses
from ..spaces._entities import node_coordinates
from ..spaces._lagrange import lagrange
from ._boundary import Boundary
from ._coarse_dual import coarse_dual_matrix
from ._initial_guess import prolonged_displacement, prolonged_dofs


class StressProblem(WithStresses, Problem):
    """Solves for stress rows of `_degree` and a displacement. Its use is collective."""

    _degree: int
    _recipe: Recipe
    _solver: SnesSolver

    def __init__(
        self,
        body: ElasticBody,
        *,
        u: fem.Function | None = None,
        initial_guess: fem.Function | Self | None = None,
        petsc_options_prefix: str = "contact_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        self._body = data = BodyOnMesh(body, self._degree)
        if body.axisymmetric:
            raise ValueError(f"{type(self).__name__} cannot be axisymmetric. Use PrimalProblem.")
        if body.ties or any(contact._is_paired for contact in body.contacts):
            raise ValueError(
                f"{type(self).__name__} has no ties, and no contact between meshed bodies. Use "
                "PrimalProblem."
            )
        spaces = stress_spaces(body.hierarchy, self._degree)
        mesh, saddle = data.mesh, self._degree > 1
        self._top, self._dim = spaces[-1], mesh.topology.dim
        self._read_body()
        linear = lagrange(mesh, 1, (self._dim,))
        super().__init__(linear, body.contacts, body.hierarchy)
        output = lagrange(mesh, 1, (self._dim,), "DG") if saddle else linear
        self._u = fem.Function(output, name="u") if u is None else u
        if self._u.function_space.mesh is not mesh or self._u.ufl_element() != output.ufl_element():
            raise ValueError(f"u must be a Function of {output.ufl_element()} on the finest mesh.")
        self._boundary = Boundary(data, body.contacts)
        facets, self._space = self._boundary.surface, self._top.function_space()
        self._traction_nodes = self._top.traction_nodes(facets.cells, facets.sides)
        self._basis = self._top.basis_in(self._space, facets.cells, facets.sides)
        self._w, self._target, self._applied = (fem.Function(self._space) for _ in range(3))
        self._x = np.zeros(self._top.layout.owned)
        self._guess: fem.Function | None = None
        if initial_guess is not None:
            self._read_guess(initial_guess, body, spaces)
        self._compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
        }
        self._assembler = Assembler(*self.forms(), **self._compiler)
        self._moments = None
        if data.tractions:
            moments = traction_moments(Unknowns.of(ufl.TestFunction(self._space)), data.tractions)
            self._moments = fem.form(with_merged_subdomains(moments), **self._compiler)
        assemble = partial(coarse_dual_matrix, data.material, self._compiler) if saddle else None
        self._system, self._levels = Kept[ScaledBasis](), StressCoarsening(spaces, assemble)
        self._solver = SnesSolver(
            self._assembler.matrix, self._levels, self._recipe, petsc_options_prefix, petsc_options
        )
        unknowns = Unknowns.of(self._w)
        self._mean_pressure = fem.Constant(mesh, 0.0)
        stress = unknowns.stress + self._mean_pressure * ufl.Identity(self._dim)
        lame = data.material.lame
        strain = lame.whole_strain(lame.compliance(stress), stress)
        derived = lame.von_mises(stress), lame.across(stress), strain
        self._stresses = Stresses(mesh, stress, *derived, self._degree)
        points = output.element.interpolation_points
        self._displacement = fem.Expression(unknowns.displacement, points, mesh.comm)

    def forms(self) -> tuple[ufl.Form, ufl.Form]:
        raise NotImplementedError

    def solve(self) -> fem.Function:
        """Solve with the present values of the body.

        Returns:
            The displacement `u`. If an error is raised, it is as it was.

        Raises:
            ValueError: If the input is wrong, or no solution exists.
            ConvergenceError: If the solver does not converge.
        """
        self._solver.report, boundary = Report(), self._boundary
        incompressible = self._read_body()
        boundary.read(self._applied_tractions())
        w, u = self._w.x.array.copy(), fem.Function(self._u.function_space)
        x = self._x if self._guess is None else self._with_displacement(self._x, self._guess)
        try:
            for _ in self._choices():
                x, in_frames = self._solve_in_frames(x)
                self._set(self._w, x)
                u.interpolate(self._displacement)
                u.x.scatter_forward()
                if not (boundary.reach_further(u) or self._reconsider(u)):
                    break
        except Exception:
            self._w.x.array[:] = w
            raise
        self._x, self._guess = x, None
        self._store_contact_results(in_frames)
        self._store_displacement(u)
        self._store_stress(incompressible and boundary.is_sealed())
        self._judge()
        self._store_results(in_frames)
        return self._u

    def _body_load(self, tractions: NDArray) -> NDArray | None:
        """Return the resultant of the body force, if it is known, given that of all tractions."""
        raise NotImplementedError

    def _store_results(self, in_frames: NDArray) -> None:
        boundary, rows = self._boundary, self._traction_nodes
        sizes, directions = boundary.tractions.normal_forces(self._on_facets(in_frames)[rows])
        whole = self._on_facets(self._x)[rows].mean(axis=1)
        applied = boundary.tractions.applied.mean(axis=1)
        reactions = boundary.held * (whole - applied + np.einsum("kfn,fna->fa", sizes, directions))
        self._reactions = FacetReactions(boundary.surface.facets, reactions)
        sums = total(self._comm, [part.sum(axis=0) for part in (whole, applied, reactions)])
        forces, touches = {"Supports": sums[2], "Contacts": self.force}, []
        if (weight := self._body_load(sums[0])) is not None:
            forces = {"Loads": sums[1] + weight} | forces
        if self._contacts:
            state = self._conditions, self._normal_forces, self._u, self._pressure.function_space
            touches.append(touch_on_facets(self._surface, *state, by_facets=self._degree == 1))
        self._record(touches, forces, complete=weight is not None)

    def _judge(self) -> None:
        """Warn if the solution, though converged, is far from the physics."""

    def _read_guess(self, guess: object, body: ElasticBody, spaces: Sequence[StressSpace]) -> None:
        if isinstance(guess, StressProblem) and guess._degree == self._degree:
            if guess._forces is None:
                raise ValueError("initial_guess has no solution yet: call its solve() first.")
            meshes = [space.mesh for space in spaces]
            if guess._top.mesh in meshes:
                self._x = prolonged_dofs(guess._x, spaces[meshes.index(guess._top.mesh) :])
            guess = guess.u
        self._guess = prolonged_displacement(guess, body.hierarchy, self._u)
        finite = np.isfinite(self._guess.x.array).all()
        refuse(self._comm, not finite, "initial_guess is NaN or infinite.")

    def _with_displacement(self, x: NDArray, u: fem.Function) -> NDArray:
        """Return `x` with the displacement `u`, which it holds relative to the place of rest."""
        relative, w = fem.Function(u.function_space), fem.Function(self._space)
        relative.interpolate(self._boundary.rest)
        relative.x.array[:] = u.x.array - relative.x.array
        w.sub(self._dim).interpolate(relative)
        first, last = np.cumsum([field.owned * field.width for field in self._top.fields[:2]])
        result = x.copy()
        result[first:last] = (self._basis.T @ w.x.array[: len(x)])[first:last]
        return result

    def _read_body(self) -> bool:
        self._body.fields.update()
        return self._body.material.sample()[1]

    def _set(self, function: fem.Function, x: NDArray) -> None:
        function.x.array[: len(x)] = self._basis @ x
        function.x.scatter_forward()

    def _on_facets(self, x: NDArray) -> NDArray:
        """Return a view of the stress dofs, whose rows `_traction_nodes` picks."""
        return x[: self._top.fields[0].owned * self._dim].reshape(-1, self._dim)

    def _applied_tractions(self) -> NDArray:
        moments = np.zeros_like(self._x)
        if self._moments is not None:
            moments = self._basis.T @ assemble_owned(self._moments, self._space)
        refuse(self._comm, not np.isfinite(moments).all(), "A traction is NaN or infinite.")
        return self._boundary.basis.from_moments @ self._on_facets(moments)[self._traction_nodes]

    def _constraints(self) -> tuple[Frames, NDArray, NDArray]:
        """Return the frames, and the lower and upper bounds in them."""
        tractions, nodes = self._boundary.tractions, self._traction_nodes
        lower, upper = np.full(len(self._x), -np.inf), np.full(len(self._x), np.inf)
        self._on_facets(lower)[nodes], self._on_facets(upper)[nodes] = (
            tractions.lower,
            tractions.upper,
        )
        framed = nodes[tractions.framed].ravel().astype(np.int64)
        return Frames(np.sort(framed), tractions.bases[np.argsort(framed)]), lower, upper

    def _solve_in_frames(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Return the solution that starts from `x`, in Cartesian components and in the frames."""
        tractions = self._boundary.tractions
        for function, values in (
            (self._target, tractions.target),
            (self._applied, tractions.applied),
        ):
            self._on_facets(data := np.zeros_like(x))[self._traction_nodes] = values
            self._set(function, data)
        frames, lower, upper = self._constraints()
        system, fixed = self._update_system(frames, lower == upper), lower == upper
        self._levels.falling = self._falling(system) if self._boundary.floats else None
        self._load = load = self._assembler.load([], np.zeros((len(x), 1), bool), x)[0]
        box, y = BoundsTerm(lower / system.scale, upper / system.scale, 1), system.from_cartesian(x)
        box.project(y)
        self._solver.solve(y, System(system.matrix, system.transform_load(load), box, fixed))
        in_frames = np.where(y >= box.limits.upper, upper, y * system.scale)
        return system.rotation @ in_frames, in_frames

    def _falling(self, system: ScaledBasis) -> Falling:
        """Return how the rigid motions of floating bodies close the gaps."""
        boundary, direct = self._boundary, self._degree == 1
        rates = np.zeros((len(boundary.motions), len(self._x)))
        for row, motion in zip(rates, boundary.motions, strict=True):
            if direct:
                row[len(row) - len(motion) :] = motion
                row[:] = system.from_cartesian(row)
            else:
                self._on_facets(row)[self._traction_nodes] = boundary.work_of(motion)
                row[:] = system.scale * (system.rotation.T @ row)
        return Falling(boundary.force, rates, direct)

    def _update_system(self, frames: Frames, fixed: NDArray) -> ScaledBasis:
        assembler, geometry = self._assembler, node_coordinates(self._body.space)
        matrix = assembler.matrix_in(Frames.none(1), [], fixed, geometry)

        def build() -> ScaledBasis:
            system = ScaledBasis(matrix, self._top.layout, self._basis, frames)
            self._levels.basis, self._levels.floats = system, self._boundary.floats
            self._complete(system, fixed)
            return system

        return self._system.get(self._comm, [assembler.version, frames.nodes, frames.bases], build)

    def _complete(self, system: ScaledBasis, fixed: NDArray) -> None:
        """Add the terms to a new matrix whose weights depend on it."""

    def _reconsider(self, u: fem.Function) -> bool:
        facets = self._boundary.surface
        vertices = np.array(basix.topology(facets.mesh.basix_cell())[-2])[facets.sides]
        nodes = u.function_space.dofmap.list[facets.cells[:, None], vertices]
        return self._boundary.tractions.reconsider(u.x.array.reshape(-1, self._dim)[nodes])

    def _store_contact_results(self, in_frames: NDArray) -> None:
        values = self._on_facets(in_frames)[self._traction_nodes]
        sizes, directions = self._boundary.tractions.normal_forces(values)
        self._forces = total(self._comm, -np.einsum("kfn,fna->ka", sizes, directions)) + 0.0
        if self._contacts:
            surface = self._surface
            self._conditions = self._half_spaces(node_coordinates(self._pressure.function_space))
            shares = sizes[:, np.searchsorted(self._boundary.surface.facets, surface.facets)]
            shares = np.broadcast_to(shares, (len(sizes), *surface.facet_nodes.shape))
            nodal = [surface.sum(part) * sizes.shape[2] / self._dim for part in shares]
            self._normal_forces = np.array(nodal)
            surface.write(surface.pressure(self._normal_forces), self._pressure)
            self._warn_of_polygons(self._body.hierarchy)

    def _store_displacement(self, u: fem.Function) -> None:
        boundary = self._boundary
        if boundary.floats:
            motion, owned = fem.Function(self._body.space), boundary.fixed.size
            motion.interpolate(u)
            motion.x.array[:owned] = -boundary.sliding_part(motion.x.array[:owned])
            motion.x.scatter_forward()
            motion.x.array[:] += boundary.rest.x.array
            self._u.interpolate(motion)
            self._u.x.scatter_forward()
            u.x.array[:] += self._u.x.array
        self._u.x.array[:] = u.x.array

    def _store_stress(self, sealed: bool) -> None:
        """Nothing fixes the pressure in a sealed incompressible body, so it gets zero mean."""
        self._mean_pressure.value = 0.0
        if sealed:
            lame, trace = self._body.material.lame, ufl.tr(Unknowns.of(self._w).stress)
            densities = trace / lame.mu, self._dim / lame.mu, abs(lame.ratio)
            dx = ufl.dx(self._body.mesh)
            sums = total(self._comm, [fem.assemble_scalar(fem.form(f * dx)) for f in densities])
            self._mean_pressure.value = 0.0 if sums[2] else -sums[0] / sums[1]
        self._stresses.update()
