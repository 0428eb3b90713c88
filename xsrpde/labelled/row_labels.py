"""The variables that say when, and at what depth, each row of a long table was observed.

They must be told from the traits of a station, such as its altitude or the day that it was built.
A trait never changes at one place. But nor does the date of a survey that never comes back, so
names and CF attributes count too.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.coordinates import Sites

#: Starts the name of a dimension that gives each date, or each depth, a slice of its own.
EACH = "each_"

_OF_THE_OBSERVATION = (
    r"(each|obs|observation|observed|sample|sampling|sampled|survey|measurement|measured|event"
    r"|collection|report|visit|haul|acq|acquisition|valid|utc|gmt|local|iso|input|of|at|on)"
)
# From the finest to the coarsest.
_DATE_WORDS = ("date ?time|time ?stamp", "date|datum|fecha", "time", "year|yr", "month", "season")
_COARSEST_MOMENT = _DATE_WORDS.index("time") + 1  # as a rank
_DEPTH_WORDS = "depth"
_LEVEL_WORDS = "level|lev|plev|pres|pressure|height|altitude|alt"
_UNIT_WORDS = r"(m|cm|km|ft|dbar|hpa|mb)"
_OF_THE_STATION = re.compile(
    r"\b(drill|install|buil[dt]|construct|establish|found|open|deploy|commission|birth"
    r"|bottom|floor|bathymetr)"
)
_DEPTH_STANDARD_NAMES = ("depth", "sea_water_pressure")
_SHORT_LIST = 10  # levels, as chosen in advance for a survey
_ROWS_PER_LEVEL = 10
_MANY_ROWS = 0.25  # of all


def words_of(name: object) -> str:
    """In lower case and with spaces, so that "SampleDate" and "sample_date" are the same."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.split(r"[\W_]+", apart.lower())).strip()


def date_name(data: xr.Dataset, response: xr.Variable, sites: Sites) -> Hashable | None:
    """The variable that dates the observations of a long table, be it a covariate or not.

    None for a grid, and for stations that have a time axis.
    """
    rows = _row_variables(data, response, sites)
    if not rows or any(_dates_something(data, dim) for dim in _slice_dims(response, sites)):
        return None
    ranks = {name: _date_rank(name, variable) for name, variable in rows.items()}
    named = [name for name in rows if ranks[name] is not None]
    named.sort(key=lambda name: ranks[name] or 0)
    # If one time of a series was selected, any other date must prove itself.
    trusted = [] if _has_one_time(data) else named
    if len(trusted) == 1:
        return trusted[0]
    if trusted:
        varying = (name for name in trusted if codes_of(rows[name].values).max() > 0)
        return next(varying, trusted[0])

    for name, variable in rows.items():
        may_date = name in named or _holds_dates(variable)
        if may_date and _changes_within(place_codes(sites), codes_of(variable.values)):
            return name
    return None


def depth_name(
    data: xr.Dataset, response: xr.Variable, sites: Sites, date: Hashable | None
) -> Hashable | None:
    """The variable that gives each observation of a long table its own depth or height."""
    slice_dims = _slice_dims(response, sites)
    for name, variable in _row_variables(data, response, sites).items():
        is_depth = _is_depth(name, variable)
        is_marked = _is_marked_vertical(variable)
        if not (is_depth or is_marked or _is_called(name, _LEVEL_WORDS)):
            continue
        if f"{EACH}{name}" in slice_dims or _describes_the_station(variable):
            continue

        levels = codes_of(variable.values)
        n_levels = levels.max() + 1
        are_few = n_levels <= min(_SHORT_LIST, len(levels) / _ROWS_PER_LEVEL)
        dives = is_marked and str(data.attrs.get("featureType")).lower() == "trajectory"
        if is_depth and (are_few or dives):
            return name
        # A pressure or a height with nothing to mark it may be one more measurement.
        if is_depth or is_marked or are_few or name in data.coords:
            visits = place_codes(sites)
            if date is not None and not is_marked:
                visits = joined(visits, codes_of(data.variables[date].values))
            if _changes_within(visits, levels):
                return name
    return None


def storable_dates(variable: xr.Variable) -> xr.Variable:
    """Python's and pandas' own dates as NumPy's, which a file can hold."""
    if variable.chunks is not None or variable.dtype.kind != "O":
        return variable
    values = np.asarray(variable.values, object)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind == "period":
        dates = pd.PeriodIndex(values).to_timestamp()
    elif kind in ("date", "datetime"):
        dates = pd.to_datetime(values, utc=True).tz_localize(None)
    elif kind in ("time", "mixed-integer"):
        return xr.Variable(variable.dims, values.astype(str).astype(object), variable.attrs)
    else:
        return variable
    return xr.Variable(variable.dims, dates.to_numpy(), variable.attrs)


def codes_of(values: Array) -> Array:
    """A number from 0 for each distinct value, and -1 for a missing one."""
    return pd.factorize(np.asarray(values))[0]


def place_codes(sites: Sites) -> Array:
    """A number for each distinct place. The sites must lie along one dimension."""
    return joined(codes_of(sites.raw_x.values), codes_of(sites.raw_y.values))


def joined(first: Array, second: Array) -> Array:
    """A code for each distinct pair of codes, and -1 where either is missing."""
    known = (first >= 0) & (second >= 0)
    pairs = np.full(len(first), -1)
    pairs[known] = codes_of(first[known] * (second.max() + 1) + second[known])
    return pairs


def _changes_within(groups: Array, labels: Array) -> bool:
    """Whether many rows are in groups with several labels. A few may meet by chance."""
    pairs = joined(groups, labels)
    known = pairs >= 0
    if not known.any():
        return False
    groups = groups[known]
    rows_of_group = np.bincount(groups)[groups]
    rows_of_pair = np.bincount(pairs[known])[pairs[known]]
    return bool(np.mean(rows_of_pair < rows_of_group) > _MANY_ROWS)


def _row_variables(
    data: xr.Dataset, response: xr.Variable, sites: Sites
) -> dict[Hashable, xr.Variable]:
    if len(sites.all_sizes) != 1:
        return {}
    return {
        name: variable
        for name, variable in data.variables.items()
        if variable.dims == tuple(sites.sizes)
        and variable is not response
        and name not in sites.names
    }


def _slice_dims(response: xr.Variable, sites: Sites) -> list[Hashable]:
    return [dim for dim in response.dims if dim not in sites.sizes]


def _has_one_time(data: xr.Dataset) -> bool:
    """One year or one month does not count, as it leaves room for many dates."""
    scalars = {name: coord.variable for name, coord in data.coords.items() if not coord.ndim}
    ranks = (_date_rank(name, variable) for name, variable in scalars.items())
    return any(rank is not None and rank <= _COARSEST_MOMENT for rank in ranks)


def _dates_something(data: xr.Dataset, dim: Hashable) -> bool:
    labels = data[dim].variable
    separated = str(dim).removeprefix(EACH)
    if separated in data.variables and _holds_dates(data.variables[separated]):
        return True
    return _holds_dates(labels) or _is_called(dim, "day") or _date_rank(dim, labels) is not None


def _date_rank(name: Hashable, variable: xr.Variable) -> int | None:
    """How surely a variable is the time of the observations: 0 is best, and None not at all."""
    attrs = variable.attrs
    if attrs.get("standard_name") == "time" or attrs.get("axis") == "T":
        return 0
    if _describes_the_station(variable) or variable.dtype.kind == "b":
        return None
    for rank, words in enumerate(_DATE_WORDS, start=1):
        if _is_called(name, words):
            return rank
    return None


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units")):
        return True
    if variable.dtype != object or variable.chunks is not None or not variable.size:
        return False
    return hasattr(variable.values.flat[0], "year")  # cftime's dates, and Python's


def _is_called(name: Hashable, words: str) -> bool:
    """Whether the name is one of the words, with nothing beside it that changes its meaning."""
    pattern = rf"({_OF_THE_OBSERVATION} ?)*({words})s?( ({_OF_THE_OBSERVATION}|{_UNIT_WORDS}))*"
    return re.fullmatch(pattern, words_of(name)) is not None


def _describes_the_station(variable: xr.Variable) -> bool:
    titles = [variable.attrs.get(key, "") for key in ("standard_name", "long_name")]
    return _OF_THE_STATION.search(words_of(titles)) is not None


def _is_depth(name: Hashable, variable: xr.Variable) -> bool:
    standard_name = str(variable.attrs.get("standard_name"))
    return standard_name in _DEPTH_STANDARD_NAMES or _is_called(name, _DEPTH_WORDS)


def _is_marked_vertical(variable: xr.Variable) -> bool:
    attrs = variable.attrs
    has_standard_name = str(attrs.get("standard_name")) in _DEPTH_STANDARD_NAMES
    return has_standard_name or attrs.get("axis") == "Z" or "positive" in attrs
