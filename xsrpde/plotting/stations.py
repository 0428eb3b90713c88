"""The stations on a map, each in the colour that the map would have if it went through it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.canvas import Canvas
from xsrpde.fits.storage import description_of
from xsrpde.geometry.locate import basis_matrix, locate
from xsrpde.labelled.mesh import Mesh, triangulation_of
from xsrpde.labelled.names import UNIT_POSITION
from xsrpde.regression.families import FAMILIES, GAUSSIAN
from xsrpde.studies.scale import LINEAR, SCALE_NAMES, on_scale

if TYPE_CHECKING:
    from matplotlib.collections import Collection

_MAX_STATIONS = 5_000
# Areas of the dots, in points², on a panel of the usual width.
_ALL_DOTS_AREA = 6000
_DOT_AREAS = (2, 26)
_PLAIN_SHARE = 0.35  # of that area, for a dot with no colour
_USUAL_WIDTH = 4.5  # inches


def draw_stations(
    canvas: Canvas, mesh: Mesh, fit: xr.Dataset, beneath: Collection, name: str
) -> None:
    """On the map of `name` for one slice, unless they are a grid, or so many as to hide it."""
    used = (fit["observed"].notnull() & fit["site_x"].notnull()).compute()
    if "observation_unit" in fit:  # a long table, of which this panel shows one unit
        used = used & (fit["observation_unit"] == fit[UNIT_POSITION])
    if "observation_polygon" in fit:
        used = used & (fit["observation_polygon"] < 0)
    if used.ndim != 1 or used.sum() > _MAX_STATIONS:
        return

    rows = used.values
    sites = np.column_stack([fit[axis].values[rows] for axis in ("site_x", "site_y")])
    values = None
    if name == "prediction":
        values = as_predicted(fit)[rows]
    elif name == "field":
        basis = basis_matrix(triangulation_of(mesh), locate(triangulation_of(mesh), sites, np.inf))
        values = basis @ fit["field"].values + _linear_residuals(fit)[rows]
    draw_dots(canvas, sites, values, beneath)


def draw_dots(canvas: Canvas, xy: Array, values: Array | None, beneath: Collection) -> None:
    """They are black if they have no values, and otherwise on the scale of what is beneath."""
    area = dot_area(canvas, len(xy))
    x, y = canvas.project(xy).T
    if values is None:
        plain = {"color": "black", "edgecolors": "white", "linewidths": 0.25}
        canvas.ax.scatter(x, y, s=_PLAIN_SHARE * area, **plain)
        return
    # A count of 0 is infinite on the scale of the link, and takes the colour at that end.
    colours = {
        "c": np.clip(values, *beneath.get_clim()),
        "norm": beneath.norm,
        "cmap": beneath.cmap,
    }
    canvas.ax.scatter(x, y, s=area, edgecolors="black", linewidths=0.3, **colours)


def dot_area(canvas: Canvas, count: int) -> float:
    """Dots shrink when they are many, and when the panel is small."""
    inches = canvas.ax.bbox.width / canvas.ax.figure.dpi
    area = np.clip(_ALL_DOTS_AREA / max(count, 1), *_DOT_AREAS)
    return float(area * min(inches / _USUAL_WIDTH, 1))


def as_predicted(fit: xr.Dataset) -> Array:
    """The observations for one trial and at an offset of 0, as `predict` maps them."""
    offset = fit.get("observation_offset", 0.0)
    observed = _linear(fit, fit["observed"])
    if LINEAR in fit:
        return on_scale("backward", _scale(fit), (observed - offset).variable).values
    family = FAMILIES[description_of(fit, "plot").get("family", GAUSSIAN.name)]
    if family.reweights:
        return family.mean((observed - offset).values)
    # An offset that does not vary in space is part of the map.
    return (observed - offset if np.ndim(offset) else observed).values


def _linear_residuals(fit: xr.Dataset) -> Array:
    fitted = fit[LINEAR] if LINEAR in fit else _linear(fit, fit["fitted"])
    return (_linear(fit, fit["observed"]) - fitted).values


def _linear(fit: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """From the response's scale to the field's."""
    if LINEAR in fit:
        return values.copy(data=on_scale("forward", _scale(fit), values.variable).values)
    family = FAMILIES[description_of(fit, "plot").get("family", GAUSSIAN.name)]
    if not family.reweights:
        return values
    per_trial = values / fit.get("observation_trials", 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return per_trial.copy(data=family.link(per_trial.values))


def _scale(fit: xr.Dataset) -> dict[str, xr.Variable]:
    return {name: fit[name].variable for name in SCALE_NAMES}
