"""The figure of a cross-validation: how near its predictions are, and how honest its intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from xsrpde.aliases import Axes
from xsrpde.plotting.diagnostics import row_of_axes, thinned
from xsrpde.plotting.maps import quantity_label
from xsrpde.plotting.panels import PanelAxes, Style

if TYPE_CHECKING:
    from matplotlib.artist import Artist

_DIAGONAL: Style = {"color": "0.4", "linewidth": 0.8, "zorder": 0}


def validation(result: xr.Dataset, ax: PanelAxes, style: Style) -> list[Artist]:
    """All the slices together."""
    left, right = row_of_axes(ax, count=2)
    return [_against_observed(left, result, style), _calibration(right, result)]


def _against_observed(ax: Axes, result: xr.Dataset, style: Style) -> Artist:
    shown = thinned(result["residual"])
    predicted = result["prediction"].values[shown]
    observed = predicted + result["residual"].values[shown]
    dots = ax.scatter(observed, predicted, **{"s": 8, "linewidths": 0, **style})
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    limits = (min(ends), max(ends))
    ax.plot(limits, limits, **_DIAGONAL)
    label = quantity_label(result["prediction"])
    ax.set(xlim=limits, ylim=limits, xlabel=f"observed {label}", ylabel=f"predicted {label}")
    ax.set_box_aspect(1)
    return dots


def _calibration(ax: Axes, result: xr.Dataset) -> Artist:
    shares = result["calibration"]
    slices = [dim for dim in shares.dims if dim != "quantile"]
    counts = result["residual"].count([dim for dim in result["residual"].dims if dim not in slices])
    pooled = shares.weighted(counts).mean(slices)
    (line,) = ax.plot(result["quantile"], pooled, marker="o", markersize=3)
    ax.plot([0, 1], [0, 1], **_DIAGONAL)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="predicted quantile", ylabel="share observed below it")
    ax.set_box_aspect(1)
    return line
