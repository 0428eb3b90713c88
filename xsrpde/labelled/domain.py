"""Putting the sites and the domain together: one CRS, a mesh, and a place on it for each site."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, finite_rows
from xsrpde.geometry.footprint import curvilinear_footprint, rectilinear_footprint
from xsrpde.geometry.locate import Located, locate
from xsrpde.geometry.meshing import FEWEST_NODES, default_resolution
from xsrpde.geometry.region import Region, padded_hull
from xsrpde.labelled.boundary import read_boundary
from xsrpde.labelled.coordinates import Sites, check_site_count
from xsrpde.labelled.crs import check_adoption, extent, surface_of, transform
from xsrpde.labelled.mesh import (
    Mesh,
    check_mesh_options,
    mesh_region,
    region_of,
    triangulation_of,
    with_crs,
)
from xsrpde.limits import MAX_NODES, MAX_OBSERVATIONS
from xsrpde.messages import check_choice, listing, warn

_NODES_PER_CELL = 1.0


@dataclass(frozen=True)
class DomainOptions:
    domain: Any = None
    resolution: float | None = None
    buffer: float = 0.0
    outside: str = "warn"
    noun: str = "stations"
    fewest_nodes: int = FEWEST_NODES
    most_nodes: int = MAX_NODES  # of the default mesh
    nodes_per_station: float = 3.0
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


def place(
    sites: Sites, options: DomainOptions, valid: Callable[[], Array], labels: Callable[[Array], Any]
) -> Placed:
    """`valid` reads which cells of a grid ever have a value, and `labels` names stations by position."""
    check_site_count(sites.sizes, MAX_OBSERVATIONS)
    if isinstance(options.domain, Mesh):
        mesh = options.domain
        sites = _agree(sites, region_of(mesh).polygon.bounds, mesh.crs)
        mesh = with_crs(mesh, sites.crs)
        xy, region = transform(sites.xy(), sites.crs, mesh.crs), region_of(mesh)
        inside = _inside(region, xy, sites, mesh.crs)
    else:
        sites, xy, region = _region(sites, options, valid)
        inside = _inside(region, xy, sites, sites.crs)
        per_site = _NODES_PER_CELL if sites.is_grid else options.nodes_per_station
        n_nodes = min(per_site * min(_distinct(xy[inside]), options.most_sites), options.most_nodes)
        resolution = options.resolution or default_resolution(region, n_nodes, options.fewest_nodes)
        mesh = mesh_region(region, sites.crs, resolution, options.buffer)
    core = triangulation_of(mesh)
    if sites.is_grid:
        located = locate(core, np.where(inside[:, None], xy, np.nan), np.inf)
    else:
        # The mesh's shore is simplified, so a station inside the true one may lie off the mesh.
        located = locate(core, xy, np.where(inside, np.inf, core.resolution))
        _report_unused(located.triangle < 0, ~finite_rows(xy), options, labels)
    if (located.triangle < 0).all():
        raise _no_overlap(region, xy, sites, mesh.crs)
    return Placed(mesh, sites, np.where(located.triangle[:, None] >= 0, xy, np.nan), located)


def _distinct(xy: Array) -> int:
    sample = xy[:: max(1, len(xy) // 100_000)]
    return len(np.unique(sample[:, 0] + 1j * sample[:, 1]))


def _agree(sites: Sites, bounds: tuple[float, ...], crs: Any) -> Sites:
    """A side with no CRS takes the other's."""
    if sites.crs is None:
        check_adoption(sites.bounds, "data", bounds, crs, "boundary")
    elif crs is None:
        check_adoption(bounds, "boundary", sites.bounds, sites.crs, "data")
    return sites.adopting(crs)


def _region(
    sites: Sites, options: DomainOptions, valid: Callable[[], Array]
) -> tuple[Sites, Array, Region]:
    if options.domain is not None:
        boundary = read_boundary(options.domain)
        sites = _agree(sites, boundary.bounds, boundary.crs)
        xy = sites.xy()
        return sites, xy, boundary.region(sites.crs, options.resolution, xy)
    xy, surface = sites.xy(), surface_of(sites.crs)
    known = np.isfinite(xy).all(axis=1)
    if not sites.is_grid or min(sites.sizes.values()) < 2:
        return sites, xy, padded_hull(xy[known], surface)
    cells = valid() & known.reshape(tuple(sites.sizes.values()))
    if not cells.any():
        raise ValueError("All values are missing, so there is nothing to fit.")
    if sites.is_rectilinear and known.all():
        return sites, xy, rectilinear_footprint(sites.x.values, sites.y.values, cells, surface)
    return sites, xy, curvilinear_footprint(xy.reshape(*cells.shape, 2), cells, surface)


def _inside(region: Region, xy: Array, sites: Sites, crs: Any) -> Array:
    inside = region.covers(xy)
    if not inside.any():
        raise _no_overlap(region, xy, sites, crs)
    return inside


def _no_overlap(region: Region, xy: Array, sites: Sites, crs: Any) -> ValueError:
    swapped = region.covers(transform(sites.xy()[:, ::-1], sites.crs, crs)).mean() > 0.3
    pair = (
        "Latitude and longitude" if sites.crs is not None and sites.crs.is_geographic else "x and y"
    )
    cure = (
        f"{pair} look swapped."
        if swapped
        else "Check the CRS and the units of each; crs= sets the data's."
    )
    return ValueError(
        f"The boundary does not overlap the data. The data spans {extent(sites.bounds, sites.crs)}; "
        f"the boundary spans {extent(region.polygon.bounds, crs)}. {cure}"
    )


def _report_unused(
    unused: Array, unplaced: Array, options: DomainOptions, labels: Callable[[Array], Any]
) -> None:
    if unplaced.any():
        names = listing(labels(np.flatnonzero(unplaced)))
        warn(
            f"{unplaced.sum():,} {options.noun} have missing coordinates and were dropped: {names}."
        )
    far = np.flatnonzero(unused & ~unplaced)
    if not len(far) or options.outside == "drop":
        return
    start = f"{len(far):,} of {len(unused):,} {options.noun} are outside the boundary by more than one mesh edge"
    cure = "Use a larger domain to include them, or outside='drop' to drop them silently."
    if options.outside == "raise":
        raise ValueError(f"{start}: {listing(labels(far))}. {cure}")
    warn(f"{start}, and were dropped: {listing(labels(far))}. {cure}")


def station_labels(data: xr.Dataset, sites: Sites) -> Callable[[Array], Any]:
    dim = list(sites.sizes)[-1]
    names = [
        name
        for name, item in data.variables.items()
        if item.attrs.get("cf_role") and item.dims == (dim,)
    ]

    def labels(flat: Array) -> Any:
        index = np.unravel_index(flat, tuple(sites.all_sizes.values()))[
            list(sites.all_sizes).index(dim)
        ]
        return data[names[0] if names else dim].values[index]

    return labels
