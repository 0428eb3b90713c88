"""Reading a user's boundary, and bringing it into the CRS of the data.

The "seam" is the meridian at which longitudes jump by 360°, as from 180 to -180.
"""

import os
from dataclasses import dataclass
from typing import TypeVar

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from xsrpde.aliases import FilePath, Polygons
from xsrpde.arrays import Array, Geometry
from xsrpde.geometry import globe
from xsrpde.geometry.polygons import dissolve, polygon_parts, polygonal, repaired, size_of
from xsrpde.geometry.region import Region
from xsrpde.geometry.surface import Surface
from xsrpde.labelled.crs import check_degrees, differ, extent, parse_crs, surface_of, transform
from xsrpde.limits import MAX_VERTICES
from xsrpde.messages import warn

_SLIVER = 0.01  # of the resolution
_TYPICAL_RESOLUTION = 0.02  # of the boundary's size
_WIDEST_SLIVER = 10  # times a sliver at the typical resolution
_LEAST_AREA = 1e-9  # of the square of the boundary's size
_CENTIMETRE = 1e-7  # in degrees
_ROUNDING = 1e-8  # of a polygon's size
_NEAR_SEAM = 60  # degrees
_SEGMENTS_ACROSS = 200  # a polygon whose CRS is to change

# What `shapely.get_dimensions` gives.
_POINT = 0
_POLYGON = 2

_Source = TypeVar("_Source")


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
        """The dissolved area in `crs`. Points `xy`, in `crs`, settle which way a long edge goes."""
        surface = surface_of(crs)
        parts = polygon_parts(self.rows_in(crs, xy))
        size = size_of(shapely.MultiPolygon(list(parts)))
        if len(parts) == 0 or shapely.area(parts).sum() < _LEAST_AREA * size**2:
            raise ValueError("The boundary encloses no area. Pass a polygon.")

        if len(self.rows) > 1:
            # Neighbouring rows seldom meet exactly, and a gap between them would be a barrier.
            polygon = dissolve(parts, _sliver_width(size, resolution, surface))
        else:
            polygon = polygonal(shapely.union_all(parts))
        if surface.curved and size_of(polygon) < _CENTIMETRE:
            raise ValueError(
                "The boundary encloses no area: it is under a centimetre wide. Check its CRS."
            )
        return Region.of(polygon, surface)

    def rows_in(self, crs: pyproj.CRS | None, xy: Array | None = None) -> Array:
        """Like `row`, for all of them. Most need no change."""
        own_crs = crs if self.crs is None else self.crs
        needs_care = ~shapely.is_valid(self.rows) | differ(own_crs, crs)
        if own_crs is not None and own_crs.is_geographic:
            west, _, east, _ = shapely.bounds(self.rows).T
            needs_care |= east - west >= 180
        rows = self.rows.copy()
        for index in np.flatnonzero(needs_care):
            rows[index] = self.row(int(index), crs, xy)
        return rows

    def row(self, index: int, crs: pyproj.CRS | None, xy: Array | None = None) -> Geometry:
        """One row as valid polygons in `crs`."""
        geometry = self.rows[index]
        if geometry.is_empty:
            return geometry
        own_crs = crs if self.crs is None else self.crs
        if own_crs is not None and own_crs.is_geographic and globe.jumps_seam(geometry):
            lonlat = None if xy is None else transform(xy, crs, own_crs)
            geometry = _resolve_seam(geometry, lonlat)
        geometry = _valid(geometry)
        if differ(own_crs, crs) and not geometry.is_empty:
            return _transformed(geometry, own_crs, crs)
        return geometry


def _sliver_width(size: float, resolution: float | None, surface: Surface) -> float:
    """The widest gap between rows that is closed, in the unit of the coordinates."""
    typical = _SLIVER * _TYPICAL_RESOLUTION * size
    if resolution is None:
        return typical
    if surface.curved:
        resolution = np.degrees(resolution / surface.radius)
    return min(_SLIVER * resolution, _WIDEST_SLIVER * typical)


def read_boundary(source: Polygons, argument: str = "domain", keep_empty: bool = False) -> Boundary:
    """`argument` is the name under which the user passed it.

    With `keep_empty`, each row stands for itself, and keeps its position.
    """
    geometries, crs = _geometries_and_crs(read_frame_if_path(source, argument), argument)
    _check_vertices(geometries, argument)
    rows = _areas(geometries, argument, rows_apart=keep_empty)
    empty = shapely.is_empty(rows)
    if empty.all():
        raise ValueError(
            f"{argument} is empty: it has no geometry. Pass a polygon that encloses the data."
        )
    if not keep_empty:
        rows = rows[~empty]
    boundary = Boundary(rows, crs)
    check_degrees(boundary.bounds, crs, "boundary")
    return boundary


def read_frame_if_path(path: FilePath | _Source, argument: str) -> gpd.GeoDataFrame | _Source:
    """The contents of a vector file. Anything but a path is left as it is."""
    if not isinstance(path, str | os.PathLike):
        return path
    try:
        return gpd.read_file(path)
    except RuntimeError as error:
        name = os.fspath(path)
        if not os.path.exists(path):
            raise FileNotFoundError(f"{argument}: there is no file at {name!r}.") from None
        raise ValueError(f"{argument}: {name!r} is not a vector file ({error}).") from None


def _geometries_and_crs(source: object, argument: str) -> tuple[Array, pyproj.CRS | None]:
    if isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries):
        return np.asarray(source.geometry.values, object), parse_crs(source.crs)
    if isinstance(source, shapely.Geometry):
        return np.array([source], object), None
    raise TypeError(
        f"{argument} must be a GeoDataFrame, a GeoSeries, a shapely polygon or the path of a "
        f"vector file, not a {type(source).__name__}."
    )


def _check_vertices(geometries: Array, argument: str) -> None:
    count = shapely.get_num_coordinates(geometries).sum()
    if count > MAX_VERTICES:
        raise ValueError(
            f"{argument} has {count:,} vertices, and the limit is {MAX_VERTICES:,}. "
            "Clip or simplify it."
        )
    if not np.isfinite(shapely.get_coordinates(geometries)).all():
        raise ValueError(
            f"{argument} has NaN or infinite coordinates. Check the CRS that it was converted to."
        )


def _areas(geometries: Array, argument: str, rows_apart: bool) -> Array:
    """Each row as a MultiPolygon, which may be invalid. Closed lines count as what they enclose."""
    rows = np.full(len(geometries), shapely.MultiPolygon(), object)
    lines: list[Geometry] = []
    rows_with_lines = []
    for index, geometry in enumerate(shapely.force_2d(geometries)):
        # Twice, because a collection may hold MultiPolygons.
        parts = shapely.get_parts(shapely.get_parts(geometry))
        parts = parts[~shapely.is_empty(parts)]
        dimensions = shapely.get_dimensions(parts)
        if (dimensions == _POLYGON).any():
            rows[index] = shapely.MultiPolygon(list(parts[dimensions == _POLYGON]))
        elif (dimensions == _POINT).any():
            raise _holds_points(argument)
        elif len(parts) and rows_apart:
            rows[index] = _enclosed_by(list(parts), argument)
        elif len(parts):
            lines.extend(parts)
            rows_with_lines.append(index)
    if lines:
        # A shore may come in stretches on several rows, which only close when they are joined.
        rows[rows_with_lines[0]] = _enclosed_by(lines, argument)
    return rows


def _holds_points(argument: str) -> ValueError:
    cure = "or use `predict` for values at points" if argument == "regions" else "or domain=None"
    return ValueError(f"{argument} holds points, which enclose no area. Pass a polygon, {cure}.")


def _enclosed_by(lines: list[Geometry], argument: str) -> Geometry:
    rings = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(lines)))
    if len(rings) == 0 or not shapely.is_closed(rings).all():
        raise ValueError(
            f"{argument} holds an open line, which encloses no area. Close it, or pass a polygon."
        )
    # A ring repeats its first point, so a triangle has four.
    polygons = [_valid(shapely.Polygon(ring)) for ring in rings if len(ring.coords) > 3]
    enclosed = shapely.MultiPolygon()
    for polygon in sorted(polygons, key=shapely.area, reverse=True):
        # A ring inside another is a hole, but rings that only overlap both enclose their overlap.
        is_hole = enclosed.covers(polygon)
        enclosed = enclosed.difference(polygon) if is_hole else enclosed.union(polygon)
    return polygonal(enclosed)


def _valid(geometry: Geometry) -> Geometry:
    """The geometry repaired, with a warning if the fault is more than rounding."""
    if not geometry.is_valid:
        parts = shapely.get_parts(geometry)
        # A vertex that is repeated but for rounding may make a loop too small to deserve a warning.
        tidied = shapely.simplify(parts, _ROUNDING * size_of(geometry), preserve_topology=True)
        harmless = shapely.is_valid(parts) | shapely.is_valid(tidied)
        if not harmless.all():
            reason = shapely.is_valid_reason(parts[~harmless][0])
            warn(
                f"The boundary is not a valid polygon ({reason}), and was repaired. "
                "Check the map there."
            )
    return repaired(geometry)


def with_short_ways(rows: Array) -> Array:
    """Regions in degrees. One with an edge across the seam goes the short way, if that makes its
    width more like the others'. The data cannot settle it, as the long way holds all their data.
    """
    west, _, east, _ = shapely.bounds(rows).T
    widths = east - west
    local = widths[(widths > 0) & (widths <= 180)]
    rows = rows.copy()
    for index in np.flatnonzero(widths > 180):
        if len(local) and globe.jumps_seam(rows[index]):
            short_way = globe.unwrapped(rows[index])
            short_west, _, short_east, _ = short_way.bounds
            if (short_east - short_west) * widths[index] > np.median(local) ** 2:
                rows[index] = short_way
    return rows


def _resolve_seam(geometry: Geometry, lonlat: Array | None) -> Geometry:
    """An edge from 170 to -170 may cross the seam, or go the long way round.

    Take the reading that holds more of the points `lonlat`. With no points, take the short way if
    the whole polygon is near the seam.
    """
    short_way = globe.unwrapped(geometry)
    if not geometry.is_valid:
        return short_way
    if lonlat is None:
        longitudes = shapely.get_coordinates(geometry)[:, 0]
        from_seam = np.abs(np.abs(longitudes) - 180)
        if (from_seam < _NEAR_SEAM).all() or short_way.is_empty:
            return short_way
        return geometry
    readings = [reading for reading in (geometry, short_way) if reading.area]
    n_covered = [globe.covers_on_globe(reading, lonlat).sum() for reading in readings]
    return short_way if n_covered[-1] > n_covered[0] else geometry


def _transformed(
    geometry: Geometry, source: pyproj.CRS | None, target: pyproj.CRS | None
) -> Geometry:
    # Straight edges bend in another CRS, so give them vertices to bend at.
    segmented = shapely.segmentize(geometry, size_of(geometry) / _SEGMENTS_ACROSS)
    xy = transform(shapely.get_coordinates(segmented), source, target)
    if np.isnan(xy).any():
        target_name = None if target is None else target.name
        raise ValueError(
            f"The boundary, which spans {extent(geometry.bounds, source)}, reaches beyond what the "
            f"data's CRS ({target_name}) can hold. "
            "Clip it to the area of the data, and check both CRSs."
        )
    moved = shapely.set_coordinates(segmented, xy)
    if target is not None and target.is_geographic:
        return globe.unwrapped(moved)
    return repaired(moved)
