"""Finding where the observations, or the cells of a raster, are.

The coordinates are the pair of variables that the user names, or else a variable of shapely
points, or else the pair that CF attributes or customary names point to.
"""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyproj
import shapely
import xarray as xr

from xsrpde.aliases import CRSLike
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

#: The kinds of coordinate, and the customary names of each.
NAMES = {
    "longitude": ("lon", "longitude", "long", "lng"),
    "latitude": ("lat", "latitude"),
    "x": ("x", "easting", "eastings"),
    "y": ("y", "northing", "northings"),
}
_GEOGRAPHIC = ("longitude", "latitude")
_PROJECTED = ("x", "y")

_KIND_BY_STANDARD_NAME = {
    "longitude": "longitude",
    "latitude": "latitude",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
}
_KIND_BY_UNITS = {  # spelt as `_plain_units` leaves them
    "degreeeast": "longitude",
    "degreee": "longitude",
    "degreenorth": "latitude",
    "degreen": "latitude",
}
_KIND_BY_AXIS = {"X": "x", "Y": "y"}

_NAME_ENDING = re.compile(
    r"\s*[(\[].*[)\]]$"  # "latitude (°n)"
    r"|[ _](deg|dd|degrees|m|km)$"  # "lon_deg"
    r"|\.$"  # "lat."
)
_FILL = 1e19  # ocean models mark land's coordinates with 1e20 and more
_GEOMETRY_SAMPLE = 50  # values that are looked at, to tell whether a variable holds geometries


@dataclass(frozen=True)
class Sites:
    """Stations (x and y share one dimension) or a grid (two 1-D axes, or two 2-D arrays).

    `raw_x` and `raw_y` are in the data's own unit, such as km; `x` and `y` are in the CRS's.
    """

    raw_x: xr.Variable
    raw_y: xr.Variable
    crs: pyproj.CRS | None
    names: tuple[Hashable, ...] = ()  # of the variables that they were read from
    claimed: tuple[Hashable, ...] = ()  # dimensions of a model, along which the sites may move

    @property
    def factor(self) -> float:
        """From the data's unit to the CRS's."""
        return unit_factor(self.raw_x.attrs.get("units"), self.crs)

    @property
    def x(self) -> xr.Variable:
        return self.raw_x * self.factor

    @property
    def y(self) -> xr.Variable:
        return self.raw_y * unit_factor(self.raw_y.attrs.get("units"), self.crs)

    @property
    def all_sizes(self) -> dict[Hashable, int]:
        """The dimensions of the coordinates, y first."""
        return {**self.raw_y.sizes, **self.raw_x.sizes}

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The dimensions of one slice: `all_sizes`, without those that a model has claimed."""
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
        x = self.x.set_dims(self.all_sizes).values.ravel()
        y = self.y.set_dims(self.all_sizes).values.ravel()
        return np.column_stack([x, y])

    def adopting(self, crs: pyproj.CRS | None) -> "Sites":
        """The sites, in `crs` if they had none."""
        return replace(self, crs=crs) if self.crs is None else self


def find_sites(
    data: xr.Dataset,
    subject: xr.Variable | None = None,
    *,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: CRSLike | None = None,
    claimed: tuple[Hashable, ...] = (),
    what: str = "data",
    prefer: tuple[Hashable, ...] = (),
) -> Sites:
    """The sites of `subject`, or of the whole Dataset. `prefer` is a pair of names to try first."""
    if (x is None) != (y is None):
        raise ValueError("Pass both x= and y=, or neither.")
    given_crs = parse_crs(crs)
    known_crs = declared_crs(data, subject) if given_crs is None else given_crs
    geometry = _geometry_name(data, subject) if x is None else None

    if geometry is not None:
        sites = _from_geometry(data, geometry, given_crs, what)
    else:
        if x is None:
            has_preferred = len(prefer) == 2 and all(name in data.variables for name in prefer)
            x, y = prefer if has_preferred else _detect(data, subject, known_crs, what)
        # The limit is on the observations of one slice: a raster or a target may be far larger.
        limit = MAX_OBSERVATIONS if what == "data" and not claimed else math.inf
        sites = _from_names(data, x, y, known_crs, limit)
        if crs is None and _are_true_degrees(data, sites):
            sites = replace(sites, crs=pyproj.CRS(LONLAT))

    sites = replace(sites, claimed=claimed)
    _check(sites, data, subject, what)
    return sites


def kind_of(name: Hashable, attrs: Mapping[Hashable, object]) -> str | None:
    """Which coordinate a variable is, if any. Its standard name and its units outrank its name."""
    standard_name = str(attrs.get("standard_name"))
    if standard_name in _KIND_BY_STANDARD_NAME:
        return _KIND_BY_STANDARD_NAME[standard_name]

    units = _plain_units(attrs.get("units", ""))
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


def _plain_units(units: object) -> str:
    """One spelling for "degrees_east", "degree_east" and "Degrees East"."""
    singular = str(units).lower().replace("degrees", "degree")
    return singular.replace("_", "").replace(" ", "")


def _is_projected(crs: pyproj.CRS) -> bool:
    """A rotated pole counts."""
    return not crs.is_geographic or crs.is_derived


def _lies_along(variable: xr.Variable, subject: xr.Variable) -> bool:
    return set(variable.dims) <= set(subject.dims)


def _detect(
    data: xr.Dataset, subject: xr.Variable | None, crs: pyproj.CRS | None, what: str
) -> tuple[Hashable, Hashable]:
    """The names of x and y."""
    candidates = _candidates(data, subject)
    pairs = [pair for pair in (_GEOGRAPHIC, _PROJECTED) if all(candidates[kind] for kind in pair)]
    if not pairs:
        _refuse_other_dimensions(data, subject)
        present = listing(data.variables, 20) or "no variables"
        raise ValueError(
            f"No coordinates were found in the {what}, which has {present}. "
            "Name them lon and lat, or x and y; or, to fit, pass x= and y=."
        )

    # A file that has both pairs is read in the one that its CRS describes.
    projected = crs is not None and _is_projected(crs)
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
        if subject is not None and not _lies_along(variable, subject):
            continue
        kind = kind_of(name, variable.attrs)
        if kind is not None:
            candidates[kind].append(name)
    return candidates


def _refuse_other_dimensions(data: xr.Dataset, subject: xr.Variable | None) -> None:
    """A coordinate that is there, but not along the values, needs another cure than a new name."""
    if subject is None:
        return
    for name, variable in data.variables.items():
        if kind_of(name, variable.attrs) and not _lies_along(variable, subject):
            raise ValueError(
                f"The coordinate {name!r} lies along {variable.dims}, but the values have "
                f"{subject.dims}. Give them the same dimension, for example with `rename`."
            )


def _from_names(
    data: xr.Dataset, x: Hashable, y: Hashable, crs: pyproj.CRS | None, limit: float
) -> Sites:
    x_axis = variable_named(data, x, "x")
    y_axis = variable_named(data, y, "y")
    if _kinds(data, (y, x)) == _GEOGRAPHIC:
        raise ValueError(f"Latitude and longitude are swapped: pass x={y!r} and y={x!r}.")
    # Before the values are read, as too many may not fit in memory.
    check_site_count({**x_axis.sizes, **y_axis.sizes}, limit)
    return Sites(_read_axis(x_axis, x), _read_axis(y_axis, y), crs, (x, y))


def _kinds(data: xr.Dataset, names: tuple[Hashable, ...]) -> tuple[str | None, ...]:
    return tuple(kind_of(name, data.variables[name].attrs) for name in names)


def _read_axis(axis: xr.Variable, name: Hashable) -> xr.Variable:
    """A coordinate as floats in memory, with NaN for its fill values."""
    numbers = as_numbers(axis, name).compute()
    values = np.where(np.abs(numbers.values) < _FILL, numbers.values, np.nan)
    units = str(axis.attrs.get("units", ""))
    return xr.Variable(numbers.dims, values, {"units": units})


def _are_true_degrees(data: xr.Dataset, sites: Sites) -> bool:
    """Whether these are longitudes and latitudes that the data's own CRS does not describe."""
    if _kinds(data, sites.names) != _GEOGRAPHIC:
        return False
    if sites.crs is None:
        return True
    if not _is_projected(sites.crs):
        return False
    # A projected grid often carries true longitudes and latitudes beside its own axes. But if
    # they are far too large, they are projected coordinates under the wrong name.
    return bool(np.nanmax(np.abs(sites.raw_y.values), initial=0) <= 360)


def _geometry_name(data: xr.Dataset, subject: xr.Variable | None) -> Hashable | None:
    names = [name for name, variable in data.variables.items() if _is_geometry(variable, subject)]
    if len(names) > 1:
        raise ValueError(f"There is more than one geometry: {listing(names)}. Drop all but one.")
    return names[0] if names else None


def _is_geometry(variable: xr.Variable, subject: xr.Variable | None) -> bool:
    """Whether the variable holds shapely geometries, along a dimension of `subject`."""
    holds_objects = variable.dtype == object or str(variable.dtype) == "geometry"
    if variable.ndim != 1 or not holds_objects:
        return False
    if subject is not None and not _lies_along(variable, subject):
        return False
    sample = np.asarray(variable.values[:_GEOMETRY_SAMPLE], object)
    return bool(shapely.is_geometry(sample).any())


def _from_geometry(data: xr.Dataset, name: Hashable, crs: pyproj.CRS | None, what: str) -> Sites:
    variable = data.variables[name]
    x, y = point_coordinates(np.asarray(variable.values, object), what)
    if crs is None:
        crs = _crs_of_geometry(data, name)
    return Sites(xr.Variable(variable.dims, x), xr.Variable(variable.dims, y), crs, (name,))


def _crs_of_geometry(data: xr.Dataset, name: Hashable) -> pyproj.CRS | None:
    variable = data.variables[name]
    # xvec keeps the CRS on the index, and geopandas on the array.
    for holder in (data.xindexes.get(name), variable.data):
        crs = getattr(holder, "crs", None)
        if crs:
            return parse_crs(crs)
    return parse_crs(variable.attrs.get("crs"))


def point_coordinates(points: Array, what: str) -> tuple[Array, Array]:
    """x and y, NaN where a point is missing or empty."""
    points = points.copy()
    points[~shapely.is_geometry(points)] = None
    points[shapely.is_empty(points)] = None

    is_multipoint = shapely.get_type_id(points) == shapely.GeometryType.MULTIPOINT
    holds_one_point = is_multipoint & (shapely.get_num_geometries(points) == 1)
    points = np.where(holds_one_point, shapely.get_geometry(points, 0), points)

    is_other = shapely.get_type_id(points) > shapely.GeometryType.POINT  # a missing one is -1
    if is_other.any():
        raise ValueError(
            f"The {what} must be points, but has a {points[is_other][0].geom_type}. "
            "Use their centroids, or `aggregate` for the mean of a fit over polygons."
        )
    return shapely.get_x(points), shapely.get_y(points)


def _check(sites: Sites, data: xr.Dataset, subject: xr.Variable | None, what: str) -> None:
    names = " and ".join(repr(str(name)) for name in sites.names)
    dims = tuple(sites.sizes)
    if subject is not None and not set(dims) <= set(subject.dims):
        raise ValueError(f"{names} have dimensions {dims}, but the values have {subject.dims}.")

    has_x = np.isfinite(sites.raw_x.values).any()
    has_y = np.isfinite(sites.raw_y.values).any()
    if not (has_x and has_y):
        raise ValueError(
            f"The {what} has no site with coordinates: {names} are empty or all missing."
        )

    # Stations that move have two dimensions, and would otherwise pass for a grid.
    moving = sites.is_grid and any(_is_time(data, dim) for dim in dims)
    if len(dims) > 2 or moving:
        raise ValueError(
            f"{names} vary along {dims}, but sites must stay put from slice to slice. "
            "Give every place a station of its own, with NaN at the times when it has no value."
        )
    check_degrees(sites.bounds, sites.crs, what)


def _is_time(data: xr.Dataset, dim: Hashable) -> bool:
    holds_dates = dim in data.indexes and data[dim].dtype.kind == "M"
    return holds_dates or str(dim).lower() == "time"


def check_site_count(sizes: Mapping[Hashable, int], limit: float) -> None:
    count = math.prod(sizes.values())
    if count > limit:
        raise ValueError(
            f"There are {count:,} locations in a slice, and the limit is {limit:,}. "
            "Crop the data to the domain, or average it first with `coarsen`."
        )
