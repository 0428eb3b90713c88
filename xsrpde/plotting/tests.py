"""Figures of hypothesis tests, and of the selection of covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsrpde.aliases import Axes
from xsrpde.canvas import axes_or_new
from xsrpde.plotting.panels import PanelAxes, Style, one_slice, panels, text

if TYPE_CHECKING:
    from matplotlib.container import ErrorbarContainer
    from matplotlib.lines import Line2D


def null_distribution(result: xr.Dataset, ax: PanelAxes, style: Style) -> object:
    """The observed statistic against its replicates, in one panel for each term."""
    if "null_distribution" not in result:
        raise ValueError(
            f"This result of {result.attrs['method']!r} keeps no replicates. Use plot('intervals')."
        )
    bar_style = {"bins": 40, "color": "0.7", "label": "replicates", **style}
    statistic_name = result.attrs.get("shift_statistic", "")
    xlabel = f"{statistic_name} statistic".strip()

    def draw(one: xr.Dataset, ax: Axes) -> object:
        _, _, bars = ax.hist(one["null_distribution"], **bar_style)
        observed = one["statistic"].item()
        pvalue = one["pvalue"].item()
        ax.axvline(observed, color="C3", label=f"observed, p = {pvalue:.2g}")
        ax.set(xlabel=xlabel, ylabel="replicates")
        ax.legend(fontsize="small")
        return bars

    return panels(result, result["pvalue"].dims, ax, draw)


def intervals(result: xr.Dataset, ax: Axes | None, style: Style) -> ErrorbarContainer:
    """Each coefficient with its confidence interval, from the first at the top."""
    if "estimate" not in result:
        raise ValueError(f"This result of {result.attrs['method']!r} has no estimates to draw.")
    one_slice(result["estimate"].isel(covariate=0))
    axes = axes_or_new(ax)
    estimate = result["estimate"].values
    names = _covariate_labels(result)

    below = estimate - result["ci_low"].values
    above = result["ci_high"].values - estimate
    arms = np.array([below, above])
    # The interval of a one-sided test has no end on one side.
    arms = np.where(np.isfinite(arms), arms, 0)
    point_style = {"fmt": "o", **style}
    artist = axes.errorbar(estimate, names, xerr=arms, **point_style)

    axes.axvline(0, color="0.5", linewidth=0.8)
    percent = 100 * result.attrs["confidence_level"]
    axes.set(xlabel=f"coefficient, with its {percent:g} % interval", ylim=(len(names) - 0.5, -0.5))
    return artist


def selection_steps(result: xr.Dataset, ax: Axes | None, style: Style) -> list[Line2D]:
    """Each covariate's p-value until it is dropped, and alpha as a dashed line."""
    one_slice(result["selected"].isel(covariate=0))
    axes = axes_or_new(ax)
    steps = result["selection_step"].values
    line_style = {"marker": "o", "label": _covariate_labels(result), **style}
    lines = axes.semilogy(steps, result["pvalue"], **line_style)
    axes.axhline(result.attrs["alpha"], color="0.5", linestyle="--", linewidth=0.8)
    axes.set(xlabel="step", ylabel="p-value", xticks=steps)
    axes.legend()
    return lines


def _covariate_labels(result: xr.Dataset) -> list[str]:
    return [text(name) for name in result["covariate"].values]
