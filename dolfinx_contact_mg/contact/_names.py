"""The names of contacts, for results and messages."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ._contact import Contact


def names_of(contacts: Sequence[Contact]) -> list[str]:
    """Return a distinct name for each contact. A default name gives way to the user's."""
    order = sorted(range(len(contacts)), key=lambda k: contacts[k].name is None)
    names = distinct([contacts[k].name or _default(contacts[k], k + 1) for k in order])
    return [name for _, name in sorted(zip(order, names, strict=True))]


def distinct(names: Sequence[str]) -> list[str]:
    """Number the repetitions of a name, as in "top (2)"."""
    given, result = set(names), dict[str, None]()
    for name in names:
        unique, count = name, 1
        while unique in result or (count > 1 and unique in given):
            count += 1
            unique = f"{name} ({count})"
        result[unique] = None
    return list(result)


def name_of_tie(where: Any, against: Any, position: int) -> str:
    sides = _named(where), _named(against)
    return " tied to ".join(sides) if all(sides) else f"tie {position}"


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Add the name of a contact or a tie to what is refused within."""
    try:
        yield
    except ValueError as error:
        if name and type(error) is ValueError:
            error.args = (f"{error} This concerns {name!r}.",)
        raise


def _default(contact: Contact, position: int) -> str:
    if contact._is_everywhere:
        return "everywhere"
    sides = [_named(contact._where)]
    if contact._against is not None:
        sides.append(_named(contact._against))
    elif contact.obstacle is not None:
        sides.append(type(contact.obstacle).__name__)
    return " on ".join(sides) if all(sides) else f"contact {position}"


def _named(where: Any) -> str:
    listed = where if isinstance(where, list | tuple) else [where]
    return " + ".join(listed) if all(isinstance(each, str) for each in listed) else ""
