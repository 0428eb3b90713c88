"""One panel, or one for each slice."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.canvas import axes_or_new

MAX_PANELS = 36


def text(label: Any) -> str:
    """A user's words, which matplotlib must not read as mathematics."""
    return str(label).replace("$", r"\$")


def one_slice(slices: xr.DataArray) -> None:
    if slices.ndim:
        raise ValueError(
            f"Select one slice to draw, as in result.isel({slices.dims[0]}=0).srpde.plot()."
        )


def panel_title(result: xr.Dataset, at: dict[Hashable, int]) -> str:
    names = {dim: result.get_index(dim).astype(str)[index] for dim, index in at.items()}
    return text(
        ", ".join(
            name if result[dim].dtype.kind in "OUM" else f"{dim} = {name}"
            for dim, name in names.items()
        )
    )


def check_panel_count(result: xr.Dataset, dims: Sequence[Hashable]) -> None:
    if (count := math.prod(result.sizes[dim] for dim in dims)) > MAX_PANELS:
        raise ValueError(
            f"{count:,} panels are too many. Select some, as in result.isel({dims[0]}=slice(12)).srpde.plot()."
        )


def panels(
    result: xr.Dataset,
    dims: Sequence[Hashable],
    ax: Any,
    draw: Callable[[xr.Dataset, Any], Any],
    *,
    col_wrap: int | None = None,
    shape: float = 0.75,
    share: bool = False,
) -> Any:
    """What `draw` returns for one panel, or an array of that. `shape` is a panel's height over its width."""
    sizes = [result.sizes[dim] for dim in dims]
    count = math.prod(sizes)
    check_panel_count(result, dims)
    axes = (
        [axes_or_new(ax)]
        if count == 1 and np.ndim(ax) == 0
        else _grid(count, ax, col_wrap, shape, share)
    )
    artists = np.empty(count, object)
    for number, index in enumerate(np.ndindex(*sizes)):
        at = dict(zip(dims, index))
        artists[number] = draw(result.isel(at), axes[number])
        if at:
            axes[number].set_title(panel_title(result, at), fontsize="medium")
        if share and count > 1 and ax is None:
            axes[number].label_outer()
    return artists[0] if count == 1 else artists.reshape(sizes)


def _grid(count: int, ax: Any, col_wrap: int | None, shape: float, share: bool) -> Any:
    if ax is not None:
        if np.size(ax) < count:
            raise ValueError(
                f"This figure has {count} panels. Pass that many axes as ax=, or select one slice."
            )
        return np.ravel(ax)
    import matplotlib.pyplot as plt

    columns = min(count, col_wrap or (count if count <= 3 else min(math.ceil(math.sqrt(count)), 6)))
    rows, width = -(-count // columns), min(3.6, 14 / columns)
    size = (columns * width + share, rows * (width * shape + 0.3) + 0.4)
    axes = plt.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", sharex=share, sharey=share
    )[1].ravel()
    for unused in axes[count:]:
        unused.remove()
    return axes
