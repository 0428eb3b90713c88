"""Figures of tests."""

from typing import Any

import numpy as np
import xarray as xr

from xsrpde.canvas import axes_or_new
from xsrpde.plotting.panels import one_slice, panels, text


def null_distribution(result: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """The observed statistic against its replicates, in one panel for each term."""
    if "null_distribution" not in result:
        raise ValueError(
            f"This result of {result.attrs['method']!r} keeps no replicates. Use plot('intervals')."
        )

    def draw(one: xr.Dataset, ax: Any) -> Any:
        artist = ax.hist(
            one["null_distribution"], **{"bins": 40, "color": "0.7", "label": "replicates", **style}
        )[2]
        ax.axvline(
            one["statistic"].item(), color="C3", label=f"observed, p = {one['pvalue'].item():.2g}"
        )
        ax.set(
            xlabel=f"{result.attrs.get('shift_statistic', '')} statistic".strip(),
            ylabel="replicates",
        )
        ax.legend(fontsize="small")
        return artist

    return panels(result, result["pvalue"].dims, ax, draw)


def intervals(result: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    if "estimate" not in result:
        raise ValueError(f"This result of {result.attrs['method']!r} has no estimates to draw.")
    one_slice(result["estimate"].isel(covariate=0))
    ax, estimate, names = (
        axes_or_new(ax),
        result["estimate"].values,
        [text(name) for name in result["covariate"].values],
    )
    arms = np.array([estimate - result["ci_low"].values, result["ci_high"].values - estimate])
    artist = ax.errorbar(
        estimate, names, xerr=np.where(np.isfinite(arms), arms, 0), **{"fmt": "o", **style}
    )
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set(
        xlabel=f"coefficient, with its {100 * result.attrs['confidence_level']:g} % interval",
        ylim=(len(names) - 0.5, -0.5),
    )
    return artist


def selection_steps(result: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    one_slice(result["selected"].isel(covariate=0))
    ax, steps = axes_or_new(ax), result["selection_step"].values
    lines = ax.semilogy(
        steps,
        result["pvalue"],
        **{"marker": "o", "label": [text(name) for name in result["covariate"].values], **style},
    )
    ax.axhline(result.attrs["alpha"], color="0.5", linestyle="--", linewidth=0.8)
    ax.set(xlabel="step", ylabel="p-value", xticks=steps)
    ax.legend()
    return lines
