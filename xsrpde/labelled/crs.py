"""Finding, checking and converting coordinate reference systems."""

from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.geometry.surface import Surface

LONLAT = "EPSG:4326"
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}


def parse_crs(crs: Any) -> pyproj.CRS | None:
    """A horizontal CRS. A local one that names no place on Earth counts as none."""
    if crs is None:
        return None
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f"crs={crs!r} is not understood ({error}). Give one like 'EPSG:32632'."
        ) from None
    if parsed.is_compound:
        parsed = parsed.sub_crs_list[0]
    return None if parsed.is_engineering or parsed.name.startswith("Undefined") else parsed


def grid_mappings(data: xr.Dataset) -> list[str]:
    """The names of the variables that describe a CRS."""
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform"}
    return [str(name) for name, variable in data.variables.items() if marks & variable.attrs.keys()]


def declared_crs(data: xr.Dataset, variable: xr.Variable | None) -> pyproj.CRS | None:
    """The CRS that CF, rioxarray or a `crs` attribute gives the data."""
    own = {} if variable is None else {**variable.encoding, **variable.attrs}
    names = grid_mappings(data)
    named = str(own.get("grid_mapping", "")).split(":")[0]
    for name in [named] if named in names else names:
        if (crs := crs_from_attrs(data[name].attrs)) is not None:
            return crs
    return parse_crs(own.get("crs", data.attrs.get("crs")))


def crs_from_attrs(attrs: dict[Any, Any]) -> pyproj.CRS | None:
    if wkt := attrs.get("crs_wkt", attrs.get("spatial_ref")):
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
    if crs is None or not crs.is_geographic or crs.ellipsoid is None:
        return Surface()
    return Surface((crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre))


def length_unit(crs: pyproj.CRS | None) -> str:
    if crs is None:
        return ""
    return "metres" if crs.is_geographic else crs.axis_info[0].unit_name.replace("metre", "metres")


def area_unit(crs: pyproj.CRS | None) -> str | None:
    if crs is None:
        return None
    name = "metre" if crs.is_geographic else crs.axis_info[0].unit_name
    return {"metre": "m", "kilometre": "km"}.get(name, name.replace(" ", "_")) + "2"


def unit_factor(units: Any, crs: pyproj.CRS | None) -> float:
    """What coordinates in `units` are multiplied by to be in the CRS's own unit."""
    metres = _METRES.get(str(units).strip().lower().removesuffix("s"))
    if metres is None or crs is None or crs.is_geographic:
        return 1.0
    return metres / crs.axis_info[0].unit_conversion_factor


def rescaled(crs: pyproj.CRS, factor: float) -> pyproj.CRS:
    """The CRS for coordinates that must be multiplied by `factor` to be in `crs`."""
    if factor == 1:
        return crs
    described = (crs.source_crs if crs.is_bound and crs.source_crs else crs).to_json_dict()
    metres = factor * crs.axis_info[0].unit_conversion_factor
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "kilometre" if metres == 1e3 else "metre"}
        axis["unit"]["conversion_factor"] = metres
    for key in ("id", "ids"):
        described.pop(key, None)
    return pyproj.CRS.from_json_dict(described)


def differ(first: pyproj.CRS | None, second: pyproj.CRS | None) -> bool:
    return (
        first is not None
        and second is not None
        and not first.equals(second, ignore_axis_order=True)
    )


@lru_cache(maxsize=16)
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transform(xy: Array, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Array:
    """Points in `target`, NaN where it has no place for them. A missing CRS is taken to be the other."""
    if not differ(source, target):
        return xy
    # Lists, because pyproj takes an array of one point for a scalar.
    x, y = xy.T.tolist() if len(xy) == 1 else xy.T
    moved = np.column_stack(_transformer(source, target).transform(x, y))
    return np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.nan)


def bounds_of(x: Array, y: Array) -> tuple[float, ...]:
    return float(np.nanmin(x)), float(np.nanmin(y)), float(np.nanmax(x)), float(np.nanmax(y))


def crs_name(crs: pyproj.CRS | None) -> str:
    if crs is None:
        return "no CRS"
    if crs.name not in ("undefined", "unknown", "unnamed"):
        return crs.name
    return (
        crs.coordinate_operation.method_name
        if crs.coordinate_operation
        else "longitude and latitude"
    )


def extent(bounds: tuple[float, ...], crs: pyproj.CRS | None) -> str:
    west, south, east, north = bounds
    return f"x {west:.7g} to {east:.7g}, y {south:.7g} to {north:.7g} ({crs_name(crs)})"


def could_be_degrees(bounds: tuple[float, ...]) -> bool:
    return (
        max(abs(bounds[0]), abs(bounds[2])) <= 720 and max(abs(bounds[1]), abs(bounds[3])) <= 90.001
    )


def check_degrees(bounds: tuple[float, ...], crs: pyproj.CRS | None, what: str) -> None:
    if crs is None or not crs.is_geographic or could_be_degrees(bounds):
        return
    start = f"The {what} is labelled as longitude and latitude, but spans {extent(bounds, crs)}."
    if max(map(abs, bounds[::2])) <= 90 and max(map(abs, bounds[1::2])) <= 360:
        raise ValueError(f"{start} Latitude and longitude look swapped: x must be the longitude.")
    raise ValueError(
        f"{start} These look like metres, not degrees. Give it its true, projected CRS."
    )


def check_adoption(
    bounds: tuple[float, ...],
    what: str,
    other_bounds: tuple[float, ...],
    crs: pyproj.CRS | None,
    other: str,
) -> None:
    """Refuse to give `what`, which has no CRS, one of degrees that its numbers do not fit."""
    if crs is not None and crs.is_geographic and not could_be_degrees(bounds):
        raise ValueError(
            f"The {what} has no CRS, and its numbers do not fit that of the {other}. The {what} spans "
            f"{extent(bounds, None)}; the {other} spans {extent(other_bounds, crs)}. Give the {what} its CRS."
        )
