"""Maps of values on the mesh, clipped to the boundary.

Each kind of map says how to draw one slice. `map_panels` lays the slices out, and gives them one
colour scale and one colour bar.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import shapely
import xarray as xr

from xsrpde.aliases import Axes
from xsrpde.arrays import Array, Geometry, finite_rows
from xsrpde.canvas import Canvas
from xsrpde.fits.maps import PredictOptions
from xsrpde.fits.storage import description_of
from xsrpde.fits.ugrid import read_mesh
from xsrpde.geometry import globe
from xsrpde.geometry.polygons import polygon_parts, size_of
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import NODE, UNIT_POSITION
from xsrpde.plotting.colours import add_colour_bar, colour_limits
from xsrpde.plotting.panels import PanelAxes, Style, check_panel_count, panels, text
from xsrpde.plotting.stations import draw_stations
from xsrpde.regression.families import FAMILIES, GAUSSIAN, NEVER
from xsrpde.verbs import dispatch

if TYPE_CHECKING:
    from matplotlib.collections import Collection
    from matplotlib.path import Path

_PIXELS = 400  # along the longer side of a predicted map
_BOUNDARY_STEPS = 200  # across the domain, on a projected map
_ALPHA = 0.05  # the level at which a cell of a comparison is marked

# A shape is a height over a width.
_PANEL_SHAPES = (0.2, 1.6)
_MAX_LATITUDE = 75  # nearer a pole, a map is stretched no further

#: Draws one slice of a result, and returns the artist that holds its colours.
Draw: TypeAlias = Callable[[Canvas, Mesh, xr.Dataset, Style], "Collection"]


def quantity_label(values: xr.DataArray) -> str:
    name = values.attrs.get("long_name", values.name)
    units = values.attrs.get("units")
    return text(f"{name} [{units}]" if units and units != "1" else name)


def draw_boundary(canvas: Canvas, mesh: Mesh) -> None:
    polygon = region_of(mesh).polygon
    on_globe = triangulation_of(mesh).surface.curved
    boundary = globe.shores(polygon) if on_globe else polygon.boundary
    shores = shapely.get_parts(boundary)
    shores = shores[~shapely.is_empty(shores)]
    if len(shores) == 0:  # the whole globe has no shore
        return
    if canvas.projected:  # a long straight edge is a curve there
        shores = shapely.segmentize(shores, size_of(polygon) / _BOUNDARY_STEPS)
    paths = [shapely.get_coordinates(shore) for shore in shores]
    canvas.lines(paths, color="0.15", linewidth=0.6)


def draw_nodal(canvas: Canvas, mesh: Mesh, values: Array, style: Style) -> Collection:
    """Values at the nodes, shaded across each triangle whose three corners have one."""
    is_shown = finite_rows(values[mesh.triangles])
    triangulation, source_node = canvas.triangulation(triangulation_of(mesh), is_shown)
    # No drawn triangle uses a blank node, so any number within the others' range will do there.
    blank = np.isnan(values)
    stand_in = 0.0 if blank.all() else np.nanmean(values)
    filled = np.where(blank, stand_in, values)

    shading = {"shading": "gouraud", "rasterized": True, **style}
    artist = canvas.ax.tripcolor(triangulation, filled[source_node], **shading)
    if not canvas.projected:
        # The mesh reaches beyond the boundary if the fit has a buffer.
        artist.set_clip_path(outline(region_of(mesh).polygon), canvas.ax.transData)
    draw_boundary(canvas, mesh)
    canvas.frame()
    return artist


def outline(polygon: Geometry) -> Path:
    from matplotlib.path import Path

    # Matplotlib sees a hole only in a ring that runs the other way round.
    polygons = shapely.orient_polygons(polygon_parts(polygon))
    rings = shapely.get_rings(polygons)
    paths = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
    return Path.make_compound_path(*paths)


def map_panels(
    result: xr.Dataset,
    values: xr.DataArray,
    dims: Sequence[Hashable],
    ax: PanelAxes,
    style: Style,
    draw: Draw,
    centred: bool = False,
) -> Collection | Array:
    """A map for each slice along `dims`, and one colour bar, which spans `values`."""
    mesh = read_mesh(result)
    add_colorbar = style.pop("add_colorbar", True)
    col_wrap = style.pop("col_wrap", None)
    check_panel_count(result, dims)
    style = colour_limits(values.values, style, centred)
    result = _with_unit_positions(result)
    bounds = region_of(mesh).polygon.bounds
    shape = panel_shape(mesh)
    used_axes = []

    def draw_panel(one: xr.Dataset, ax: Axes) -> Collection:
        used_axes.append(ax)
        return draw(Canvas(ax, mesh.crs, bounds), mesh, one, style)

    artists = panels(result, dims, ax, draw_panel, col_wrap=col_wrap, shape=shape, share=True)
    if add_colorbar:
        first = artists.flat[0] if isinstance(artists, np.ndarray) else artists
        add_colour_bar(first, used_axes, quantity_label(values), shape, values.values)
    return artists


def _with_unit_positions(result: xr.Dataset) -> xr.Dataset:
    """Number a long table's units, if it lacks that, so that each panel can find its stations."""
    if "observation_unit" not in result or UNIT_POSITION in result.variables:
        return result
    units = result[description_of(result, "plot")["unit"]]
    # Where one unit was selected, its position is not known.
    positions = np.arange(units.size) if units.ndim else -1
    return result.assign({UNIT_POSITION: (units.dims, positions)})


def panel_shape(mesh: Mesh) -> float:
    return shape_of(region_of(mesh).polygon.bounds, triangulation_of(mesh).surface.curved)


def shape_of(bounds: tuple[float, ...], on_globe: bool) -> float:
    """A map's height over its width, within what a figure can hold."""
    west, south, east, north = bounds
    shape = (north - south) / (east - west) if east > west else 1.0
    if on_globe:
        # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
        latitude = min(abs(north + south) / 2, _MAX_LATITUDE)
        shape /= np.cos(np.radians(latitude))
    return float(np.clip(shape, *_PANEL_SHAPES))


def nodal_map(
    result: xr.Dataset, ax: PanelAxes, style: Style, name: str = "field"
) -> Collection | Array:
    """The values on the mesh, with the boundary and the stations."""
    if "node_unit" in result.variables:
        return _unit_maps(result, ax, style)
    description = description_of(result, "plot")
    family = FAMILIES[description.get("family", GAUSSIAN.name)]
    values = result[name]
    if family.reweights:
        # NEVER stands for an infinite linear predictor, and would swamp the colour scale.
        values = values.where(abs(values) < NEVER)

    def draw(canvas: Canvas, mesh: Mesh, one: xr.Dataset, style: Style) -> Collection:
        artist = draw_nodal(canvas, mesh, one[name].values, style)
        if "observed" in one:
            draw_stations(canvas, mesh, one, artist, name)
        return artist

    slice_dims = [dim for dim in values.dims if dim != NODE]
    shown = result.assign({name: values.variable})
    return map_panels(shown, values, slice_dims, ax, style, draw, centred=name == "lasting_field")


def _unit_maps(fit: xr.Dataset, ax: PanelAxes, style: Style) -> Collection | Array:
    """Each unit on its own domain, all in the frame of their union."""
    unit = description_of(fit, "plot")["unit"]

    def draw(canvas: Canvas, mesh: Mesh, one: xr.Dataset, style: Style) -> Collection:
        own_field = one["field"].where(one["node_unit"] == one[unit])
        return draw_nodal(canvas, mesh, own_field.values, style)

    return map_panels(fit, fit["field"], fit["status"].dims, ax, style, draw)


def predicted_map(fit: xr.Dataset, ax: PanelAxes, style: Style, name: str) -> Collection | Array:
    """The prediction, or its standard error, on a new grid."""
    # The field of a space-time fit has a dimension that its status lacks.
    distinct_dims = dict.fromkeys([*fit["status"].dims, *fit["field"].dims])
    slice_dims = [dim for dim in distinct_dims if dim != NODE]
    check_panel_count(fit, slice_dims)  # before the cost of predicting

    cell = _default_cell_size(read_mesh(fit))
    options = PredictOptions(resolution=style.pop("resolution", cell), se=name == "se")
    predicted = dispatch.predict(fit, options)
    values = predicted[name].compute()
    *leading_dims, y_dim, x_dim = values.dims
    x = values[x_dim].values
    y = values[y_dim].values
    # The grid's dimensions get other names, because the fit may have an x and a y of its own.
    map_dims = (*leading_dims, "map_row", "map_column")
    with_map = fit.assign(map_values=(map_dims, values.values))

    def draw(canvas: Canvas, mesh: Mesh, one: xr.Dataset, style: Style) -> Collection:
        artist = canvas.raster(x, y, one["map_values"].values, **style)
        draw_boundary(canvas, mesh)
        draw_stations(canvas, mesh, one, artist, name)
        canvas.frame()
        return artist

    return map_panels(with_map, values, slice_dims, ax, style, draw)


def _default_cell_size(mesh: Mesh) -> float:
    west, south, east, north = region_of(mesh).polygon.bounds
    cell = max(east - west, north - south) / _PIXELS
    surface = triangulation_of(mesh).surface
    if surface.curved:  # the bounds are in degrees, and a resolution is in metres
        metres_per_degree = np.radians(surface.radius)
        cell *= metres_per_degree
    return cell


def difference_map(result: xr.Dataset, ax: PanelAxes, style: Style) -> Collection | Array:
    """Where the first pattern has more events or fewer, with a dot on each cell that differs."""

    def draw(canvas: Canvas, mesh: Mesh, one: xr.Dataset, style: Style) -> Collection:
        artist = draw_nodal(canvas, mesh, one["difference"].values, style)
        differs = one["cell_pvalue"].values <= _ALPHA
        x, y = canvas.project(mesh.nodes[differs]).T
        label = f"p ≤ {_ALPHA}, adjusted"
        canvas.ax.scatter(
            x, y, s=14, color="black", edgecolors="white", linewidths=0.5, label=label
        )
        canvas.ax.legend(fontsize="small", loc="best")
        return artist

    pair_dims = result["pvalue"].dims
    return map_panels(result, result["difference"], pair_dims, ax, style, draw, centred=True)
