"""Which cell attributes of an XDMF file give the tag numbers, and which only names."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..cells._listing import SHAPES, Group, Listing, by_value

# Floats, and integers that only get names, are tags only if they have at most this many values.
_MOST_TAGS = 1000


class Tags(NamedTuple):
    """An attribute's values for the elements of a listing, from the `first` on."""

    name: str
    first: int
    values: NDArray


def add_tags(listing: Listing, attributes: list[Tags]) -> None:
    """Add the groups. Tags that would blend with earlier ones get names such as zones.1."""
    attributes = sorted(attributes, key=lambda tags: tags.name != "gmsh:physical")
    dims = np.repeat([b.dim for b in listing.blocks], [len(b.nodes) for b in listing.blocks])
    for dim, what in (listing.dim, "cells"), (listing.dim - 1, "facets"):
        found = []
        for name, first, values in attributes:
            if len(rows := np.flatnonzero(dims[first : first + len(values)] == dim)):
                found.append((name, first + rows, values[rows]))
        declared = [e for e in found if e[2].dtype.kind != "f" or e[0] == "gmsh:physical"]
        found = [entry for entry in declared or found if _are_tags(entry[2])]
        keys = _keys(listing) if len(found) > 1 else np.arange(len(dims))
        numbered: list[tuple[str, NDArray, NDArray]] = []
        for name, members, values in found:
            values = values.astype(np.int64)
            own = name, members, values
            rivals = [e[0] for e in numbered if _blend(e, own, keys, dim == listing.dim)]
            if not rivals:
                numbered.append(own)
                listing.groups += [Group(None, n, members[rows]) for n, rows in by_value(values)]
            elif len(np.unique(values)) <= _MOST_TAGS:
                for number, rows in by_value(values):
                    listing.groups.append(Group(f"{name}.{number}", None, members[rows]))
                if rivals[0] != "gmsh:physical":
                    listing.warnings.append(
                        f"It has several sets of tags for its {what}. The tag numbers are those of "
                        f"{rivals[0]!r}, and the groups of {name!r} have names such as "
                        f"'{name}.{values[0]}'."
                    )


def _are_tags(values: NDArray) -> bool:
    return values.dtype.kind != "f" or bool(
        ((abs(values) < 2**31) & (values == values.round())).all()
        and len(np.unique(values)) <= _MOST_TAGS
    )


def _keys(listing: Listing) -> NDArray:
    """Return a number for each element that is the same wherever a grid repeats it."""
    random = np.random.default_rng(0).integers(2**64, size=len(listing.points) + 1, dtype=np.uint64)
    vertices = (block.nodes[:, : SHAPES[block.shape][1][0]] for block in listing.blocks)
    return np.concatenate([random.take(rows, mode="clip").sum(axis=1) for rows in vertices])


def _blend(one: tuple, other: tuple, keys: NDArray, cells: bool) -> bool:
    """Tell whether two sets of tags give a number two meanings, or an element two numbers."""
    shared = np.isin(one[2], other[2]).any()
    if shared and one[0] != other[0]:
        return True
    _, here, there = np.intersect1d(keys[one[1]], keys[other[1]], return_indices=True)
    # Facet groups of separate grids may overlap, as those of other formats do.
    exclusive = cells or shared or one[1][0] == other[1][0]
    return bool(exclusive and (one[2][here] != other[2][there]).any())
