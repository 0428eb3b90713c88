"""Figures along time or distance."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import xarray as xr

from xsrpde.aliases import Axes
from xsrpde.arrays import Array
from xsrpde.canvas import axes_or_new
from xsrpde.fits.storage import description_of
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.times import as_days
from xsrpde.plotting.maps import quantity_label
from xsrpde.plotting.panels import PanelAxes, Style, one_slice, panels, text

if TYPE_CHECKING:
    from matplotlib.lines import Line2D

_DAYS_SHOWN = 1000  # a longer axis of a model's calendar is in years
_MAX_CURVES = 500  # of each group


def _time_axis(times: xr.DataArray, dim: Hashable) -> tuple[Array, str]:
    """Sorted times as values that matplotlib can draw, and their label."""
    if times.values.dtype != object:
        return times.values, text(dim)

    # Matplotlib does not know the calendars of climate models, so their dates become numbers.
    days = as_days(times.values)
    elapsed = days - days[0]
    if elapsed[-1] > _DAYS_SHOWN:
        return times.dt.decimal_year.values, "year"
    return elapsed, text(f"days since {times.values[0]}")


def coefficient_curves(fit: xr.Dataset, ax: PanelAxes, style: Style) -> Line2D | Array:
    """Each coefficient with its pointwise 95 % band."""
    one_slice(fit["status"])
    dim = description_of(fit, "plot")["dim"]
    fit = fit.sortby(dim)
    times, time_label = _time_axis(fit[dim], dim)
    col_wrap = style.pop("col_wrap", None)

    def draw(one: xr.Dataset, ax: Axes) -> Line2D:
        (line,) = ax.plot(times, one["coef"], **style)
        colour = line.get_color()
        ax.fill_between(
            times, one["coef_low"], one["coef_high"], color=colour, alpha=0.25, linewidth=0
        )
        # Zero means no effect. For the intercept it would only stretch the axis.
        if one[COVARIATE].item() != "intercept":
            ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set(xlabel=time_label, ylabel="coefficient")
        return line

    return panels(fit, [COVARIATE], ax, draw, col_wrap=col_wrap)


def station_curves(fit: xr.Dataset, ax: Axes | None, style: Style) -> list[Line2D]:
    """The smoothed curves, coloured by group."""
    one_slice(fit["status"])
    description = description_of(fit, "plot")
    axes = axes_or_new(ax)
    dim = description["dim"]
    fit = fit.sortby(dim)
    times, time_label = _time_axis(fit[dim], dim)

    curves = fit["curves"].transpose(dim, ...)
    group_of_station = fit["observation_group"].broadcast_like(curves[0]).values.ravel()
    time_by_station = curves.values.reshape(len(times), -1)
    group_names = description["group_labels"]
    if not group_names:
        group_names = ["curves"]

    lines = []
    for group, name in enumerate(group_names):
        shown = time_by_station[:, group_of_station == group][:, :_MAX_CURVES]
        line_style = {"color": f"C{group}", "linewidth": 0.8, **style}
        group_lines = axes.plot(times, shown, **line_style)
        if group_lines:
            group_lines[0].set_label(text(name))  # one entry in the legend for the whole group
        lines += group_lines

    response = fit["observed"].rename(description["response"])
    axes.set(xlabel=time_label, ylabel=quantity_label(response))
    axes.legend()
    return lines


def pointwise_pvalues(result: xr.Dataset, ax: Axes | None, style: Style) -> list[Line2D]:
    """Each term's p-value along time, and the test's level as a dashed line."""
    if "pointwise_pvalue" not in result:
        raise ValueError("Only a Freedman-Lane test has p-values along time. Use plot('null').")
    one_slice(result["pvalue"].isel(term=0))
    dim = result["pointwise_pvalue"].dims[-1]
    result = result.sortby(dim)
    times, time_label = _time_axis(result[dim], dim)
    axes = axes_or_new(ax)

    terms = [text(term) for term in result["term"].values]
    label = terms if len(terms) > 1 else terms[0]
    line_style = {"label": label, **style}
    lines = axes.semilogy(times, result["pointwise_pvalue"].T, **line_style)
    alpha = 1 - result.attrs["confidence_level"]
    axes.axhline(alpha, color="0.5", linestyle="--", linewidth=0.8)
    axes.set(xlabel=time_label, ylabel="p-value, adjusted over time")
    axes.legend()
    return lines


def variogram(result: xr.Dataset, ax: PanelAxes, style: Style) -> Line2D | Array:
    """The residuals' semivariance, over the band that a correct model would give."""
    col_wrap = style.pop("col_wrap", None)

    def draw(one: xr.Dataset, ax: Axes) -> Line2D:
        lag = one["lag"]
        band = f"{100 * result.attrs['confidence_level']:g} % of simulations"
        ax.fill_between(lag, one["envelope_low"], one["envelope_high"], color="0.85", label=band)

        pvalue = one["pvalue"].item()
        line_style = {"marker": "o", "label": f"residuals, p = {pvalue:.2g}", **style}
        (line,) = ax.plot(lag, one["semivariance"], **line_style)
        ax.set(xlabel=quantity_label(lag), ylabel="semivariance", ylim=(0, None))
        ax.legend(fontsize="small")
        return line

    return panels(result, result["pvalue"].dims, ax, draw, col_wrap=col_wrap)
