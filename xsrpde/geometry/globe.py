"""Polygons in longitude and latitude: the seam, the poles, and their true area.

Shapely takes degrees for points of a plane. On the globe, longitudes a whole turn (360°) apart are
one place, so any drawing must cut it along some meridian: the seam. The functions here redraw
polygons so that the planar reading is the right one.
"""

import numpy as np
import shapely
from shapely.affinity import translate

from xsrpde.arrays import Array, Geometry
from xsrpde.geometry.polygons import covers, polygon_parts, polygonal, repaired
from xsrpde.geometry.surface import seam_opposite, wrap

WORLD = shapely.MultiPolygon([shapely.box(-180, -90, 180, 90)])

# All in degrees.
_SEAM_GRID = 2.0**-30  # absorbs the rounding of adding 360
_SLACK = 1e-6  # longitudes this close are the same
_ODD_OFFSET = np.pi / 10  # a meridian this far from the seam is on nobody's grid


def goes_round(geometry: Geometry) -> bool:
    """Whether the geometry spans a whole turn of longitude."""
    west, _, east, _ = geometry.bounds
    return east - west > 360 - _SLACK


def jumps_seam(geometry: Geometry) -> bool:
    """Whether an edge spans over half a turn, and so may be meant to go the short way round."""
    rings = shapely.get_rings(polygon_parts(geometry))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    on_one_ring = ring[1:] == ring[:-1]
    spans = np.abs(np.diff(xy[:, 0]))[on_one_ring]
    return bool(((spans > 180) & (spans < 360 - _SLACK)).any())


def unwrapped(geometry: Geometry) -> Geometry:
    """The polygons with every edge going the short way round. A ring round a pole encloses it."""
    parts = []
    for part in shapely.get_parts(geometry):
        area, *holes = (_enclosed(ring) for ring in shapely.get_rings(part))
        if holes:
            # Each ring is unwrapped alone, so a hole may land whole turns from its shell.
            copies = _turned_copies(shapely.union_all(holes), onto=area)
            area = area.difference(shapely.union_all(copies))
        parts.append(area)
    return polygonal(shapely.union_all(parts))


def _enclosed(ring: Geometry) -> Geometry:
    """The area inside a ring whose edges all go the short way round."""
    longitude, latitude = shapely.get_coordinates(ring).T
    step = np.diff(longitude)
    # An edge of exactly a whole turn is drawn so on purpose, as the side of a belt or a cap.
    on_purpose = np.abs(np.abs(step) - 360) < _SLACK
    jumps = np.where(on_purpose, 0.0, np.round(step / 360))
    jumps_so_far = np.r_[0, np.cumsum(jumps)]
    xy = np.column_stack([longitude - 360 * jumps_so_far, latitude])

    # A ring that ends a turn from where it began has gone round a pole.
    net_jumps = jumps.sum()
    if net_jumps:
        xy = _closed_at_pole(xy, net_jumps)
    return repaired(shapely.Polygon(xy))


def _closed_at_pole(xy: Array, net_jumps: float) -> Array:
    """An unwrapped ring, with its two ends joined by way of the nearer pole."""
    latitude_integral = (xy[1:, 1] * np.abs(np.diff(xy[:, 0]))).sum()
    pole = np.copysign(90.0, latitude_integral)
    # Start nearest the pole, so that the way there crosses no other edge.
    start = int(np.argmax(xy[:-1, 1] * pole))
    next_lap = xy[: start + 1] - [360 * net_jumps, 0]
    path = np.vstack([xy[start:-1], next_lap])
    return np.vstack([path, [path[-1, 0], pole], [path[0, 0], pole]])


def _turned_copies(geometry: Geometry, onto: Geometry) -> list[Geometry]:
    """The copies of `geometry`, whole turns apart, that reach the longitudes of `onto`."""
    if geometry.is_empty or onto.is_empty:
        return []
    west, _, east, _ = geometry.bounds
    onto_west, _, onto_east, _ = onto.bounds
    first = int(np.ceil((onto_west - east) / 360))
    last = int(np.floor((onto_east - west) / 360))
    return [translate(geometry, 360.0 * turn) for turn in range(first, last + 1)]


def within_turn(geometry: Geometry, west: float) -> Geometry:
    """The same area of the globe, drawn between `west` and `west + 360`."""
    window = shapely.box(west, -90, west + 360, 90)
    copies = [repaired(copy) for copy in _turned_copies(geometry, onto=window)]
    if len(copies) == 1 and window.covers(copies[0]):
        return copies[0]
    joined = shapely.union_all(copies, grid_size=_SEAM_GRID)
    return polygonal(shapely.intersection(joined, window))


def contiguous(geometry: Geometry) -> Geometry:
    """The geometry drawn so that the seam falls in its widest gap, if it has one."""
    return within_turn(geometry, _best_seam(geometry))


def _best_seam(geometry: Geometry) -> float:
    """The middle of the widest run of longitudes that no part reaches."""
    wests, _, easts, _ = shapely.bounds(polygon_parts(geometry)).T
    origin = wests.min()
    starts = wrap(wests, origin)
    ends = starts + easts - wests

    # Sweep eastwards from the origin. A part that runs past the turn's end covers its start too.
    order = np.argsort(starts)
    overrun = ends.max() - 360
    reached = np.maximum.accumulate(np.maximum(ends[order], overrun))
    next_starts = np.r_[starts[order][1:], origin + 360]
    gaps = next_starts - reached

    if gaps.max() < _SLACK:
        drawn_in_one_turn = easts.max() - origin < 360 + _SLACK
        return origin if drawn_in_one_turn else -180.0

    widest = int(np.argmax(gaps))
    seam = reached[widest] + gaps[widest] / 2
    # A turn further west is the same seam, and leaves the longitudes nearer to those given.
    east_of_every_part = widest == len(gaps) - 1
    if east_of_every_part or seam > 180:
        return seam - 360
    return seam


def covers_on_globe(geometry: Geometry, lonlat: Array) -> Array:
    """Whether each point is in the geometry, in whichever turn its longitude is given."""
    west, _, east, _ = geometry.bounds
    with np.errstate(invalid="ignore"):
        longitude = wrap(lonlat[:, 0], seam_opposite(west, east))
    return covers(geometry, np.column_stack([longitude, lonlat[:, 1]]))


def true_area(geometry: Geometry, radius: float) -> float:
    """The area on a sphere: R² times that in the plane of longitude and sin(latitude)."""

    def equal_area(lonlat: Array) -> Array:
        longitude, latitude = np.radians(lonlat).T
        return np.column_stack([longitude, np.sin(latitude)])

    # Straight edges bend in that plane, so give them a vertex at every degree.
    detailed = shapely.segmentize(geometry, 1.0)
    return radius**2 * shapely.transform(detailed, equal_area).area


def shores(geometry: Geometry) -> Geometry:
    """The lines where the area really ends: neither the seam nor a pole is one."""
    west = geometry.bounds[0]
    if goes_round(geometry):
        # Join copies across the seam. Cut one turn from their outline a little way from the seam,
        # where no edge runs along the cut.
        west += _ODD_OFFSET
        window = shapely.box(west, -91, west + 360, 91)
        joined = shapely.union_all(_turned_copies(geometry, onto=window), grid_size=_SEAM_GRID)
        lines = joined.boundary.intersection(window)
    else:
        lines = geometry.boundary

    poles = shapely.MultiLineString([[(west - 1, pole), (west + 361, pole)] for pole in (-90, 90)])
    lines = lines.difference(poles)
    return lines if lines.is_empty else shapely.line_merge(lines)
