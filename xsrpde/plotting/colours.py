"""One colour scale for all the panels of a figure, and its bar."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from xsrpde.aliases import Axes
from xsrpde.arrays import Array
from xsrpde.plotting.panels import Style

if TYPE_CHECKING:
    from matplotlib.collections import Collection

_ROBUST_QUANTILES = (0.02, 0.98)
_BULK = 0.05  # is left out at each end

_BELT_SHAPE = 0.3  # a height over a width
#: Left, bottom, width and height, as fractions of the map that the bar stands beside.
_BAR_BOX = (1.03, 0, 0.035, 1)
_LETTERS_PER_INCH = 12  # of its label
_FEWEST_LETTERS = 16
_EXTENDS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


def colour_limits(values: Array, style: Style, centred: bool = False) -> Style:
    """The style, with its limits. A `centred` scale is white at zero."""
    known = values[np.isfinite(values)]
    robust = style.pop("robust", None)
    if "norm" in style or len(known) == 0:
        return style
    if robust is None:
        low, high = _without_wild_values(known)
    else:
        low, high = np.quantile(known, _ROBUST_QUANTILES if robust else (0, 1))
    if centred:
        reach = max(-low, high)
        return {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r", **style}
    return {"vmin": low, "vmax": high, **style}


def _without_wild_values(values: Array) -> tuple[float, float]:
    """The whole range, but no further from the bulk of the values than that is wide."""
    low = np.quantile(values, _BULK, method="higher")
    high = np.quantile(values, 1 - _BULK, method="lower")
    width = high - low if high > low else np.inf
    return max(values.min(), low - width), min(values.max(), high + width)


def add_colour_bar(
    artist: Collection, axes: list[Axes], label: str, shape: float, values: Array
) -> None:
    """An end is pointed if some of the `values` lie beyond it."""
    low, high = artist.get_clim()
    extend = _EXTENDS[bool((values < low).any()), bool((values > high).any())]
    bar: Style = {"extend": extend}
    first = axes[0]
    width, height = np.array(first.bbox.size) / first.figure.dpi
    if len(axes) > 1:
        bar.update(ax=axes, shrink=0.8)
        length = 0.7 * first.figure.bbox.height / first.figure.dpi
    elif shape < _BELT_SHAPE:  # a belt has no room for a label beside it
        bar.update(ax=first, location="bottom", shrink=0.6)
        length = width
    else:  # beside a lone map the bar is as tall as the map, whatever its aspect
        bar.update(cax=first.inset_axes(_BAR_BOX))
        length = min(height, width * shape)
    letters = max(round(_LETTERS_PER_INCH * length), _FEWEST_LETTERS)
    first.figure.colorbar(
        artist, label=textwrap.fill(label, letters, break_long_words=False), **bar
    )
