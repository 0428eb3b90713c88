"""Polygons in longitude and latitude: the seam, the poles, and their true area."""

import numpy as np
import shapely
from shapely.affinity import translate

from xsrpde.arrays import Array, Geometry
from xsrpde.geometry.polygons import covers, polygon_parts, polygonal, repaired
from xsrpde.geometry.surface import wrap

WORLD = shapely.MultiPolygon([shapely.box(-180, -90, 180, 90)])
_SEAM_GRID = 2.0**-30  # degrees; absorbs the rounding of adding 360


def jumps_seam(geometry: Geometry) -> bool:
    """Whether an edge spans over half a turn, and so may be meant to go the short way round."""
    xy, ring = shapely.get_coordinates(
        shapely.get_rings(polygon_parts(geometry)), return_index=True
    )
    step = np.abs(np.diff(xy[:, 0]))[ring[1:] == ring[:-1]]
    return bool(((step > 180) & (step < 360 - 1e-6)).any())


def unwrapped(geometry: Geometry) -> Geometry:
    """The polygons with every edge going the short way round. A ring round a pole encloses it."""
    parts = []
    for part in shapely.get_parts(geometry):
        shell, *holes = (
            _enclosed(shapely.get_coordinates(ring)) for ring in shapely.get_rings(part)
        )
        if holes:
            shell = shell.difference(shapely.union_all(_turns(shapely.union_all(holes), shell)))
        parts.append(shell)
    return polygonal(shapely.union_all(parts))


def _enclosed(ring: Array) -> Geometry:
    step = np.diff(ring[:, 0])
    # An edge of exactly a whole turn is drawn so on purpose, as the side of a belt or a cap.
    turns = np.where(np.abs(np.abs(step) - 360) < 1e-6, 0.0, np.round(step / 360))
    xy = np.column_stack([ring[:, 0] - 360 * np.r_[0, np.cumsum(turns)], ring[:, 1]])
    if turns.sum():
        pole = np.copysign(90.0, (xy[1:, 1] * np.abs(np.diff(xy[:, 0]))).sum())
        # Start nearest the pole, so that the way there crosses no other edge.
        start = int(np.argmax(xy[:-1, 1] * pole))
        xy = np.vstack([xy[start:-1], xy[: start + 1] - [360 * turns.sum(), 0]])
        xy = np.vstack([xy, [xy[-1, 0], pole], [xy[0, 0], pole]])
    return repaired(shapely.Polygon(xy))


def _turns(geometry: Geometry, onto: Geometry) -> list[Geometry]:
    """The copies of `geometry`, whole turns apart, that reach the longitudes of `onto`."""
    if geometry.is_empty or onto.is_empty:
        return []
    first = int(np.ceil((onto.bounds[0] - geometry.bounds[2]) / 360))
    last = int(np.floor((onto.bounds[2] - geometry.bounds[0]) / 360))
    return [translate(geometry, 360.0 * turn) for turn in range(first, last + 1)]


def within_turn(geometry: Geometry, west: float) -> Geometry:
    """The same area of the globe, drawn between `west` and `west + 360`."""
    window = shapely.box(west, -90, west + 360, 90)
    copies = [repaired(copy) for copy in _turns(geometry, window)]
    if len(copies) == 1 and window.covers(copies[0]):
        return copies[0]
    return polygonal(shapely.intersection(shapely.union_all(copies, grid_size=_SEAM_GRID), window))


def contiguous(geometry: Geometry) -> Geometry:
    """The geometry drawn so that the seam falls in its widest gap, if it has one."""
    bounds = shapely.bounds(polygon_parts(geometry))
    origin = bounds[:, 0].min()
    starts = wrap(bounds[:, 0], origin)
    order = np.argsort(starts)
    ends = starts + bounds[:, 2] - bounds[:, 0]
    reached = np.maximum.accumulate(np.maximum(ends[order], ends.max() - 360))
    gaps = np.r_[starts[order][1:], origin + 360] - reached
    if gaps.max() < 1e-6:
        return within_turn(geometry, origin if bounds[:, 2].max() - origin < 360 + 1e-6 else -180.0)
    widest = int(np.argmax(gaps))
    west = reached[widest] + gaps[widest] / 2
    return within_turn(geometry, west - 360 if widest == len(gaps) - 1 or west > 180 else west)


def covers_on_globe(geometry: Geometry, lonlat: Array) -> Array:
    west, _, east, _ = geometry.bounds
    with np.errstate(invalid="ignore"):
        longitude = wrap(lonlat[:, 0], (west + east) / 2 - 180)
    return covers(geometry, np.column_stack([longitude, lonlat[:, 1]]))


def true_area(geometry: Geometry, radius: float) -> float:
    def equal_area(xy: Array) -> Array:
        return np.column_stack([np.radians(xy[:, 0]), np.sin(np.radians(xy[:, 1]))])

    return radius**2 * shapely.transform(shapely.segmentize(geometry, 1.0), equal_area).area


def shores(geometry: Geometry) -> Geometry:
    """The lines where the area really ends: neither the seam nor a pole is one."""
    west, _, east, _ = geometry.bounds
    lines = geometry.boundary
    if east - west > 360 - 1e-6:
        # Cut a little way from the seam, where no edge runs along the cut.
        west += np.pi / 10
        window = shapely.box(west, -91, west + 360, 91)
        lines = shapely.union_all(_turns(geometry, window), grid_size=_SEAM_GRID).boundary
        lines = lines.intersection(window)
    poles = shapely.MultiLineString([[(west - 1, pole), (west + 361, pole)] for pole in (-90, 90)])
    lines = lines.difference(poles)
    return lines if lines.is_empty else shapely.line_merge(lines)
