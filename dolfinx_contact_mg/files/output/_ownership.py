"""Telling the files that `write` and `plot` made from those of the user.

Each result file ends in a mark that fits its own name, its text, and the path for which it was
written. XML takes it for a comment, and HDF5 ignores it, but drops it when a program adds data.
Pictures have a mark in their metadata. Files of version 0.1 have none, and are known by their names
and their contents.
"""

import hashlib
import mmap
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ._replacing import digest

_MARK = b"\n<!-- Results of dolfinx_contact_mg "
_PICTURE = "Picture of dolfinx_contact_mg "
_LISTS = ".xdmf", ".xmf", ".xdmf2", ".xdmf3", ".xmf2", ".xmf3", ".pvd", ".pvtu"
_UNMARKED_FIELDS = {"displacement", "stress", "von_mises", "pressure", "gap"}
_UNMARKED_FIELDS |= {"shear", "slip", "status"}
# The formats that take Matplotlib's metadata. Those of vectors show their size and any image so.
_PAGES = {
    ".pdf": ("/MediaBox [ 0 0 {:g} {:g} ]", b"/Subtype /Image"),
    ".svg": ('width="{:g}pt" height="{:g}pt"', b"<image"),
    ".eps": ("%%HiResBoundingBox: 0.000000 0.000000 {:f} {:f}", b"colorimage"),
}
# Where Pillow takes a text in the other formats.
_PILLOW = {
    ".jpg": "comment",
    ".jpeg": "comment",
    ".tif": "software",
    ".tiff": "software",
    ".webp": "xmp",
}
# The sizes of the pictures that earlier versions left without a mark.
_INCHES, _DPI = [(6.0, 4.8), (12.0, 4.8), (6.0, 8.0), (12.0, 8.0)], 150
MARK_FILE = ".results"
# The files that this process has read as meshes.
_meshes: set[tuple[int, ...]] = set()


def mark(path: Path, name: str, text: bytes = b"") -> bytes:
    """Return what follows the `text` of the file `name`, which is written for `path`."""
    code = hashlib.sha256(os.fsencode(f"{path.name}/{name}/"))
    code.update(text)
    return _MARK + f"{code.hexdigest()[:12]} -->\n".encode()


def marked_text(file: Path) -> bytes:
    """Return what the mark of a file vouches for. HDF5 data would be expensive to read again."""
    return b"" if file.suffix == ".h5" else file.read_bytes()


def foreign(path: Path, file: Path) -> OSError:
    return OSError(
        f"{file.name!r} exists, and no earlier call with this path made it as it is now. It may be "
        "a mesh or other data of yours, so it is left alone. Choose another name, or remove it"
    )


def has_mark(file: Path, path: Path) -> bool:
    """Tell whether `file` was written for `path`, and has been neither renamed nor changed."""
    if file.is_symlink() or not file.is_file() or not os.access(file, os.R_OK):
        return False
    size = len(mark(path, ""))
    with file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - size, 0))
        end = stream.read()
    return end.startswith(_MARK) and end == mark(path, file.name, marked_text(file)[:-size])


def protect_mesh(path: Path) -> None:
    """Keep `write` from replacing a file that has been read as a mesh, even one of its own."""
    with suppress(OSError):  # Some ranks may not see it.
        _meshes.add(state(path))


def state(file: Path) -> tuple[int, ...]:
    """Return numbers that change when a file is replaced or removed."""
    if not file.exists():
        return ()
    found = file.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns


def holds_results(file: Path) -> bool:
    """Tell whether a data file seems to hold results, whoever wrote it."""
    kinds = [_MARK], [b"vtkOriginalPointIds"], [b"\x89HDF", b"Mesh\0", b"Function\0"]
    return any(_contains(file, words) for words in kinds)


def references(file: Path) -> list[Path]:
    """Return the files that an XDMF or VTK file refers to, also through a .pvtu file."""
    try:
        if not file.is_file():
            return []
        with file.open("rb") as stream:  # A backup may have any suffix.
            is_index = re.search(rb'<Xdmf|<VTKFile type="Collection"', stream.read(256))
        if not is_index and file.suffix.lower() not in _LISTS:
            return []
        root = ElementTree.parse(file).getroot()
    except (ElementTree.ParseError, OSError, ValueError, LookupError):
        return []
    names = {item.get("file") or item.get("Source") or "" for item in root.iter()}
    for item in root.iter("DataItem"):
        if item.get("Format", "").upper() == "HDF":
            names.add((item.text or "").strip().rpartition(":")[0])
    found = [Path(os.path.realpath(file.parent / name)) for name in sorted(names - {""})]
    if root.get("type") == "Collection":
        found += [piece for f in found if f.suffix == ".pvtu" for piece in references(f)]
    return found


def check_index(path: Path) -> list[Path]:
    """Refuse an .xdmf or .pvd file of the user's. Return its own data files that have no mark."""
    if path.is_symlink():
        raise OSError("It is a link, and its data files would lie elsewhere. Give the real path")
    if not path.exists() or is_empty(path):
        return []
    if state(path) in _meshes:
        raise OSError(
            "This program has read it as a mesh, so it is left alone. Choose another name"
        )
    if has_mark(path, path):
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
    edited = any(_contains(file, [_MARK]) for file in (path, *files))
    if edited or not (files and named and _contains(path, words)):
        raise foreign(path, path)
    return [file for file in files if _contains(file, contents)]


def data_files(path: Path, stem: str) -> set[Path]:
    """Return the data files of earlier writes of `path` that no other file in its folder needs."""
    beside = [file for file in path.parent.iterdir() if file != path]
    own = {f for f in beside if f.name.startswith(stem) and f.suffix in (".h5", ".pvtu", ".vtu")}
    own = {file for file in own if has_mark(file, path)} | {*check_index(path)}
    if not own:
        return own
    return own - {needed for file in beside if file not in own for needed in references(file)}


def folder_mark(folder: Path, path: Path, size: int | None = None) -> bytes:
    """Return the mark of a .bp folder. It fits the first `size` bytes of the growing metadata."""
    with (folder / "md.0").open("rb") as stream:
        head = stream.read(size)
    return f"{len(head)} {digest(head.hex())}".encode() + mark(path, MARK_FILE)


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


def picture_mark(path: Path) -> dict[str, Any]:
    """Return the keywords with which `savefig` marks a picture."""
    text = _PICTURE + digest(path.resolve().name)
    if key := _PILLOW.get(path.suffix.lower()):
        return {"pil_kwargs": {key: text.encode()}}
    return {"metadata": {"Creator": text}}


def check_image(path: Path) -> None:
    """Refuse a picture unless it has its mark, or has none and looks like an old one of `plot`."""
    if not path.exists() or is_empty(path):
        return
    if _contains(path, [_PICTURE.encode()]):
        own = _contains(path, [(_PICTURE + digest(path.resolve().name)).encode()])
    elif path.suffix.lower() in _PAGES:
        page, colour_bar = _PAGES[path.suffix.lower()]
        boxes = (page.format(72 * width, 72 * height).encode() for width, height in _INCHES)
        own = any(_contains(path, [box, b"Matplotlib", colour_bar]) for box in boxes)
    else:
        own = _has_our_pixels(path)
    if not own:
        raise foreign(path, path)


def _has_our_pixels(path: Path) -> bool:
    """Tell whether an image has a size of `plot`, and a column that shows its colour bar."""
    from matplotlib import colormaps
    from PIL import Image  # Matplotlib needs it too.

    try:
        with Image.open(path) as image:
            if not (
                image.size in [(round(_DPI * w), round(_DPI * h)) for w, h in _INCHES]
                and round(image.info.get("dpi", [_DPI * (image.format == "WEBP")])[0]) == _DPI
                and "exif" not in image.info
                and (image.format != "PNG" or "Matplotlib" in image.info.get("Software", ""))
            ):
                return False
            pixels = np.asarray(image.convert("RGB"), np.int16)[::2, ::2]
    except (OSError, Image.DecompressionBombError):
        return False
    colours = colormaps["viridis"](np.linspace(0.1, 0.9, 9), bytes=True)[:, :3]
    # Lossy formats shift the colours a little.
    shown = [(abs(pixels - colour).max(axis=2) < 16).any(axis=0) for colour in colours]
    return bool(np.all(shown, axis=0).any())


def is_empty(file: Path) -> bool:
    return file.is_file() and not file.stat().st_size


def _contains(file: Path, words: list[bytes]) -> bool:
    if not file.is_file() or is_empty(file):
        return False
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return all(data.find(word) >= 0 for word in words)
