"""Taking variables from a result that a user may have cut down, or joined to others."""

from collections.abc import Hashable

import numpy as np
import pyproj
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.crs import crs_from_attrs
from xsrpde.labelled.names import GRID_MAPPING, NODE
from xsrpde.messages import warn


def part(result: xr.Dataset, name: str) -> xr.Variable:
    """A variable that the result must have."""
    if name not in result.variables:
        raise ValueError(
            f"This fit has lost its variable {name!r}. Keep all of a fit's variables together."
        )
    return result.variables[name].to_base_variable()


def once(result: xr.Dataset, name: str, dims: tuple[Hashable, ...]) -> Array | None:
    """A variable over `dims` alone. Joining fits repeats it along others: None if they differ."""
    variable = part(result, name).transpose(..., *dims, missing_dims="ignore")
    values = variable.values
    n_repeating = sum(dim not in dims for dim in variable.dims)
    first = values[(0,) * n_repeating]
    if n_repeating and not np.array_equal(values, np.broadcast_to(first, values.shape), True):
        return None
    return first


def stored_crs(result: xr.Dataset, name: str = GRID_MAPPING) -> pyproj.CRS | None:
    if name in result.variables:
        return crs_from_attrs(result[name].attrs)
    nodes = result.variables.get(f"{NODE}_x")
    if nodes is not None and "longitude" in nodes.attrs.get("standard_name", ""):
        part(result, name)  # refused, because degrees would be taken for lengths
    for variable in result.variables.values():
        if {**variable.encoding, **variable.attrs}.get("grid_mapping") == name:
            warn(f"This fit has lost {name!r}, and with it its CRS. Keep that coordinate.")
            break
    return None
