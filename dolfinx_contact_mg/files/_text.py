"""Text and numbers from files as people save them, and the files that those refer to."""

import codecs
import re
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ._listing import BadFile, damaged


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


def beside(path: Path, name: str) -> Path:
    """Return a file that `path` refers to. A mesh from a stranger must not reach other folders."""
    folder = path.parent.resolve()
    result = (folder / name.replace("\\", "/")).resolve()
    if not result.is_relative_to(folder):
        raise BadFile(
            f"It refers to {name!r}, which is outside its folder. Copy that file beside it, and "
            "refer to it by its name alone."
        )
    if not result.is_file():
        raise BadFile(f"It refers to {name!r}, which is missing. Copy that file beside it.")
    return result
