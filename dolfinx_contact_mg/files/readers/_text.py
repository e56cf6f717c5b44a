"""Text and numbers from files as people save them, and the files that those refer to."""

import codecs
import gzip
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..cells._listing import BadFile, damaged

GZIP = b"\x1f\x8b"


def text_of(path: Path, size: int = -1) -> bytes:
    """Return the `plain` text of a file, or of its first bytes. gzip's files are unpacked."""
    with path.open("rb") as file:
        packed = file.read(2) == GZIP
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            return plain(file.read(size))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise damaged(f"gzip cannot unpack {path.name} ({error})") from None


def plain(data: bytes) -> bytes:
    """Return text without a byte-order mark, in an encoding that extends ASCII, with Unix lines."""
    encoding = None
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise damaged("It begins as UTF-16 or UTF-32 text, but does not go on so") from None
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    if b"\r" in data:
        data = re.sub(rb"\r+\n?", b"\n", data)
    return data.rstrip(b"\x1a")


def decoded(text: bytes) -> str:
    """Read UTF-8, or else the code page of Windows in western countries."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def numbers(text: bytes, dtype: type, where: str) -> NDArray:
    """Return the numbers that white space separates."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Older NumPy only warns, and stops at the bad word.
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    number = rb"\d+" if dtype is np.int64 else rb"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
    word = re.search(rb"(?<!\S)(?![-+]?" + number + rb"(?!\S))\S{1,30}", text)
    kind = "an integer" if dtype is np.int64 else "a number with a decimal point"
    raise damaged(f"{where} has {decoded(word[0]) if word else 'text'!r} in place of {kind}")


def lines(text: bytes, dtype: type, where: str) -> tuple[NDArray, NDArray, NDArray]:
    """Return all numbers, and the start and the length of each line that has some."""
    values = numbers(text, dtype, where)
    characters = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] > blank[1:])
    if len(words) != len(values):
        raise damaged(f"{where} has numbers that run into each other")
    starts = np.searchsorted(words, np.flatnonzero(characters == ord("\n")))
    lengths = np.diff(starts)
    return values, starts[:-1][lengths > 0], lengths[lengths > 0]


def whole(values: NDArray, where: str) -> NDArray:
    """Return integers that were read as floats."""
    if values.dtype.kind == "f" and not ((abs(values) < 2**53) & (values == values.round())).all():
        raise damaged(f"{where} has a fraction in place of an integer")
    return values.astype(np.int64, copy=False)


def chain(following: NDArray) -> NDArray:
    """Return 0, following[0], following[following[0]] and so on, while these are indices.

    It finds the records in a stream of unequal ones. Each entry must exceed its own index.
    """
    end = len(following)
    result, jumps = np.zeros(1, np.int64), np.append(np.minimum(following, end), end)
    while result[-1] < end:
        result, jumps = np.concatenate([result, jumps[result]]), jumps[jumps]
    return result[result < end]


def _existing(folder: Path, name: str) -> Path:
    """Return a path, in another letter case if only that exists, as Windows would find it."""
    for step in Path(name.replace("\\", "/")).parts:
        if folder.is_dir() and not (folder / step).exists():
            alike = [item.name for item in folder.iterdir() if item.name.lower() == step.lower()]
            step = alike[0] if len(alike) == 1 else step
        folder /= step
    return folder.resolve()


def beside(path: Path, name: str, included: Path | None = None) -> Path:
    """Return a file that `path` refers to. A mesh from a stranger must not reach other folders.

    If the reference stands in an `included` file, it may also start from that file's folder.
    """
    folder = path.parent.resolve()
    result = _existing(folder, name)
    if included and not (result.is_file() and result.is_relative_to(folder)):
        result = _existing(included.parent, name)
    if not result.is_relative_to(folder):
        raise BadFile(
            f"It refers to {name!r}, which is outside its folder. Copy that file beside it, and "
            "refer to it by its name alone."
        )
    if not result.is_file():
        raise BadFile(f"It refers to {name!r}, which is missing. Copy that file beside it.")
    return result
