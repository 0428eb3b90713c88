"""A long table of station, time and values as a station x time Dataset."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.limits import MAX_TABLE_CELLS


def pivot(
    frame: pd.DataFrame, station: Hashable, time: Hashable, place: tuple[Any, ...]
) -> xr.Dataset:
    """A column that never changes at a station lies along the stations alone. The index numbers the lines."""
    if (lacking := frame[time].isna()).any():
        raise ValueError(
            f"Line {lacking.idxmax()} has no {time!r}. Give every row its time, or remove the row."
        )
    if (twice := frame.duplicated([station, time])).any():
        line = twice.idxmax()
        raise ValueError(
            f"The station {str(frame[station][line])!r} has the time {frame[time][line]} twice, again on line {line}. "
            "Remove or average the repeats."
        )
    (at, stations), (when, times) = (
        pd.factorize(frame[station]),
        pd.factorize(frame[time], sort=True),
    )
    if len(stations) * len(times) > MAX_TABLE_CELLS:
        raise ValueError(
            f"{len(stations):,} stations at {len(times):,} times are over the limit of {MAX_TABLE_CELLS:,} cells. "
            "Round the times, so that the stations share them."
        )
    variables: dict[Hashable, Any] = {}
    for name in frame.columns.drop([station, time]):
        groups = frame[name].groupby(at)
        changes = groups.nunique(dropna=name in place) > 1
        if name in place and changes.any():
            raise ValueError(
                f"The station {str(stations[changes.argmax()])!r} moves: it has more than one {name!r}. "
                "Correct it, or give each of its places a name of its own."
            )
        if changes.any() or (name not in place and len(times) == 1):
            variables[name] = ((station, time), _spread(frame[name].to_numpy(), at, when))
        else:
            variables[name] = (station, groups.first().to_numpy())
    return xr.Dataset(variables, {station: np.asarray(stations), time: np.asarray(times)})


def _spread(values: Array, at: Array, when: Array) -> Array:
    kind = values.dtype.kind
    grid = np.full(
        (at.max() + 1, when.max() + 1),
        "NaT" if kind in "mM" else np.nan,
        float if kind in "iubf" else values.dtype,
    )
    grid[at, when] = values
    return grid
