"""Exact elastic contact for DOLFINx, by monotone multigrid."""

from mpi4py import MPI as _MPI  # noqa: F401  The pip build of DOLFINx finds MPI only after this.

from .constraints._bounds import Bounds
from .constraints._contact import Contact
from .constraints._obstacles import Plane, SignedDistance, Sphere
from .hierarchy._hierarchy import MeshHierarchy
from .hierarchy._indicators import mark_doerfler, zienkiewicz_zhu
from .multigrid._pc import TruncatedMultigridPC
from .multigrid._snes import MonotoneMultigrid
from .problems._body import ElasticBody
from .problems._contact_problem import ContactProblem
from .problems._dual import DualProblem
from .problems._least_squares import LeastSquaresProblem
from .problems._material import Material
from .problems._primal import PrimalProblem
from .problems._report import ConvergenceError

__all__ = [
    "Bounds",
    "Contact",
    "ContactProblem",
    "ConvergenceError",
    "DualProblem",
    "ElasticBody",
    "LeastSquaresProblem",
    "Material",
    "MeshHierarchy",
    "MonotoneMultigrid",
    "Plane",
    "PrimalProblem",
    "SignedDistance",
    "Sphere",
    "TruncatedMultigridPC",
    "mark_doerfler",
    "zienkiewicz_zhu",
]
