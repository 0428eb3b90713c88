"""What all figures share: one panel or a grid with one for each slice, and safe labels."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from xsrpde.aliases import Axes
from xsrpde.arrays import Array
from xsrpde.canvas import axes_or_new

MAX_PANELS = 36
_MAX_COLUMNS = 6
_ONE_ROW_UP_TO = 3  # panels

# Sizes in inches.
_PANEL_WIDTH = 3.6
_WIDEST_PANEL = 6
_FLAT_PANEL_HEIGHT = 2.2  # that a panel in a lone column is widened to reach
_MAX_GRID_WIDTH = 14
_COLOUR_BAR_WIDTH = 1
_TITLE_HEIGHT = 0.3
_AXIS_LABEL_HEIGHT = 0.4

#: The user's keywords for matplotlib. A figure takes out those that are meant for itself.
Style: TypeAlias = dict[str, Any]

#: The user's `ax=` for a figure that may have several panels.
PanelAxes: TypeAlias = "Axes | Sequence[Axes] | Array | None"

_Drawn = TypeVar("_Drawn")


def text(label: object) -> str:
    """A user's words, which matplotlib must not read as mathematics."""
    return str(label).replace("$", r"\$")


def one_slice(slices: xr.DataArray) -> None:
    """Refuse several slices, for a figure that has no panel for each."""
    if slices.ndim:
        raise ValueError(
            f"Select one slice to draw, as in result.isel({slices.dims[0]}=0).srpde.plot()."
        )


def labels_along(result: xr.Dataset | xr.DataArray, dim: Hashable) -> list[str]:
    """As text. A stacked dimension's labels name each of its levels."""
    index = result.get_index(dim)
    levels = [index.get_level_values(level).astype(str) for level in range(index.nlevels)]
    levels = [[label.removesuffix(" 00:00:00") for label in level] for level in levels]
    return [", ".join(parts) for parts in zip(*levels, strict=True)]


def panel_title(result: xr.Dataset, position: dict[Hashable, int]) -> str:
    parts = []
    for dim, index in position.items():
        label = labels_along(result, dim)[index]
        # A name or a date explains itself, and a bare number does not.
        is_name_or_date = result[dim].dtype.kind in "OUM"
        parts.append(label if is_name_or_date else f"{dim} = {label}")
    return text(", ".join(parts))


def check_panel_count(result: xr.Dataset, dims: Sequence[Hashable]) -> None:
    count = math.prod(result.sizes[dim] for dim in dims)
    if count > MAX_PANELS:
        raise ValueError(
            f"{count:,} panels are too many. "
            f"Select some, as in result.isel({dims[0]}=slice(12)).srpde.plot()."
        )


def panels(
    result: xr.Dataset,
    dims: Sequence[Hashable],
    ax: PanelAxes,
    draw: Callable[[xr.Dataset, Axes], _Drawn],
    *,
    col_wrap: int | None = None,
    shape: float = 0.75,
    share: bool = False,
) -> _Drawn | Array:
    """Draw each slice along `dims`. Returns what `draw` does for one panel, or an array of that.

    `shape` is a panel's height over its width. Panels that `share`, as maps do, have the same
    limits and leave room for one colour bar.
    """
    check_panel_count(result, dims)
    sizes = [result.sizes[dim] for dim in dims]
    count = math.prod(sizes)

    axes = axes_for(count, ax, col_wrap, shape, share)
    on_own_shared_grid = share and count > 1 and ax is None
    artists = np.empty(count, object)
    for number, index in enumerate(np.ndindex(*sizes)):
        position = dict(zip(dims, index, strict=True))
        artists[number] = draw(result.isel(position), axes[number])
        if position:
            axes[number].set_title(panel_title(result, position), fontsize="medium")
        if on_own_shared_grid:
            axes[number].label_outer()
    return artists[0] if count == 1 else artists.reshape(sizes)


def axes_for(
    count: int, ax: PanelAxes, col_wrap: int | None, shape: float, share: bool
) -> list[Axes]:
    """The user's axes, or new ones."""
    if ax is None:
        return [axes_or_new(ax)] if count == 1 else _new_grid(count, col_wrap, shape, share)
    axes = flat_axes(ax)
    if len(axes) < count:
        raise ValueError(
            f"This figure has {count} panels. Pass that many axes as ax=, or select one slice."
        )
    return axes[:count]


def flat_axes(ax: PanelAxes) -> list[Axes]:
    return list(np.asarray(ax).ravel())


def _new_grid(count: int, col_wrap: int | None, shape: float, share: bool) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns = _column_count(count, col_wrap)
    rows = math.ceil(count / columns)
    panel_width = min(_PANEL_WIDTH, _MAX_GRID_WIDTH / columns)
    if columns == 1:
        panel_width = min(max(_FLAT_PANEL_HEIGHT / shape, _PANEL_WIDTH), _WIDEST_PANEL)
    width = columns * panel_width
    if share:
        width += _COLOUR_BAR_WIDTH
    height = rows * (panel_width * shape + _TITLE_HEIGHT) + _AXIS_LABEL_HEIGHT

    _, grid = plt.subplots(
        rows,
        columns,
        figsize=(width, height),
        squeeze=False,
        layout="constrained",
        sharex=share,
        sharey=share,
    )
    axes = flat_axes(grid)
    for unused in axes[count:]:
        unused.remove()
    return axes[:count]


def _column_count(count: int, col_wrap: int | None) -> int:
    if col_wrap:
        return min(count, col_wrap)
    if count <= _ONE_ROW_UP_TO:
        return count
    side_of_square = math.ceil(math.sqrt(count))
    return min(side_of_square, _MAX_COLUMNS)
