"""Finding where the observations, or the cells of a raster, are."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
import shapely
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.crs import (
    LONLAT,
    bounds_of,
    check_degrees,
    declared_crs,
    parse_crs,
    unit_factor,
)
from xsrpde.labelled.values import as_numbers, variable_named
from xsrpde.limits import MAX_OBSERVATIONS
from xsrpde.messages import listing

NAMES = {
    "longitude": ("lon", "longitude", "long", "lng"),
    "latitude": ("lat", "latitude"),
    "x": ("x", "easting", "eastings"),
    "y": ("y", "northing", "northings"),
}
_STANDARD_NAMES = {
    "longitude": "longitude",
    "latitude": "latitude",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
}
_UNITS = {
    "degreeeast": "longitude",
    "degreee": "longitude",
    "degreenorth": "latitude",
    "degreen": "latitude",
}
_FILL = 1e19  # ocean models mark land's coordinates with 1e20 and more


@dataclass(frozen=True)
class Sites:
    """Stations (x and y share one dimension) or a grid (two 1-D axes, or two 2-D arrays)."""

    raw_x: xr.Variable
    raw_y: xr.Variable
    crs: pyproj.CRS | None
    names: tuple[Hashable, ...] = ()
    claimed: tuple[Hashable, ...] = ()  # dimensions of a model, along which the sites may move

    @property
    def factor(self) -> float:
        return unit_factor(self.raw_x.attrs.get("units"), self.crs)

    @property
    def x(self) -> xr.Variable:
        return self.raw_x * self.factor

    @property
    def y(self) -> xr.Variable:
        return self.raw_y * unit_factor(self.raw_y.attrs.get("units"), self.crs)

    @property
    def all_sizes(self) -> dict[Hashable, int]:
        return {**self.raw_y.sizes, **self.raw_x.sizes}

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: size for dim, size in self.all_sizes.items() if dim not in self.claimed}

    @property
    def is_grid(self) -> bool:
        return len(self.sizes) == 2

    @property
    def is_rectilinear(self) -> bool:
        return self.is_grid and self.raw_x.ndim == self.raw_y.ndim == 1

    @property
    def bounds(self) -> tuple[float, ...]:
        return bounds_of(self.x.values, self.y.values)

    def xy(self) -> Array:
        """(site, 2), in the order of `all_sizes`."""
        return np.column_stack(
            [axis.set_dims(self.all_sizes).values.ravel() for axis in (self.x, self.y)]
        )

    def adopting(self, crs: pyproj.CRS | None) -> "Sites":
        return self if self.crs is not None else replace(self, crs=crs)


def find_sites(
    data: xr.Dataset,
    subject: xr.Variable | None = None,
    *,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: Any = None,
    claimed: tuple[Hashable, ...] = (),
    what: str = "data",
    prefer: tuple[Hashable, ...] = (),
) -> Sites:
    """The sites of `subject`, or of the whole Dataset. `prefer` is a pair of names to try first."""
    if (x is None) != (y is None):
        raise ValueError("Pass both x= and y=, or neither.")
    declared = parse_crs(crs) or declared_crs(data, subject)
    if x is None and (geometry := _geometry_name(data, subject)) is not None:
        sites = _from_geometry(data, geometry, parse_crs(crs), what)
    else:
        if x is None and len(prefer) == 2 and all(name in data.variables for name in prefer):
            x, y = prefer
        if x is None:
            x, y = _detect(data, subject, declared, what)
        sites = _from_names(
            data,
            x,
            y,
            declared,
            crs is not None,
            MAX_OBSERVATIONS if what == "data" and not claimed else math.inf,
        )
    sites = replace(sites, claimed=claimed)
    _check(sites, data, subject, what)
    return sites


def _bare(name: Hashable) -> str:
    """A name without its case, or a unit after it, as in "Latitude (°N)" or "lon_deg"."""
    return re.sub(r"\s*[(\[].*[)\]]$|[ _](deg|dd|degrees|m|km)$|\.$", "", str(name).strip().lower())


def kind_of(name: Hashable, attrs: dict[Any, Any]) -> str | None:
    """Which coordinate a variable is, if any. Its attributes outrank its name."""
    units = (
        str(attrs.get("units", ""))
        .lower()
        .replace("degrees", "degree")
        .replace("_", "")
        .replace(" ", "")
    )
    by_name = next((kind for kind, names in NAMES.items() if _bare(name) in names), None)
    by_axis = {"X": "x", "Y": "y"}.get(str(attrs.get("axis", "")).upper())
    return (
        _STANDARD_NAMES.get(str(attrs.get("standard_name")))
        or _UNITS.get(units)
        or by_name
        or by_axis
    )


def _is_projected(crs: pyproj.CRS) -> bool:
    """A rotated pole counts."""
    return not crs.is_geographic or crs.is_derived


def _detect(
    data: xr.Dataset, subject: xr.Variable | None, crs: pyproj.CRS | None, what: str
) -> tuple[Hashable, Hashable]:
    found: dict[str | None, list[Hashable]] = {kind: [] for kind in (*NAMES, None)}
    bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
    for name, variable in data.variables.items():
        fits = subject is None or (
            set(variable.dims) <= set(subject.dims) and variable is not subject
        )
        if fits and name not in bounds:
            found[kind_of(name, variable.attrs)].append(name)
    pairs = [
        pair
        for pair in (("longitude", "latitude"), ("x", "y"))
        if found[pair[0]] and found[pair[1]]
    ]
    if not pairs:
        _refuse_other_dimensions(data, subject)
        raise ValueError(
            f"No coordinates were found in the {what}, which has {listing(data.variables, 20) or 'no variables'}. "
            "Name them lon and lat, or x and y; or, to fit, pass x= and y=."
        )
    pair = pairs[-1] if crs is not None and _is_projected(crs) else pairs[0]
    for kind in pair:
        if len(found[kind]) > 1:
            raise ValueError(
                f"The {what} has more than one {kind} coordinate: {listing(found[kind])}. "
                "Choose with x= and y=, or drop the others."
            )
    return found[pair[0]][0], found[pair[1]][0]


def _refuse_other_dimensions(data: xr.Dataset, subject: xr.Variable | None) -> None:
    """A coordinate that is there, but not along the values, needs another cure than a new name."""
    for name, variable in data.variables.items():
        if (
            subject is not None
            and kind_of(name, variable.attrs)
            and not set(variable.dims) <= set(subject.dims)
        ):
            raise ValueError(
                f"The coordinate {name!r} lies along {variable.dims}, but the values have {subject.dims}. "
                "Give them the same dimension, for example with `rename`."
            )


def _from_names(
    data: xr.Dataset,
    x: Hashable,
    y: Hashable,
    crs: pyproj.CRS | None,
    overruled: bool,
    limit: float,
) -> Sites:
    axes = [variable_named(data, name, argument) for name, argument in ((x, "x"), (y, "y"))]
    kinds = [kind_of(name, axis.attrs) for name, axis in zip((x, y), axes)]
    if kinds == ["latitude", "longitude"]:
        raise ValueError(f"Latitude and longitude are swapped: pass x={y!r} and y={x!r}.")
    check_site_count({dim: size for axis in axes for dim, size in axis.sizes.items()}, limit)
    raw = []
    for name, axis in zip((x, y), axes):
        numbers = as_numbers(axis, name).compute()
        values = np.where(np.abs(numbers.values) < _FILL, numbers.values, np.nan)
        raw.append(xr.Variable(numbers.dims, values, {"units": str(axis.attrs.get("units", ""))}))
    # Auxiliary longitudes are true ones, whatever projection the grid itself has, unless they are far too large.
    degrees = crs is None or (
        _is_projected(crs) and np.nanmax(np.abs(raw[1].values), initial=0) <= 360
    )
    if kinds == ["longitude", "latitude"] and degrees and not overruled:
        crs = pyproj.CRS(LONLAT)
    return Sites(raw[0], raw[1], crs, (x, y))


def _geometry_name(data: xr.Dataset, subject: xr.Variable | None) -> Hashable | None:
    names = [
        name
        for name, variable in data.variables.items()
        if variable.ndim == 1
        and (variable.dtype == object or str(variable.dtype) == "geometry")
        and (subject is None or variable.dims[0] in subject.dims)
        and shapely.is_geometry(np.asarray(variable.values[:50], object)).any()
    ]
    if len(names) > 1:
        raise ValueError(f"There is more than one geometry: {listing(names)}. Drop all but one.")
    return names[0] if names else None


def _from_geometry(data: xr.Dataset, name: Hashable, crs: pyproj.CRS | None, what: str) -> Sites:
    variable = data.variables[name]
    own = getattr(data.xindexes.get(name), "crs", None) or getattr(variable.data, "crs", None)
    x, y = point_coordinates(np.asarray(variable.values, object), what)
    crs = crs or parse_crs(own or variable.attrs.get("crs"))
    return Sites(xr.Variable(variable.dims, x), xr.Variable(variable.dims, y), crs, (name,))


def point_coordinates(points: Array, what: str) -> tuple[Array, Array]:
    """x and y, NaN where a point is missing or empty."""
    points = points.copy()
    points[~shapely.is_geometry(points)] = None
    points[shapely.is_empty(points)] = None
    single = (shapely.get_type_id(points) == 4) & (shapely.get_num_geometries(points) == 1)
    points = np.where(single, shapely.get_geometry(points, 0), points)
    if (other := shapely.get_type_id(points) > 0).any():
        raise ValueError(
            f"The {what} must be points, but has a {points[other][0].geom_type}. "
            "Use their centroids, or `aggregate` for the mean of a fit over polygons."
        )
    return shapely.get_x(points), shapely.get_y(points)


def _check(sites: Sites, data: xr.Dataset, subject: xr.Variable | None, what: str) -> None:
    names = " and ".join(repr(str(name)) for name in sites.names)
    if subject is not None and not set(sites.sizes) <= set(subject.dims):
        raise ValueError(
            f"{names} have dimensions {tuple(sites.sizes)}, but the values have {subject.dims}."
        )
    if not (np.isfinite(sites.raw_x.values).any() and np.isfinite(sites.raw_y.values).any()):
        raise ValueError(
            f"The {what} has no site with coordinates: {names} are empty or all missing."
        )
    timed = [dim for dim in sites.sizes if dim in data.indexes and data[dim].dtype.kind == "M"]
    timed += [dim for dim in sites.sizes if str(dim).lower() == "time"]
    if len(sites.sizes) > 2 or (timed and sites.is_grid):
        raise ValueError(
            f"{names} vary along {tuple(sites.sizes)}, but sites must stay put from slice to slice. "
            "Give every place a station of its own, with NaN at the times when it has no value."
        )
    check_degrees(sites.bounds, sites.crs, what)


def check_site_count(sizes: Any, limit: float) -> None:
    if (count := math.prod(sizes.values())) > limit:
        raise ValueError(
            f"There are {count:,} locations in a slice, and the limit is {limit:,}. "
            "Crop the data to the domain, or average it first with `coarsen`."
        )
