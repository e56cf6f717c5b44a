"""Reading one mesh file, or several as one mesh."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..algebra._parallel import persistent_comm, shared_errors
from ..hierarchy._hierarchy import MeshHierarchy, check_refinements
from ._distribution import distribute
from ._joining import joined
from .cells._cell_types import cells_of, common_type
from .cells._cells import Part, part_of
from .cells._listing import BadFile, Block, Group, Listing, damaged
from .output._ownership import protect_mesh
from .readers._detection import reader_of

# Points of two files are the same if they are nearer than this share of the mesh's width.
_SAME = 1e-7


def read_mesh(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    refinements: int = 0,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> MeshHierarchy:
    """Read a mesh with its tags and their names, and refine it. Collective.

    Args:
        path: A gmsh ``.msh``, an ``.xdmf``, or an Abaqus or CalculiX ``.inp`` file. Its content
            decides its format. A list gives one mesh of unconnected parts, whose cells also carry
            each file's stem as a name. A file in the list that holds only facets tags those of
            the mesh before it.
        refinements: How often to halve the cells. Cells of second order keep their curved shape.
        comm: The ranks that share the mesh. Only the first opens the files.
    """
    part, shared = None, persistent_comm(comm)
    with shared_errors(shared):
        check_refinements(refinements)
        several = not isinstance(path, str | os.PathLike)
        paths: list = list(path) if isinstance(path, list | tuple) else [path]
        if not paths or not all(isinstance(item, str | os.PathLike) for item in paths):
            raise ValueError(f"path must be a file's path or a list of paths, not {path!r}.")
        if comm.rank == 0:
            part = _read([Path(item) for item in paths], several)
    for item in paths:
        protect_mesh(Path(item))
    for message in shared.bcast(part.warnings if part else None):
        warnings.warn(message, stacklevel=2)
    hierarchy = distribute(comm, part)
    del part
    try:
        return hierarchy._refined(refinements)
    except ValueError as error:
        raise ValueError(f"Cannot refine {', '.join(map(str, paths))}: {error}") from None


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn whatever a bad file causes into a ValueError that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except BadFile as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error}. Check its path and permissions.") from None
    except MemoryError:
        raise ValueError(
            f"Cannot read {path}: It overfills the memory. Use a coarser mesh."
        ) from None
    except (ValueError, LookupError, OverflowError) as error:
        cause = damaged(f"Its contents do not fit together ({error})")
        raise ValueError(f"Cannot read {path}: {cause}") from error


def _read(paths: list[Path], several: bool) -> Part:
    listings: list[tuple[Path, Listing]] = []
    for path in paths:
        with _blaming(path):
            listing = _listing(path)
            if listings and listing.dim == listings[-1][1].dim - 1:
                _add_facets(listings[-1][1], listing)
            else:
                listings.append((path, listing))
    parts, cells = [], []
    for path, listing in listings:
        with _blaming(path):
            cells.append(cells_of(listing))
    types = {dim: common_type(cells, dim) for dim in {listing.dim for _, listing in listings}}
    for (path, listing), own in zip(listings, cells, strict=True):
        with _blaming(path):
            part = part_of(listing, own, *types[listing.dim])
            part.warnings = [f"{path}: {message}" for message in part.warnings]
            if any(abs(g.number or 0) >= 2**31 for g in part.cell_groups + part.facet_groups):
                raise BadFile("A tag number does not fit in 32 bits. Number the groups from 1.")
            parts.append((path, part))
    return joined(parts) if several else parts[0][1]


def _listing(path: Path) -> Listing:
    if not path.is_file():
        raise BadFile(f"There is no such file. Check the path; the working folder is {Path.cwd()}.")
    return reader_of(path)(path)


def _add_facets(mesh: Listing, facets: Listing) -> None:
    """Add the groups of a file of facets, whose points may be numbered in another way."""
    if any(block.nodes.min(initial=0) < 0 for block in facets.blocks):
        raise damaged("An element refers to a node that the file does not define")
    first, blocks = mesh.size, facets.blocks
    if not np.array_equal(mesh.points, facets.points):
        from scipy.spatial import cKDTree  # It is slow to import, and seldom needed.

        # A flat mesh is often saved without the third coordinate that its facets keep.
        axes = np.ptp(mesh.points, axis=0) > 0
        reach = _SAME * np.ptp(mesh.points, axis=0).max()
        _, places = cKDTree(mesh.points[:, axes]).query(facets.points[:, axes], 1, 0, 2, reach)
        blocks = [Block(block.shape, places[block.nodes]) for block in blocks]
        if any((block.nodes == len(mesh.points)).any() for block in blocks):
            raise BadFile(
                "Its elements have one dimension less than the cells of the file before it, but "
                "are not their facets. List parts of one dimension, each before its facets."
            )
    mesh.blocks += blocks
    mesh.warnings += facets.warnings
    mesh.groups += [Group(g.name, g.number, first + g.members) for g in facets.groups]
