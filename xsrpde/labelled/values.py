"""Reading variables as plain numbers or as categories, and checking their values."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.messages import listing, suggestion, warn

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_SENTINELS = (-9999.0, -999.0, -99999.0, -32768.0, -999.9, 1e20, -1e20, 9.97e36, -3.4028e38)


def variable_named(data: xr.Dataset, name: Any, role: str) -> xr.Variable:
    if not isinstance(name, Hashable) or name not in data.variables:
        if not isinstance(name, str):
            raise TypeError(f"{role} must be the name of a variable, not a {type(name).__name__}.")
        raise ValueError(
            f"The {role} {name!r} is not in the data. {suggestion(name, data.variables)}"
        )
    return data.variables[name]


def decoded(variable: xr.Variable) -> xr.Variable:
    """With the fill values and packing that the variable declares applied."""
    attrs = dict(variable.attrs)
    nodata = np.ravel(attrs.pop("nodata", attrs.pop("nodatavals", [None])))[0]
    if nodata is not None:
        attrs.setdefault("_FillValue", nodata)
    if not _PACKING & attrs.keys() or variable.dtype.kind not in "iuf":
        return variable
    packed = xr.Dataset(
        {"values": (variable.dims, variable.data, {k: attrs[k] for k in _PACKING & attrs.keys()})}
    )
    return xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"].variable


def is_categorical(variable: xr.Variable) -> bool:
    if (
        isinstance(variable.dtype, pd.CategoricalDtype)
        or {"flag_values", "flag_meanings"} <= variable.attrs.keys()
    ):
        return True
    if variable.dtype.kind in "iufbmMc":
        return False
    kind = pd.api.types.infer_dtype(np.asarray(variable.values, object).ravel(), skipna=True)
    return kind in ("string", "bytes", "mixed", "mixed-integer", "categorical")


def as_numbers(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """float64 with NaN for missing values, and no attributes. Lazy values stay lazy."""
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iufb":
        return xr.Variable(variable.dims, decoded(variable).data.astype(float, copy=False))
    if variable.dtype.kind in "mMc":
        raise ValueError(
            f"{name!r} holds {variable.dtype} values. Convert it to real numbers first."
        )
    values = pd.Series(np.asarray(variable.values, object).ravel())
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if len(text := values[np.isnan(numbers) & values.notna()].unique()):
        raise ValueError(
            f"{name!r} must hold numbers, but holds {listing(text, 4)}. Convert or mask those."
        )
    return xr.Variable(variable.dims, numbers.reshape(variable.shape))


def label_of(value: Any) -> str:
    """A category's name, the same for 3 and 3.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return value.decode() if isinstance(value, bytes) else str(value)


def as_codes(variable: xr.Variable) -> tuple[xr.Variable, tuple[str, ...]]:
    """Each value's position among the labels, or NaN; and the labels, in order."""
    plain = decoded(variable)
    values = plain.data if isinstance(plain.dtype, pd.CategoricalDtype) else np.ravel(plain.values)
    try:
        codes, found = pd.factorize(values, sort=True)
    except TypeError:  # text and numbers mixed
        codes, found = pd.factorize(pd.Series(values).map(label_of, na_action="ignore"), sort=True)
    flags = map(label_of, np.ravel(variable.attrs.get("flag_values", [])))
    meanings = dict(zip(flags, str(variable.attrs.get("flag_meanings", "")).split()))
    labels = [meanings.get(label, label) for label in map(label_of, found)]
    # An empty string is how netCDF stores a missing one.
    named = tuple(dict.fromkeys(label for label in labels if label.strip()))
    position = {label: index for index, label in enumerate(named)}
    lookup = np.array([*(position.get(label, np.nan) for label in labels), np.nan])
    return xr.Variable(variable.dims, lookup[codes].reshape(variable.shape)), named


def check_values(values: Array, name: Hashable) -> None:
    """Refuse infinities, and point out fill values that nobody declared."""
    if count := np.count_nonzero(np.isinf(values)):
        raise ValueError(
            f"{name!r} has {count:,} infinite values (the log of 0, perhaps). "
            f"Mask them: ds[{name!r}] = ds[{name!r}].where(np.isfinite(ds[{name!r}]))."
        )
    if np.isnan(values).all():
        return
    for extreme in {np.nanmin(values), np.nanmax(values)}:
        if not np.isclose(
            extreme, _SENTINELS, rtol=[1e-3 if abs(s) > 1e19 else 1e-7 for s in _SENTINELS]
        ).any():
            continue
        others = values[(values != extreme) & ~np.isnan(values)]
        if not len(others) or np.abs(others - extreme).min() > max(
            np.ptp(others) / 5, abs(extreme) / 2
        ):
            warn(
                f"{name!r} has {np.count_nonzero(values == extreme):,} values of {extreme:g}, far from the rest. "
                f"If that marks missing data, mask it: ds[{name!r}] = ds[{name!r}].where(ds[{name!r}] "
                f"{'>' if extreme < 0 else '<'} {0.99 * extreme:.4g})."
            )


def check_not_negative(values: Array, name: Hashable, role: str) -> None:
    if count := np.count_nonzero(values < 0):
        raise ValueError(
            f"{name!r} has {count:,} negative values, but {role} cannot be below 0. Mask them."
        )
