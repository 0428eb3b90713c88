"""The observed polygons, beside the map that was fitted to them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import shapely
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.canvas import Canvas
from xsrpde.fits.storage import description_of
from xsrpde.labelled.mesh import region_of
from xsrpde.plotting import maps
from xsrpde.plotting.colours import add_colour_bar, colour_limits
from xsrpde.plotting.panels import PanelAxes, Style, axes_for, one_slice, text
from xsrpde.plotting.polygons import draw_polygons
from xsrpde.plotting.stations import as_predicted
from xsrpde.studies.areas import POLYGON
from xsrpde.studies.study import Study
from xsrpde.verbs.dispatch import MODELS

if TYPE_CHECKING:
    from matplotlib.collections import Collection

_WIDE = 0.6  # a map's height over its width, below which the two stand one above the other


def polygons_and_map(fit: xr.Dataset, ax: PanelAxes, style: Style) -> list[Collection]:
    """The map is the prediction if every covariate has a raster, and otherwise the field."""
    study = MODELS[description_of(fit, "plot")["kind"]].read(fit, "plot", uncertain=False).study
    if study.areas is None:
        raise ValueError("This fit's observations are points, so it has no regions to draw.")
    one_slice(fit["status"])
    observed = np.where(study.site_x.notnull(), as_predicted(fit), np.nan)
    shape = maps.panel_shape(study.mesh)
    left, right = axes_for(2, ax, style.pop("col_wrap", 1 if shape < _WIDE else 2), shape, True)
    add_colorbar = style.pop("add_colorbar", True)
    colours = colour_limits(observed, {k: v for k, v in style.items() if k != "resolution"})

    drawn = _draw_observed(
        Canvas(left, study.mesh.crs, region_of(study.mesh).polygon.bounds), study, observed, colours
    )
    left.set_title("observed", fontsize="medium")
    label = maps.quantity_label(fit["fitted"]) + _per(study)
    if set(study.coding.names) <= set(study.rasters):
        own = {**style, **colours, "add_colorbar": False}
        mapped = maps.predicted_map(fit, right, own, "prediction")
        right.set_title("predicted", fontsize="medium")
        scaled = [left, right]
    else:
        mapped = maps.nodal_map(fit, right, {"add_colorbar": add_colorbar})
        right.set_title("field", fontsize="medium")
        scaled = [left]
    if ax is None:
        left.label_outer()
        right.label_outer()
    if add_colorbar:
        add_colour_bar(drawn, scaled, label, shape, observed)
    assert not isinstance(mapped, np.ndarray)
    return [drawn, mapped]


def _per(study: Study) -> str:
    if study.generalized and "offset" in study.extras:
        return text(", at an offset of 0")
    return ", for each trial" if "trials" in study.extras else ""


def _draw_observed(canvas: Canvas, study: Study, values: Array, style: Style) -> Collection:
    assert study.areas is not None
    number = study.extras[POLYGON].values.astype(int)
    shapes = np.where(number >= 0, study.areas.polygons[number], shapely.points(study.site_xy))
    artist = draw_polygons(canvas, shapes, values, style)
    maps.draw_boundary(canvas, study.mesh)
    canvas.frame()
    return artist
