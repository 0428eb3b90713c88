"""Times as numbers, and knots along them.

Times come as numbers, NumPy dates or durations, or `cftime` dates. The last are objects with a
`calendar`, such as a climate model's year of 360 days.
"""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.aliases import Time, Times
from xsrpde.arrays import Array
from xsrpde.labelled.zones import parsed_in_utc, values_in_utc
from xsrpde.limits import MAX_KNOTS
from xsrpde.messages import check_count, listing, suggestion

SPLINE = "spline"
TIME_NAMES = ("datetime", "timestamp", "date", "time")

_DAY = np.timedelta64(1, "D")
_SECONDS_PER_DAY = 86400
_ROUNDING = 1e-9  # of the fit's range of times
_ZONED = re.compile(r"(?P<local>.+[T ]\d\d[\d:.]*) ?(?P<zone>Z|UTC|[+-]\d\d(:?\d\d)?)")

# NumPy's `dtype.kind`.
_DATE = "M"
_DURATION = "m"
_NUMBERS = "iuf"
_MAYBE_DATES = "OUM"  # objects, text and dates


def as_days(values: Times) -> Array:
    """Dates as days since 1970 in their own calendar, and durations as days. Numbers are kept."""
    times = np.asarray(values)
    if times.dtype.kind == _DATE:
        return np.asarray((times - np.datetime64("1970-01-01")) / _DAY)
    if times.dtype.kind == _DURATION:
        return np.asarray((times - np.timedelta64(0, "D")) / _DAY)
    if times.dtype == object and times.size and hasattr(times.flat[0], "calendar"):
        return _calendar_days(times)
    return times.astype(float)


def _calendar_days(dates: Array) -> Array:
    first = dates.flat[0]
    start = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    days = [(date - start).total_seconds() / _SECONDS_PER_DAY for date in dates.flat]
    return np.reshape(days, dates.shape)


def like(values: Times, own: Array, argument: str) -> Array:
    """A user's times as the same kind as `own`, so that text may stand for a date."""
    given = values_in_utc(values) if isinstance(values, xr.DataArray) else np.asarray(values)
    try:
        converted = _converted(given, own)
    except (TypeError, ValueError, AttributeError):
        converted = None
    if converted is not None:
        return converted

    example = own.flat[0]
    calendar = f", in the {example.calendar} calendar" if hasattr(example, "calendar") else ""
    raise ValueError(
        f"{argument} must be times like the data's {example}{calendar}, "
        f"not {listing(given.flat, 3)}."
    )


def _converted(given: Array, own: Array) -> Array | None:
    """None if the two kinds do not go together."""
    kind = given.dtype.kind
    if own.dtype.kind == _DATE and kind in _MAYBE_DATES:
        return parsed_in_utc(given)
    if own.dtype == object and kind in _MAYBE_DATES:
        dates = [_in_calendar(value, own.flat[0].calendar) for value in given.flat]
        return np.reshape(np.array(dates, object), given.shape)
    both_numbers = kind in _NUMBERS and own.dtype.kind in _NUMBERS
    if both_numbers or kind == own.dtype.kind:
        return given
    return None


def _in_calendar(value: Time, calendar: str) -> Time:
    """The date of the same name in a model's calendar."""
    if getattr(value, "calendar", None) == calendar:
        return value
    text = value if isinstance(value, str) else pd.Timestamp(value).round("s").isoformat()
    # The zone is taken off by hand, as pandas cannot read a date such as 30 February.
    zoned = _ZONED.fullmatch(text)
    local_text = zoned["local"] if zoned else text
    local = xr.date_range(local_text, periods=1, calendar=calendar, use_cftime=True)[0]
    if not zoned:
        return local
    return local - pd.Timestamp(f"1970-01-01T00:00{zoned['zone']}").utcoffset()


def time_axis(data: xr.Dataset, dim: Hashable, response: xr.Variable) -> Array:
    """The labels of `dim` as numbers, which must be finite and distinct."""
    if dim not in response.dims:
        if dim in data.variables:
            raise ValueError(
                f"{dim!r} must be a dimension of the response. "
                f"For a long table, `xsrpde.open_stations(table, station=..., time={dim!r})` "
                "makes it one."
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

    n_missing = np.count_nonzero(~np.isfinite(times))
    if n_missing:
        raise ValueError(f"{dim!r} has {n_missing} missing times. Drop those steps.")
    repeated = pd.Index(times).duplicated()
    if repeated.any():
        raise ValueError(
            f"{dim!r} has duplicate times: {listing(labels[repeated], 4)}. "
            f"Average them with groupby({dim!r}).mean(), or use drop_duplicates."
        )
    return times


def knots_for(times: Array, knots: Any, labels: Array, most: int) -> Array:
    """Distinct knots from the first time to the last.

    `knots` is their number, or their times. None means one at every time, up to `most`.
    `labels` are the `times` as the user wrote them.
    """
    times = np.unique(times)
    if knots is None:
        return _knots_at_quantiles(times, min(len(times), most))
    if np.ndim(knots) == 0:
        check_count("knots", knots, 2)
        return _knots_at_quantiles(times, knots)

    _check_knot_count(len(knots))
    given = as_days(like(knots, labels, "knots"))
    within = (given >= times[0]) & (given <= times[-1])
    if not within.all():
        raise ValueError(
            f"knots must lie within the data's times, {labels.min()} to {labels.max()}."
        )
    return np.unique(np.r_[times[0], given, times[-1]])


def _knots_at_quantiles(times: Array, count: int) -> Array:
    _check_knot_count(count)
    return np.quantile(times, np.linspace(0, 1, count))


def _check_knot_count(count: int) -> None:
    if count > MAX_KNOTS:
        raise ValueError(f"{count:,} knots are over the limit of {MAX_KNOTS:,}. Use fewer.")


def check_in_range(wanted: Array, breaks: Array, own: Array) -> Array:
    """The wanted times as numbers. They must lie between the first knot and the last."""
    times = as_days(wanted)
    slack = _ROUNDING * np.ptp(breaks)
    within = (times >= breaks[0] - slack) & (times <= breaks[-1] + slack)
    if not within.all():
        raise ValueError(
            f"The time {listing(wanted[~within].flat, 3)} is outside the range of the fit, "
            f"{own.min()} to {own.max()}. The model does not extrapolate in time."
        )
    return times
