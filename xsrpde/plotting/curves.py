"""Figures along time or distance."""

from typing import Any

import xarray as xr

from xsrpde.canvas import axes_or_new
from xsrpde.fits.storage import description_of
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.times import as_days
from xsrpde.plotting.maps import quantity_label
from xsrpde.plotting.panels import one_slice, panels, text

_DAYS_SHOWN = 1000  # a longer axis of a model's calendar is in years


def _along(result: xr.Dataset, dim: Any) -> tuple[xr.Dataset, Any, str]:
    """The result in order of time, with times that matplotlib can draw and their label."""
    result = result.sortby(dim)
    times = result[dim].values
    if times.dtype == object:
        days = as_days(times) - as_days(times)[0]
        if days[-1] > _DAYS_SHOWN:
            return result, result[dim].dt.decimal_year.values, "year"
        return result, days, text(f"days since {times[0]}")
    return result, times, text(dim)


def coefficient_curves(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """Each coefficient with its pointwise 95 % band."""
    one_slice(fit["status"])
    fit, times, label = _along(fit, description_of(fit, "plot")["dim"])
    col_wrap = style.pop("col_wrap", None)

    def draw(one: xr.Dataset, ax: Any) -> Any:
        (line,) = ax.plot(times, one["coef"], **style)
        ax.fill_between(
            times,
            one["coef_low"],
            one["coef_high"],
            color=line.get_color(),
            alpha=0.25,
            linewidth=0,
        )
        if one[COVARIATE].item() != "intercept":
            ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set(xlabel=label, ylabel="coefficient")
        return line

    return panels(fit, [COVARIATE], ax, draw, col_wrap=col_wrap)


def station_curves(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """The smoothed curves, coloured by group."""
    one_slice(fit["status"])
    description, ax = description_of(fit, "plot"), axes_or_new(ax)
    fit, times, label = _along(fit, description["dim"])
    curves = fit["curves"].transpose(description["dim"], ...)
    groups, lines = fit["observation_group"].broadcast_like(curves[0]).values.ravel(), []
    for code, name in enumerate(description["group_labels"] or ["curves"]):
        own = ax.plot(
            times,
            curves.values.reshape(len(times), -1)[:, groups == code][:, :500],
            **{"color": f"C{code}", "linewidth": 0.8, **style},
        )
        for line in own[:1]:
            line.set_label(text(name))
        lines += own
    ax.set(xlabel=label, ylabel=quantity_label(fit["observed"].rename(description["response"])))
    ax.legend()
    return lines


def pointwise_pvalues(result: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    if "pointwise_pvalue" not in result:
        raise ValueError("Only a Freedman-Lane test has p-values along time. Use plot('null').")
    one_slice(result["pvalue"].isel(term=0))
    result, times, label = _along(result, result["pointwise_pvalue"].dims[-1])
    ax, names = axes_or_new(ax), [text(name) for name in result["term"].values]
    lines = ax.semilogy(
        times,
        result["pointwise_pvalue"].T,
        **{"label": names if len(names) > 1 else names[0], **style},
    )
    ax.axhline(1 - result.attrs["confidence_level"], color="0.5", linestyle="--", linewidth=0.8)
    ax.set(xlabel=label, ylabel="p-value, adjusted over time")
    ax.legend()
    return lines


def variogram(result: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    col_wrap = style.pop("col_wrap", None)

    def draw(one: xr.Dataset, ax: Any) -> Any:
        band = f"{100 * result.attrs['confidence_level']:g} % of permutations"
        ax.fill_between(
            one["lag"], one["envelope_low"], one["envelope_high"], color="0.85", label=band
        )
        (line,) = ax.plot(
            one["lag"],
            one["semivariance"],
            **{"marker": "o", "label": f"residuals, p = {one['pvalue'].item():.2g}", **style},
        )
        ax.set(xlabel=quantity_label(one["lag"]), ylabel="semivariance", ylim=(0, None))
        ax.legend(fontsize="small")
        return line

    return panels(result, result["pvalue"].dims, ax, draw, col_wrap=col_wrap)
