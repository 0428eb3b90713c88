"""The figure of `aggregate`: each region's mean or total over time, with its interval."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsrpde.aliases import Axes
from xsrpde.arrays import Array
from xsrpde.plotting.diagnostics import Z95, label_ticks
from xsrpde.plotting.maps import quantity_label
from xsrpde.plotting.panels import PanelAxes, Style, labels_along, panels, text

if TYPE_CHECKING:
    from matplotlib.lines import Line2D

_MOST_BARS = 40  # beyond this many steps, the interval is a band


def index(totals: xr.Dataset, ax: PanelAxes, style: Style) -> Line2D | Array:
    """Along the longest of the slices' dimensions or, with none, along the regions."""
    totals = totals.compute()
    if not totals["prediction"].ndim:
        totals = totals.expand_dims("region")
    sizes = totals["prediction"].sizes
    slices = [dim for dim in sizes if dim != "region"]
    along = max(slices, key=sizes.__getitem__, default="region")
    totals = totals.squeeze([dim for dim in sizes if sizes[dim] == 1 and dim != along])
    others = [dim for dim in totals["prediction"].dims if dim != along]
    col_wrap = style.pop("col_wrap", None)
    return panels(
        totals, others, ax, lambda one, own: _draw(own, one, along, style), col_wrap=col_wrap
    )


def _draw(ax: Axes, totals: xr.Dataset, along: Hashable, style: Style) -> Line2D:
    is_axis = along != "region" and totals[along].dtype.kind in "iufM"
    if is_axis:
        totals = totals.sortby(totals[along])
    steps = totals[along].values if is_axis else np.arange(totals.sizes[along])
    centre = totals["expected" if "expected" in totals else "prediction"]
    is_short = len(steps) <= _MOST_BARS
    line_style = {"marker": "o" if is_short else "", "linestyle": "-" if is_axis else "", **style}
    (line,) = ax.plot(steps, centre, **line_style)

    if interval := _interval(totals):
        low, high, label = interval
        if is_short or not is_axis:
            ax.vlines(steps, low, high, color=line.get_color(), label=label)
        else:
            ax.fill_between(steps, low, high, color=line.get_color(), alpha=0.25, label=label)
        if not any(other.get_legend() for other in ax.figure.axes):
            ax.margins(y=0.15)
            ax.legend(fontsize="small")
    if not is_axis:
        label_ticks(ax, labels_along(totals, along))
    elif steps.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    elif steps.dtype.kind == "M":
        _space_dates(ax)
    ax.set(xlabel=text(along), ylabel=quantity_label(centre))
    return line


def _space_dates(ax: Axes) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _interval(totals: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, str] | None:
    """Between the outer quantiles, or else from the standard error."""
    if totals.sizes.get("quantile", 0) > 1:
        ends = totals["quantiles"].sortby("quantile").isel(quantile=[0, -1])
        first, last = 100 * ends["quantile"].values
        return ends.isel(quantile=0), ends.isel(quantile=1), f"{first:g} to {last:g} %"
    if "se" not in totals:
        return None
    margin = Z95 * totals["se"]
    return totals["prediction"] - margin, totals["prediction"] + margin, "± 1.96 standard errors"
