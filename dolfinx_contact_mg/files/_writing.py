"""Result files that ParaView opens. DOLFINx writes the numbers, in parallel."""

import re
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import io

from ..algebra._parallel import refuse, shared_errors
from ._nodal import Part

_SUFFIXES = ".xdmf", ".pvd", ".bp"


def writable(comm: MPI.Intracomm, path: Any, suffixes: tuple[str, ...]) -> Path:
    """Check a file's name, and make its folder. Collective."""
    with shared_errors(comm):
        if not isinstance(path, str | PathLike) or Path(path).suffix.lower() not in suffixes:
            raise ValueError(f"The file's name must end in one of {', '.join(suffixes)}: {path!r}.")
        result = Path(path).expanduser().absolute()
    refuse(comm, result != comm.bcast(result), "All ranks must give the same file name.")
    with shared_errors(comm):
        # The libraries would fail on some ranks only, or not tell at all.
        if comm.rank == 0:
            try:
                result.parent.mkdir(parents=True, exist_ok=True)
                if result.suffix.lower() == ".bp":
                    result.mkdir(exist_ok=True)
                else:
                    result.open("a").close()
            except OSError as error:
                raise ValueError(f"Cannot write {str(path)!r}: {error.strerror}.") from error
    return result


class Writer:
    """Writes fields, and remembers the steps of each time series. Its use is collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._steps: dict[Path, list[tuple[float, Element]]] = {}
        self._streams: dict[Path, tuple[Any, Part, float]] = {}

    def checked(self, path: Any, t: Any) -> Path:
        proper = t is None or (isinstance(t, Real) and np.isfinite(float(t)))
        refuse(self._comm, not proper, f"The time t must be a finite number, not {t!r}.")
        if str(path).lower().endswith(".bp") and not dolfinx.has_adios2:
            raise ValueError("This DOLFINx has no ADIOS2 for .bp files. Write .xdmf or .pvd.")
        return writable(self._comm, path, _SUFFIXES)

    def write(self, path: Path, fields: Part, t: float | None) -> None:
        """Write `fields` that have the element of their mesh's geometry."""
        t = self._comm.bcast(None if t is None else float(t))
        if path.suffix.lower() == ".bp":
            self._stream(path, fields, t)
            return
        steps = self._steps.pop(path, [])
        if t is None or (steps and t <= steps[-1][0]):
            steps = []
        # Each step has closed files of its own, so a series can be opened while it grows.
        # XDMF ends a file's name at a colon, and readers trim it.
        stem = re.sub(r":|^\s", "_", path.stem) + ("" if t is None else f"_step{len(steps):04d}")
        is_xdmf = path.suffix.lower() == ".xdmf"
        scratch = path.with_name(stem + (".step" if is_xdmf else "_.step"))
        (_write_hdf5 if is_xdmf else _write_vtu)(scratch, fields)
        self._comm.Barrier()
        with shared_errors(self._comm):
            entry = Element("Grid")
            if self._comm.rank == 0:
                written = ElementTree.parse(scratch).getroot()
                scratch.unlink()
                entry = _grid(written, t) if is_xdmf else _data_set(written, t)
                entries = [*(step for _, step in steps), entry]
                tree = ElementTree.ElementTree(_xdmf(entries, t) if is_xdmf else _pvd(entries))
                ElementTree.indent(tree)
                tree.write(path, encoding="utf-8", xml_declaration=True)
        if t is not None:
            self._steps[path] = [*steps, (t, entry)]

    def _stream(self, path: Path, fields: Part, t: float | None) -> None:
        """ADIOS2 cannot append through DOLFINx, so a series keeps its writer and its Functions."""
        stream, held, last = self._streams.pop(path, (None, fields, 0.0))
        if stream is not None and (t is None or t <= last):
            stream.close()
            stream, held = None, fields
        if stream is None:
            comm = next(iter(fields.values())).function_space.mesh.comm
            stream = io.VTXWriter(comm, path, list(fields.values()), engine="BP4")
        for name, function in held.items():
            function.x.array[:] = fields[name].x.array
        stream.write(t or 0.0)
        if t is None:
            stream.close()
        else:
            self._streams[path] = stream, held, t


def _write_hdf5(path: Path, fields: Part) -> None:
    mesh = next(iter(fields.values())).function_space.mesh
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for function in fields.values():
            file.write_function(function, 0.0, "/Xdmf/Domain/Grid[@GridType='Uniform'][1]")


def _write_vtu(path: Path, fields: Part) -> None:
    with io.VTKFile(next(iter(fields.values())).function_space.mesh.comm, path, "w") as file:
        file.write_function(list(fields.values()), 0.0)


def _grid(written: Element, t: float | None) -> Element:
    """Put all fields on one grid. DOLFINx gives each its own, which ParaView cannot combine."""
    grid = Element("Grid", Name="results", GridType="Uniform")
    grid.extend([next(written.iter("Topology")), next(written.iter("Geometry"))])
    if t is not None:
        SubElement(grid, "Time", Value=repr(t))
    grid.extend(list(written.iter("Attribute")))
    return grid


def _xdmf(grids: list[Element], t: float | None) -> Element:
    root = Element("Xdmf", Version="3.0")
    parent = SubElement(root, "Domain")
    if t is not None:
        kind = {"Name": "results", "GridType": "Collection", "CollectionType": "Temporal"}
        parent = SubElement(parent, "Grid", kind)
    parent.extend(grids)
    return root


def _data_set(written: Element, t: float | None) -> Element:
    entry = next(written.iter("DataSet"))
    entry.set("timestep", repr(t or 0.0))
    return entry


def _pvd(entries: list[Element]) -> Element:
    root = Element("VTKFile", type="Collection", version="1.0")
    SubElement(root, "Collection").extend(entries)
    return root
