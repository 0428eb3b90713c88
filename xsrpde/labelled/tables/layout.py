"""Laying typed rows out as a Dataset: along the stations, or along stations and times."""

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.labelled.tables.columns import DecimalClues, as_values
from xsrpde.labelled.tables.dates import as_times, is_date, may_be_a_time
from xsrpde.labelled.tables.pivot import pivot, telling_apart
from xsrpde.labelled.tables.roles import Roles, names_all

_NO_CLUES = DecimalClues(given=None, in_table=set(), delimiter=None)


def time_headings(names: pd.Index, time: object) -> list[str]:
    """The columns that times head. A `time` that is no column says that years and the like do."""
    if time is None:
        headings = [name for name in names if is_date(name)]
    elif isinstance(time, str) and not names_all(list(names), [time]):
        headings = [name for name in names if may_be_a_time(name)]
    else:
        headings = []
    return headings if len(headings) > 1 else []


def as_dataset(
    frame: pd.DataFrame, roles: Roles, dayfirst: bool | None, time: object
) -> xr.Dataset:
    """From a row for each station, a row for each station and time, or a column for each date."""
    time_was_given = time is not None and roles.time is not None
    station = roles.station
    if station is None:
        station = "station"
        frame = frame.assign(station=_station_numbers(frame, roles, time_was_given))

    repeats = frame[station].duplicated()
    if roles.time is not None and (time_was_given or repeats.any()):
        return pivot(frame, station, roles.time, roles.place)
    if repeats.any():
        line = repeats.idxmax()
        raise ValueError(
            f"The station {str(frame[station][line])!r} appears again on line {line}. If its "
            "rows are times, name that column with time=; otherwise remove the repeat."
            + telling_apart(frame, [station], roles.place)
        )

    dates = time_headings(frame.columns, time)
    if dates and roles.time is None and "value" not in frame:
        data = _from_date_columns(frame, station, dates, dayfirst)
        return data if time in (None, "time") else data.rename(time=time)
    return xr.Dataset(_along_stations(frame, station))


def _station_numbers(frame: pd.DataFrame, roles: Roles, time_was_given: bool) -> pd.Series:
    """For a table that names no stations: one for each place in a series, or one for each event."""
    place_of_row = frame.groupby(list(roles.place), sort=False, dropna=False).ngroup()
    if time_was_given:
        # Two samples from one place and time are both kept, as two stations.
        sample = frame.groupby([place_of_row, roles.time], dropna=False).cumcount()
        return frame.groupby([place_of_row, sample], sort=False).ngroup()
    # A series comes back to its places, and has one row for each place and time.
    places_recur = 2 * place_of_row.nunique() <= len(frame)
    if roles.time is not None and places_recur:
        repeats = frame.duplicated([*roles.place, roles.time])
        if not repeats.any():
            return place_of_row
    return pd.Series(np.arange(len(frame)), frame.index)


def _along_stations(frame: pd.DataFrame, station: str) -> dict[str, tuple[str, object]]:
    variables = {}
    for name, column in frame.items():
        # As a NumPy array, a categorical would lose the order of its levels.
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        values = column.array if is_categorical else column.to_numpy()
        variables[name] = (station, values)
    return variables


def _from_date_columns(
    frame: pd.DataFrame, station: str, dates: list[str], dayfirst: bool | None
) -> xr.Dataset:
    """The columns that dates head become one variable, `value`, along station and time."""
    headings = pd.Series(dates, name="dates of the header", dtype=object)
    times = as_times(headings, dayfirst).to_numpy()
    # A date on which most cells are words was taken for a column of text.
    for name in dates:
        if frame[name].dtype.kind == "O":
            frame = frame.assign(**{name: as_values(frame[name], _NO_CLUES, numeric=True)})
    variables = _along_stations(frame, station)
    undated = {name: variable for name, variable in variables.items() if name not in dates}
    data = xr.Dataset(undated, {"time": times})
    data = data.assign(value=((station, "time"), frame[dates].to_numpy(float)))
    return data.sortby("time")
