"""Estimates with their intervals."""

from typing import Any

import numpy as np
import xarray as xr

from xsrpde.canvas import axes_or_new
from xsrpde.fits.storage import description_of
from xsrpde.plotting.panels import one_slice, text

Z95 = 1.959964
_MAX_TICKS = 40
_AXIS_LETTERS = 60  # that fit side by side under a figure of the usual width


def unit_slopes(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """Each unit's slope with its 95 % interval, and their mean as a line."""
    unit = description_of(fit, "plot")["unit"]
    one_slice(fit["smoothing"])
    if not fit.sizes["random_covariate"]:
        raise ValueError("This fit has no random slopes to draw. Use plot('field').")
    ax, names, at = axes_or_new(ax), fit["random_covariate"].values, np.arange(fit.sizes[unit])
    for offset, name in zip(np.linspace(-0.2, 0.2, len(names) + 2)[1:-1], names):
        mean = fit["coef"].sel(covariate=name).item()
        spread = Z95 * np.sqrt(fit["unit_covariance"].sel(covariate=name)[:, list(fit["covariate"].values).index(name)])
        slopes = mean + fit["unit_coef"].sel(random_covariate=name)
        artist = ax.errorbar(at + offset, slopes, spread, **{"fmt": "o", "markersize": 4, "label": text(name), **style})
        ax.axhline(mean, color=artist[0].get_color(), linewidth=0.8, linestyle="--")
    ticks = at[:: -(-len(at) // _MAX_TICKS)]
    shown = [text(label).removesuffix(" 00:00:00") for label in fit[unit].to_index()[ticks].astype(str)]
    ax.set_xticks(ticks, shown, rotation=90 * (len(shown) * (max(map(len, shown)) + 1) > _AXIS_LETTERS))
    ax.set(xlabel=text(unit), ylabel="slope, with its 95 % interval")
    ax.legend()
    return artist
