"""Observations on polygons, perhaps among points: their domain, and their parts inside it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import shapely
import xarray as xr

from xsrpde.arrays import Array, finite_rows
from xsrpde.geometry.locate import locate
from xsrpde.geometry.overlay import Overlay
from xsrpde.geometry.polygons import repaired
from xsrpde.geometry.region import padded_hull
from xsrpde.labelled.boundary import Boundary, with_short_ways
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import surface_of
from xsrpde.labelled.domain import DomainOptions, Placed, meshed, no_overlap, report_unused
from xsrpde.labelled.mesh import triangulation_of
from xsrpde.messages import listing, warn

_NODES_PER_POLYGON = 8  # of the typical size, in the default mesh
_HULL_STEPS = 50  # across the polygons, so that their outline holds on the globe too
_LEAST_INSIDE = 0.5


def place_areas(sites: Sites, options: DomainOptions, labels: Callable[[Array], Array]) -> Placed:
    """Like `place`. A polygon's own coordinates are those of a point inside its part there."""
    assert sites.shapes is not None
    options = replace(options, noun="regions")
    rows = np.flatnonzero(shapely.get_dimensions(sites.shapes) == 2)
    polygons = sites.shapes[rows]
    if surface_of(sites.crs).curved:
        polygons = with_short_ways(polygons)
    polygons = _repaired(polygons, lambda at: labels(rows[at]))
    is_empty = shapely.is_empty(polygons)
    is_missing = ~finite_rows(sites.xy())
    is_missing[rows[is_empty]] = True
    if is_missing.any():
        names = listing(labels(np.flatnonzero(is_missing)))
        warn(f"{is_missing.sum():,} regions have no geometry and were dropped: {names}.")
    rows = rows[~is_empty]
    is_point = ~is_missing
    is_point[rows] = False
    if not len(rows):
        raise ValueError("No polygon of the data encloses any area. Check its geometry and CRS.")

    boundary = Boundary(polygons[~is_empty], sites.crs)
    mesh, sites, xy, region, _ = meshed(sites, _with_defaults(options, boundary, sites, is_point))
    triangulation = triangulation_of(mesh)
    whole = Boundary(boundary.rows, sites.crs).rows_in(mesh.crs, mesh.nodes)
    parts = Overlay(triangulation, region).clip_each(whole)
    is_inside = ~shapely.is_empty(parts)
    _warn_if_mostly_outside(
        parts[is_inside], whole[is_inside], lambda at: labels(rows[is_inside][at])
    )

    xy[~is_point] = np.nan
    distinct, number = _distinct(parts[is_inside])
    xy[rows[is_inside]] = inner_points(distinct)[number]
    reach = np.where(region.covers(xy) | ~is_point, np.inf, triangulation.resolution)
    located = locate(triangulation, xy, reach)
    used = located.triangle >= 0
    if not is_inside.any():
        raise no_overlap(region, sites, mesh.crs)
    report_unused(~used & ~is_missing, np.zeros(len(used), bool), options, labels)

    polygon = np.full(len(xy), -1)
    polygon[rows[is_inside]] = number
    xy = np.where(used[:, None], xy, np.nan)
    return Placed(mesh, sites, xy, located, distinct, xr.Variable(sites.raw_x.dims, polygon))


def inner_points(polygons: Array) -> Array:
    return shapely.get_coordinates(shapely.point_on_surface(polygons))


def _repaired(polygons: Array, labels: Callable[[Array], Array]) -> Array:
    polygons = shapely.force_2d(polygons)
    is_collection = shapely.get_type_id(polygons) == shapely.GeometryType.GEOMETRYCOLLECTION
    is_invalid = ~shapely.is_valid(polygons)
    if is_invalid.any():
        warn(
            f"{is_invalid.sum():,} regions are not valid polygons, and were repaired: "
            f"{listing(labels(np.flatnonzero(is_invalid)))} "
            f"({shapely.is_valid_reason(polygons[is_invalid][0])}). Check their shapes."
        )
    for index in np.flatnonzero(is_invalid | is_collection):
        polygons[index] = repaired(polygons[index])
    return polygons


def _with_defaults(
    options: DomainOptions, boundary: Boundary, sites: Sites, is_point: Array
) -> DomainOptions:
    """The domain, and a wish for a mesh that resolves the typical polygon."""
    if options.domain is None:
        region = boundary.region(sites.crs, options.resolution, sites.xy())
        if is_point.any():
            west, south, east, north = region.polygon.bounds
            step = max(east - west, north - south) / _HULL_STEPS
            outline = shapely.get_coordinates(region.polygon.convex_hull.segmentize(step))
            region = padded_hull(np.vstack([outline, sites.xy()[is_point]]), surface_of(sites.crs))
        options = replace(options, domain=region.polygon)
    areas = shapely.area(boundary.rows)
    n_typical = min(areas.sum(), shapely.box(*boundary.bounds).area) / np.median(areas)
    return replace(options, wanted_nodes=_NODES_PER_POLYGON * n_typical)


def _warn_if_mostly_outside(parts: Array, whole: Array, labels: Callable[[Array], Array]) -> None:
    mostly_outside = np.flatnonzero(shapely.area(parts) < _LEAST_INSIDE * shapely.area(whole))
    if len(mostly_outside):
        warn(
            f"{len(mostly_outside):,} regions are more than half outside the domain, and are taken "
            f"as means over their part inside it: {listing(labels(mostly_outside))}. "
            "Use a larger domain, or mask them."
        )


def _distinct(polygons: Array) -> tuple[Array, Array]:
    """Each polygon once, in an order that does not depend on the user's; and each one's number."""
    codes = shapely.to_wkb(shapely.normalize(polygons))
    _, first, number = np.unique(codes, return_index=True, return_inverse=True)
    return polygons[first], number
