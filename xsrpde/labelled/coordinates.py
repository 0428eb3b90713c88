"""Finding where the observations, or the cells of a raster, are.

The coordinates are the pair of variables that the user names, or else a variable of shapely
points, or else the pair that CF attributes or customary names point to.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyproj
import shapely
import xarray as xr

from xsrpde.aliases import CRSLike
from xsrpde.arrays import Array
from xsrpde.labelled.axes import (
    is_period,
    is_time,
    mostly_repeat,
    read_axis,
    with_true_angles,
    without_repeats,
)
from xsrpde.labelled.crs import (
    LONLAT,
    bounds_of,
    check_degrees,
    could_be_degrees,
    declared_crs,
    named_mapping,
    parse_crs,
)
from xsrpde.labelled.detection import (
    GEOGRAPHIC,
    ROTATED_NAME,
    detect,
    have_names_of_degrees,
    is_projected,
    kinds,
    lies_along,
)
from xsrpde.labelled.placeholders import impossible_degrees, placeholder_cells
from xsrpde.labelled.units import (
    unit_factor,
)
from xsrpde.labelled.values import variable_named
from xsrpde.limits import MAX_OBSERVATIONS
from xsrpde.messages import listing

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
    lost_mapping: str = ""  # a grid mapping that the values point to, and the data lacks
    #: Each site's geometry, if some are polygons. Their x and y are then of a point inside.
    shapes: Array | None = None

    @property
    def factors(self) -> tuple[float, ...]:
        """From the data's unit to the CRS's, for x and for y. Degrees west have -1."""
        axes = (self.raw_x, self.raw_y)
        return tuple(unit_factor(axis.attrs.get("units"), self.crs) for axis in axes)

    @property
    def factor(self) -> float:
        """That of x, which in a projection is that of y too."""
        return self.factors[0]

    @property
    def x(self) -> xr.Variable:
        return self.raw_x * self.factors[0]

    @property
    def y(self) -> xr.Variable:
        return self.raw_y * self.factors[1]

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
    polygons: bool = False,
) -> Sites:
    """The sites of `subject`, or of the whole Dataset.

    `prefer` is a pair of names to try first, and `polygons` is whether the sites may be such.
    """
    if (x is None) != (y is None):
        raise ValueError("Pass both x= and y=, or neither.")
    given_crs = parse_crs(crs)
    known_crs = declared_crs(data, subject) if given_crs is None else given_crs
    geometry = _geometry_name(data, subject) if x is None else None

    if geometry is not None:
        sites = _from_geometry(data, geometry, given_crs, what, polygons)
    else:
        if x is None:
            has_preferred = len(prefer) == 2 and all(name in data.variables for name in prefer)
            x, y = prefer if has_preferred else detect(data, subject, known_crs, what)
        # The limit is on the observations of one slice: a raster or a target may be far larger.
        limit = MAX_OBSERVATIONS if what == "data" and not claimed else math.inf
        axes = _named_axes(data, x, y)
        # Data with no values, such as events, has no slices for its sites to be repeated over.
        if subject is not None or what != "data":
            axes = without_repeats(axes, data, claimed)
        # Before the values are read, as too many may not fit in memory.
        check_site_count({**axes[x].sizes, **axes[y].sizes}, limit)
        sites = Sites(read_axis(axes[x], x), read_axis(axes[y], y), known_crs, (x, y), claimed)
        sites = _interpreted(sites, data, subject, crs_is_given=crs is not None)

    mapping = named_mapping(subject)
    lost_mapping = "" if mapping in data.variables else mapping
    sites = replace(sites, claimed=claimed, lost_mapping=lost_mapping)
    _check(sites, data, subject, what)
    return sites


def _named_axes(data: xr.Dataset, x: Hashable, y: Hashable) -> dict[Hashable, xr.Variable]:
    axes = {x: variable_named(data, x, "x"), y: variable_named(data, y, "y")}
    if kinds(data, (y, x)) == GEOGRAPHIC or have_names_of_degrees(data, (y, x)):
        raise ValueError(f"Latitude and longitude are swapped: pass x={y!r} and y={x!r}.")
    return axes


def _interpreted(
    sites: Sites, data: xr.Dataset, subject: xr.Variable | None, crs_is_given: bool
) -> Sites:
    """The sites with their true CRS and units, and with NaN for placeholders."""
    if sites.raw_x.ndim == 2 and sites.is_grid:
        sites = _masked(sites, placeholder_cells)
    if not crs_is_given and _are_true_degrees(data, sites):
        sites = replace(sites, crs=pyproj.CRS(LONLAT))

    if sites.crs is not None and sites.crs.is_geographic:
        x, y = with_true_angles(sites.raw_x, sites.raw_y, sites.names)
        return _masked(replace(sites, raw_x=x, raw_y=y), impossible_degrees)
    if not crs_is_given and sites.factor != 1:
        return replace(sites, crs=declared_crs(data, subject, (sites.raw_x, sites.raw_y)))
    return sites


def _masked(sites: Sites, is_placeholder: Callable[[Array, Array], Array]) -> Sites:
    """Only where x and y are given for each site, as one axis cannot lack a single place."""
    if sites.raw_x.sizes != sites.raw_y.sizes or not sites.raw_x.ndim:
        return sites
    x = sites.raw_x
    y = sites.raw_y.transpose(*x.dims)
    unknown = is_placeholder(x.values, y.values)
    if not unknown.any():
        return sites
    x, y = (axis.copy(data=np.where(unknown, np.nan, axis.values)) for axis in (x, y))
    return replace(sites, raw_x=x, raw_y=y.transpose(*sites.raw_y.dims))


def _are_true_degrees(data: xr.Dataset, sites: Sites) -> bool:
    """Whether these are longitudes and latitudes that the data's own CRS does not describe."""
    if have_names_of_degrees(data, sites.names):
        in_degrees = sites.crs is not None and sites.crs.is_geographic
        is_rotated = sites.crs is not None and sites.crs.is_derived
        # A rotated pole describes `rlon` and `rlat`, but not the true degrees beside them.
        has_rotated_name = ROTATED_NAME.search(str(sites.names[0]).lower()) is not None
        is_described = in_degrees and (has_rotated_name or not is_rotated)
        return not is_described and _fit_the_globe(_masked(sites, impossible_degrees))
    if kinds(data, sites.names) != GEOGRAPHIC:
        return False
    if sites.crs is None:
        return True
    if not is_projected(sites.crs):
        return False
    # A projected grid often carries true longitudes and latitudes beside its own axes. But if
    # they are far too large, they are projected coordinates under the wrong name.
    return bool(np.nanmax(np.abs(sites.raw_y.values), initial=0) <= 360)


def _fit_the_globe(sites: Sites) -> bool:
    x, y = (np.nanmax(np.abs(axis.values), initial=0) for axis in (sites.raw_x, sites.raw_y))
    return could_be_degrees((0, 0, x, y))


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
    if subject is not None and not lies_along(variable, subject):
        return False
    sample = np.asarray(variable.values[:_GEOMETRY_SAMPLE], object)
    return bool(shapely.is_geometry(sample).any())


def _from_geometry(
    data: xr.Dataset, name: Hashable, crs: pyproj.CRS | None, what: str, polygons: bool
) -> Sites:
    variable = data.variables[name]
    shapes = np.array(variable.values, object)
    shapes[~shapely.is_geometry(shapes)] = None
    is_polygon = (shapely.get_dimensions(shapes) == 2) & polygons
    points = shapes.copy()
    points[is_polygon] = shapely.point_on_surface(shapes[is_polygon])
    x, y = point_coordinates(points, what)
    if crs is None:
        crs = _crs_of_geometry(data, name)
    sites = Sites(xr.Variable(variable.dims, x), xr.Variable(variable.dims, y), crs, (name,))
    return replace(sites, shapes=shapes) if is_polygon.any() else sites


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
    moving = sites.is_grid and any(_moves_along(sites, data, subject, dim) for dim in dims)
    if len(dims) > 2 or moving:
        raise ValueError(
            f"{names} vary along {dims}, but sites must stay put from slice to slice. "
            "Give every place a station of its own, with NaN at the times when it has no value."
        )
    check_degrees(sites.bounds, sites.crs, what)


def _moves_along(
    sites: Sites, data: xr.Dataset, subject: xr.Variable | None, dim: Hashable
) -> bool:
    if subject is None:
        return is_time(data, dim)
    return is_period(data, dim) or mostly_repeat(sites.raw_x, sites.raw_y, dim)


def check_site_count(sizes: Mapping[Hashable, int], limit: float) -> None:
    count = math.prod(sizes.values())
    if count > limit:
        raise ValueError(
            f"There are {count:,} locations in a slice, and the limit is {limit:,}. "
            "Crop the data to the domain, or average it first with `coarsen`."
        )
