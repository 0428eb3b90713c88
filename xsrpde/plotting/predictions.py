"""Maps of values at places, such as `predict` returns, which have no mesh or boundary."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsrpde.aliases import Axes, Labelled
from xsrpde.arrays import Array
from xsrpde.canvas import Canvas
from xsrpde.geometry.surface import wrap
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.names import NODE
from xsrpde.messages import check_choice
from xsrpde.plotting.colours import add_colour_bar, colour_limits
from xsrpde.plotting.maps import quantity_label, shape_of
from xsrpde.plotting.panels import PanelAxes, Style, check_panel_count, panels
from xsrpde.plotting.polygons import draw_polygons
from xsrpde.plotting.stations import dot_area

if TYPE_CHECKING:
    from matplotlib.collections import Collection

_MAPPED = ("prediction", "se", "quantiles", "exceedance", "field", "residual")
_MARGIN = 0.04  # of the points' extent


def is_prediction(result: Labelled) -> bool:
    """Any numbers that lie at places will do as one, such as a fit's `fitted`."""
    if NODE in result.dims:
        return False
    if isinstance(result, xr.DataArray):
        return result.dtype.kind in "iuf"
    return any(name in _MAPPED for name in result.data_vars)


def prediction_map(
    result: Labelled, kind: str | None, ax: PanelAxes, style: Style
) -> Collection | Array:
    """A panel for each slice, draw, quantile or threshold."""
    if isinstance(result, xr.DataArray):
        present = [str(result.name or "values")]
        data = result.drop_vars(present, errors="ignore").to_dataset(name=present[0])
    else:
        present = [name for name in _MAPPED if name in result.data_vars]
        data = result
    kind = present[0] if kind is None else kind
    check_choice("kind", kind, present)
    sites = _sites(data, kind)
    dims = [dim for dim in data[kind].dims if dim not in sites.sizes]
    check_panel_count(data, dims)  # before the cost of computing
    values = data[kind].compute()

    x, y = (axis.set_dims(sites.sizes).values for axis in (sites.x, sites.y))
    on_globe = sites.crs is not None and sites.crs.is_geographic
    if on_globe and np.nanmax(x) - np.nanmin(x) > 180 and not sites.is_rectilinear:
        x = min((wrap(x, -180), wrap(x, 0)), key=np.nanvar)  # keep them together at the date line
    bounds = (np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y))
    shape = shape_of(bounds, on_globe)
    add_colorbar = style.pop("add_colorbar", True)
    col_wrap = style.pop("col_wrap", None)
    if kind == "exceedance" and "norm" not in style:
        style = {"vmin": 0, "vmax": 1, **style}
    style = colour_limits(values.values, style, centred=kind in ("residual", "site_offset"))
    used_axes = []

    def draw(one: xr.Dataset, ax: Axes) -> Collection:
        used_axes.append(ax)
        canvas = Canvas(ax, sites.crs, bounds)
        own = one[kind].transpose(*sites.sizes).values
        if sites.shapes is not None:
            return draw_polygons(canvas, sites.shapes, own, style)
        if sites.is_rectilinear and min(own.shape) > 1:
            return canvas.raster(x[0], y[:, 0], own, **style)
        return _dots(canvas, np.column_stack([x.ravel(), y.ravel()]), own.ravel(), style)

    artists = panels(
        values.to_dataset(), dims, ax, draw, col_wrap=col_wrap, shape=shape, share=True
    )
    if add_colorbar:
        first = artists.flat[0] if isinstance(artists, np.ndarray) else artists
        add_colour_bar(first, used_axes, quantity_label(values), shape, values.values)
    return artists


def _sites(data: xr.Dataset, name: str) -> Sites:
    try:
        sites = find_sites(data, data[name].variable, what="prediction", polygons=True)
    except ValueError as error:
        raise ValueError(
            f"This {name!r} has no places that a map could show. If it is of polygons, add theirs, "
            "as in `.assign_coords(geometry=ds.geometry)`. Otherwise use xarray's own `plot`."
        ) from error
    if not sites.sizes:
        raise ValueError(f"This {name!r} is at one place, so it has no map. Use xarray's `plot`.")
    return sites


def _dots(canvas: Canvas, xy: Array, values: Array, style: Style) -> Collection:
    """For points, and for the cells of a curvilinear grid."""
    shown = np.isfinite(values)
    x, y = canvas.project(xy[shown]).T
    dots = {"s": 1.5 * dot_area(canvas, shown.sum()), "linewidths": 0, "rasterized": True, **style}
    canvas.ax.margins(_MARGIN)
    return canvas.ax.scatter(x, y, c=values[shown], **dots)
