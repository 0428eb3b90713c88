"""A long table of station, time and values as a station x time Dataset."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.limits import MAX_TABLE_CELLS


def pivot(
    frame: pd.DataFrame,
    station: Hashable,
    time: Hashable,
    place: tuple[Hashable, ...],
    noun: str = "station",
) -> xr.Dataset:
    """A column that is seen not to change at a station lies along the stations alone.

    `place` names the coordinates, which must not change. The frame's index numbers the lines.
    """
    _check_times(frame, station, time, place, noun)
    station_of_row, stations = pd.factorize(frame[station])
    time_of_row, times = pd.factorize(frame[time], sort=True)
    if len(stations) * len(times) > MAX_TABLE_CELLS:
        raise ValueError(
            f"{len(stations):,} {noun}s at {len(times):,} times are over the limit of "
            f"{MAX_TABLE_CELLS:,} cells. Round the times, so that the stations share them."
        )

    _check_places(frame, place, station_of_row, stations, noun)
    along_time = _along_time(
        frame.drop(columns=[station, time, *place]), station_of_row, len(times)
    )
    variables: dict[Hashable, tuple[Hashable, Array]] = {}
    for name in frame.columns.drop([station, time]):
        if name in along_time:
            grid = _on_grid(frame[name].to_numpy(), station_of_row, time_of_row)
            variables[name] = ((station, time), grid)
        else:
            variables[name] = (station, frame[name].groupby(station_of_row).first().to_numpy())
    return xr.Dataset(variables, {station: np.asarray(stations), time: np.asarray(times)})


def _check_places(
    frame: pd.DataFrame,
    place: tuple[Hashable, ...],
    station_of_row: Array,
    stations: pd.Index,
    noun: str,
) -> None:
    for name in place:
        # A coordinate need only be written once.
        changes = frame[name].groupby(station_of_row).nunique() > 1
        if changes.any():
            moving = str(stations[changes.argmax()])
            raise ValueError(
                f"The {noun} {moving!r} moves: it has more than one {name!r}. "
                "Correct it, or give each of its places a name of its own."
            )


def _along_time(columns: pd.DataFrame, station_of_row: Array, n_times: int) -> set[Hashable]:
    """The columns that may be measurements, and do not just describe the station."""
    if n_times == 1:
        return set(columns)
    # A gap in a measurement is a change.
    counts = columns.groupby(station_of_row).nunique(dropna=False)
    changing = {name for name in columns if (counts[name] > 1).any()}
    numeric = {name for name in columns if columns[name].dtype.kind in "iufb"}

    # At a place that is visited once, nothing has had the chance to change.
    most_are_revisited = np.mean(np.bincount(station_of_row) > 1) >= 0.5
    if most_are_revisited and changing & numeric:
        return changing
    return changing | numeric


def telling_apart(frame: pd.DataFrame, keys: list[Hashable], place: tuple[Hashable, ...]) -> str:
    """A sentence that names the column, if any, that explains why rows repeat these keys."""
    if frame.duplicated(keys, keep=False).mean() < 0.5:
        return ""
    for name in frame.columns.drop([*keys, *place]):
        is_shared = 2 * frame[name].nunique() <= len(frame)
        if is_shared and not frame.duplicated([*keys, name]).any():
            return f" The rows differ in {name!r}: to keep them, open one {name!r} at a time."
    return ""


def _check_times(
    frame: pd.DataFrame, station: Hashable, time: Hashable, place: tuple[Hashable, ...], noun: str
) -> None:
    """Every row needs a cell of its own on the grid."""
    lacking = frame[time].isna()
    if lacking.any():
        raise ValueError(
            f"Line {lacking.idxmax()} has no {time!r}. Give every row its time, or remove the row."
        )
    repeated = frame.duplicated([station, time])
    if repeated.any():
        line = repeated.idxmax()
        raise ValueError(
            f"The {noun} {str(frame[station][line])!r} has the time {frame[time][line]} twice, "
            f"again on line {line}. Remove or average the repeats."
            + telling_apart(frame, [station, time], place)
        )


def _on_grid(values: Array, station_of_row: Array, time_of_row: Array) -> Array:
    """The values by station and time, with a gap wherever the table has no row."""
    shape = (station_of_row.max() + 1, time_of_row.max() + 1)
    if values.dtype.kind in "mM":  # durations and dates
        grid = np.full(shape, "NaT", values.dtype)
    elif values.dtype.kind in "iubf":  # numbers and booleans, of which only floats can hold NaN
        grid = np.full(shape, np.nan, float)
    else:
        grid = np.full(shape, np.nan, values.dtype)
    grid[station_of_row, time_of_row] = values
    return grid
