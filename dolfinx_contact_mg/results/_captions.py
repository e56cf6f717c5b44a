"""Which interfaces a picture shows, and its words."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..constraints._condition import Interface
from ..files.drawing._shapes import Captions, short
from ._result import printable

_MOST_SHOWN, _MOST_NAMED, _LONGEST_NAME = 6, 10, 56


def chosen(interfaces: Sequence[Interface], which: Any) -> list[Interface]:
    """Return the interface of an index or a name, or all for None."""
    names = [each.name for each in interfaces]
    if which is None:
        return list(interfaces)
    if isinstance(which, str) and which in names:
        return [interfaces[names.index(which)]]
    if (
        isinstance(which, Integral)
        and not isinstance(which, bool)
        and -len(names) <= int(which) < len(names)
    ):
        return [interfaces[int(which)]]
    known = f"Give an index below {len(names)}, or one of these names: {_listed(interfaces)}."
    raise ValueError(
        f"There is no interface {which!r}. {known if names else 'The problem has none.'}"
    )


def checked_scale(scale: Any) -> float:
    if not (isinstance(scale, Real) and 0 <= float(scale) < np.inf):
        raise ValueError(f"scale must be a finite number of 0 or more, not {scale!r}.")
    return float(scale)


def most_loaded(interfaces: Sequence[Interface]) -> list[Interface]:
    """Return the closed interfaces that a picture has room for, in their order."""
    closed = [each for each in interfaces if each.peak_pressure > 0]
    kept = sorted(closed, key=lambda each: -each.normal_force)[:_MOST_SHOWN]
    return [each for each in closed if each in kept]


def captions_of(interfaces: Sequence[Interface], field: str, scale: float | None) -> Captions:
    """Describe a body that shows a `field`. It has no `scale` if it does not move."""
    shown, notes = most_loaded(interfaces), []
    apart = [each for each in interfaces if not each.peak_pressure > 0]
    if (closed := len(interfaces) - len(apart)) > len(shown):
        notes.append(f"These are the {len(shown)} most loaded of {closed} closed interfaces.")
    if apart:
        notes.append(f"Open, with no pressure: {_listed(apart)}.")
    titles: dict[float | None, str] = {None: "", 0: "Undeformed body", 1: "Deformed body, to scale"}
    body = titles.get(scale, f"Deformed body, displacements times {scale or 0:g}")
    return Captions(body, field, [_caption(each) for each in shown], notes)


def _caption(interface: Interface) -> tuple[str, str]:
    name, half = printable(interface.name), _LONGEST_NAME // 2
    name = name if len(name) <= _LONGEST_NAME else f"{name[:half]}...{name[3 - half :]}"
    numbers = map(short, (interface.normal_force, interface.peak_pressure, interface.area))
    return name, "normal force {}, peak pressure {}, area {}".format(*numbers)


def _listed(interfaces: Sequence[Interface]) -> str:
    more = len(interfaces) - _MOST_NAMED
    names = ", ".join(f'"{printable(each.name)}"' for each in interfaces[:_MOST_NAMED])
    return names + f" and {more} more" * (more > 0)
