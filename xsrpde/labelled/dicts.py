"""A target that is given as a dict: points, or the two axes of a grid."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.crs import grid_mappings
from xsrpde.labelled.detection import kind_of
from xsrpde.labelled.indexes import with_plain_indexes

_KEPT_ATTRS = ("units", "standard_name")
_DIMS = {1: ("point",), 2: ("row", "column")}


def dict_to_dataset(columns: Mapping[Any, Any]) -> xr.Dataset:
    """Lists of one length are points. DataArrays keep their dimensions, units and CRS."""
    labelled = {name: own for name, own in columns.items() if isinstance(own, xr.DataArray)}
    dims = {dim for array in labelled.values() for dim in array.dims}
    others_are_numbers = all(np.ndim(columns[name]) == 0 for name in columns.keys() - labelled)
    if len(dims) > 1 and others_are_numbers:
        data = xr.Dataset({name: getattr(own, "variable", own) for name, own in columns.items()})
    else:
        data = _from_arrays({name: np.atleast_1d(own) for name, own in columns.items()})

    for name, array in labelled.items():
        data[name].attrs.update(
            {key: array.attrs[key] for key in _KEPT_ATTRS if key in array.attrs}
        )
        if kind_of(name, array.attrs):
            coords = with_plain_indexes(array.coords.to_dataset())
            data = data.assign_coords({own: coords.variables[own] for own in grid_mappings(coords)})
    return data


def _from_arrays(arrays: dict[Hashable, Array]) -> xr.Dataset:
    try:
        # One number stands for every point.
        broadcast = np.broadcast_arrays(*arrays.values())
    except ValueError:
        return _grid_of(arrays)
    shape = broadcast[0].shape if broadcast else (0,)
    if len(shape) not in _DIMS:
        raise _unclear(arrays)
    dims = _DIMS[len(shape)]
    variables = {name: (dims, own.copy()) for name, own in zip(arrays, broadcast, strict=True)}
    return xr.Dataset(variables, {"point": np.arange(shape[0])} if len(shape) == 1 else {})


def _grid_of(arrays: dict[Hashable, Array]) -> xr.Dataset:
    """Two lists of different lengths cannot be points. If both are in order, they are axes."""
    axes = {name: own for name, own in arrays.items() if own.size != 1}
    numbers = {name: own.item() for name, own in arrays.items() if name not in axes}
    are_axes = len(axes) == 2 and all(map(_is_in_order, axes.values()))
    if not are_axes or any(kind_of(name, {}) for name in numbers):
        raise _unclear(arrays)
    return xr.Dataset(numbers, axes)


def _is_in_order(axis: Array) -> bool:
    if axis.ndim != 1 or axis.dtype.kind not in "iuf":
        return False
    steps = np.diff(axis.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _unclear(arrays: dict[Hashable, Array]) -> ValueError:
    shapes = ", ".join(f"{name!r} {own.shape}" for name, own in arrays.items())
    return ValueError(
        f"The target's arrays have the shapes {shapes}. For points, give them all one length. "
        "For a grid, pass its two axes in order, or an xarray Dataset."
    )
