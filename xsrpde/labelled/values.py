"""Reading variables as plain numbers or as categories, and checking their values."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.fills import plausible_range
from xsrpde.labelled.valid_range import within_valid_range
from xsrpde.messages import listing, suggestion, warn

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_FLAGS = {"flag_values", "flag_meanings"}  # how CF stores categories
_INFERRED_AS_CATEGORIES = ("string", "bytes", "mixed", "mixed-integer", "categorical")

# NumPy's `dtype.kind`.
_NUMBERS = "iuf"
_NUMBERS_OR_BOOLEANS = "iufb"
_TIMES_OR_COMPLEX = "mMc"

_MOST_SHOWN = 3  # codes, in a warning


def variable_named(data: xr.Dataset, name: object, role: str) -> xr.Variable:
    if isinstance(name, Hashable) and name in data.variables:
        return data.variables[name]
    if not isinstance(name, str):
        raise TypeError(f"{role} must be the name of a variable, not a {type(name).__name__}.")
    raise ValueError(f"The {role} {name!r} is not in the data. {suggestion(name, data.variables)}")


def decoded(variable: xr.Variable, name: Hashable | None = None) -> xr.Variable:
    """With the fill values, packing and valid range that the variable declares applied.

    With a `name`, a valid range that seems to be out of date gets a warning.
    """
    if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind not in _NUMBERS:
        return variable
    return within_valid_range(_unpacked(variable), variable, name)


def _unpacked(variable: xr.Variable) -> xr.Variable:
    attrs = variable.attrs
    packing = {key: attrs[key] for key in _PACKING & attrs.keys()}
    # Rasters have names of their own for the fill value, and may give one for each band.
    nodata_of_bands = attrs.get("nodata", attrs.get("nodatavals", [None]))
    nodata = np.ravel(nodata_of_bands)[0]
    if nodata is not None:
        packing.setdefault("_FillValue", nodata)
    if not packing:
        return variable

    packed = xr.Dataset({"values": (variable.dims, variable.data, packing)})
    unpacked = xr.decode_cf(packed, decode_times=False, decode_timedelta=False)
    return unpacked["values"].variable


def is_categorical(variable: xr.Variable) -> bool:
    if isinstance(variable.dtype, pd.CategoricalDtype) or _FLAGS.issubset(variable.attrs):
        return True
    if variable.dtype.kind in _NUMBERS_OR_BOOLEANS + _TIMES_OR_COMPLEX:
        return False
    objects = np.asarray(variable.values, object).ravel()
    return pd.api.types.infer_dtype(objects, skipna=True) in _INFERRED_AS_CATEGORIES


def as_numbers(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """float64 with NaN for missing values, and no attributes. Lazy values stay lazy."""
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in _NUMBERS_OR_BOOLEANS:
        return xr.Variable(variable.dims, decoded(variable, name).data.astype(float, copy=False))
    if variable.dtype.kind in _TIMES_OR_COMPLEX:
        raise ValueError(
            f"{name!r} holds {variable.dtype} values. Convert it to real numbers first."
        )

    # Text, objects and pandas' own types may still hold numbers.
    values = pd.Series(np.asarray(variable.values, object).ravel())
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    unreadable = values[np.isnan(numbers) & values.notna()].unique()
    if len(unreadable):
        raise ValueError(
            f"{name!r} must hold numbers, but holds {listing(unreadable, 4)}. "
            "Convert or mask those."
        )
    return xr.Variable(variable.dims, numbers.reshape(variable.shape))


def label_of(value: object) -> str:
    """A category's name, the same for 3 and 3.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode()
    return str(value)


def as_codes(variable: xr.Variable) -> tuple[xr.Variable, tuple[str, ...]]:
    """Each value's position among the labels, or NaN; and the labels, in order."""
    codes, distinct = _factorized(decoded(variable))
    meanings = _flag_meanings(variable)
    labels = [meanings.get(label, label) for label in map(label_of, distinct)]

    # Two values may share a label, and an empty string is how netCDF stores a missing one.
    levels = tuple(dict.fromkeys(label for label in labels if label.strip()))
    position = {level: index for index, level in enumerate(levels)}
    new_codes = [position.get(label, np.nan) for label in labels]
    lookup = np.array([*new_codes, np.nan])  # the last is for the code -1
    return xr.Variable(variable.dims, lookup[codes].reshape(variable.shape)), levels


def _factorized(variable: xr.Variable) -> tuple[Array, Array]:
    """Each value's position among the distinct ones, or -1 if it is missing; and those, sorted."""
    if isinstance(variable.dtype, pd.CategoricalDtype):
        values = variable.data  # sorts in the user's own order
    else:
        values = np.ravel(variable.values)
    try:
        return pd.factorize(values, sort=True)
    except TypeError:  # text and numbers mixed
        as_text = pd.Series(values).map(label_of, na_action="ignore")
        return pd.factorize(as_text, sort=True)


def _flag_meanings(variable: xr.Variable) -> dict[str, str]:
    flags = [label_of(flag) for flag in np.ravel(variable.attrs.get("flag_values", []))]
    meanings = str(variable.attrs.get("flag_meanings", "")).split()
    # A file may have more of one than of the other. A flag with no meaning keeps its number.
    return dict(zip(flags, meanings, strict=False))


def check_values(values: Array, name: Hashable) -> None:
    """Refuse infinities, and point out fill values that nobody declared.

    The values may be a variable's or a raster's, of any shape.
    """
    values = np.asarray(values, float)
    own = f"ds[{name!r}]"
    n_infinite = np.count_nonzero(np.isinf(values))
    if n_infinite:
        raise ValueError(
            f"{name!r} has {n_infinite:,} infinite values (the log of 0, perhaps). "
            f"Mask them: {own} = {own}.where(np.isfinite({own})), "
            "or for a raster, raster.where(np.isfinite(raster))."
        )
    if np.isnan(values).all():
        return

    low, high = plausible_range(values)
    is_plausible = (values >= low) & (values <= high)
    codes = values[~is_plausible & ~np.isnan(values)]
    if not codes.size:
        return
    distinct = np.unique(codes)
    warn(
        f"{name!r} has {codes.size:,} values {_shown(distinct)}, far from the rest. "
        "If that marks missing data, mask it: "
        f"{own} = {own}.where({_condition(own, distinct, low, high)}), "
        f"or for a raster, raster.where({_condition('raster', distinct, low, high)})."
    )


def _shown(codes: Array) -> str:
    if len(codes) > _MOST_SHOWN:
        return f"from {codes[0]:g} to {codes[-1]:g}"
    return "of " + " or ".join(f"{code:g}" for code in codes)


def _condition(subject: str, codes: Array, low: float, high: float) -> str:
    """Python for the values from `low` to `high`, without the sorted `codes` beyond them."""
    if np.isnan(low):  # there is nothing but the code
        return f"abs({subject}) < {abs(codes[0]) / 2:.3g}"
    below = codes[codes < low]
    above = codes[codes > high]
    conditions = []
    if below.size:
        conditions.append(f"{subject} > {_between(below[-1], low)}")
    if above.size:
        conditions.append(f"{subject} < {_between(high, above[0])}")
    if len(conditions) == 1:
        return conditions[0]
    return " & ".join(f"({condition})" for condition in conditions)


def _between(low: float, high: float) -> str:
    """A short number well clear of both, so that it parts them however they are rounded."""
    middle = low / 2 + high / 2
    leeway = high / 4 - low / 4
    roundings = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    shortest = next(number for number in roundings if abs(number - middle) <= leeway)
    return repr(shortest).removesuffix(".0")


def check_not_negative(values: Array, name: Hashable, role: str) -> None:
    n_negative = np.count_nonzero(values < 0)
    if n_negative:
        raise ValueError(
            f"{name!r} has {n_negative:,} negative values, but {role} cannot be below 0. Mask them."
        )
