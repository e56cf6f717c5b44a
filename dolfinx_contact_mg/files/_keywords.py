"""The keywords of an Abaqus or CalculiX deck, with those of the files that it includes."""

import re
from dataclasses import dataclass
from pathlib import Path

from ._listing import BadFile, damaged
from ._text import beside, decoded, plain

_STARRED = re.compile(rb"\n[ \t]*\*([^\n]*)")
# A line that ends with a comma goes on in the next, if that one sets a parameter.
_CONTINUED = re.compile(rb"\n[ \t]*(?:[A-Za-z][\w ]*=|generate\b|internal\b)[^\n]*", re.IGNORECASE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')
# Files that each include the next twice would otherwise take for ever.
_MOST_REPEATS = 100


@dataclass
class Keyword:
    """A keyword and its parameters' names, in upper case without spaces, and its data lines."""

    name: str
    options: dict[str, str]
    pieces: list[bytes]

    @property
    def data(self) -> bytes:
        return b"".join(self.pieces)

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise damaged(f"*{self.name} has no {option}=")
        return self.options[option]


def fields(line: str) -> list[str]:
    """Split a line at the commas outside quotes."""
    return [word.strip().replace('"', "") for word in _FIELD.findall(line) if word.strip()]


def read_keywords(path: Path) -> list[Keyword]:
    result, opened = [Keyword("", {}, [])], []

    def scan(file: Path, parents: list[Path]) -> None:
        opened.append(file)
        if file in parents or max(opened.count(file), len(parents)) > _MOST_REPEATS:
            raise BadFile(f"{file.name} is included over and over. Remove the loop of *INCLUDE.")
        data, at = b"\n" + plain(file.read_bytes()), 0
        while found := _STARRED.search(data, at):
            result[-1].pieces.append(data[at : found.start()])
            line, at = found[1].strip(), found.end()
            if line.startswith(b"*"):
                continue
            while line.endswith(b",") and (more := _CONTINUED.match(data, at)):
                line, at = line + more[0].strip(), more.end()
            name, *rest = fields(decoded(line)) or [""]
            pairs = (word.partition("=") for word in rest)
            keyword = Keyword(_squeezed(name), {_squeezed(k): v.strip() for k, _, v in pairs}, [])
            if keyword.name != "INCLUDE":
                result.append(keyword)
            if keyword.name == "INCLUDE" or (
                keyword.name in ("NODE", "ELEMENT") and "INPUT" in keyword.options
            ):
                scan(beside(path, keyword.required("INPUT")), [*parents, file])
        result[-1].pieces.append(data[at:])

    scan(path.resolve(), [])
    return result[1:]


def _squeezed(word: str) -> str:
    return "".join(word.split()).upper()
