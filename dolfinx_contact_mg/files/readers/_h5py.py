"""h5py, imported only when it is needed, and bound to its own HDF5 library.

The pip builds of PETSc and gmsh make the symbols of their HDF5 global. If h5py's wheel is imported
after them in the plain way, it calls those in place of its own library's, and fails.
"""

import ctypes
import os
import shlex
import subprocess
import sys
import sysconfig
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType


def import_h5py() -> ModuleType:
    import h5py

    return h5py


class _Binder:
    """Prepares each import of h5py, be it ours, meshio's or the user's. It imports nothing."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "h5py" and name not in sys.modules and hasattr(ctypes.CDLL(None), "H5open"):
            _bind()


def _wheel_extensions() -> list[str]:
    """Return the compiled modules of h5py, if it brings an HDF5 library of its own."""
    spec = PathFinder.find_spec("h5py")
    if not (spec and spec.origin and Path(spec.origin).parent.with_name("h5py.libs").is_dir()):
        return []
    return sorted(map(str, Path(spec.origin).parent.glob(f"*{EXTENSION_SUFFIXES[0]}")))


def _preloaded() -> list[str]:
    """Return the files of the libraries that LD_PRELOAD has loaded."""
    entries = os.environ.get("LD_PRELOAD", "").replace(":", " ").split()
    lines = Path("/proc/self/maps").read_text().splitlines() if entries else []
    loaded = sorted({line.split(maxsplit=5)[-1] for line in lines})
    names = [Path(entry).resolve().name for entry in entries]
    return [file for name in names for file in loaded if Path(file).name.startswith(name)]


@cache
def _bind() -> None:
    """Load h5py's modules so that they look for symbols in their own libraries first."""
    extensions, mode = _wheel_extensions(), os.RTLD_NOW | os.RTLD_DEEPBIND
    if not (preloaded := _preloaded()):
        for extension in extensions:
            ctypes.CDLL(extension, mode)
        return
    # They would then take libc's `free` for that of a preloaded allocator, and abort. An empty
    # library that depends on both puts the allocator first. DOLFINx needs a C compiler anyway.
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    with TemporaryDirectory() as folder:
        both = str(Path(folder, "both.so"))
        flags = ["-shared", "-o", both, "-Wl,--no-as-needed"]
        try:
            subprocess.run([*compiler, *flags, *preloaded, *extensions], check=True)
            ctypes.CDLL(both, mode)
        except (OSError, subprocess.CalledProcessError) as error:
            raise ImportError(
                "h5py cannot be bound to its own HDF5 library under LD_PRELOAD. Import h5py "
                "before PETSc and gmsh."
            ) from error


if hasattr(os, "RTLD_DEEPBIND") and _wheel_extensions():
    sys.meta_path.insert(0, _Binder)
