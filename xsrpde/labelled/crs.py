"""Finding, checking and converting coordinate reference systems.

Bounds are always (west, south, east, north), and x is always the easting or the longitude,
whichever order the CRS itself gives its axes.
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xsrpde.aliases import CRSLike
from xsrpde.arrays import Array
from xsrpde.geometry.surface import Surface
from xsrpde.labelled.units import length_name, unit_factor

LONLAT = "EPSG:4326"

_SYMBOLS = {"metre": "m", "kilometre": "km"}
_GRID_MAPPING_ATTRS = {"grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform"}
_PLACEHOLDER_NAMES = ("undefined", "unknown", "unnamed")
FALSE_ORIGIN = ("false_easting", "false_northing")
_HALF_WAY_ROUND = 2e7  # metres; no projected place is further from the false origin
_LARGEST_LONGITUDE = 720  # a domain that crosses the seam may be drawn past 360
_LARGEST_LATITUDE = 90.001  # a pole, with room for rounding


def parse_crs(crs: CRSLike | None) -> pyproj.CRS | None:
    """A horizontal CRS. A local one that names no place on Earth counts as none."""
    if crs is None:
        return None
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f"crs={crs!r} is not understood ({error}). Give one like 'EPSG:32632'."
        ) from None
    if parsed.is_compound:  # horizontal, then vertical
        parsed = parsed.sub_crs_list[0]
    if parsed.is_engineering or parsed.name.startswith("Undefined"):
        return None
    return parsed


def grid_mappings(data: xr.Dataset) -> list[str]:
    """The names of the variables that describe a CRS."""
    return [
        str(name)
        for name, variable in data.variables.items()
        if _GRID_MAPPING_ATTRS & variable.attrs.keys()
    ]


def named_mapping(variable: xr.Variable | None) -> str:
    """The name of the grid mapping that the variable points to, or an empty one."""
    attrs = {} if variable is None else {**variable.encoding, **variable.attrs}
    # CF also has a long form, as in "crs: x y".
    return str(attrs.get("grid_mapping") or "").split(":")[0]


def declared_crs(
    data: xr.Dataset, variable: xr.Variable | None, axes: tuple[xr.Variable, ...] = ()
) -> pyproj.CRS | None:
    """The CRS that CF, rioxarray or a `crs` attribute gives the data.

    CF's false easting and northing are in the unit of `axes`, which are x and y.
    """
    mappings = grid_mappings(data)
    if named_mapping(variable) in mappings:
        mappings = [named_mapping(variable)]
    for name in mappings:
        mapping = data[name].attrs
        crs = crs_from_attrs(mapping)
        if crs is not None and axes and not crs.is_geographic:
            return crs_from_attrs(_with_origin_in_metres(mapping, axes, crs))
        if crs is not None:
            return crs
    attrs = {} if variable is None else {**variable.encoding, **variable.attrs}
    return parse_crs(attrs.get("crs", data.attrs.get("crs")))


def _with_origin_in_metres(
    mapping: dict[Hashable, Any], axes: tuple[xr.Variable, ...], crs: pyproj.CRS
) -> dict[Hashable, Any]:
    """The mapping as pyproj reads it. A WKT among its attributes has units of its own."""
    converted = dict(mapping)
    for key, axis in zip(FALSE_ORIGIN, axes, strict=True):
        metres = unit_factor(axis.attrs.get("units"), crs)
        origin = float(np.ravel(mapping.get(key, 0))[0])
        distance = np.nanmin(np.abs(axis.values - origin), initial=np.inf) * metres
        if distance > _HALF_WAY_ROUND:
            return mapping  # against the convention, this file has its origin in metres
        converted[key] = origin * metres
    return converted


def crs_from_attrs(attrs: dict[Hashable, Any]) -> pyproj.CRS | None:
    """The CRS that the attributes of a grid mapping describe."""
    wkt = attrs.get("crs_wkt", attrs.get("spatial_ref"))
    if wkt:
        return parse_crs(wkt)
    if "grid_mapping_name" not in attrs:
        return None
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(
            f"The data's grid mapping is not understood ({error}). Pass crs=."
        ) from None


def surface_of(crs: pyproj.CRS | None) -> Surface:
    """The ellipsoid for longitude and latitude, and otherwise the plane."""
    if crs is None or not crs.is_geographic or crs.ellipsoid is None:
        return Surface()
    return Surface((crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre))


def _unit_name(crs: pyproj.CRS) -> str:
    """The unit of lengths. On the globe they are measured in metres, never in degrees."""
    return "metre" if crs.is_geographic else crs.axis_info[0].unit_name


def length_unit(crs: pyproj.CRS | None) -> str:
    """As a message spells it."""
    if crs is None:
        return ""
    return _unit_name(crs).replace("metre", "metres")


def area_unit(crs: pyproj.CRS | None) -> str | None:
    """As a `units` attribute spells it."""
    if crs is None:
        return None
    name = _unit_name(crs)
    symbol = _SYMBOLS.get(name, name.replace(" ", "_"))
    return f"{symbol}2"


def rescaled(crs: pyproj.CRS, factor: float) -> pyproj.CRS:
    """The CRS for coordinates that must be multiplied by `factor` to be in `crs`.

    Longitude and latitude keep theirs, and only their `units` say how they are counted.
    """
    if factor == 1 or crs.is_geographic:
        return crs
    # A bound CRS wraps another, and only that one has axes.
    with_axes = crs.source_crs if crs.is_bound and crs.source_crs else crs
    description = with_axes.to_json_dict()
    metres = factor * crs.axis_info[0].unit_conversion_factor
    unit_name = length_name(metres)
    for axis in description["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": unit_name, "conversion_factor": metres}
    # An authority's code would still stand for the CRS in its old unit.
    description.pop("id", None)
    description.pop("ids", None)
    return pyproj.CRS.from_json_dict(description)


def differ(first: pyproj.CRS | None, second: pyproj.CRS | None) -> bool:
    """A missing CRS is taken to be the other."""
    if first is None or second is None:
        return False
    return not first.equals(second, ignore_axis_order=True)


@lru_cache(maxsize=16)
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transform(xy: Array, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Array:
    """Points in `target`, NaN where it has no place for them. With a missing CRS they stay put."""
    if not differ(source, target):
        return xy
    # Lists, because pyproj takes an array of one point for a scalar.
    x, y = xy.T.tolist() if len(xy) == 1 else xy.T
    moved = np.column_stack(_transformer(source, target).transform(x, y))
    has_place = np.isfinite(moved).all(axis=1, keepdims=True)
    return np.where(has_place, moved, np.nan)


def bounds_of(x: Array, y: Array) -> tuple[float, ...]:
    return float(np.nanmin(x)), float(np.nanmin(y)), float(np.nanmax(x)), float(np.nanmax(y))


def crs_name(crs: pyproj.CRS | None) -> str:
    if crs is None:
        return "no CRS"
    if crs.name not in _PLACEHOLDER_NAMES:
        return crs.name
    if crs.coordinate_operation:
        return crs.coordinate_operation.method_name
    return "longitude and latitude"


def extent(bounds: tuple[float, ...], crs: pyproj.CRS | None) -> str:
    """Bounds as a message gives them."""
    west, south, east, north = bounds
    return f"x {west:.7g} to {east:.7g}, y {south:.7g} to {north:.7g} ({crs_name(crs)})"


def _largest_magnitudes(bounds: tuple[float, ...]) -> tuple[float, float]:
    """Of x and of y."""
    west, south, east, north = bounds
    return max(abs(west), abs(east)), max(abs(south), abs(north))


def could_be_degrees(bounds: tuple[float, ...]) -> bool:
    largest_x, largest_y = _largest_magnitudes(bounds)
    return largest_x <= _LARGEST_LONGITUDE and largest_y <= _LARGEST_LATITUDE


def check_degrees(bounds: tuple[float, ...], crs: pyproj.CRS | None, what: str) -> None:
    """Refuse numbers that cannot be the longitudes and latitudes that their CRS says they are."""
    if crs is None or not crs.is_geographic or could_be_degrees(bounds):
        return
    fault = f"The {what} is labelled as longitude and latitude, but spans {extent(bounds, crs)}."
    largest_x, largest_y = _largest_magnitudes(bounds)
    if largest_x <= 90 and largest_y <= 360:
        raise ValueError(f"{fault} Latitude and longitude look swapped: x must be the longitude.")
    raise ValueError(
        f"{fault} These look like metres, not degrees. Give it its true, projected CRS."
    )


def check_adoption(
    bounds: tuple[float, ...],
    what: str,
    other_bounds: tuple[float, ...],
    crs: pyproj.CRS | None,
    other: str,
) -> None:
    """Refuse to give `what`, which has no CRS, one of degrees that its numbers do not fit."""
    if crs is None or not crs.is_geographic or could_be_degrees(bounds):
        return
    raise ValueError(
        f"The {what} has no CRS, and its numbers do not fit that of the {other}. "
        f"The {what} spans {extent(bounds, None)}; the {other} spans {extent(other_bounds, crs)}. "
        f"Give the {what} its CRS."
    )
