"""The names by which a user finds a deck's sets, surfaces and instances.

A deck keeps the names of each kind apart. A mesh has one list of names for cells, and one for
facets.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from numpy.typing import NDArray

from ._sets import union


class Named(NamedTuple):
    """A set, a surface or an instance, with the name of the instance that it is in, if any."""

    kind: str
    instance: str
    name: str
    members: NDArray


# Of kinds with the same name, the first has it, and the others have name:kind.
_KINDS = ["surface", "nodes", "elset", "instance", "nset"]
OF_NODES = ("nodes", "nset")


def with_names(items: list[Named]) -> Iterator[tuple[str, str, NDArray]]:
    """Yield a kind, a name and its members, for all groups of cells or for all of facets."""
    full, short = [], defaultdict(list)
    for item in sorted(items, key=lambda item: _KINDS.index(item.kind)):
        # Abaqus/CAE begins the sets behind its surfaces with an underscore.
        if item.kind in ("elset", "nset") and item.name.startswith("_"):
            continue
        name = f"{item.instance}.{item.name}" if item.instance else item.name
        full.append((item.kind, name, item.members))
        if item.instance:
            short[item.name.casefold()].append(item)
    taken, folded = set(), set()
    for kind, name, members in full:
        # Letter case tells names apart, but a group of facets hides nodes in any letter case.
        hidden = name in taken or (kind in OF_NODES and name.casefold() in folded)
        taken.add(name)
        if kind not in OF_NODES:
            folded.add(name.casefold())
        yield kind, f"{name}:{kind}" if hidden else name, members
    for name in sorted(short.keys() - {name.casefold() for name in taken}):
        first = short[name][0]
        yield (
            first.kind,
            first.name,
            union([i.members for i in short[name] if i.kind == first.kind]),
        )
