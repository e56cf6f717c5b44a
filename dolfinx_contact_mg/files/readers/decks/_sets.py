"""A deck's sets of nodes or of elements, and the instances whose names and numbers they use."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...cells._listing import BadFile, Labels, by_value, damaged
from .._text import decoded
from ._keywords import Keyword, fields, key, spelled

# Each instance numbers its nodes and elements anew, so it gets a range of this length.
RANGE = 2**40
NONE = np.empty(0, np.int64)

# The keys of an instance, which is empty for the whole model, and of a name in it.
type Name = tuple[str, str]


def union(found: list[NDArray]) -> NDArray:
    values = np.sort(np.concatenate([NONE, *found]))
    return values[np.diff(values, prepend=-1) > 0]


class Scopes:
    """The instances by their keys, with their own spelling."""

    def __init__(self) -> None:
        self.spelling, self._offsets, self.assembly = {"": ""}, {"": 0}, ""

    def add(self, name: str) -> str:
        if key(name) in self.spelling:
            raise BadFile(f"Two instances have the name {spelled(name)}. Rename one.")
        self.spelling[key(name)] = spelled(name)
        self._offsets[key(name)] = len(self._offsets) * RANGE
        return key(name)

    def labels(self, labels: NDArray, scope: str) -> NDArray:
        """Return the numbers in the whole model of an instance's nodes or elements."""
        if scope not in self._offsets:
            raise undefined("instance", scope)
        if labels.min(initial=0) < 0 or labels.max(initial=0) >= RANGE:
            raise damaged("The number of a node or an element is negative or huge")
        return labels + self._offsets[scope]

    def meanings(self, word: str, scope: str) -> Iterator[Name]:
        """Yield what a name may mean: itself, instance.name, or assembly.instance.name."""
        for text in dict.fromkeys([key(word), spelled(word).upper()]):
            for full in dict.fromkeys([text, text.removeprefix(f"{self.assembly}.")]):
                yield scope, full
                for dot in re.finditer(r"\.", full):
                    if (instance := full[: dot.start()]) in self._offsets:
                        yield instance, full[dot.end() :]


def undefined(what: str, name: str) -> BadFile:
    return BadFile(
        f"It uses the {what} {spelled(name)[:80]!r}, which it does not define. Check that name, "
        "and that the deck is whole."
    )


@dataclass
class _Card:
    """One keyword's share of a set: its members, or the keyword until they are known."""

    position: int
    scope: str
    content: NDArray | Keyword | None


class Sets:
    """The sets of nodes or of elements. Their members are places among the `labels`."""

    def __init__(self, what: str, labels: NDArray, scopes: Scopes) -> None:
        self.spelling: dict[Name, str] = {}
        self.missing: list[int] = []
        self._what, self._scopes, self._places = what, scopes, Labels(labels, what)
        self._sorted, self._count = np.sort(labels), 0
        self._cards: dict[Name, list[_Card]] = defaultdict(list)

    def add(self, name: str, scope: str, content: NDArray | Keyword) -> None:
        """Extend a set by some places, or by what a keyword lists."""
        self.spelling.setdefault((scope, key(name)), spelled(name))
        self._count += 1
        self._cards[scope, key(name)].append(_Card(self._count, scope, content))

    def resolve(self) -> None:
        """Read the keywords, in the deck's order, which keeps the recursion shallow."""
        cards = [(card, name) for name, own in self._cards.items() for card in own]
        for card, name in sorted(cards, key=lambda pair: pair[0].position):
            self._read(card, name)

    def find(self, labels: NDArray, scope: str) -> NDArray:
        """Return the places of those numbers that the deck defines, and note the others."""
        places = self._places.find(self._scopes.labels(labels, scope))
        self.missing += labels[places < 0][:1].tolist()
        return places[places >= 0]

    def named(self, word: str, scope: str) -> Name | None:
        return next((n for n in self._scopes.meanings(word, scope) if n in self._cards), None)

    def members(self, name: Name, before: float = np.inf) -> NDArray:
        """Return a set as it is before a position. One that is defined later is taken whole."""
        cards = [card for card in self._cards[name] if card.position < before] or self._cards[name]
        return union([self._read(card, name) for card in cards])

    def listed(
        self, words: list[str], scope: str, before: float = np.inf, own: Name | None = None
    ) -> NDArray:
        """Return what the words stand for: numbers and sets, either perhaps of an instance."""
        if not words:
            return NONE
        heads, dots, tails = np.char.rpartition(np.array(words), ".").T
        number = np.char.isdecimal(tails) & (np.char.str_len(tails) < 13)
        prefixes, which = np.unique(np.char.add(heads, dots), return_inverse=True)
        found = []
        for index, rows in by_value(np.where(number, which, -1)):
            meanings = self._scopes.meanings(prefixes[index], scope) if index >= 0 else []
            if sources := [source for source, rest in meanings if not rest]:
                found.append(self.find(tails[rows].astype(np.int64), sources[0]))
                continue
            for word in dict.fromkeys(np.array(words)[rows].tolist()):
                if not (name := self.named(word, scope)):
                    raise undefined(f"{self._what} set", word)
                if name != own:
                    found.append(self.members(name, before))
        return union(found)

    def _read(self, card: _Card, name: Name) -> NDArray:
        if card.content is None:
            raise BadFile(f"The set {self.spelling[name]!r} is defined by itself. Remove the loop.")
        if isinstance(keyword := card.content, Keyword):
            card.content, scope = None, key(keyword.options.get("INSTANCE", "")) or card.scope
            if "GENERATE" in keyword.options:
                card.content = self._generated(keyword, scope)
            elif re.search(rb"[^\d\s,+]", keyword.data):
                card.content = self.listed(
                    fields(decoded(keyword.data)), scope, card.position, name
                )
            else:
                card.content = self.find(keyword.numbers(np.int64)[0], scope)
            return card.content
        return keyword

    def _generated(self, keyword: Keyword, scope: str) -> NDArray:
        """Return the members of ranges, which may have gaps and reach far beyond the mesh."""
        rows, lengths = keyword.table(np.int64, 3)
        rows[lengths == 1, 1] = rows[lengths == 1, 0]
        if (rows[:, 0] > rows[:, 1]).any() or (rows[:, 2] < 0).any():
            raise BadFile(
                f"*{keyword.name}, GENERATE has a line that is not first, last, step. Mend the set "
                f"{spelled(keyword.required(keyword.name))!r}."
            )
        ends, found = self._scopes.labels(rows[:, :2], scope), []
        for (first, last), step in zip(ends, np.maximum(rows[:, 2], 1), strict=True):
            labels = self._sorted[slice(*np.searchsorted(self._sorted, [first, last + 1]))]
            found.append(labels[(labels - first) % step == 0])
        return self._places[union(found)]
