"""A picture of the deformed body and its contact pressure, drawn without a display."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from ...algebra._parallel import shared_errors
from ...spaces._entities import cell_facets, node_coordinates
from ._nodal_fields import Part, simplices_of
from ._ownership import check_image, picture_metadata
from ._replacing import on_first_rank, plain_errors, remove_scratch, scratch_folder, writable

_SUFFIXES = ".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp"
_GREY, _PRESSURE = "0.75", "contact pressure"
# So much of the surface around the loaded zone is shown, as a share of its size.
_MARGIN = 0.25
# Colours span at least this share of the largest value, or a uniform field would show its noise.
_LEAST_SPAN = 0.1
# A picture with no mark is known by its size and its colour bar, so these sizes must stay.
_INCHES, _DPI = [(6.0, 4.8), (12.0, 4.8), (6.0, 8.0), (12.0, 8.0)], 150


class Scene(NamedTuple):
    """What a rank adds to a picture. Simplices have the shape (simplex, corner, ...).

    Attributes:
        fields: The results, in one element on one mesh, with the unknown first.
        contacts: The simplices of the contact surfaces, with their pressures.
        obstacles: Simplices of the obstacles' surfaces.
        distances: In 2D, the signed distances of obstacles, given points and lengths.
        sliding: More values on the simplices of `contacts`, by their label.
    """

    fields: Part
    contacts: list[tuple[NDArray, NDArray]]
    obstacles: list[NDArray]
    distances: list[Callable[[NDArray, NDArray], NDArray]]
    sliding: dict[str, list[NDArray]]


def check_picture(comm: MPI.Intracomm, path: Any, mesh: Mesh) -> Path:
    """Refuse a picture that cannot be drawn, and make its folder. Collective."""
    with shared_errors(comm):
        try:
            import matplotlib.figure  # noqa: F401
        except ImportError as error:
            raise ImportError("plot() needs Matplotlib: pip install matplotlib.") from error
    if not 2 <= mesh.topology.dim == mesh.geometry.dim:
        raise ValueError("plot() draws bodies in 2D and 3D. Use write() for this mesh.")
    result = writable(comm, path, _SUFFIXES)
    on_first_rank(comm, result, lambda: check_image(result, _INCHES, _DPI))
    return result


def draw(comm: MPI.Intracomm, path: Path, scene: Scene) -> None:
    """Gather what can be seen, and draw it on the first rank. Collective."""

    def gathered(arrays: list[NDArray]) -> NDArray:
        rows = [array for part in comm.gather(arrays) or [] for array in part]
        return np.concatenate(rows) if rows else np.empty(0)

    x, colours, label = _skin(scene.fields)
    x, colours, obstacles = gathered([x]), gathered([colours]), gathered(scene.obstacles)
    surface, pressure = (gathered([pair[k] for pair in scene.contacts]) for k in (0, 1))
    sliding = {name: gathered(parts) for name, parts in scene.sliding.items()}
    target = Path(os.path.realpath(path))
    with scratch_folder(comm, target) as scratch, plain_errors(comm, path):
        if comm.rank == 0:
            from matplotlib.figure import Figure

            panels, flat = 1 + bool(len(surface)), x.shape[2] == 2
            whole = Figure(figsize=_INCHES[panels - 1 + 2 * bool(sliding)], layout="constrained")
            halves: Any = whole.subfigures(2, 1, height_ratios=(3, 2)) if sliding else [whole] * 2
            figure, below = halves
            axes = figure.add_subplot(1, panels, 1, projection=None if flat else "3d")
            if flat:
                shown = _coloured(axes, x, colours, "viridis")
                _flat_obstacles(axes, x, obstacles, scene.distances)
            else:
                shown = _solid(axes, x, colours, obstacles, surface, pressure)
            moved = "displacement" in scene.fields
            axes.set(xlabel="x", ylabel="y", title="Deformed body, to scale" if moved else "")
            figure.colorbar(shown, ax=axes, label=label, shrink=0.8, pad=0.04 if flat else 0.12)
            if panels > 1:
                (_along if flat else _over)(figure.add_subplot(1, 2, 2), surface, pressure)
            for place, (name, values) in enumerate(sliding.items(), 1):
                axes = below.add_subplot(1, len(sliding), place)
                (_along if flat else _over)(axes, surface, values, name)
            whole.savefig(scratch / path.name, dpi=_DPI, metadata=picture_metadata(path))
            os.replace(scratch / path.name, target)
            remove_scratch(target)


def _skin(fields: Part) -> tuple[NDArray, NDArray, str]:
    """Return the visible triangles of the deformed body, their colours, and what these mean."""
    name = "von_mises" if "von_mises" in fields else next(iter(fields))
    space = fields[name].function_space
    mesh, basis, dim = space.mesh, space.element.basix_element, space.mesh.topology.dim
    if dim == 2:
        nodes = space.dofmap.list[: mesh.topology.index_map(2).size_local]
        nodes = nodes[:, simplices_of(basis.points)]
    else:
        facets_of, closures = cell_facets(mesh), np.array(basis.entity_closure_dofs[2])
        cells, sides = np.nonzero(np.isin(facets_of, exterior_facet_indices(mesh.topology)))
        nodes = space.dofmap.list[cells[:, None], closures[sides]]
        nodes = nodes[:, simplices_of(basis.points[closures[0]])]
    x = node_coordinates(space)[:, :dim].copy()
    if (u := fields.get("displacement")) is not None:
        x[space.dofmap.list] += u.x.array.reshape(-1, 3)[u.function_space.dofmap.list, :dim]
    values, label = fields[name].x.array, "von Mises stress" if name == "von_mises" else name
    if fields[name].ufl_shape:
        values, label = np.linalg.norm(values.reshape(-1, space.dofmap.bs), axis=1), f"|{name}|"
    return x[nodes.reshape(-1, 3)], values[nodes.reshape(-1, 3)], label


def _norm(values: NDArray) -> Any:
    from matplotlib.colors import Normalize

    low, high = values.min(), values.max()
    margin = max(_LEAST_SPAN * max(-low, high) - (high - low), 0.0) / 2
    return Normalize(low - margin, high + margin)


def _coloured(axes: Any, x: NDArray, values: NDArray, colours: str) -> Any:
    axes.set_aspect("equal")
    corners, triangles = x.reshape(-1, 2).T, np.arange(values.size).reshape(-1, 3)
    style = {"shading": "gouraud", "cmap": colours, "norm": _norm(values), "rasterized": True}
    shown = axes.tripcolor(*corners, values.ravel(), triangles=triangles, **style)
    shown.set_in_layout(False)  # Measuring it would make a Python object of each triangle.
    return shown


def _flat_obstacles(axes: Any, x: NDArray, lines: NDArray, distances: list[Any]) -> None:
    from matplotlib.collections import LineCollection

    low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
    size = (high - low).max()
    low, high = low - 0.12 * size, high + 0.12 * size
    grid = np.meshgrid(*np.linspace(low, high, 300).T)
    points = np.column_stack([grid[0].ravel(), grid[1].ravel(), np.zeros(grid[0].size)])
    for distance in distances:
        with np.errstate(all="ignore"):  # The function need not be defined far from the contact.
            values = distance(points, np.full(len(points), size / 300)).reshape(grid[0].shape)
        values = np.clip(np.nan_to_num(values, nan=size), -size, size)
        axes.contourf(*grid, values, levels=[-2 * size, 0], colors=[_GREY], zorder=0)
    axes.add_collection(LineCollection(list(lines), colors="0.4", linewidths=2))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _solid(
    axes: Any, x: NDArray, values: NDArray, obstacles: NDArray, surface: NDArray, pressure: NDArray
) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import to_rgba
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

    shown = ScalarMappable(_norm(values), "viridis")
    low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
    margin, obstacles = 0.15 * (high - low).max(), obstacles.reshape(-1, 3, 3)
    obstacles = obstacles[((low - margin < obstacles) & (obstacles < high + margin)).all((1, 2))]
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
    colours = np.array(shown.to_rgba(values.mean(axis=1)))
    colours[:, :3] *= 0.75 + 0.25 * np.abs(normals @ [0.27, 0.53, 0.8] / lengths)[:, None]
    veil = np.tile(to_rgba(_GREY, 0.3), (len(obstacles), 1))
    # One collection sorts all triangles by depth.
    both, colours = np.concatenate([x, obstacles]), np.concatenate([colours, veil])
    style = {"linewidths": 0, "antialiaseds": False, "rasterized": True}
    axes.add_collection3d(Poly3DCollection(both, facecolors=colours, **style))
    limits = np.column_stack([both.min(axis=(0, 1)), both.max(axis=(0, 1))])
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], zlabel="z")
    axes.set_box_aspect(np.ptp(limits, axis=1), zoom=0.9)
    axes.locator_params(nbins=4)
    if pressure.any():  # Look from the side of the contact.
        side = surface[pressure.max(axis=1).argmax()].mean(axis=0) - (low + high) / 2
        side = np.where(side < -0.1 * (high - low), -1, 1)
        axes.view_init(25 * side[2], np.degrees(np.arctan2(1.5 * side[1], side[0])))
    return shown


def _near_load(x: NDArray, pressure: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the simplices in and around the loaded ones, and the axes by their extent."""
    loaded = x[(pressure != 0).any(axis=1)] if pressure.any() else x
    low, high = loaded.min(axis=(0, 1)), loaded.max(axis=(0, 1))
    margin = _MARGIN * (high - low).max()
    near = ((low - margin <= x.max(axis=1)) & (x.min(axis=1) <= high + margin)).all(axis=1)
    return x[near], pressure[near], np.argsort(low - high, kind="stable")


def _title(values: NDArray, label: str) -> str:
    return f"Peak pressure {values.max():.4g}" if label == _PRESSURE else ""


def _along(axes: Any, x: NDArray, pressure: NDArray, label: str = _PRESSURE) -> None:
    from matplotlib.collections import LineCollection

    x, pressure, (axis, _) = _near_load(x, pressure)
    lines = np.stack([x[:, :, axis], pressure], axis=2)
    axes.add_collection(LineCollection(list(lines), colors="C3", capstyle="round"))
    axes.update_datalim([(x[0, 0, axis], 0.0)])
    axes.autoscale_view()
    axes.grid(alpha=0.3)
    axes.set(xlabel="xy"[axis], ylabel=label, title=_title(pressure, label))


def _clearest_plane(x: NDArray) -> NDArray:
    """Return the two axes in whose plane some triangles show the most area and hide the least."""
    areas = np.abs(np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])).sum(axis=0) / 2
    sides = np.ptp(x, axis=(0, 1))
    boxes = np.roll(sides, 1) * np.roll(sides, 2)
    # More area than fits in its box is hidden behind other area, as on both flanks of a pin.
    return np.delete(np.arange(3), np.minimum(areas, 2 * boxes - areas).argmax())


def _over(axes: Any, x: NDArray, pressure: NDArray, label: str = _PRESSURE) -> None:
    x, pressure, _ = _near_load(x, pressure)
    plane = _clearest_plane(x[pressure.any(axis=1)] if pressure.any() else x)
    # Where the surface folds over itself in this view, the higher pressure lies on top.
    rising = np.argsort(pressure.max(axis=1))
    shown = _coloured(axes, x[rising][:, :, plane], pressure[rising], "inferno")
    if pressure.any():  # A window on the loaded zone hides the ragged rim of the triangles.
        loaded, seen = (part[..., plane].reshape(-1, 2) for part in (x[pressure.any(axis=1)], x))
        margin = _MARGIN * np.ptp(loaded, axis=0).max()
        low, high = np.clip(
            [loaded.min(0) - margin, loaded.max(0) + margin], seen.min(0), seen.max(0)
        )
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.locator_params(nbins=6)
    axes.figure.colorbar(shown, ax=axes, label=label, shrink=0.8)
    title = _title(pressure, label)
    axes.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]], title=title)
