"""Which variables are the coordinates, by their CF attributes or their customary names."""

import re
from collections.abc import Hashable, Mapping

import pyproj
import xarray as xr

from xsrpde.labelled.units import EASTWARDS, NORTHWARDS, SOUTHWARDS, WESTWARDS, plain_units
from xsrpde.messages import listing

#: The kinds of coordinate, and the customary names of each.
NAMES = {
    "longitude": ("lon", "longitude", "long", "lng"),
    "latitude": ("lat", "latitude"),
    "x": ("x", "easting", "eastings"),
    "y": ("y", "northing", "northings"),
}
GEOGRAPHIC = ("longitude", "latitude")
_PROJECTED = ("x", "y")
_SLANTED = ("xc", "yc")  # rioxarray's names, for a raster that is not north up

_KIND_BY_STANDARD_NAME = {
    "longitude": "longitude",
    "latitude": "latitude",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
}
_KIND_BY_UNITS = {
    **dict.fromkeys(EASTWARDS + WESTWARDS, "longitude"),
    **dict.fromkeys(NORTHWARDS + SOUTHWARDS, "latitude"),
}
_KIND_BY_AXIS = {"X": "x", "Y": "y"}

_NAME_ENDING = re.compile(
    r"\s*[(\[].*[)\]]$"  # "latitude (°n)"
    r"|[ _](deg|dd|degrees|m|km)$"  # "lon_deg"
    r"|\.$"  # "lat."
)
_LONGITUDE = re.compile("longitude|long|lon|lng")
_LATITUDE = re.compile("latitude|lat")
ROTATED_NAME = re.compile("^r|rot|grid")


def kind_of(name: Hashable, attrs: Mapping[Hashable, object]) -> str | None:
    """Which coordinate a variable is, if any. Its standard name and its units outrank its name."""
    standard_name = str(attrs.get("standard_name"))
    if standard_name in _KIND_BY_STANDARD_NAME:
        return _KIND_BY_STANDARD_NAME[standard_name]

    units = plain_units(attrs.get("units", ""))
    if units in _KIND_BY_UNITS:
        return _KIND_BY_UNITS[units]

    plain_name = _plain_name(name)
    for kind, customary in NAMES.items():
        if plain_name in customary:
            return kind

    axis = str(attrs.get("axis", "")).upper()
    return _KIND_BY_AXIS.get(axis)


def _plain_name(name: Hashable) -> str:
    """A name without its case, or a unit after it."""
    return _NAME_ENDING.sub("", str(name).strip().lower())


def is_projected(crs: pyproj.CRS) -> bool:
    """A rotated pole counts."""
    return not crs.is_geographic or crs.is_derived


def lies_along(variable: xr.Variable, subject: xr.Variable) -> bool:
    return set(variable.dims) <= set(subject.dims)


def detect(
    data: xr.Dataset, subject: xr.Variable | None, crs: pyproj.CRS | None, what: str
) -> tuple[Hashable, Hashable]:
    """The names of x and y."""
    candidates = _candidates(data, subject)
    pairs = [pair for pair in (GEOGRAPHIC, _PROJECTED) if all(candidates[kind] for kind in pair)]
    if not pairs and all(name in data.variables for name in _SLANTED):
        return _SLANTED
    if not pairs:
        _refuse_other_dimensions(data, subject)
        present = listing(data.variables, 20) or "no variables"
        raise ValueError(
            f"No coordinates were found in the {what}, which has {present}. "
            "Name them lon and lat, or x and y; or, to fit, pass x= and y=."
        )

    # One place, such as that below a satellite, may be noted beside the sites.
    extended = [pair for pair in pairs if any(data[candidates[kind][0]].ndim for kind in pair)]
    pairs = extended or pairs

    # A file that has both pairs is read in the one that its CRS describes.
    projected = crs is not None and is_projected(crs)
    x_kind, y_kind = pairs[-1] if projected else pairs[0]
    for kind in (x_kind, y_kind):
        if len(candidates[kind]) > 1:
            raise ValueError(
                f"The {what} has more than one {kind} coordinate: {listing(candidates[kind])}. "
                "Choose with x= and y=, or drop the others."
            )
    return candidates[x_kind][0], candidates[y_kind][0]


def _candidates(data: xr.Dataset, subject: xr.Variable | None) -> dict[str, list[Hashable]]:
    """For each kind of coordinate, the names of the variables that could be it."""
    candidates: dict[str, list[Hashable]] = {kind: [] for kind in NAMES}
    cell_bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
    for name, variable in data.variables.items():
        if name in cell_bounds or variable is subject:
            continue
        if subject is not None and not lies_along(variable, subject):
            continue
        kind = kind_of(name, variable.attrs)
        if kind is not None:
            candidates[kind].append(name)
    # A scalar, such as the centre of an image, is no rival to an axis.
    return {
        kind: [name for name in names if data.variables[name].ndim] or names
        for kind, names in candidates.items()
    }


def _refuse_other_dimensions(data: xr.Dataset, subject: xr.Variable | None) -> None:
    """A coordinate that is there, but not along the values, needs another cure than a new name."""
    if subject is None:
        return
    for name, variable in data.variables.items():
        if kind_of(name, variable.attrs) and not lies_along(variable, subject):
            raise ValueError(
                f"The coordinate {name!r} lies along {variable.dims}, but the values have "
                f"{subject.dims}. Give them the same dimension, for example with `rename`."
            )


def kinds(data: xr.Dataset, names: tuple[Hashable, ...]) -> tuple[str | None, ...]:
    return tuple(kind_of(name, data.variables[name].attrs) for name in names)


def have_names_of_degrees(data: xr.Dataset, names: tuple[Hashable, ...]) -> bool:
    """Whether only their names, which are not the customary ones, say what x and y are."""
    axes = {name: data.variables[name] for name in names}
    is_rotated = any(axis.attrs.get("standard_name") == "grid_longitude" for axis in axes.values())
    return not is_rotated and kinds(data, names) != GEOGRAPHIC and _are_twins(axes)


def _are_twins(axes: Mapping[Hashable, xr.Variable]) -> bool:
    """Whether the names differ as "lon" does from "lat": `nav_lon` and `nav_lat`, for one."""
    long_names = [axis.attrs.get("long_name", "") for axis in axes.values()]
    for names in (list(axes), long_names):
        x_rest, n_longitudes = _LONGITUDE.subn("", str(names[0]).lower())
        y_rest, n_latitudes = _LATITUDE.subn("", str(names[-1]).lower())
        if n_longitudes and n_latitudes and x_rest == y_rest:
            return True
    return False
