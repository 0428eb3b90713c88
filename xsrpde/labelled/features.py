"""CF discrete-sampling files, in which each station has times of its own, as stations x time.

CF calls a station or a trajectory an "instance", and one observation a "sample". A file says which
instance owns each sample in one of three ways:

- contiguous ragged: the samples are in order, and a variable counts those of each instance;
- indexed ragged: a variable gives each sample's instance;
- padded: the variables are (instance, sample), and the time is missing where there is no sample.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.tables.pivot import pivot
from xsrpde.labelled.values import decoded

_PADDED_FEATURES = ("timeseries", "trajectory")
_KEPT_ATTRS = ("units", "long_name", "standard_name")


def rectangular(data: xr.Dataset) -> xr.Dataset:
    """Ragged and padded series on one time axis, and trajectories as points.

    Other data is left as it is.
    """
    feature = str(data.attrs.get("featureType", "")).lower()
    for name, variable in data.variables.items():
        if _names_a_dimension(variable, "sample_dimension", data):
            return _from_contiguous(data.drop_vars([name]), variable, feature)
        if _names_a_dimension(variable, "instance_dimension", data):
            return _from_indexed(data.drop_vars([name]), variable, feature)

    time = _time_name(data)
    if feature in _PADDED_FEATURES and time is not None and data[time].ndim == 2:
        return _from_padded(data, time, feature)
    return data


def source_along_samples(data: xr.Dataset, name: Hashable) -> str:
    """Python for a variable of the user's Dataset `ds`, with a value for each sample."""
    plain = f"ds[{name!r}]"
    if name not in data.variables:
        return plain
    dims = data[name].dims
    for key, variable in data.variables.items():
        attrs = variable.attrs
        if _names_a_dimension(variable, "sample_dimension", data) and dims == variable.dims:
            repeated = f"np.repeat({plain}.values, ds[{key!r}].fillna(0).astype(int))"
            return f"xr.DataArray({repeated}, dims={attrs['sample_dimension']!r})"
        if dims == (attrs.get("instance_dimension"),):
            picked = f"{plain}.values[ds[{key!r}].fillna(0).astype(int)]"
            return f"xr.DataArray({picked}, dims={variable.dims[0]!r})"
    return plain


def _names_a_dimension(variable: xr.Variable, attribute: str, data: xr.Dataset) -> bool:
    return attribute in variable.attrs and variable.attrs[attribute] in data.dims


def _time_name(data: xr.Dataset) -> Hashable | None:
    for name, variable in data.variables.items():
        if variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T":
            return name
    return "time" if "time" in data.variables else None


def _from_contiguous(data: xr.Dataset, counts: xr.Variable, feature: str) -> xr.Dataset:
    instance = counts.dims[0]
    sample = counts.attrs["sample_dimension"]
    n_samples = np.nan_to_num(counts.values).astype(int)
    owner = np.repeat(np.arange(counts.size), n_samples)
    return _unpacked(data, instance, sample, owner, feature)


def _from_indexed(data: xr.Dataset, owner: xr.Variable, feature: str) -> xr.Dataset:
    instance = owner.attrs["instance_dimension"]
    sample = owner.dims[0]
    return _unpacked(data, instance, sample, owner.values, feature)


def _from_padded(data: xr.Dataset, time: Hashable, feature: str) -> xr.Dataset:
    # The instances are along the dimension that has identifiers, or else along the first.
    identified = [
        variable.dims[0]
        for variable in data.variables.values()
        if variable.ndim == 1 and "cf_role" in variable.attrs
    ]
    instance, sample = data[time].dims
    if sample in identified and instance not in identified:
        sample, instance = data[time].dims

    flattened = {}
    for name, variable in data.variables.items():
        if {instance, sample} <= set(variable.dims):
            ordered = variable.transpose(..., instance, sample)
            dims = (*ordered.dims[:-2], sample)
            values = ordered.data.reshape(*ordered.shape[:-2], -1)
            flattened[name] = xr.Variable(dims, values, variable.attrs, variable.encoding)
        elif sample not in variable.dims:
            flattened[name] = variable
    owner = np.repeat(np.arange(data.sizes[instance]), data.sizes[sample])
    return _unpacked(xr.Dataset(flattened), instance, sample, owner, feature)


def _unpacked(
    data: xr.Dataset, instance: Hashable, sample: Hashable, owner: Array, feature: str
) -> xr.Dataset:
    """`owner` is the position of each sample's instance. Samples beyond its end are unused."""
    data = data.isel({sample: slice(len(owner))})
    time = _time_name(data)
    samples_have_times = time is not None and data[time].dims == (sample,)

    usable = ~np.isnan(owner) & (owner >= 0)
    if samples_have_times:
        usable &= data[time].notnull().values
    data = data.isel({sample: usable})
    owner = owner[usable].astype(int)

    if samples_have_times and feature != "trajectory":
        return _on_one_time_axis(data, instance, sample, time, owner)
    # Each sample is a point, with a copy of what is known of its instance.
    return data.isel({instance: xr.Variable(sample, owner)}, missing_dims="ignore")


def _on_one_time_axis(
    data: xr.Dataset, instance: Hashable, sample: Hashable, time: Hashable, owner: Array
) -> xr.Dataset:
    series = {}
    for name, variable in data.variables.items():
        only_numbers_the_samples = name == sample and name != time
        if variable.dims == (sample,) and not only_numbers_the_samples:
            series[name] = decoded(variable.to_base_variable(), name)

    stations = data.drop_dims([sample])
    if instance in stations.variables:
        station_names = stations[instance].values
        owner_names = station_names[owner]
    else:
        n_stations = stations.sizes.get(instance, owner.max() + 1)
        station_names = np.arange(n_stations)
        owner_names = owner

    columns = {instance: owner_names}
    for name, variable in series.items():
        columns[name] = variable.values
    wide = pivot(pd.DataFrame(columns), instance, time, ())
    # The file's own order, with the stations that have no sample.
    wide = wide.reindex({instance: station_names})

    for name in series.keys() - {time}:
        attrs = data[name].attrs
        wide[name].attrs = {key: attrs[key] for key in _KEPT_ATTRS if key in attrs}
    return stations.merge(wide)
