"""The material of a body."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..algebra._parallel import any_rank, persistent_comm, raise_if_any
from ..assembly._coefficients import Fields
from ..forms._elasticity import Lame
from ..hierarchy._hierarchy import MeshHierarchy
from ..spaces._geometry import cell_points
from ..spaces._lagrange import lagrange
from ..spaces._locate import Locator
from ..spaces._values import Value

_UNSTABLE = (
    "The material is unstable or NaN, so its form is indefinite. It needs 0 < mu < inf and "
    "lmbda > -2 mu / 3, which is 0 < E < inf and -1 < nu <= 0.5."
)


class _FromYoung(NamedTuple):
    """A parameter that waits for a mesh on which to evaluate E and nu."""

    formula: Callable[[Any, Any], Any]
    young: Value
    poisson: Value


class Material:
    """An isotropic linear elastic material.

    A value is a number, a dict of numbers by cell name or tag, a function of x with shape (3, n)
    that is sampled at the cells' midpoints, a Constant, a Function or a UFL expression.
    Constants, Functions and functions of x are read again at each solve.

    Args:
        mu: The shear modulus.
        lmbda: Lamé's first parameter; ``math.inf`` makes the material incompressible.
        plane_stress: In 2D, model a thin plate and not plane strain.
    """

    def __init__(self, mu: Value, lmbda: Value, *, plane_stress: bool = False) -> None:
        if isinstance(mu, Real) and isinstance(lmbda, Real) and not _stable(mu, lmbda):
            raise ValueError(_UNSTABLE)
        self._mu, self._lmbda, self._plane_stress = mu, lmbda, bool(plane_stress)

    @classmethod
    def from_young(cls, E: Value, nu: Value, *, plane_stress: bool = False) -> Self:
        """Make a material of Young's modulus `E` and Poisson's ratio `nu`, which may be 0.5."""
        formulas = _shear_modulus, _first_parameter
        if isinstance(E, Real) and isinstance(nu, Real):
            with np.errstate(all="ignore"):
                mu, lmbda = (float(f(np.float64(E), np.float64(nu))) for f in formulas)
            return cls(mu, lmbda, plane_stress=plane_stress)
        return cls(*(_FromYoung(f, E, nu) for f in formulas), plane_stress=plane_stress)

    @property
    def mu(self) -> Value:
        """The shear modulus."""
        return self._mu

    @property
    def lmbda(self) -> Value:
        """Lamé's first parameter."""
        return self._lmbda

    @property
    def plane_stress(self) -> bool:
        """Whether a 2D body is a thin plate."""
        return self._plane_stress


class MaterialOnMesh:
    """A material's parameters as UFL, in `lame`. Its use is collective.

    It `is_cellwise` if they are constant on each cell.
    """

    def __init__(self, material: Material, hierarchy: MeshHierarchy, fields: Fields) -> None:
        self._mesh = mesh = hierarchy.mesh
        if material.plane_stress and mesh.geometry.dim != 2:
            raise ValueError("plane_stress needs a 2D mesh.")

        def bind(value: Value, name: str) -> ufl.core.expr.Expr:
            if isinstance(value, _FromYoung):
                return value.formula(bind(value.young, "E"), bind(value.poisson, "nu"))
            if isinstance(value, Mapping) and any(isinstance(key, str) for key in value):
                return fields.by_name(value, hierarchy, f"material's {name}")
            if isinstance(value, Mapping):
                return fields.by_tag(value, hierarchy.cell_tags, f"material's {name}")
            return fields.coefficient(value, f"material's {name}")

        self.lame = Lame(
            bind(material.mu, "mu"), bind(material.lmbda, "lmbda"), material.plane_stress
        )
        midpoint = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        both = ufl.as_vector(self.lame[:2])
        self._samples = fem.Expression(both, midpoint, mesh.comm)
        functions = ufl.algorithms.extract_coefficients(both)
        placed = ufl.algorithms.extract_type(both, ufl.classes.GeometricQuantity)
        self._uniform = not (functions or placed)
        self.is_cellwise = not placed and all(
            e.embedded_superdegree == 0 and not e.is_quadrature
            for e in (f.ufl_element() for f in functions)
        )

    def sample(self) -> tuple[NDArray, bool]:
        """Check the present values. Return mu in the local cells, and if any is incompressible."""
        count, comm = len(self._mesh.geometry.dofmaps[0]), persistent_comm(self._mesh.comm)
        mu, lmbda = self._values()
        raise_if_any(comm, not _stable(mu, lmbda), _UNSTABLE)
        incompressible = any_rank(comm, np.isinf(lmbda).any()) and not self.lame.plane_stress
        return np.broadcast_to(mu, count), incompressible

    def locks(self) -> bool:
        """Tell whether nu is above 0.49 somewhere, which only a thin plate takes with ease."""
        mu, lmbda = self._values()
        above = (lmbda > (49 + 1e-9) * mu).any()  # The margin is for the rounding of nu = 0.49.
        return any_rank(persistent_comm(self._mesh.comm), above) and not self.lame.plane_stress

    def on(self, mesh: Mesh) -> Lame:
        """Return the present values at the centres of the cells of another mesh of the body."""
        centres = cell_points(mesh, slice(None)).mean(axis=1)
        count = len(self._mesh.geometry.dofmaps[0])
        locator, space = Locator(lagrange(self._mesh, 1), centres), lagrange(mesh, 0, (), "DG")
        values = locator.from_cells(np.broadcast_to(self._values().T, (count, 2)))
        mu, lmbda = fem.Function(space), fem.Function(space)
        cells = space.dofmap.list[:, 0]
        mu.x.array[cells], lmbda.x.array[cells] = values[locator.locate(centres)[0]].T
        return Lame(mu, lmbda, self.lame.plane_stress)

    def _values(self) -> NDArray:
        count = len(self._mesh.geometry.dofmaps[0])
        cells = np.arange(min(count, 1) if self._uniform else count, dtype=np.int32)
        return self._samples.eval(self._mesh, cells).reshape(-1, 2).T


def _shear_modulus(young: Any, poisson: Any) -> Any:
    return young / (2 * (1 + poisson))


def _first_parameter(young: Any, poisson: Any) -> Any:
    return young * poisson / ((1 + poisson) * (1 - 2 * poisson))


def _stable(mu: Any, lmbda: Any) -> bool:
    return bool(np.all((mu > 0) & (mu < np.inf) & (3 * lmbda > -2 * mu)))
