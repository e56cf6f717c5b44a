"""What a picture shows. Arrays have the shape (simplex, corner, ...), unless they say otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Skin(NamedTuple):
    """The visible triangles of the undeformed body, with each one's number among the `parts`."""

    x: NDArray
    u: NDArray
    values: NDArray
    parts: NDArray


class Patch(NamedTuple):
    """The simplices of an interface, with their fields.

    Attributes:
        x: Where the contact was measured, which is `reference` unless sliding is finite.
        normals: The outward unit normal of each simplex.
        nodes: Numbers that are equal where simplices join, or -1 if only `x` tells.
    """

    x: NDArray
    reference: NDArray
    normals: NDArray
    nodes: NDArray
    pressure: NDArray
    shear: NDArray
    slip: NDArray
    status: NDArray

    def take(self, which: NDArray) -> "Patch":
        return Patch(*(array[which] for array in self))

    @property
    def loaded(self) -> NDArray:
        """A mask of the simplices that bear some pressure."""
        return (self.pressure > 0).any(axis=1)

    @property
    def sizes(self) -> NDArray:
        """The length or the area of each simplex."""
        edges = self.x[:, 1:] - self.x[:, :1]
        if edges.shape[1] == 1:
            return np.linalg.norm(edges[:, 0], axis=1)
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


class Rigid(NamedTuple):
    """An obstacle that faces the undeformed simplices `x`, some of whose corners are `closed`.

    It is given by the `ends` of the gaps at these corners, or in 2D by its signed `distance`, a
    function of points and lengths.
    """

    x: NDArray
    closed: NDArray
    ends: NDArray
    distance: Callable[[NDArray, NDArray], NDArray] | None = None


class Captions(NamedTuple):
    """The title of the `body`, what its `colours` mean, and each interface's name and numbers."""

    body: str
    colours: str
    interfaces: list[tuple[str, str]]
    notes: list[str]


def short(number: float) -> str:
    """Write four digits, with no exponent below a million."""
    return f"{float(f'{number:.4g}'):g}"
