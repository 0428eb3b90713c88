"""CF's `valid_range`, `valid_min` and `valid_max`, which xarray does not apply.

CF gives them in the units in which the values are stored. xarray leaves them as they are when it
unpacks the values, and when it computes with them.
"""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.messages import warn

_KEYS = ("valid_range", "valid_min", "valid_max")
_NUMBER = re.compile(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?")
_LONGITUDE = re.compile(r"longitude|degrees?_?e(ast)?$", re.IGNORECASE)
_MOST_SORTED = 100_000
# Codes and faults are few distinct values. More than both of these are measurements.
_MOST_INVALID = 20
_MOST_INVALID_SHARE = 0.2


def within_valid_range(
    values: xr.Variable, declared: xr.Variable, name: Hashable | None = None
) -> xr.Variable:
    """The unpacked `values`, with NaN outside the range of the variable that they came from.

    A range that cuts through the measurements gets a warning, if there is a `name` to give.
    """
    limits = _limits(declared)
    if limits is None:
        return values
    if values.dtype.kind == "f":
        # The float32 nearest to a limit may lie just beyond it.
        with np.errstate(over="ignore"):
            limits = limits.astype(values.dtype)
    low, high = limits
    invalid = (values < low) | (values > high)

    if values.chunks is None:
        if not invalid.any():
            return values
        share = _share_of_measurements_outside(values.values, low, high)
        if share == 1:  # the values were converted to another unit since
            return values
        if share > _MOST_INVALID_SHARE and name is not None:
            warn(
                f"{name!r} has {int(invalid.sum()):,} values outside the valid range that it "
                f"declares, {low:.6g} to {high:.6g}, and they are left out. If it was converted "
                "since, delete its attributes valid_range, valid_min and valid_max."
            )
    return values.where(~invalid)


def _share_of_measurements_outside(values: Array, low: float, high: float) -> float:
    step = max(values.size // _MOST_SORTED, 1)
    sample = values.flat[::step]
    distinct = np.unique(sample[~np.isnan(sample)])
    n_outside = np.count_nonzero((distinct < low) | (distinct > high))
    return n_outside / len(distinct) if n_outside > _MOST_INVALID else 0.0


def _limits(variable: xr.Variable) -> Array | None:
    """The least and the greatest valid value, in unpacked units."""
    attrs = variable.attrs
    if not any(key in attrs for key in _KEYS) or _is_axis(variable):
        return None
    storage = {**variable.encoding, **attrs}
    stored_type = np.dtype(storage.get("rasterio_dtype", storage.get("dtype", variable.dtype)))
    is_unsigned = stored_type.kind == "u" or str(storage.get("_Unsigned")).lower() == "true"

    given = _declared(attrs, is_unsigned)
    numbers = [limit for limit in given if limit is not None]
    low, high = given
    limits = np.array([-np.inf if low is None else low, np.inf if high is None else high], float)
    if not numbers or not limits[0] < limits[1]:
        return None

    scale = float(np.ravel(storage.get("scale_factor", 1))[0])
    offset = float(np.ravel(storage.get("add_offset", 0))[0])
    if scale == 1 and offset == 0:
        return None if _packing_is_lost(numbers, variable) else limits
    if not _are_packed(numbers, stored_type, scale):
        return _widened(limits, abs(scale) / 2) if stored_type.kind in "iu" else limits
    # Half a step to spare, because unpacking rounds.
    slack = 0.5 if stored_type.kind in "iu" else 0.0
    return np.sort(_widened(limits, slack) * scale + offset)


def _widened(limits: Array, slack: float) -> Array:
    return limits + np.array([-slack, slack])


def _is_axis(variable: xr.Variable) -> bool:
    """An axis has no gaps, and a longitude that was turned by 360° is as valid as before."""
    described = (str(variable.attrs.get(key)) for key in ("standard_name", "units"))
    return isinstance(variable, xr.IndexVariable) or any(map(_LONGITUDE.match, described))


def _declared(attrs: Mapping[Hashable, Any], is_unsigned: bool) -> list[Any]:
    """The two limits in the type that they were written in, or None for each that is absent."""
    both = _numbers(attrs.get("valid_range", []), is_unsigned)
    if len(both) == 2:
        return list(both)
    each = (_numbers(attrs.get(key, []), is_unsigned) for key in ("valid_min", "valid_max"))
    return [numbers[0] if len(numbers) == 1 else None for numbers in each]


def _numbers(attribute: Any, is_unsigned: bool) -> Array:
    numbers = np.ravel(attribute)
    if numbers.dtype.kind not in "iuf":  # GDAL keeps attributes as text
        return np.array(_NUMBER.findall(" ".join(map(str, numbers))), float)
    if is_unsigned and numbers.dtype.kind == "i" and numbers.itemsize < 8:
        # Classic netCDF has no unsigned types, and writes 65530 as -6.
        return numbers.view(f"u{numbers.itemsize}")
    return numbers


def _packing_is_lost(limits: list[Any], variable: xr.Variable) -> bool:
    """Limits in a file's short integers, on floats that no longer say how they were stored."""
    are_short = all(limit.dtype.kind in "iu" and limit.itemsize < 8 for limit in limits)
    if not are_short or variable.dtype.kind != "f":
        return False
    return "dtype" not in variable.encoding


def _are_packed(limits: list[Any], stored_type: np.dtype, scale: float) -> bool:
    """Against CF, some archives give the limits of packed integers as unpacked floats."""
    if stored_type.kind == "f" or all(limit.dtype.kind in "iu" for limit in limits):
        return True
    numbers = [float(limit) for limit in limits]
    if not all(number.is_integer() for number in numbers):
        return False

    # Whole floats may be either. Packing is chosen so that the valid values fill their type.
    width = numbers[1] - numbers[0] if len(numbers) == 2 else abs(numbers[0])
    share_if_packed = width / 2 ** (8 * stored_type.itemsize)
    if not 0 < share_if_packed <= 1:
        return False
    share_if_unpacked = share_if_packed / abs(scale)
    return abs(math.log(share_if_packed)) < abs(math.log(share_if_unpacked))
