"""The ways in which users name facets."""

from collections.abc import Callable, Sequence

from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from ._hierarchy import MeshHierarchy

type Where = ArrayLike | str | Callable[[NDArray], NDArray] | Sequence[Where]


def facets_of(meshes: MeshHierarchy | Mesh, where: Where) -> NDArray:
    """Return the facets of a name, a tag, a function of x, or a list of these. Collective.

    Indices pass as they are, to be checked where they are used.
    """
    listed = where if isinstance(where, list | tuple) else [where]
    if not (isinstance(where, int) or any(isinstance(w, str) or callable(w) for w in listed)):
        return where  # type: ignore[return-value]
    return (meshes if isinstance(meshes, MeshHierarchy) else MeshHierarchy([meshes])).facets(
        *listed
    )
