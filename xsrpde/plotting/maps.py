"""Maps of values on the mesh, clipped to the boundary."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
import xarray as xr

from xsrpde.arrays import Array, finite_rows
from xsrpde.canvas import Canvas
from xsrpde.fits.maps import PredictOptions
from xsrpde.fits.storage import description_of, read_mesh
from xsrpde.geometry import globe
from xsrpde.geometry.polygons import polygon_parts, size_of
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import NODE, UNIT_POSITION
from xsrpde.plotting.panels import check_panel_count, panels, text
from xsrpde.regression.families import FAMILIES, GAUSSIAN, NEVER
from xsrpde.verbs import dispatch

_MAX_STATIONS = 5_000
_PIXELS = 400  # along the longer side of a predicted map

Draw = Callable[[Canvas, Mesh, xr.Dataset, dict[str, Any]], Any]


def quantity_label(values: xr.DataArray) -> str:
    units = values.attrs.get("units")
    return text(f"{values.attrs.get('long_name', values.name)}{f' [{units}]' if units else ''}")


def draw_boundary(canvas: Canvas, mesh: Mesh) -> None:
    polygon = region_of(mesh).polygon
    shores = shapely.get_parts(
        globe.shores(polygon) if triangulation_of(mesh).surface.curved else polygon.boundary
    )
    if len(shores := shores[~shapely.is_empty(shores)]):
        if canvas.projected:  # a long straight edge is a curve there
            shores = shapely.segmentize(shores, size_of(polygon) / 200)
        canvas.lines(
            [shapely.get_coordinates(line) for line in shores], color="0.15", linewidth=0.6
        )


def draw_nodal(canvas: Canvas, mesh: Mesh, values: Array, style: dict[str, Any]) -> Any:
    from matplotlib.path import Path

    blank = np.isnan(values)
    drawn, source = canvas.triangulation(
        triangulation_of(mesh), finite_rows(values[mesh.triangles])
    )
    filled = np.where(blank, 0.0 if blank.all() else np.nanmean(values), values)
    artist = canvas.ax.tripcolor(
        drawn, filled[source], **{"shading": "gouraud", "rasterized": True, **style}
    )
    rings = shapely.get_rings(shapely.orient_polygons(polygon_parts(region_of(mesh).polygon)))
    if not canvas.projected:
        outline = Path.make_compound_path(
            *(Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
        )
        artist.set_clip_path(outline, canvas.ax.transData)
    draw_boundary(canvas, mesh)
    canvas.frame()
    return artist


def draw_stations(canvas: Canvas, fit: xr.Dataset) -> None:
    used = (fit["observed"].notnull() & fit["site_x"].notnull()).compute()
    if "observation_unit" in fit:  # a long table, of which this panel shows one unit
        used = used & (fit["observation_unit"] == fit[UNIT_POSITION])
    if used.ndim == 1 and used.sum() <= _MAX_STATIONS:
        xy = np.column_stack([fit[name].values[used.values] for name in ("site_x", "site_y")])
        size = np.clip(2500 / max(len(xy), 1), 1, 9) * min(canvas.ax.get_position().width * 1.5, 1)
        canvas.ax.scatter(
            *canvas.project(xy).T, s=size, color="black", edgecolors="white", linewidths=0.25
        )


def colour_limits(values: Array, style: dict[str, Any], centred: bool = False) -> dict[str, Any]:
    """One colour scale for all the panels."""
    known = values[np.isfinite(values)]
    if "norm" in style or not len(known):
        return style
    low, high = np.quantile(known, [0.02, 0.98] if style.pop("robust", False) else [0, 1])
    return (
        {"vmin": -max(-low, high), "vmax": max(-low, high), "cmap": "RdBu_r", **style}
        if centred
        else {"vmin": low, "vmax": high, **style}
    )


def map_panels(
    result: xr.Dataset,
    values: xr.DataArray,
    dims: list[Any],
    ax: Any,
    style: dict[str, Any],
    draw: Draw,
    centred: bool = False,
) -> Any:
    """A map for each slice along `dims`, and one colour bar."""
    mesh, add_colorbar, col_wrap = (
        read_mesh(result),
        style.pop("add_colorbar", True),
        style.pop("col_wrap", None),
    )
    check_panel_count(result, dims)
    style, used = colour_limits(values.values, style, centred), []
    if "observation_unit" in result and UNIT_POSITION not in result.variables:
        unit = description_of(result, "plot")["unit"]
        result = result.assign(
            unit_position=(
                result[unit].dims,
                np.arange(result[unit].size) if result[unit].ndim else -1,
            )
        )
    west, south, east, north = bounds = region_of(mesh).polygon.bounds

    def panel(one: xr.Dataset, ax: Any) -> Any:
        used.append(ax)
        return draw(Canvas(ax, mesh.crs, bounds), mesh, one, style)

    shape = (
        (north - south)
        / (east - west)
        / (
            np.cos(np.radians(min(abs(north + south) / 2, 75)))
            if triangulation_of(mesh).surface.curved
            else 1
        )
    )
    artists = panels(
        result,
        dims,
        ax,
        panel,
        col_wrap=col_wrap,
        shape=float(np.clip(shape, 0.2, 1.6)),
        share=True,
    )
    if add_colorbar:
        # Beside a lone map the bar is as tall as the map, whatever its aspect.
        place: dict[str, Any] = (
            {"cax": used[0].inset_axes([1.03, 0, 0.035, 1])}
            if len(used) == 1
            else {"ax": used, "shrink": 0.8}
        )
        if len(used) == 1 and shape < 0.3:  # a belt has no room for a label beside it
            place.pop("cax").remove()
            place = {"ax": used[0], "location": "bottom", "shrink": 0.6}
        used[0].figure.colorbar(
            np.ravel(np.array(artists, object))[0],
            label=textwrap.fill(quantity_label(values), 44),
            **place,
        )
    return artists


def nodal_map(result: xr.Dataset, ax: Any, style: dict[str, Any], name: str = "field") -> Any:
    """The values on the mesh, with the boundary and the stations."""
    if "node_unit" in result.variables:
        return _unit_maps(result, ax, style)
    description = description_of(result, "plot")
    values = (
        result[name].where(abs(result[name]) < NEVER)
        if FAMILIES[description.get("family", GAUSSIAN.name)].reweights
        else result[name]
    )

    def draw(canvas: Canvas, mesh: Mesh, one: xr.Dataset, style: dict[str, Any]) -> Any:
        artist = draw_nodal(canvas, mesh, one[name].values, style)
        if "observed" in one:
            draw_stations(canvas, one)
        return artist

    return map_panels(
        result.assign({name: values}),
        values,
        [dim for dim in values.dims if dim != NODE],
        ax,
        style,
        draw,
    )


def predicted_map(fit: xr.Dataset, ax: Any, style: dict[str, Any], name: str) -> Any:
    """The prediction, or its standard error, on a new grid."""
    dims = [dim for dim in (*fit["status"].dims, *fit["field"].dims) if dim != NODE]
    check_panel_count(fit, dims := list(dict.fromkeys(dims)))
    mesh = read_mesh(fit)
    west, south, east, north = region_of(mesh).polygon.bounds
    cell = (
        max(east - west, north - south)
        / _PIXELS
        * (
            np.radians(triangulation_of(mesh).surface.radius)
            if triangulation_of(mesh).surface.curved
            else 1
        )
    )
    options = PredictOptions(resolution=style.pop("resolution", cell), se=name == "se")
    values = dispatch.predict(fit, options)[name].compute()
    y, x = (values[dim].values for dim in values.dims[-2:])
    drawn = fit.assign(map_values=((*values.dims[:-2], "map_row", "map_column"), values.values))

    def draw(canvas: Canvas, mesh: Mesh, one: xr.Dataset, style: dict[str, Any]) -> Any:
        artist = canvas.raster(x, y, one["map_values"].values, **style)
        draw_boundary(canvas, mesh)
        draw_stations(canvas, one)
        canvas.frame()
        return artist

    return map_panels(drawn, values, dims, ax, style, draw)


def _unit_maps(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """Each unit on its own domain, all in the frame of their union."""
    unit = description_of(fit, "plot")["unit"]

    def draw(canvas: Canvas, mesh: Mesh, one: xr.Dataset, style: dict[str, Any]) -> Any:
        return draw_nodal(
            canvas, mesh, one["field"].where(one["node_unit"] == one[unit]).values, style
        )

    return map_panels(fit, fit["field"], list(fit["status"].dims), ax, style, draw)


def difference_map(result: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """Where the first pattern has more events or fewer, with a dot on each cell that differs at 0.05."""

    def draw(canvas: Canvas, mesh: Mesh, one: xr.Dataset, style: dict[str, Any]) -> Any:
        artist = draw_nodal(canvas, mesh, one["difference"].values, style)
        marked = canvas.project(mesh.nodes[one["cell_pvalue"].values <= 0.05])
        canvas.ax.scatter(
            *marked.T,
            s=14,
            color="black",
            edgecolors="white",
            linewidths=0.5,
            label="p ≤ 0.05, adjusted",
        )
        canvas.ax.legend(fontsize="small", loc="best")
        return artist

    return map_panels(
        result, result["difference"], list(result["pvalue"].dims), ax, style, draw, centred=True
    )
