"""A long table of station, time and values as a station x time Dataset."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.limits import MAX_TABLE_CELLS


def pivot(
    frame: pd.DataFrame, station: Hashable, time: Hashable, place: tuple[Hashable, ...]
) -> xr.Dataset:
    """A column that never changes at a station lies along the stations alone.

    `place` names the coordinates, which must not change. The frame's index numbers the lines.
    """
    _check_times(frame, station, time)
    station_of_row, stations = pd.factorize(frame[station])
    time_of_row, times = pd.factorize(frame[time], sort=True)
    if len(stations) * len(times) > MAX_TABLE_CELLS:
        raise ValueError(
            f"{len(stations):,} stations at {len(times):,} times are over the limit of "
            f"{MAX_TABLE_CELLS:,} cells. Round the times, so that the stations share them."
        )

    variables: dict[Hashable, tuple[Hashable, Array]] = {}
    for name in frame.columns.drop([station, time]):
        is_coordinate = name in place
        by_station = frame[name].groupby(station_of_row)
        # A gap in a measurement is a change. A coordinate need only be written once.
        changes = by_station.nunique(dropna=is_coordinate) > 1
        if is_coordinate and changes.any():
            moving = str(stations[changes.argmax()])
            raise ValueError(
                f"The station {moving!r} moves: it has more than one {name!r}. "
                "Correct it, or give each of its places a name of its own."
            )

        # With one time nothing can change, so any column may be a measurement.
        along_time = not is_coordinate and (changes.any() or len(times) == 1)
        if along_time:
            grid = _on_grid(frame[name].to_numpy(), station_of_row, time_of_row)
            variables[name] = ((station, time), grid)
        else:
            variables[name] = (station, by_station.first().to_numpy())
    return xr.Dataset(variables, {station: np.asarray(stations), time: np.asarray(times)})


def _check_times(frame: pd.DataFrame, station: Hashable, time: Hashable) -> None:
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
            f"The station {str(frame[station][line])!r} has the time {frame[time][line]} twice, "
            f"again on line {line}. Remove or average the repeats."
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
