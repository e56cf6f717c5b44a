"""Contact under large deformation, for the user's own energy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._operator import INDEFINITE, NOT_FINITE
from ..algebra._parallel import anywhere, total
from ..analysis._newton import Continuation, Failure
from ..assembly._assembler import compiled
from ..constraints._bounds import Bounds
from ..contact._contact import HalfSpaces
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid._report import ConvergenceError, Report
from ..multigrid.bases._frames import Frames
from ..spaces._entities import node_coordinates
from ..spaces._geometry import lagrange_basis
from ._contact_problem import ContactProblem
from ._coupled_constraints import Constraint, is_paired, is_rigid
from ._problem import require_displacement

# In one step a cell keeps at least this share of its volume.
_LEAST_VOLUME = 0.2
# An indefinite tangent is stiffened by these shares of the body's mean stiffness, in turn.
_SHIFTS = (0.0, 0.003, 0.015, 0.07, 0.3, 1.5)
_INNER_STEPS = 60


class NonlinearContactProblem(ContactProblem):
    """Finds a minimum of an energy, with the contact conditions at the deformed state.

    `solve` goes from the values in `u` to the stated load by itself. Creation and `solve` are
    collective. The results are those of `ContactProblem`; `pressure` is per deformed area.

    Args:
        energy: A UFL functional of `u`, with the work of the loads subtracted.
        u: The displacement, a vector Function of Lagrange elements of degree 1 or 2.
        constraints: Any number of `Contact` and ties between facets, and `Bounds`.
        bcs: Dirichlet conditions.
        hierarchy: The meshes, whose finest is that of `u`. With None, GAMG makes the levels.
        **keywords: Those of `ContactProblem`, from `initial_guess` on.

    Raises:
        ValueError: On all ranks, if the input is wrong.
    """

    _slides_far = True

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        *,
        constraints: Sequence[Constraint] = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        hierarchy: MeshHierarchy | None = None,
        **keywords: Any,
    ) -> None:
        if not isinstance(energy, ufl.Form) or energy.arguments() or u not in energy.coefficients():
            raise ValueError(
                "The energy must be a UFL form of the Function u, with no test function."
            )
        require_displacement(space := u.function_space)
        v, w, mesh = ufl.TestFunction(space), ufl.TrialFunction(space), space.mesh
        gradient, tangent = self._derivatives(energy, u, v, w)
        self._shift = fem.Constant(mesh, 0.0)
        degree = 2 * space.ufl_element().degree - 2 * mesh.ufl_cell().is_simplex
        tangent += self._shift * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx(degree=degree)
        super().__init__(
            tangent,
            -gradient,
            constraints=constraints,
            bcs=bcs,
            hierarchy=hierarchy,
            u=u,
            **keywords,
        )
        if not all(isinstance(c, Bounds) or is_rigid(c) or is_paired(c) for c in self._constraints):
            raise ValueError("Large deformation takes no LinearConstraint, and no cut body.")
        if self.solver.getType() != "python":
            raise ValueError(
                "PETSc's own solvers cannot follow large deformation. Leave out snes_type."
            )
        names = "form_compiler_options", "jit_options"
        self._energy = compiled(energy, **{name: keywords.get(name) for name in names})
        self._trial = fem.Function(space)
        volume = ufl.det(ufl.Identity(mesh.geometry.dim) + ufl.grad(self._trial))
        points = lagrange_basis(mesh, 1).points
        self._volumes = fem.Expression(volume, 0.6 * points + 0.4 * points.mean(axis=0), mesh.comm)
        self._levels.tests_convexity, self._stiffness = False, 0.0
        self._balanced: tuple[NDArray, NDArray] | None = None

    def solve(self) -> fem.Function:
        """Solve with the present values of all coefficients and constraints.

        Returns:
            The solution `u`. If an error is raised, it is as it was.

        Raises:
            ValueError: If the input is wrong, or no solution exists.
            ConvergenceError: If the stated load is not reached. It says how far the solver came.
        """
        self._solver.report, kept, snes = Report(), self._u.x.array.copy(), self.solver
        self._check_friction()
        rtol, most_steps, self._energies = snes.rtol, snes.max_it, list[float]()
        continuation = Continuation(self._comm, _Path(self), rtol)
        try:
            snes.setTolerances(max_it=min(most_steps, _INNER_STEPS))
            solution = continuation.run(self._begin())
        except BaseException:
            self._u.x.array[:] = kept
            self._report(continuation, converged=False)
            raise
        finally:
            snes.setTolerances(rtol=rtol, max_it=most_steps)
            self._shift.value = 0.0
        rigid, grips, residual, step, forces = self._last
        self._report(continuation, converged=True)
        self._store_nodal(rigid, self._fixed, (grips, residual), solution, step)
        self._balanced, self._guess = (solution.copy(), forces), None
        return self._u

    def _derivatives(
        self, energy: ufl.Form, u: fem.Function, v: Any, w: Any
    ) -> tuple[ufl.Form, ufl.Form]:
        gradient = ufl.derivative(energy, u, v)
        return gradient, ufl.derivative(gradient, u, w)

    def _report(self, continuation: Continuation, *, converged: bool) -> None:
        self._solver.report = replace(
            self.report,
            converged=converged,
            residuals=continuation.sizes,
            energies=self._energies[: len(continuation.sizes)],
            error=continuation.error,
            linearisations=len(continuation.sizes),
        )

    def _begin(self) -> NDArray:
        """Return the first iterate, and note how far its supports, loads and gaps are off."""
        self._fixed, self._prescribed_values = self._prescribed()
        x = self._spaces.read([self._u]) if self._guess is None else self._guess.copy()
        if anywhere(self._comm, not np.isfinite(x).all()):
            x.fill(0.0)
        self._start_values, self._shifts = x.reshape(self._fixed.shape).copy(), 0
        self._undeformed = node_coordinates(self._spaces[0]).copy()
        for pair in self._pairs.contacts:
            if pair.contact and not (pair.contact.gap is None and pair.contact.normal is None):
                raise ValueError(
                    "Under large deformation a gap between bodies is measured. "
                    "Leave out gap and normal."
                )
        if self._contacts:
            self._surface.displacement = None
        self._linear = self._half_spaces(self._undeformed)
        self._move_to(x)
        if not self._allows(0 * x, x, 0.0):
            raise ValueError(
                "The first values of u invert a cell. Start from zero, or from a solution."
            )
        self._excess = self._forces_out_of_balance()
        if self._balanced and not anywhere(self._comm, (self._balanced[0] != x).any()):
            self._excess -= self._balanced[1]
        self._overlaps: list[float] | None = None
        self._roughness = []
        return x

    def _move_to(self, x: NDArray) -> None:
        self._spaces.write(x, [self._u])
        self._moved = x.reshape(self._fixed.shape)
        surfaces = [pair.surface for pair in self._pairs.contacts]
        for surface in surfaces + ([self._surface] if self._contacts else []):
            surface.displacement = self._u
        for pair in self._pairs.contacts:
            pair.moved = self._moved

    def _coordinates(self) -> NDArray:
        return self._positions()[: len(self._fixed), : self._spaces.width]

    def _positions(self) -> NDArray:
        x = self._undeformed.copy()
        x[:, : self._spaces.width] += self._u.x.array.reshape(-1, self._spaces.width)
        return x

    def _read_pairs(self, matrix: Any, dirichlet: tuple[NDArray, NDArray], taken: NDArray) -> None:
        self._pairs.read(self._undeformed, matrix, dirichlet, taken, self._ring, self._positions())

    def _forces_out_of_balance(self) -> NDArray:
        return self._assembler.load([], self._fixed, np.zeros(self._fixed.shape))[0]

    def _obstacles_at_present(self) -> list[HalfSpaces]:
        """Return each obstacle's tangent planes, as conditions on the whole displacement."""
        result = self._half_spaces(self._positions(), self._linear)
        for index, (contact, part) in enumerate(zip(self._contacts, result, strict=True)):
            if contact.obstacle is not None:
                gaps = part.gaps + (part.normals * self._moved[part.nodes]).sum(axis=1)
                result[index] = part._replace(gaps=gaps)
        return result

    def _eased(self, contacts: list[HalfSpaces], fraction: float) -> list[HalfSpaces]:
        """Draw back each obstacle, so that at the fraction 0 it only just touches."""
        if self._overlaps is None:
            relative = [self._moved[part.nodes] for part in contacts[: len(self._contacts)]]
            relative += self._pairs.unknowns(self._moved)
            depths = [
                ((part.normals * u).sum(axis=1) - part.gaps).max(initial=0)
                for part, u in zip(contacts, relative, strict=True)
            ]
            self._overlaps = total(self._comm, depths, MPI.MAX).tolist()
        pairs = zip(contacts, self._overlaps, strict=True)
        return [part._replace(gaps=part.gaps + (1 - fraction) * depth) for part, depth in pairs]

    def _linearised_solution(self, x: NDArray, fraction: float, accuracy: float) -> NDArray:
        self._move_to(x)
        fixed, start, first = self._fixed, self._start_values, not self._energies
        prescribed = np.where(fixed, start + fraction * (self._prescribed_values - start), 0.0)
        prescribed = self._prescribed_values if fraction == 1 else prescribed
        self.solver.setTolerances(rtol=accuracy**2)
        try:
            forces, rigid = self._forces_out_of_balance(), self._obstacles_at_present()
            if rigid:
                self._roughness = self._sliding.read(
                    self._surface, self._contacts, rigid, self._undeformed
                )
            step = (fixed * (prescribed - self._moved)).ravel()

            def loading() -> tuple[NDArray, float]:
                load = forces - (1 - fraction) * self._excess - self._assembler.lifted(step)
                return np.where(fixed.ravel(), step, load), 0.0

            solve = self._constrained(
                rigid, fixed, prescribed, lambda parts: self._eased(parts, fraction)
            )
            solve.origin = x
            while True:
                try:
                    self._stiffen(fixed)
                    result = self._solve_nodal(solve, fixed, loading, solution := x + step)
                    break
                except ValueError as error:
                    if str(error) != INDEFINITE or self._shifts + 1 == len(_SHIFTS):
                        raise
                    self._shifts += 1
        except ValueError as error:
            if first and str(error) not in (INDEFINITE, NOT_FINITE):  # The input is at fault.
                raise
            raise Failure(str(error).split(". ")[0] + ".") from None
        except ConvergenceError:
            self._shifts = min(self._shifts + 1, len(_SHIFTS) - 1)
            raise Failure("A linearised problem did not converge.") from None
        self._shifts = max(self._shifts - 1, 0)
        self._energies.append(float(total(self._comm, fem.assemble_scalar(self._energy))))
        self._last = rigid, *result, solution - x, forces
        return solution

    def _stiffen(self, fixed: NDArray) -> None:
        """Set the shift of the tangent. Its unit comes from comparing two traces."""
        if self._shifts and not self._stiffness:
            traces = []
            for self._shift.value in (0.0, 1.0):
                matrix = self._matrix_in(Frames.none(fixed.shape[1]), fixed, self._coordinates())
                traces.append(total(self._comm, matrix.getDiagonal().array_r @ ~fixed.ravel()))
            self._stiffness = float(abs(traces[0] / (traces[1] - traces[0])))
        self._shift.value = _SHIFTS[self._shifts] * self._stiffness

    def _allows(self, x: NDArray, new: NDArray, least: float = _LEAST_VOLUME) -> bool:
        mesh, volumes = self._u.function_space.mesh, []
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        for values in (x, new):
            self._spaces.write(values, [self._trial])
            volumes.append(self._volumes.eval(mesh, cells))
        return not anywhere(self._comm, not (volumes[1] > least * volumes[0]).all())


class _Path:
    """A problem as the continuation sees it."""

    def __init__(self, problem: NonlinearContactProblem) -> None:
        self.linearised_solution, self.allows = problem._linearised_solution, problem._allows
