"""Putting the sites and the domain together: one CRS, a mesh, and a place on it for each site."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr

from xsrpde.aliases import Polygons
from xsrpde.arrays import Array, finite_rows
from xsrpde.geometry.footprint import curvilinear_footprint, rectilinear_footprint
from xsrpde.geometry.locate import Located, locate
from xsrpde.geometry.meshing import FEWEST_NODES, default_resolution
from xsrpde.geometry.region import Region, padded_hull
from xsrpde.labelled.boundary import read_boundary
from xsrpde.labelled.coordinates import Sites, check_site_count
from xsrpde.labelled.crs import LONLAT, check_adoption, extent, surface_of, transform
from xsrpde.labelled.mesh import (
    Mesh,
    check_mesh_options,
    mesh_region,
    region_of,
    triangulation_of,
    with_crs,
)
from xsrpde.labelled.placeholders import placeholder_stations
from xsrpde.labelled.units import is_angle
from xsrpde.limits import MAX_NODES, MAX_OBSERVATIONS
from xsrpde.messages import check_choice, listing, warn

_NODES_PER_CELL = 1.0
_NO_ROWS = np.zeros(0, int)
_SAMPLED_SITES = 100_000  # more than the largest default mesh can tell apart
_INSIDE_IF_SWAPPED = 0.3  # the share of the sites above which a swap is suggested


@dataclass(frozen=True)
class DomainOptions:
    """The user's arguments about the domain, and a model's own wishes for the default mesh."""

    domain: Mesh | Polygons | None = None
    resolution: float | None = None
    buffer: float = 0.0
    outside: str = "warn"
    noun: str = "stations"  # what messages call the sites
    fewest_nodes: int = FEWEST_NODES
    most_nodes: int = MAX_NODES  # of the default mesh
    nodes_per_station: float = 3.0
    wanted_nodes: float = 0  # in the default mesh, however few the sites are
    most_sites: int = MAX_OBSERVATIONS  # that any one field is fitted to

    def __post_init__(self) -> None:
        check_mesh_options(self.resolution, self.buffer)
        check_choice("outside", self.outside, ("warn", "drop", "raise"))
        if isinstance(self.domain, Mesh) and (self.resolution is not None or self.buffer):
            raise ValueError(
                "resolution and buffer do not apply to a Mesh. Give them to Mesh.from_boundary."
            )


@dataclass(frozen=True)
class Placed:
    """`xy` is in the mesh's CRS, and NaN for a site that is not used."""

    mesh: Mesh
    sites: Sites
    xy: Array
    located: Located
    #: If some sites are polygons: the distinct ones, and each site's number among them, or -1.
    polygons: Array | None = None
    polygon: xr.Variable | None = None


def place(
    sites: Sites,
    options: DomainOptions,
    valid: Callable[[], Array],
    labels: Callable[[Array], Array],
) -> Placed:
    """Find or make the mesh, and locate the sites on it.

    `valid` reads which cells of a grid ever have a value, and `labels` names stations by their
    position. They are functions because they may read lazy data, and are seldom needed.
    """
    check_site_count(sites.sizes, MAX_OBSERVATIONS)
    strays = _strays(sites, options, labels)
    mesh, sites, xy, region, inside = meshed(sites, options, valid, strays)

    # The mesh's shore is simplified, so a site inside the true one may lie off the mesh. It is
    # kept however far off it is. A station outside is kept within one edge, and a cell never.
    triangulation = triangulation_of(mesh)
    if sites.is_grid:
        located = locate(triangulation, np.where(inside[:, None], xy, np.nan), reach=np.inf)
    else:
        reach = np.where(inside, np.inf, triangulation.resolution)
        located = locate(triangulation, xy, reach)
        unused = located.triangle < 0
        no_coordinates = ~finite_rows(xy)
        unused[strays] = no_coordinates[strays] = False  # they have had their warning
        report_unused(unused, no_coordinates, options, labels)

    used = located.triangle >= 0
    if not used.any():
        raise no_overlap(region, sites, mesh.crs)
    return Placed(mesh, sites, np.where(used[:, None], xy, np.nan), located)


def meshed(
    sites: Sites,
    options: DomainOptions,
    valid: Callable[[], Array] = lambda: np.ones(0, bool),
    strays: Array = _NO_ROWS,
) -> tuple[Mesh, Sites, Array, Region, Array]:
    """The mesh and the sites; in the mesh's CRS their coordinates and the region; who is in it."""
    if isinstance(options.domain, Mesh):
        region = region_of(options.domain)
        sites = _agree_on_crs(sites, region.polygon.bounds, options.domain.crs)
        mesh = with_crs(options.domain, sites.crs)
        region = region_of(mesh)  # a new CRS may have put it on the globe
        xy = transform(sites.xy(), sites.crs, mesh.crs)
        inside = _inside(region, xy, sites, mesh.crs)
    else:
        sites, xy, region = _with_region(sites, options, valid, strays)
        inside = _inside(region, xy, sites, sites.crs)
        resolution = options.resolution
        if resolution is None:
            resolution = _resolution_for(xy[inside], sites.is_grid, region, options)
        mesh = mesh_region(region, sites.crs, resolution, options.buffer)
    _warn_if_crs_is_lacking(sites)
    return mesh, sites, xy, region, inside


def _strays(sites: Sites, options: DomainOptions, labels: Callable[[Array], Array]) -> Array:
    """The rows of stations at a placeholder, which would stretch the default domain to it."""
    if options.domain is not None or sites.is_grid:
        return np.array([], int)
    xy = sites.xy()
    rows = np.flatnonzero(placeholder_stations(xy, surface_of(sites.crs)))
    if len(rows):
        places = " or ".join(f"({code:g}, {code:g})" for code in np.unique(xy[rows, 0]))
        warn(
            f"{len(rows):,} {options.noun} are at {places}, far from the rest, as if their place "
            f"were unknown, and were dropped: {listing(labels(rows))}. "
            "Correct their coordinates or, if they are truly there, pass domain=."
        )
    return rows


def _warn_if_crs_is_lacking(sites: Sites) -> None:
    """Data with no CRS is fitted on a plane, which is wrong if it shows signs of needing one."""
    if sites.crs is not None:
        return
    units = sites.raw_x.attrs.get("units")
    if sites.lost_mapping:
        warn(
            f"The data points to the grid mapping {sites.lost_mapping!r}, which it no longer has, "
            "so it is fitted on a plane with no CRS. Keep that variable as a coordinate, "
            "or pass crs=."
        )
    elif is_angle(units):
        warn(
            f"The coordinates {listing(sites.names)} are in {units!r} but have no CRS, so they are "
            f"fitted on a plane. For longitude and latitude, pass crs={LONLAT!r}."
        )


def _resolution_for(xy: Array, is_grid: bool, region: Region, options: DomainOptions) -> float:
    """The default edge length, which gives nodes in proportion to the sites."""
    nodes_per_site = _NODES_PER_CELL if is_grid else options.nodes_per_station
    n_sites = min(_count_distinct(xy), options.most_sites)
    n_nodes = min(max(nodes_per_site * n_sites, options.wanted_nodes), options.most_nodes)
    return default_resolution(region, n_nodes, options.fewest_nodes)


def _count_distinct(xy: Array) -> int:
    stride = max(1, len(xy) // _SAMPLED_SITES)
    x, y = xy[::stride].T
    return len(np.unique(x + 1j * y))  # much faster than unique rows


def _agree_on_crs(sites: Sites, bounds: tuple[float, ...], crs: pyproj.CRS | None) -> Sites:
    """A side with no CRS takes the other's. `bounds` and `crs` are the boundary's."""
    if sites.crs is None:
        check_adoption(sites.bounds, "data", bounds, crs, "boundary")
    elif crs is None:
        check_adoption(bounds, "boundary", sites.bounds, sites.crs, "data")
    return sites.adopting(crs)


def _with_region(
    sites: Sites, options: DomainOptions, valid: Callable[[], Array], strays: Array
) -> tuple[Sites, Array, Region]:
    """The sites, their coordinates and the region to mesh, all in one CRS."""
    if options.domain is None:
        xy = sites.xy()
        xy[strays] = np.nan
        return sites, xy, _default_region(sites, xy, valid)
    boundary = read_boundary(options.domain)
    sites = _agree_on_crs(sites, boundary.bounds, boundary.crs)
    xy = sites.xy()
    return sites, xy, boundary.region(sites.crs, options.resolution, xy)


def _default_region(sites: Sites, xy: Array, valid: Callable[[], Array]) -> Region:
    """A padded hull round stations, or the outline of a grid's cells that have values."""
    surface = surface_of(sites.crs)
    has_coordinates = finite_rows(xy)
    shape = tuple(sites.sizes.values())
    if not sites.is_grid or min(shape) < 2:
        return padded_hull(xy[has_coordinates], surface)

    cells = valid() & has_coordinates.reshape(shape)
    if not cells.any():
        raise ValueError("All values are missing, so there is nothing to fit.")
    if sites.is_rectilinear and has_coordinates.all():
        return rectilinear_footprint(sites.x.values, sites.y.values, cells, surface)
    return curvilinear_footprint(xy.reshape(*cells.shape, 2), cells, surface)


def _inside(region: Region, xy: Array, sites: Sites, crs: pyproj.CRS | None) -> Array:
    """Which sites are in the region. At least one must be."""
    inside = region.covers(xy)
    if not inside.any():
        raise no_overlap(region, sites, crs)
    return inside


def no_overlap(region: Region, sites: Sites, crs: pyproj.CRS | None) -> ValueError:
    swapped_xy = transform(sites.xy()[:, ::-1], sites.crs, crs)
    if region.covers(swapped_xy).mean() > _INSIDE_IF_SWAPPED:
        in_degrees = sites.crs is not None and sites.crs.is_geographic
        pair = "Latitude and longitude" if in_degrees else "x and y"
        cure = f"{pair} look swapped."
    else:
        cure = "Check the CRS and the units of each; crs= sets the data's."
    return ValueError(
        "The boundary does not overlap the data. "
        f"The data spans {extent(sites.bounds, sites.crs)}; "
        f"the boundary spans {extent(region.polygon.bounds, crs)}. {cure}"
    )


def report_unused(
    unused: Array, no_coordinates: Array, options: DomainOptions, labels: Callable[[Array], Array]
) -> None:
    if no_coordinates.any():
        names = listing(labels(np.flatnonzero(no_coordinates)))
        warn(
            f"{no_coordinates.sum():,} {options.noun} have missing coordinates and were dropped: "
            f"{names}."
        )

    outside = np.flatnonzero(unused & ~no_coordinates)
    if len(outside) == 0 or options.outside == "drop":
        return
    names = listing(labels(outside))
    fault = (
        f"{len(outside):,} of {len(unused):,} {options.noun} are outside the boundary "
        "by more than one mesh edge"
    )
    cure = "Use a larger domain to include them, or outside='drop' to drop them silently."
    if options.outside == "raise":
        raise ValueError(f"{fault}: {names}. {cure}")
    warn(f"{fault}, and were dropped: {names}. {cure}")


def station_labels(data: xr.Dataset, sites: Sites) -> Callable[[Array], Array]:
    """A function that names stations, given their rows of `sites.xy()`."""
    dim = list(sites.sizes)[-1]
    identifier = _identifier(data, dim)
    shape = tuple(sites.all_sizes.values())
    axis = list(sites.all_sizes).index(dim)

    def labels(rows: Array) -> Array:
        stations = np.unravel_index(rows, shape)[axis]
        return data[identifier].values[stations]

    return labels


def _identifier(data: xr.Dataset, dim: Hashable) -> Hashable:
    """The variable that CF marks as naming the stations, or else their dimension."""
    for name, variable in data.variables.items():
        if variable.attrs.get("cf_role") and variable.dims == (dim,):
            return name
    return dim
