"""The pressure on a zone and, with friction, its shear, slip and status."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, patches
from matplotlib.colors import ListedColormap

from ._charts import Chart
from ._raster import pixels_for, rasterise

# In the order of their numbers. People who are blind to red and green can tell them apart.
STATUS = {"open": "#dddddd", "slipping": "#e69f00", "stuck": "#0072b2"}
_FLAT = {"cmap": ListedColormap(list(STATUS.values())), "vmin": 0, "vmax": 2}
_IMAGE = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
# The colours of the shear span at least this share of the pressure, or they would show noise.
_LEAST_SHEAR = 1e-3


def draw_curves(figure: Any, chart: Chart, friction: bool) -> None:
    """Draw the fields of a curve. Shear and slip are positive in the direction of the abscissa."""
    patch, s = chart.patch, chart.points
    tangents = np.diff(patch.x, axis=1) * (np.sign(np.diff(s)) / patch.sizes[:, None])[..., None]
    every = figure.subplots(1, 1 + friction, squeeze=False)[0]
    curves = [(every[0], "pressure", patch.pressure, "C3")]
    if friction:
        slip = np.where(patch.status > 0, (patch.slip * tangents).sum(axis=2), np.nan)
        curves.append((every[0], "shear", (patch.shear * tangents).sum(axis=2), "0.15"))
        curves.append((every[1], "slip", slip, "C2"))
    for axes, label, values, colour in curves:
        # NaN lifts the pen between the segments, which come in any order.
        line = (np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for a in (s, values))
        axes.plot(*line, color=colour, label=label, solid_capstyle="round")
        axes.update_datalim([(s[0, 0], 0.0)])
        axes.set(xlim=chart.window[:, 0], xlabel=chart.labels[0], ylabel=label)
        axes.grid(alpha=0.3)
        _few_ticks(axes, 6)
    if friction:
        for axes in every:
            _status_band(axes, chart)
        every[0].set(ylabel="pressure and shear")
        _legend(figure, every[0].lines)


def draw_maps(figure: Any, chart: Chart, friction: bool, rows: int) -> None:
    """Draw the fields of a surface. Where it hides itself, the higher pressure lies on top."""
    patch, counts = chart.patch, pixels_for(np.array([1, chart.shape]), 700)
    raster = rasterise(chart.points, patch.pressure, chart.window, counts)
    fields = [("pressure", patch.pressure, "YlOrRd", 0.0)]
    if friction:
        shear, slip = np.linalg.norm([patch.shear, patch.slip], axis=3)
        fields.append(("shear", shear, "PuRd", _LEAST_SHEAR * patch.pressure.max()))
        fields.append(("slip", slip, "YlGn", 0.0))
    every = figure.subplots(rows, 4 // rows if friction else 1, squeeze=False).ravel()
    style = _IMAGE | {"extent": chart.window.T.ravel()}
    is_open = raster.blend(np.maximum(patch.pressure, patch.status)) <= 0
    for axes, (label, values, colours, least) in zip(every, fields, strict=False):
        peak = max(values.max(), least) or 1.0
        image = np.where(is_open, -peak, raster.blend(values).clip(0))
        scale = colormaps[colours].with_extremes(under=STATUS["open"])
        shown = axes.imshow(image, scale, vmin=0, vmax=peak, **style)
        _few_ticks(figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1))).ax, 5)
        axes.set_title(label, size="medium")
    if friction:
        every[3].imshow(raster.nearest(patch.status), **_FLAT, **style)
        every[3].set_title("status", size="medium")
        _legend(figure, [])
    for axes in every:
        axes.set_box_aspect(chart.shape)
        axes.set_xlabel(textwrap.fill(chart.labels[0], 30 * rows if friction else 60))
        axes.set_ylabel(textwrap.fill(chart.labels[1], 22))
        axes.label_outer()
        _few_ticks(axes, 4)
        if chart.labels[0].endswith("degrees"):
            axes.locator_params("x", steps=[1, 1.5, 3, 4.5, 9, 10])


def _few_ticks(axes: Any, count: int) -> None:
    axes.locator_params(nbins=count)
    axes.ticklabel_format(scilimits=(-3, 5))


def _status_band(axes: Any, chart: Chart) -> None:
    """Colour a strip at the foot of the axes by the status of the nearest node."""
    low, high = axes.get_ylim()
    axes.set_ylim(low - 0.08 * (high - low), high)
    s, first = np.unique(chart.points, return_index=True)
    nearest = np.searchsorted(
        (s[1:] + s[:-1]) / 2, np.linspace(chart.window[0], chart.window[1], 2000).T
    )
    strip = axes.inset_axes((0, 0, 1, 0.06), zorder=2)
    strip.imshow(chart.patch.status.ravel()[first[nearest]], **_FLAT, **_IMAGE)
    strip.set_axis_off()


def _legend(figure: Any, lines: Sequence[Any]) -> None:
    handles = [*lines, *(patches.Patch(color=own, label=name) for name, own in STATUS.items())]
    figure.legend(handles=handles, loc="outside lower right", ncols=len(handles), frameon=False)
