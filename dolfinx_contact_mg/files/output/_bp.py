"""Results in a .bp folder of ADIOS2."""

import ctypes
import re
import shutil
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx import io

from ...algebra._parallel import raise_if_any
from ...algebra._warn import warn
from ._nodal_fields import Part, mesh_of
from ._ownership import MARK_FILE, check_folder, folder_mark
from ._replacing import (
    duplicate,
    on_first_rank,
    plain_errors,
    remove_scratch,
    replace_folder,
    scratch_folder,
)

_OWN = re.compile(rf"(data|m?md)\.\d+|md\.idx|profiling\.json|{re.escape(MARK_FILE)}")
# The last time of each folder that this process has written, whichever problem wrote it, and the
# identity of its metadata.
_ends: dict[Path, tuple[float | None, int | None]] = {}


class Stream:
    """A .bp folder, which replaces the earlier one once its first step is complete. Collective.

    ADIOS2 cannot append through DOLFINx, so a series keeps its writer and its Functions.
    """

    def __init__(self, comm: MPI.Intracomm, path: Path, fields: Part, t: float | None) -> None:
        self._comm, self._path, self._fields = comm, path, fields
        if _continues(comm, path, t):
            warn(
                f"A .bp series cannot go on with another problem, so {str(path)!r} starts anew. "
                "Write .xdmf or .pvd, or give each problem a name of its own."
            )
        on_first_rank(comm, path, lambda: check_folder(path, fields))
        with scratch_folder(comm, path) as scratch:
            new = scratch / "new.bp"
            self.close: Callable[[], object] = lambda: None
            try:
                with plain_errors(comm, path):
                    functions = list(fields.values())
                    self._writer = io.VTXWriter(mesh_of(fields).comm, new, functions, "BP4")
                    self.close = weakref.finalize(self, _close, self._writer, new, comm.rank)
                    self._writer.write(t or 0.0)
                    if t is None:
                        self._writer.close()
                self._identity = on_first_rank(comm, path, lambda: self._install(new))
            except BaseException:
                self.close()
                raise
            _ends[path] = t, self._identity
            if t is None:
                self.close()

    def goes_on_at(self, t: float | None) -> bool:
        """Tell whether `t` is later than the last step, and the folder is still this series."""
        own = self._comm.bcast(_ends[self._path][1] == self._identity)
        return own and _continues(self._comm, self._path, t)

    def append(self, fields: Part, t: float | None) -> None:
        raise_if_any(
            self._comm,
            self._fields.keys() - fields.keys(),
            "A .bp series cannot lose a field on the way. Write .xdmf or .pvd.",
        )
        for name, function in self._fields.items():
            function.x.array[:] = fields[name].x.array
        with plain_errors(self._comm, self._path):
            self._writer.write(t or 0.0)
        _ends[self._path] = t, self._identity

    def _install(self, new: Path) -> int | None:
        path = self._path
        (new / MARK_FILE).write_bytes(folder_mark(new, path))

        def own(folder: str, names: list[str]) -> list[str]:
            return [n for n in names if Path(folder) == path and _OWN.fullmatch(n)]

        if path.exists():  # Whatever else the user keeps there stays.
            shutil.copytree(path, new, True, own, duplicate, dirs_exist_ok=True)
        replace_folder(path, new)
        remove_scratch(path)
        return _metadata(path)


def _continues(comm: MPI.Intracomm, path: Path, t: float | None) -> bool:
    """Tell whether the folder holds a series of this process that ends before `t`. Collective."""
    last, identity = _ends.get(path, (None, None))
    rises = t is not None and last is not None and t > last
    return on_first_rank(comm, path, lambda: rises and _metadata(path) == identity)


def _metadata(path: Path) -> int | None:
    file = path / "md.0"
    return file.stat().st_ino if file.exists() else None


def _close(writer: io.VTXWriter, folder: Path, rank: int) -> None:
    """Close a writer, whose destructor would abort the program on an error."""
    made = [each for each in (folder, *folder.parents) if rank == 0 and not each.exists()]
    try:
        if made:  # The files have moved, but ADIOS2 writes a profile to where they were opened.
            folder.mkdir(parents=True)
        writer.close()
    except (OSError, RuntimeError):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(writer))  # So it is never destroyed.
    with suppress(OSError):
        if made:
            (folder / "profiling.json").unlink(missing_ok=True)
        for each in made:
            each.rmdir()
