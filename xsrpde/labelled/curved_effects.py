"""The knots and the basis of a covariate whose effect is a natural cubic spline."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from xsrpde.arrays import Array, spread_over

_MOST_LAZY_VALUES = 5_000_000  # that are read to place the knots
_NEAREST_KNOTS = 1e-6  # of the covariate's range


class CurvedName(str):
    """A covariate's name in a term, from a `Spline`."""

    df: int


def knots_of(name: str, values: xr.Variable, used: xr.Variable, df: int) -> tuple[float, ...]:
    """At the quantiles of the values that are used."""
    values = values.where(used.any([dim for dim in used.dims if dim not in values.dims]))
    values = values.where(abs(values) < np.inf)
    sample = values
    while sample.chunks is not None and sample.size > _MOST_LAZY_VALUES:
        longest = max(sample.dims, key=sample.sizes.__getitem__)
        length = sample.sizes[longest]
        sample = sample.isel({longest: spread_over(length, (length + 1) // 2)})
    known = sample.values[~np.isnan(sample.values)].astype(float)
    distinct = np.unique(known)
    if len(distinct) <= df:
        raise ValueError(
            f"Spline({name!r}, df={df}) needs more than {df} distinct values, and {name!r} has "
            f"{len(distinct)}. Use a smaller df, or make the covariate text, for its categories."
        )
    levels = np.linspace(0, 1, df + 1)
    knots = np.quantile(known, levels)
    if np.diff(knots).min() <= _NEAREST_KNOTS * np.ptp(knots):  # one value is very common
        knots = np.quantile(distinct, levels)
    return tuple(knots.tolist())


def cardinal(values: Array, knots: Sequence[float], number: int) -> Array:
    """The natural spline that is 1 at one knot and 0 at the others. It is straight beyond them."""
    spline = CubicSpline(knots, np.arange(len(knots)) == number, bc_type="natural")
    within = np.clip(values, knots[0], knots[-1])
    return spline(within) + spline(within, 1) * (values - within)


def knot_labels(knots: Sequence[float]) -> list[str]:
    """With as few digits as tell them apart."""
    for digits in range(3, 18):
        labels = [f"{float(f'{knot:.{digits}g}'):.{max(digits, 10)}g}" for knot in knots]
        if len(set(labels)) == len(labels):
            break
    return labels
