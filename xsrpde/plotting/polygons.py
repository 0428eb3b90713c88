"""Polygons, and any points among them, in the colours of their values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import shapely

from xsrpde.arrays import Array
from xsrpde.canvas import Canvas
from xsrpde.plotting.maps import outline
from xsrpde.plotting.panels import Style
from xsrpde.plotting.stations import draw_dots

if TYPE_CHECKING:
    from matplotlib.collections import Collection


def draw_polygons(canvas: Canvas, shapes: Array, values: Array, style: Style) -> Collection:
    """The larger polygons lie beneath the smaller, and the points on top."""
    from matplotlib.collections import PathCollection

    is_shown = ~np.isnan(values) & ~shapely.is_empty(shapes)
    rows = np.flatnonzero(is_shown & (shapely.get_dimensions(shapes) == 2))
    rows = rows[np.argsort(-shapely.area(shapes[rows]), kind="stable")]
    projected = shapely.transform(shapes[rows], lambda xy: canvas.project(xy, turn=False))

    style = {"edgecolors": "white", "linewidths": 0.2, **style}
    limits = (style.pop("vmin", None), style.pop("vmax", None))
    artist = PathCollection([outline(own) for own in projected], array=values[rows], **style)
    artist.set_clim(*limits)
    canvas.ax.add_collection(artist)
    is_point = is_shown & (shapely.get_dimensions(shapes) == 0)
    draw_dots(canvas, shapely.get_coordinates(shapes[is_point]), values[is_point], artist)
    canvas.ax.autoscale_view()
    return artist
