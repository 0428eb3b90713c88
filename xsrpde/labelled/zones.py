"""Time zones. A time that has one is converted to UTC, and one that has none is taken as it is."""

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array


def parsed_in_utc(times: Array) -> Array:
    """Dates or text, each with any zone or none, as NumPy's dates."""
    instants = pd.to_datetime(times.ravel(), format="mixed", utc=True)
    return instants.tz_localize(None).to_numpy().reshape(times.shape)


def index_in_utc(index: pd.Index) -> pd.Index:
    """Any other index than one of dates is left as it is."""
    if isinstance(index, pd.DatetimeIndex):
        return index if index.tz is None else index.tz_convert(None)
    # Dates whose offsets differ, as round a change of the clocks, stay Python's objects.
    if index.dtype == object and index.inferred_type == "datetime":
        return pd.Index(parsed_in_utc(index.to_numpy()), name=index.name)
    return index


def labels_in_utc(labels: Array) -> Array:
    if labels.dtype != object or pd.api.types.infer_dtype(labels.ravel()) != "datetime":
        return labels
    return parsed_in_utc(labels)


def values_in_utc(variable: xr.Variable | xr.DataArray) -> Array:
    """In place of `.values`, where what becomes of a zone depends on the version of pandas."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype) and variable.ndim == 1:
        return index_in_utc(variable.to_index()).to_numpy()
    return labels_in_utc(np.asarray(variable.values))


def coords_in_utc(data: xr.Dataset) -> xr.Dataset:
    """The data with no zone on any coordinate, since no file format holds one."""
    converted = {}
    for name, coord in data.coords.variables.items():
        may_be_zoned = coord.dtype == object or isinstance(coord.dtype, pd.DatetimeTZDtype)
        is_stacked = isinstance(data.xindexes.get(name), xr.indexes.PandasMultiIndex)
        if not may_be_zoned or is_stacked or coord.chunks is not None:
            continue
        labels = values_in_utc(coord)
        if labels.dtype.kind == "M":
            converted[name] = xr.Variable(coord.dims, labels, coord.attrs)
    return data.assign_coords(converted) if converted else data
