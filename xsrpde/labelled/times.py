"""Times as numbers, and knots along them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.limits import MAX_KNOTS
from xsrpde.messages import check_count, listing, suggestion

SPLINE = "spline"
TIME_NAMES = ("datetime", "timestamp", "date", "time")


def as_days(values: Any) -> Array:
    """Dates as days since 1970 in their own calendar, durations as days, and numbers as they are."""
    values = np.asarray(values)
    if values.dtype.kind in "Mm":
        start = np.datetime64("1970-01-01") if values.dtype.kind == "M" else np.timedelta64(0, "D")
        return np.asarray((values - start) / np.timedelta64(1, "D"))
    if values.dtype == object and values.size and hasattr(first := values.flat[0], "calendar"):
        start = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return np.reshape(
            [(value - start).total_seconds() / 86400 for value in values.flat], values.shape
        )
    return values.astype(float)


def like(values: Any, own: Array, argument: str) -> Array:
    """A user's times as the same kind as `own`, so that text may stand for a date."""
    values = np.asarray(values)
    try:
        if own.dtype.kind == "M" and values.dtype.kind in "OUM":
            return pd.to_datetime(values.ravel(), format="mixed").to_numpy().reshape(values.shape)
        if own.dtype == object and values.dtype.kind in "OUM":
            dates = [_in_calendar(value, own.flat[0].calendar) for value in values.flat]
            return np.reshape(np.array(dates, object), values.shape)
        if values.dtype.kind in ("iuf" if own.dtype.kind in "iuf" else own.dtype.kind.strip("O")):
            return values
    except (TypeError, ValueError, AttributeError):
        pass
    calendar = (
        f", in the {own.flat[0].calendar} calendar" if hasattr(own.flat[0], "calendar") else ""
    )
    raise ValueError(
        f"{argument} must be times like the data's {own.flat[0]}{calendar}, not {listing(values.flat, 3)}."
    )


def _in_calendar(value: Any, calendar: str) -> Any:
    """The date of the same name in a model's calendar."""
    if getattr(value, "calendar", None) == calendar:
        return value
    text = value if isinstance(value, str) else pd.Timestamp(value).round("s").isoformat()
    return xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0]


def time_axis(data: xr.Dataset, dim: Hashable, response: xr.Variable) -> Array:
    if dim not in response.dims:
        if dim in data.variables:
            raise ValueError(
                f"{dim!r} must be a dimension of the response. For a long table, `xsrpde.open_stations` makes it one."
            )
        raise ValueError(
            f"The dimension {dim!r} is not in the data. {suggestion(dim, response.dims)}"
        )
    labels = data[dim].values
    try:
        times = as_days(labels)
    except (TypeError, ValueError):
        raise ValueError(
            f"{dim!r} must hold numbers or dates, not {listing(labels, 3)}. Convert it first."
        ) from None
    if not np.isfinite(times).all():
        raise ValueError(
            f"{dim!r} has {np.count_nonzero(~np.isfinite(times))} missing times. Drop those steps."
        )
    if (repeated := pd.Index(times).duplicated()).any():
        raise ValueError(
            f"{dim!r} has duplicate times: {listing(labels[repeated], 4)}. Average them with groupby({dim!r}).mean(), "
            "or use drop_duplicates."
        )
    return times


def knots_for(times: Array, knots: Any, labels: Array, most: int) -> Array:
    """Distinct knots from the first time to the last."""
    times = np.unique(times)
    if knots is None or np.ndim(knots) == 0:
        check_count("knots", most if knots is None else knots, 2)
        count = min(len(times), most) if knots is None else knots
    else:
        count = len(knots)
    if count > MAX_KNOTS:
        raise ValueError(f"{count:,} knots are over the limit of {MAX_KNOTS:,}. Use fewer.")
    if np.ndim(knots) == 0:
        return np.quantile(times, np.linspace(0, 1, count))
    given = as_days(like(knots, labels, "knots"))
    if not ((given >= times[0]) & (given <= times[-1])).all():
        raise ValueError(
            f"knots must lie within the data's times, {labels.min()} to {labels.max()}."
        )
    return np.unique(np.r_[times[0], given, times[-1]])


def check_in_range(wanted: Array, breaks: Array, own: Array) -> Array:
    """The wanted times as numbers."""
    times, slack = as_days(wanted), 1e-9 * np.ptp(breaks)
    if (outside := ~((times >= breaks[0] - slack) & (times <= breaks[-1] + slack))).any():
        raise ValueError(
            f"The time {listing(wanted[outside].flat, 3)} is outside the range of the fit, {own.min()} to {own.max()}. "
            "The model does not extrapolate in time."
        )
    return times
