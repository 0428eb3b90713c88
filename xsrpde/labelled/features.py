"""CF discrete-sampling files, in which each station has times of its own, as stations x time."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.labelled.tables.pivot import pivot
from xsrpde.labelled.values import decoded


def rectangular(data: xr.Dataset) -> xr.Dataset:
    """Ragged and padded series on one time axis, and trajectories as points. Other data is left as it is."""
    feature = str(data.attrs.get("featureType", "")).lower()
    for name, variable in data.variables.items():
        if "sample_dimension" in variable.attrs and variable.attrs["sample_dimension"] in data.dims:
            owner = np.repeat(np.arange(variable.size), np.nan_to_num(variable.values).astype(int))
            return _unpacked(
                data.drop_vars([name]),
                variable.dims[0],
                variable.attrs["sample_dimension"],
                owner,
                feature,
            )
        if (
            "instance_dimension" in variable.attrs
            and variable.attrs["instance_dimension"] in data.dims
        ):
            return _unpacked(
                data.drop_vars([name]),
                variable.attrs["instance_dimension"],
                variable.dims[0],
                variable.values,
                feature,
            )
    time = _time_name(data)
    if feature not in ("timeseries", "trajectory") or time is None or data[time].ndim != 2:
        return data
    ids = [
        own.dims[0] for own in data.variables.values() if own.ndim == 1 and "cf_role" in own.attrs
    ]
    instance, sample = sorted(data[time].dims, key=lambda dim: dim not in ids)
    flat = {
        name: xr.Variable(sample, own.transpose(instance, sample).values.ravel(), own.attrs)
        if own.ndim == 2
        else own
        for name, own in data.variables.items()
        if own.dims != (sample,) and set(own.dims) <= {instance, sample}
    }
    return _unpacked(
        xr.Dataset(flat),
        instance,
        sample,
        np.repeat(np.arange(data.sizes[instance]), data.sizes[sample]),
        feature,
    )


def _time_name(data: xr.Dataset) -> Hashable | None:
    marked = (
        name
        for name, own in data.variables.items()
        if own.attrs.get("standard_name") == "time" or own.attrs.get("axis") == "T"
    )
    return next(marked, "time" if "time" in data.variables else None)


def _unpacked(
    data: xr.Dataset, instance: Hashable, sample: Hashable, owner: Any, feature: str
) -> xr.Dataset:
    data, time = data.isel({sample: slice(len(owner))}), _time_name(data)
    known = ~np.isnan(owner) & (owner >= 0)
    if time is not None and data[time].dims == (sample,):
        known &= data[time].notnull().values
    data, owner = data.isel({sample: known}), owner[known].astype(int)
    if feature == "trajectory" or time is None or data[time].dims != (sample,):
        return data.isel({instance: xr.Variable(sample, owner)}, missing_dims="ignore")
    series = {
        name: decoded(own.to_base_variable())
        for name, own in data.variables.items()
        if own.dims == (sample,) and (name != sample or name == time)
    }
    stations = data.drop_dims([sample])
    names = (
        stations[instance].values if instance in stations.variables else np.arange(owner.max() + 1)
    )
    wide = pivot(
        pd.DataFrame(
            {instance: names[owner], **{name: own.values for name, own in series.items()}}
        ),
        instance,
        time,
        (),
    )
    wide = wide.reindex(
        {instance: names}
        if instance in stations.variables
        else {instance: np.arange(stations.sizes.get(instance, len(names)))}
    )
    for name in series.keys() - {time}:
        wide[name].attrs = {
            key: data[name].attrs[key]
            for key in ("units", "long_name", "standard_name")
            if key in data[name].attrs
        }
    return stations.merge(wide)
