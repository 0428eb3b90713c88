"""Each covariate's effect on the linear predictor, with its band."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsrpde.aliases import Axes
from xsrpde.arrays import Array, spread_over
from xsrpde.fits.storage import description_of, read_coding, read_covariates
from xsrpde.labelled.design import COVARIATE, Coding
from xsrpde.plotting.diagnostics import Z95, label_ticks
from xsrpde.plotting.panels import PanelAxes, Style, axes_for, one_slice, text

if TYPE_CHECKING:
    from matplotlib.lines import Line2D

_STEPS = 200
_MOST_VALUES = 2_000  # of a covariate, that centre its curve and mark its axis
_PANEL_SHAPE = 0.8


def effects(fit: xr.Dataset, ax: PanelAxes, style: Style) -> list[Line2D]:
    """A curve is measured from its mean over the data, and a category from the baseline.

    In an interaction, the other covariates are at their median, or their commonest category.
    """
    coding = read_coding(description_of(fit, "plot"))
    if not coding.names:
        raise ValueError("This fit has no covariates, so it has no effects to draw.")
    one_slice(fit["coef"].isel({COVARIATE: 0}))
    used = fit["residual"].notnull().variable
    seen = {}
    stored = read_covariates(fit, coding)
    for name, values in stored.items():
        where_used = values.where(used.any([dim for dim in used.dims if dim not in values.dims]))
        known = np.sort(where_used.values[where_used.notnull().values])
        seen[name] = known[spread_over(len(known), _MOST_VALUES)]
    if fit["coef"].isnull().all() or not all(len(values) for values in seen.values()):
        raise ValueError("This slice has no effects to draw. See its `status`.")

    axes = axes_for(len(seen), ax, style.pop("col_wrap", None), _PANEL_SHAPE, share=False)
    quantity = fit["field"].attrs.get("long_name", "").removeprefix("spatial field of ")
    units = fit["field"].attrs.get("units")
    label = text(f"effect on {quantity}" + (f" [{units}]" if units else ""))
    lines = []
    for own, name in zip(axes, seen, strict=False):
        lines.append(_draw(own, fit, coding, seen, name, style))
        own.axhline(0, color="0.4", linewidth=0.8)
        own_units = stored[name].attrs.get("units")
        own.set(xlabel=text(f"{name} [{own_units}]" if own_units else name), ylabel=label)
    return lines


def _draw(
    ax: Axes, fit: xr.Dataset, coding: Coding, seen: dict[str, Array], name: str, style: Style
) -> Line2D:
    levels = coding.levels_of(name)
    if levels is None:
        values = np.linspace(seen[name][0], seen[name][-1], _STEPS)
        reference = _design(coding, seen, name, seen[name]).mean(axis=0)
    else:
        values = np.unique(seen[name])
        reference = _design(coding, seen, name, values)[0]
    contrasts = _design(coding, seen, name, values) - reference
    # A category that the slice lacks has NaN, and takes no part.
    effect = contrasts @ np.nan_to_num(fit["coef"].values)
    variance = (contrasts @ np.nan_to_num(fit["coef_covariance"].values) * contrasts).sum(axis=1)
    margin = Z95 * np.sqrt(np.maximum(variance, 0))

    if levels is not None:
        positions = np.arange(len(values))
        label_ticks(ax, [levels[int(code)] for code in values])
        ax.margins(x=0.2)
        return ax.errorbar(positions, effect, margin, **{"fmt": "o", **style})[0]
    (line,) = ax.plot(values, effect, **style)
    ax.fill_between(values, effect - margin, effect + margin, color=line.get_color(), alpha=0.2)
    at_foot = np.zeros(len(seen[name]))
    ax.plot(seen[name], at_foot, "|", color="0.3", alpha=0.3, transform=ax.get_xaxis_transform())
    return line


def _design(coding: Coding, seen: dict[str, Array], name: str, values: Array) -> Array:
    """With one covariate at these values, and the others at typical ones."""
    covariates = {name: xr.Variable("row", values)}
    for other in seen.keys() - {name}:
        own = seen[other]
        typical = (
            np.bincount(own.astype(int)).argmax() if coding.levels_of(other) else np.median(own)
        )
        covariates[other] = xr.Variable((), float(typical))
    return coding.design(covariates, {"row": len(values)}).values
