"""Reading a user's boundary, and bringing it into the CRS of the data."""

import os
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from xsrpde.arrays import Array, Geometry
from xsrpde.geometry import globe
from xsrpde.geometry.polygons import dissolve, polygon_parts, polygonal, repaired, size_of
from xsrpde.geometry.region import Region
from xsrpde.labelled.crs import check_degrees, differ, extent, parse_crs, surface_of, transform
from xsrpde.limits import MAX_VERTICES
from xsrpde.messages import warn

_SLIVER = 0.01  # of the resolution
_TYPICAL_RESOLUTION = 0.02  # of the boundary's size


@dataclass(frozen=True)
class Boundary:
    """Polygons as the user drew them, one geometry for each row."""

    rows: Array
    crs: pyproj.CRS | None

    @property
    def bounds(self) -> tuple[float, ...]:
        return tuple(shapely.total_bounds(self.rows))

    def region(
        self, crs: pyproj.CRS | None, resolution: float | None = None, xy: Array | None = None
    ) -> Region:
        """The dissolved area in `crs`. Points `xy`, in that CRS, settle which way a long edge goes."""
        surface = surface_of(crs)
        parts = np.concatenate(
            [polygon_parts(self.row(index, crs, xy)) for index in range(len(self.rows))]
        )
        if (
            not len(parts)
            or shapely.area(parts).sum() < 1e-9 * size_of(shapely.MultiPolygon(list(parts))) ** 2
        ):
            raise ValueError("The boundary encloses no area. Pass a polygon.")
        gap = _SLIVER * _TYPICAL_RESOLUTION * size_of(shapely.MultiPolygon(list(parts)))
        if resolution is not None:
            gap = min(
                _SLIVER
                * (np.degrees(resolution / surface.radius) if surface.curved else resolution),
                10 * gap,
            )
        polygon = (
            dissolve(parts, gap) if len(self.rows) > 1 else polygonal(shapely.union_all(parts))
        )
        if surface.curved and size_of(polygon) < 1e-7:
            raise ValueError(
                "The boundary encloses no area: it is under a centimetre wide. Check its CRS."
            )
        return Region.of(polygon, surface)

    def row(self, index: int, crs: pyproj.CRS | None, xy: Array | None = None) -> Geometry:
        """One row as valid polygons in `crs`."""
        geometry, own = self.rows[index], self.crs or crs
        if geometry.is_empty:
            return geometry
        if own is not None and own.is_geographic and globe.jumps_seam(geometry):
            geometry = _resolve_seam(geometry, None if xy is None else transform(xy, crs, own))
        geometry = _valid(geometry)
        return (
            _transformed(geometry, own, crs)
            if differ(own, crs) and not geometry.is_empty
            else geometry
        )


def read_boundary(source: Any, argument: str = "domain", keep_empty: bool = False) -> Boundary:
    source = read_frame_if_path(source, argument)
    if isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries):
        geometries, crs = np.asarray(source.geometry.values, object), parse_crs(source.crs)
    elif isinstance(source, shapely.Geometry):
        geometries, crs = np.array([source], object), None
    else:
        raise TypeError(
            f"{argument} must be a GeoDataFrame, a GeoSeries, a shapely polygon or the path of a vector "
            f"file, not a {type(source).__name__}."
        )
    if (count := shapely.get_num_coordinates(geometries).sum()) > MAX_VERTICES:
        raise ValueError(
            f"{argument} has {count:,} vertices, and the limit is {MAX_VERTICES:,}. Clip or simplify it."
        )
    if not np.isfinite(shapely.get_coordinates(geometries)).all():
        raise ValueError(
            f"{argument} has NaN or infinite coordinates. Check the CRS that it was converted to."
        )
    rows = _areas(geometries, argument)
    if shapely.is_empty(rows).all():
        raise ValueError(
            f"{argument} is empty: it has no geometry. Pass a polygon that encloses the data."
        )
    boundary = Boundary(rows if keep_empty else rows[~shapely.is_empty(rows)], crs)
    check_degrees(boundary.bounds, crs, "boundary")
    return boundary


def read_frame_if_path(path: Any, argument: str) -> Any:
    if not isinstance(path, str | os.PathLike):
        return path
    try:
        return gpd.read_file(path)
    except RuntimeError as error:
        if not os.path.exists(path):
            raise FileNotFoundError(
                f"{argument}: there is no file at {os.fspath(path)!r}."
            ) from None
        raise ValueError(
            f"{argument}: {os.fspath(path)!r} is not a vector file ({error})."
        ) from None


def _areas(geometries: Array, argument: str) -> Array:
    """Each row as a MultiPolygon, which may be invalid. Lines that close count as what they enclose."""
    rows, lines = np.full(len(geometries), shapely.MultiPolygon(), object), []
    for index, geometry in enumerate(shapely.force_2d(geometries)):
        parts = shapely.get_parts(shapely.get_parts(geometry))
        parts = parts[~shapely.is_empty(parts)]
        dimensions = shapely.get_dimensions(parts)
        if (dimensions == 2).any():
            rows[index] = shapely.MultiPolygon(list(parts[dimensions == 2]))
        elif (dimensions == 0).any():
            cure = (
                "or use `predict` for values at points"
                if argument == "regions"
                else "or domain=None"
            )
            raise ValueError(
                f"{argument} holds points, which enclose no area. Pass a polygon, {cure}."
            )
        else:
            lines += [(index, part) for part in parts]
    if lines:
        merged = shapely.get_parts(
            shapely.line_merge(shapely.MultiLineString([line for _, line in lines]))
        )
        if not len(merged) or not shapely.is_closed(merged).all():
            raise ValueError(
                f"{argument} holds an open line, which encloses no area. Close it, or pass a polygon."
            )
        rings = [_valid(shapely.Polygon(ring)) for ring in merged if len(ring.coords) > 3]
        enclosed = shapely.MultiPolygon()
        for ring in rings:  # a ring inside another is a hole
            enclosed = enclosed.symmetric_difference(ring)
        rows[lines[0][0]] = polygonal(enclosed)
    return rows


def _valid(geometry: Geometry) -> Geometry:
    if not geometry.is_valid:
        # A vertex that is repeated but for rounding may make a loop too small to deserve a warning.
        parts = shapely.get_parts(geometry)
        tidy = shapely.simplify(parts, 1e-8 * size_of(geometry), preserve_topology=True)
        if not (valid := shapely.is_valid(parts) | shapely.is_valid(tidy)).all():
            reason = shapely.is_valid_reason(parts[~valid][0])
            warn(
                f"The boundary is not a valid polygon ({reason}), and was repaired. Check the map there."
            )
    return repaired(geometry)


def _resolve_seam(geometry: Geometry, lonlat: Array | None) -> Geometry:
    """An edge from 170 to -170 may cross the seam or go the long way. Take the reading with the data."""
    short = globe.unwrapped(geometry)
    if not geometry.is_valid:
        return short
    if lonlat is None:
        longitudes = shapely.get_coordinates(geometry)[:, 0]
        return (
            short if (np.abs(np.abs(longitudes) - 180) < 60).all() or short.is_empty else geometry
        )
    counts = [
        globe.covers_on_globe(reading, lonlat).sum()
        for reading in (geometry, short)
        if reading.area
    ]
    return short if counts[-1] > counts[0] else geometry


def _transformed(
    geometry: Geometry, source: pyproj.CRS | None, target: pyproj.CRS | None
) -> Geometry:
    # Straight edges bend in another CRS, so give them vertices to bend at.
    moved = shapely.segmentize(geometry, size_of(geometry) / 200)
    xy = transform(shapely.get_coordinates(moved), source, target)
    if np.isnan(xy).any():
        raise ValueError(
            f"The boundary, which spans {extent(geometry.bounds, source)}, reaches beyond what the data's CRS "
            f"({target.name if target else None}) can hold. Clip it to the area of the data, and check both CRSs."
        )
    moved = shapely.set_coordinates(moved, xy)
    return (
        globe.unwrapped(moved) if target is not None and target.is_geographic else repaired(moved)
    )
