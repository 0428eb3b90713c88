"""Reading a pair of coordinate variables as numbers in memory, with units that can be trusted."""

import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.units import SOUTHWARDS, WESTWARDS, in_radians, plain_units
from xsrpde.labelled.values import as_numbers
from xsrpde.messages import warn

Axes = dict[Hashable, xr.Variable]  # x and then y, by name

_FILL = 1e19  # ocean models mark land's coordinates with 1e20 and more
_BLOCK = 4_000_000  # values that are read at once
_TIME_NAMES = ("time", "times", "date", "year", "month", "day", "season")
# MPAS has `lonCell` and the like in radians, often with no units.
_NAMED_AS_RADIANS = re.compile(r"lon(Cell|Edge|Vertex)|.*_(rad|radians)")
_MOST_RADIANS = (4 * np.pi, 1.571)  # of longitude and of latitude


def read_axis(axis: xr.Variable, name: Hashable) -> xr.Variable:
    """A coordinate as floats in memory, with NaN for its fill values."""
    numbers = as_numbers(axis, name).compute()
    values = np.where(np.abs(numbers.values) < _FILL, numbers.values, np.nan)
    units = str(axis.attrs.get("units", ""))
    return xr.Variable(numbers.dims, values, {"units": units})


def is_time(data: xr.Dataset, dim: Hashable) -> bool:
    holds_dates = dim in data.variables and data.variables[dim].dtype.kind == "M"
    return holds_dates or str(dim).lower() == "time"


def is_period(data: xr.Dataset, dim: Hashable) -> bool:
    """Whether the dimension counts time in any way, and so is no axis of a grid."""
    return is_time(data, dim) or str(dim).lower() in _TIME_NAMES


def without_repeats(axes: Axes, data: xr.Dataset, kept: Collection[Hashable]) -> Axes:
    """The axes without the dimensions along which no site moves, other than those `kept`.

    Models write their grid at every time, and `concat` repeats the stations for every file.
    """
    sizes = {dim: size for axis in axes.values() for dim, size in axis.sizes.items()}
    for dim, size in list(sizes.items()):
        is_an_axis = any(axis.dims == (dim,) for axis in axes.values())
        may_be_one_row = size == 1 and len(sizes) <= 2 and not is_period(data, dim)
        if dim in kept or size == 0 or is_an_axis or may_be_one_row:
            continue
        fixed = _fixed_along(axes, dim)
        if fixed is not None:
            axes = fixed
            del sizes[dim]
    return axes


def _fixed_along(axes: Axes, dim: Hashable) -> Axes | None:
    """The axes without `dim`, or None if one varies along it. A gap is no move."""
    fixed = dict(axes)
    for name, axis in axes.items():
        if dim not in axis.dims:
            continue
        stacked = axis.transpose(dim, ...)
        low = high = np.full(stacked.shape[1:], np.nan)
        for rows in _growing_blocks(stacked):
            values = read_axis(stacked[rows], name).values
            low = np.fmin(low, np.fmin.reduce(values))
            high = np.fmax(high, np.fmax.reduce(values))
            if (high > low).any():
                return None
        fixed[name] = xr.Variable(stacked.dims[1:], low, {"units": axis.attrs.get("units", "")})
    return fixed


def _growing_blocks(stacked: xr.Variable) -> Iterator[slice]:
    """Two rows first, as they nearly always show that an axis varies."""
    yield slice(0, 2)
    n_rows = stacked.shape[0]
    step = max(1, _BLOCK * n_rows // max(stacked.size, 1))
    for start in range(2, n_rows, step):
        yield slice(start, start + step)


def mostly_repeat(x: xr.Variable, y: xr.Variable, dim: Hashable) -> bool:
    """Whether most places are the same in the first two rows along `dim`, as no grid's are."""
    if dim not in x.dims or dim not in y.dims or x.sizes[dim] < 2:
        return False
    rows = {dim: slice(0, 2)}
    first, second = (x.isel(rows) + 1j * y.isel(rows)).transpose(dim, ...).values
    # Distinct places, because a block of placeholders repeats too.
    return len(np.unique(first[first == second])) > max(first.size / 2, 1)


def with_true_angles(
    x: xr.Variable, y: xr.Variable, names: tuple[Hashable, ...]
) -> tuple[xr.Variable, xr.Variable]:
    """Longitude and latitude, with the units that their numbers bear out."""
    x = _with_true_direction(x, names[0])
    y = _with_true_direction(y, names[1])
    units = x.attrs.get("units")
    declared = in_radians(units)
    implied = not units and _NAMED_AS_RADIANS.fullmatch(str(names[0])) is not None
    if not declared and not implied:
        return x, y

    largest = [_typical_magnitude(axis.values) for axis in (x, y)]
    fit_radians = bool(np.less_equal(largest, _MOST_RADIANS).all())
    if implied and fit_radians:
        return _in_units(x, "radian"), _in_units(y, "radian")
    if declared and not fit_radians and plain_units(units) in ("rad", "radian"):
        return _in_units(x, "degrees_east"), _in_units(y, "degrees_north")
    return x, y


def _typical_magnitude(values: Array) -> float:
    """The largest, but for codes such as -999, which no angle reaches."""
    magnitudes = np.abs(values)
    return float(magnitudes[magnitudes <= 360].max(initial=0))


def _with_true_direction(axis: xr.Variable, name: Hashable) -> xr.Variable:
    """Files that say "degrees_west" of negative numbers mostly mean the western hemisphere."""
    units = axis.attrs.get("units")
    plain = plain_units(units)
    if plain not in (*WESTWARDS, *SOUTHWARDS):
        return axis
    if (axis.values > 0).any() or not (axis.values < 0).any():
        return axis
    side, opposite = ("west", "east") if plain in WESTWARDS else ("south", "north")
    warn(
        f"{name!r} has the units {units!r}, but is negative throughout. It is taken to lie to the "
        f"{side}. Set its units to 'degrees_{opposite}', "
        f"and negate it if it lies to the {opposite}."
    )
    return _in_units(axis, f"degrees_{opposite}")


def _in_units(axis: xr.Variable, units: str) -> xr.Variable:
    return xr.Variable(axis.dims, axis.data, {"units": units})
