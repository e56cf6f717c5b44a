"""Telling the files that `write` and `plot` made from those of the user.

Each result file ends in a mark that names the path for which it was written. XML takes it for a
comment, and HDF5 ignores it, but drops it when a program adds data. Files of version 0.1 have no
mark, and are known by their names and their contents.
"""

import mmap
import os
import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

from ._replacing import digest

_MARK = b"\n<!-- Results of dolfinx_contact_mg "
_LISTS = ".xdmf", ".xmf", ".xdmf2", ".xdmf3", ".xmf2", ".xmf3", ".pvd", ".pvtu"
_UNMARKED_FIELDS = {"displacement", "stress", "von_mises", "pressure", "gap"}
_UNMARKED_FIELDS |= {"shear", "slip", "status"}
MARK_FILE = ".results"


def mark(path: Path) -> bytes:
    return _MARK + f"{digest(path.name)} -->\n".encode()


def foreign(path: Path, file: Path) -> OSError:
    return OSError(
        f"{file.name!r} exists, and no earlier call with this path made it. It may be a mesh or "
        "other data of yours, so it is left alone. Choose another name, or remove it"
    )


def has_mark(file: Path, path: Path) -> bool:
    """Tell whether `file` was written for `path`, and has not been changed by another program."""
    if file.is_symlink() or not file.is_file() or not os.access(file, os.R_OK):
        return False
    with file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - len(mark(path)), 0))
        return stream.read() == mark(path)


def holds_results(file: Path) -> bool:
    """Tell whether a data file seems to hold results, whoever wrote it."""
    kinds = [_MARK], [b"vtkOriginalPointIds"], [b"\x89HDF", b"Mesh\0", b"Function\0"]
    return any(_contains(file, words) for words in kinds)


def references(file: Path) -> list[Path]:
    """Return the files that an XDMF or VTK file refers to, also through a .pvtu file."""
    if file.suffix.lower() not in _LISTS or not file.is_file():
        return []
    try:
        root = ElementTree.parse(file).getroot()
    except (ElementTree.ParseError, OSError, ValueError, LookupError):
        return []
    names = {item.get("file") or item.get("Source") or "" for item in root.iter()}
    for item in root.iter("DataItem"):
        if item.get("Format", "").upper() == "HDF":
            names.add((item.text or "").strip().rpartition(":")[0])
    found = [Path(os.path.realpath(file.parent / name)) for name in sorted(names - {""})]
    if file.suffix.lower() == ".pvd":
        found += [piece for f in found if f.suffix == ".pvtu" for piece in references(f)]
    return found


def check_index(path: Path) -> list[Path]:
    """Refuse an .xdmf or .pvd file of the user's. Return its own data files that have no mark."""
    if path.is_symlink():
        raise OSError("It is a link, and its data files would lie elsewhere. Give the real path")
    if not path.exists() or _is_empty(path) or has_mark(path, path):
        return []
    if not _contains(path, [b"<?xml version='1.0' encoding='utf-8'?>"]):
        raise foreign(path, path)
    files, stem = references(path), re.sub(r":|^\s", "_", path.stem)
    if path.suffix.lower() == ".xdmf":
        pattern, words = r"(_step\d+)?\.h5", [b'<Grid Name="results"', b":/Function/"]
        names = re.findall(rb":/Function/(\w+)/", path.read_bytes())
        contents = [b"Function\0", *(name + b"\0" for name in set(names))]
    else:
        pattern, words = r"(_step\d+)?_(_p\d+_)?000000\.p?vtu", [b'<VTKFile type="Collection"']
        contents = [b"vtkOriginalPointIds"]
        if stem.rfind(".") > 0:  # DOLFINx cut the names there.
            stem, pattern = stem.rpartition(".")[0], r"\.p?vtu"
    named = all(
        file.parent == path.parent and re.fullmatch(re.escape(stem) + pattern, file.name)
        for file in files
    )
    if not (files and named and _contains(path, words)) or _contains(path, [_MARK]):
        raise foreign(path, path)
    return [file for file in files if _contains(file, contents)]


def data_files(path: Path, stem: str) -> set[Path]:
    """Return the data files of earlier writes of `path` that no other file in its folder needs."""
    beside = [file for file in path.parent.iterdir() if file != path]
    own = {file for file in beside if file.name.startswith(stem) and has_mark(file, path)}
    own = {file for file in own if file.suffix in (".h5", ".pvtu", ".vtu")} | {*check_index(path)}
    if not own:
        return own
    return own - {needed for file in beside if file not in own for needed in references(file)}


def folder_mark(folder: Path, path: Path, size: int | None = None) -> bytes:
    """Return the mark of a .bp folder. It fits the first `size` bytes of the growing metadata."""
    with (folder / "md.0").open("rb") as stream:
        head = stream.read(size)
    return f"{len(head)} {digest(head.hex())}".encode() + mark(path)


def check_folder(path: Path, names: Iterable[str]) -> None:
    """Refuse a .bp folder of the user's, given the names of the fields that would replace it."""
    if not path.exists() or (path.is_dir() and all(n[0] == "." for n in os.listdir(path))):
        return
    if not _contains(path / "md.0", [b"ADIOS-BP", b"VTX function writer"]):
        raise foreign(path, path)
    if (path / MARK_FILE).is_file():
        text = (path / MARK_FILE).read_bytes()
        size = re.match(rb"\d+", text)
        if size and text == folder_mark(path, path, int(size[0])):
            return
    with (path / "md.0").open("rb") as stream:
        found = re.findall(rb'<DataArray Name="([^"]*)" />', stream.read(2**24))
    fields = {name.decode(errors="replace") for name in found}
    fields -= {"geometry", "connectivity", "types", "vtkOriginalPointIds", "vtkGhostType"}
    moves = {"displacement", "pressure"} <= fields <= _UNMARKED_FIELDS
    if not (moves or fields == {*names} - {"part"}):
        raise foreign(path, path)


def check_image(path: Path, inches: list[tuple[float, float]], dpi: int) -> None:
    """Refuse a picture unless Matplotlib has made it, in one of the sizes that `plot` uses."""
    from PIL import Image  # Matplotlib needs it too.

    if not path.exists() or _is_empty(path):
        return
    pages = {
        ".pdf": "/MediaBox [ 0 0 {:g} {:g} ]",
        ".svg": 'width="{:g}pt" height="{:g}pt"',
        ".eps": "%%HiResBoundingBox: 0.000000 0.000000 {:f} {:f}",
    }
    if page := pages.get(path.suffix.lower()):
        boxes = (page.format(72 * width, 72 * height).encode() for width, height in inches)
        own = any(_contains(path, [box, b"Matplotlib"]) for box in boxes)
    else:
        try:
            with Image.open(path) as image:
                own = (
                    image.size in [(round(dpi * w), round(dpi * h)) for w, h in inches]
                    and round(image.info.get("dpi", [dpi * (image.format == "WEBP")])[0]) == dpi
                    and "exif" not in image.info
                    and (image.format != "PNG" or "Matplotlib" in image.info.get("Software", ""))
                )
        except (OSError, Image.DecompressionBombError):
            own = False
    if not own:
        raise foreign(path, path)


def _is_empty(file: Path) -> bool:
    return file.is_file() and not file.stat().st_size


def _contains(file: Path, words: list[bytes]) -> bool:
    if not file.is_file() or _is_empty(file):
        return False
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return all(data.find(word) >= 0 for word in words)
