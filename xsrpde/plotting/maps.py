"""Maps of values on the mesh, clipped to the boundary."""

from typing import Any

import numpy as np
import shapely
import xarray as xr

from xsrpde.arrays import Array, finite_rows
from xsrpde.canvas import Canvas
from xsrpde.geometry import globe
from xsrpde.geometry.polygons import polygon_parts
from xsrpde.labelled.mesh import Mesh
from xsrpde.labelled.names import NODE
from xsrpde.labelled.storage import read_mesh
from xsrpde.plotting.panels import text

_MAX_STATIONS = 5_000


def quantity_label(values: xr.DataArray) -> str:
    units = values.attrs.get("units")
    return text(f"{values.attrs.get('long_name', values.name)}{f' [{units}]' if units else ''}")


def draw_boundary(canvas: Canvas, mesh: Mesh) -> None:
    polygon = mesh._region.polygon
    shores = shapely.get_parts(globe.shores(polygon) if mesh._core.surface.curved else polygon.boundary)
    if len(shores := shores[~shapely.is_empty(shores)]):
        canvas.lines([shapely.get_coordinates(line) for line in shores], color="0.15", linewidth=0.6)


def draw_nodal(canvas: Canvas, mesh: Mesh, values: Array, style: dict[str, Any]) -> Any:
    from matplotlib.path import Path

    blank = np.isnan(values)
    drawn = canvas.triangulation(mesh._core, ~finite_rows(values[mesh.triangles]))
    filled = np.where(blank, 0.0 if blank.all() else np.nanmean(values), values)
    artist = canvas.ax.tripcolor(drawn, filled, **{"shading": "gouraud", "rasterized": True, **style})
    rings = shapely.get_rings(shapely.orient_polygons(polygon_parts(mesh._region.polygon)))
    if not canvas.projected:
        outline = Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))
        artist.set_clip_path(outline, canvas.ax.transData)
    draw_boundary(canvas, mesh)
    canvas.frame()
    return artist


def draw_stations(canvas: Canvas, fit: xr.Dataset) -> None:
    used = (fit["observed"].notnull() & fit["site_x"].notnull()).compute()
    if used.ndim == 1 and used.sum() <= _MAX_STATIONS:
        xy = np.column_stack([fit[name].values[used.values] for name in ("site_x", "site_y")])
        size = np.clip(2000 / max(len(xy), 1), 1, 6)
        canvas.ax.scatter(*canvas.project(xy).T, s=size, color="black", edgecolors="white", linewidths=0.25)


def field_map(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    field = fit["field"]
    if extra := [dim for dim in field.dims if dim != NODE]:
        raise ValueError(f"Select one slice to draw, as in fit.isel({extra[0]}=0).srpde.plot().")
    mesh = read_mesh(fit)
    canvas = Canvas(ax, mesh.crs, mesh._region.polygon.bounds)
    add_colorbar = style.pop("add_colorbar", True)
    artist = draw_nodal(canvas, mesh, field.values, style)
    draw_stations(canvas, fit)
    if add_colorbar:
        canvas.ax.figure.colorbar(artist, ax=canvas.ax, label=quantity_label(field), shrink=0.7)
    return artist
