"""Results in a .bp folder of ADIOS2."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx import io

from ..algebra._parallel import refuse
from ._nodal import Part, mesh_of
from ._ownership import MARK_FILE, check_folder, folder_mark
from ._replacing import (
    duplicate,
    on_first_rank,
    plain_errors,
    remove_scratch,
    replace_folder,
    scratch_folder,
)

# A series starts in this subfolder, and its open files then move up. The subfolder must remain,
# because ADIOS2 writes a profile to the path that it opened when it closes.
_START = ".start.bp"
_OWN = re.compile(rf"(data|m?md)\.\d+|md\.idx|profiling\.json|{re.escape(MARK_FILE)}")


class Stream:
    """A .bp folder, which replaces the earlier one once its first step is complete. Collective.

    ADIOS2 cannot append through DOLFINx, so a series keeps its writer and its Functions.
    """

    def __init__(self, comm: MPI.Intracomm, path: Path, fields: Part, t: float | None) -> None:
        self._comm, self._path, self._fields, self._t = comm, path, fields, t
        on_first_rank(comm, path, lambda: check_folder(path, fields))
        with scratch_folder(comm, path) as scratch:
            new, made = scratch / "new.bp", [p for p in (path / _START, path) if not p.exists()]
            start = new if t is None else path / _START
            try:
                with plain_errors(comm, path):
                    functions = list(fields.values())
                    self._writer = io.VTXWriter(mesh_of(fields).comm, start, functions, "BP4")
                    self._writer.write(t or 0.0)
                    if t is None:
                        self._writer.close()
                self._identity = on_first_rank(comm, path, lambda: self._install(start, new))
            except BaseException:
                with suppress(Exception):
                    start.mkdir(exist_ok=True)
                    self._writer.close()
                if comm.rank == 0 and t is not None and made and not (path / "md.0").exists():
                    shutil.rmtree(made[-1], ignore_errors=True)
                elif comm.rank == 0 and path / _START in made:
                    shutil.rmtree(path / _START, ignore_errors=True)
                raise

    def goes_on_at(self, t: float | None) -> bool:
        """Tell whether `t` is later than the last step, and the folder is still this series."""
        if t is None or self._t is None or t <= self._t:
            return False
        return on_first_rank(self._comm, self._path, self._metadata) == self._identity

    def append(self, fields: Part, t: float | None) -> None:
        refuse(
            self._comm,
            self._fields.keys() - fields.keys(),
            "A .bp series cannot lose a field on the way. Write .xdmf or .pvd.",
        )
        for name, function in self._fields.items():
            function.x.array[:] = fields[name].x.array
        with plain_errors(self._comm, self._path):
            self._writer.write(t or 0.0)
        self._t = t

    def close(self) -> None:
        with plain_errors(self._comm, self._path):
            (self._path / _START).mkdir(parents=True, exist_ok=True)
            self._writer.close()

    def _metadata(self) -> int | None:
        file = self._path / "md.0"
        return file.stat().st_ino if file.exists() else None

    def _install(self, start: Path, new: Path) -> int | None:
        path = self._path
        if start != new:
            os.replace(start, new)
            start.mkdir()
        (new / MARK_FILE).write_bytes(folder_mark(new, path))

        def own(folder: str, names: list[str]) -> list[str]:
            return [n for n in names if Path(folder) in (path, path / _START) and _OWN.fullmatch(n)]

        if path.exists():  # Whatever else the user keeps there stays.
            shutil.copytree(path, new, True, own, duplicate, dirs_exist_ok=True)
        replace_folder(path, new)
        remove_scratch(path)
        return self._metadata()
