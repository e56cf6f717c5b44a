"""The syntax of an Abaqus or CalculiX deck: its keywords, their data, and the files it includes."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...cells._listing import BadFile
from .._text import beside, decoded, lines, text_of

# These make or move nodes or elements in ways that the reader does not follow.
GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"}
GENERATORS |= {"SYMMETRICMODELGENERATION"}
# All parameters of the keywords that define the mesh.
_PARAMETERS = {
    "NODE": "NSET SYSTEM INPUT",
    "ELEMENT": "TYPE ELSET INPUT FILE OFFSET SOLIDELEMENTNUMBERING PARENT DLOAD",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE COMBINE CROP INTERNAL TRIM PROPERTY FILLETRADIUS MAXRATIO NOOFFSET "
    "NOTHICK SCALETHICK REGIONTYPE DEFINITION",
    "PART": "NAME",
    "INSTANCE": "NAME PART INSTANCE LIBRARY",
    "INCLUDE": "INPUT PASSWORD",
}
# The parameters that matter of some other keywords.
_OTHERS = {"CONTACTPAIR": "ADJUST", "MODELCHANGE": "TYPE REMOVE", "RIGIDSURFACE": "NAME"}
_KEYWORDS = {*_PARAMETERS, *_OTHERS, *GENERATORS, "SYSTEM", "ASSEMBLY", "ADJUST", "CONTACT"}
_KEYWORDS |= {"ENDPART", "ENDINSTANCE", "ENDASSEMBLY", "PARAMETER"}
_ALIASES = {f"{name}S": name for name in ("NODE", "ELEMENT", "NSET", "ELSET")}
_ALIASES |= {"SURFACEDEFINITION": "SURFACE", "END": "END", "": ""}

_STARRED = re.compile(rb"\n[ \t]*\*([^\n]*)")
# A line that ends with a comma goes on in the next, if that one sets a parameter.
_CONTINUED = re.compile(
    rb"(?:\n[ \t]*(?:\*\*[^\n]*)?(?=\n))*\n[ \t]*((?:[a-z][\w \t]*=|"
    rb"(?:gen(?:e|er|era|erat|erate)?|inter(?:n|na|nal)?|unsorted)[ \t]*(?=,|\n|$))[^\n]*)",
    re.IGNORECASE,
)
# Fortran also writes 1e-3 as 1d-3 and as 1-3.
_EXPONENT = re.compile(rb"(?<=[\d.])(?:[dD]|(?=[-+]))(?=[-+]?\d+(?!\S))")
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')
# Files that each include the next twice would otherwise take for ever.
_MOST_REPEATS = 100


@dataclass
class Keyword:
    """A keyword and its parameters' names, in full, in upper case and without spaces; its data."""

    name: str
    options: dict[str, str]
    pieces: list[bytes] = field(default_factory=list)

    @property
    def data(self) -> bytes:
        return b"".join(self.pieces)

    def slips(self) -> list[str]:
        """Return warnings of what is ignored, though it looks as if it should define the mesh."""
        if self.name in _PARAMETERS:
            return [
                f"*{self.name} has the unknown parameter {option[:20]}, which is ignored."
                for option in self.options
                if option not in _PARAMETERS[self.name].split()
            ]
        if self.name in _KEYWORDS or not self.data.strip():
            return []
        if self.name[:1].isalpha() and not get_close_matches(self.name, _PARAMETERS, 1, 0.85):
            return []
        return [f"The unknown keyword *{self.name[:20]} is ignored, with its data lines."]

    def required(self, option: str) -> str:
        if not spelled(self.options.get(option, "")):
            raise BadFile(f"*{self.name} has no {option}=. Add that parameter.")
        return self.options[option]

    def choice(self, option: str, *values: str) -> str:
        """Return a parameter's value in full. The first of the `values` is its default."""
        return _in_full(key(self.options.get(option) or values[0]), values, f"{option}=")

    def numbers(self, dtype: type, zeros: bool = False) -> tuple[NDArray, NDArray, NDArray]:
        """Return the data as `lines` does. Empty fields are left out, or are `zeros`."""
        data, where = self.data, f"*{self.name}"
        if b"<" in data and (found := re.search(rb"<\w+>", data)):
            raise BadFile(
                f"{where} uses the parameter {decoded(found[0])}, and *PARAMETER is not "
                "evaluated. Write its value in its place."
            )
        if b"," in data:  # Only commas part the fields then, and blanks mean nothing.
            data = data.translate(None, b" \t")
        if zeros and (b",," in data or b"\n," in data):
            data = re.sub(rb"(?<=[,\n])(?=,)", b"0", re.sub(rb"(?<!,),++(?=\n|$)", b"", data))
        data = data.replace(b",", b" ")
        try:
            return lines(data, dtype, where)
        except BadFile:
            if dtype is np.int64:
                raise
        return lines(_EXPONENT.sub(b"e", data), dtype, where)

    def table(self, dtype: type, width: int) -> tuple[NDArray, NDArray]:
        """Return the first fields of each line, with zeros for missing ones, and their number."""
        values, starts, lengths = self.numbers(dtype, zeros=True)
        columns = np.arange(width)
        rows = values.take(starts[:, None] + columns, mode="clip")
        return np.where(columns < lengths[:, None], rows, 0), lengths


def fields(text: str) -> list[str]:
    """Split text at the line ends and the commas outside quotes."""
    return list(filter(None, map(str.strip, _FIELD.findall(text))))


def spelled(name: str) -> str:
    return name.strip().replace('"', "")


def key(name: str) -> str:
    """Return what tells names apart: not their letter case, nor blanks outside quotes."""
    return (spelled(name) if '"' in name else "".join(name.split())).upper()


def read_keywords(path: Path) -> list[Keyword]:
    result, opened = [Keyword("", {})], []

    def scan(file: Path, parents: list[Path]) -> None:
        opened.append(file)
        if file in parents or max(opened.count(file), len(parents)) > _MOST_REPEATS:
            raise BadFile(f"{file.name} is included over and over. Remove the loop of *INCLUDE.")
        # Text that was pasted from a web page has no-break spaces.
        data, at = b"\n" + text_of(file).replace(b"\xc2\xa0", b" "), 0
        while found := _STARRED.search(data, at):
            result[-1].pieces.append(data[at : found.start()])
            line, at = found[1].strip(), found.end()
            if line.startswith(b"*"):
                continue
            while line.endswith(b",") and (more := _CONTINUED.match(data, at)):
                line, at = line + more[1].strip(), more.end()
            keyword = _parsed(decoded(line))
            if keyword.name != "INCLUDE":
                result.append(keyword)
            if keyword.name == "INCLUDE" or (
                keyword.name in ("NODE", "ELEMENT") and "INPUT" in keyword.options
            ):
                scan(beside(path, spelled(keyword.required("INPUT")), file), [*parents, file])
        result[-1].pieces.append(data[at:])

    scan(path.resolve(), [])
    return result[1:]


def _parsed(line: str) -> Keyword:
    # CalculiX also takes a keyword whose first comma is missing.
    line = re.sub(r"(?i)^(node|element|nset|elset|surface|include)\s+(?=\w+\s*=)", r"\1,", line)
    name, *rest = fields(line) or [""]
    name = _ALIASES[key(name)] if key(name) in _ALIASES else _in_full(key(name), _KEYWORDS, "*")
    known = (_PARAMETERS.get(name) or _OTHERS.get(name, "")).split()
    pairs = (word.partition("=") for word in rest)
    return Keyword(name, {_in_full(key(k), known, f"*{name}, "): v.strip() for k, _, v in pairs})


def _in_full(word: str, known: Iterable[str], before: str) -> str:
    """Return the known word that `word` is a short form of, or else `word`."""
    fits = sorted(full for full in known if full.startswith(word))
    if len(fits) > 1 and word not in fits:
        raise BadFile(f"{before}{word} may be short for {' or '.join(fits)}. Write it in full.")
    return fits[0] if fits else word
