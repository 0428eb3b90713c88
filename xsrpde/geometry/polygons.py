"""Cleaning and simplifying polygons in a plane.

A shore is any line that bounds the domain, outside it or round a hole. The field cannot cross one,
so detail finer than the mesh may be dropped only where that neither opens a barrier nor closes a
strait. `resolution` is the length of the mesh's edges.
"""

from typing import NamedTuple

import numpy as np
import shapely

from xsrpde.arrays import Array, Geometry

# Tolerances of simplification as shares of the resolution, tried in turn until few vertices remain.
_TOLERANCES = (1 / 100, 1 / 30, 1 / 12, 1 / 5)
_VERTICES_PER_EDGE = 1.5
_VERTICES_PER_RING = 5  # allowed on top of those, as even the shortest ring needs a few
_ISLET = 0.3  # a hole narrower than this share of the resolution, in every direction, is no barrier
_NEARBY = 3.0  # edges along the shore, within which it is the same shore
_MAX_ROUNDS = 12
_OVERLAP = 1e-3  # of a gap's width; enough to bridge rounding
_WIDEST_CUT = 1 / 8  # of the smallest polygon's side, so that a cut never removes it


def polygon_parts(geometry: Geometry) -> Array:
    """The polygons inside any geometry or array of geometries."""
    parts = shapely.get_parts(geometry)
    # The kinds of collection have the highest type numbers, and they may be nested.
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return parts[shapely.area(parts) > 0]


def polygonal(geometry: Geometry) -> Geometry:
    """A MultiPolygon, without the stray points and lines that overlays leave."""
    return shapely.MultiPolygon(list(polygon_parts(geometry)))


def repaired(geometry: Geometry) -> Geometry:
    """The area that an invalid polygon encloses."""
    if not geometry.is_valid:
        geometry = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
    return polygonal(geometry)


def size_of(geometry: Geometry) -> float:
    """The longer side of the bounding box."""
    west, south, east, north = geometry.bounds
    return max(east - west, north - south)


def covers(geometry: Geometry, xy: Array) -> Array:
    """Whether each point is in the geometry or on its edge."""
    # A prepared geometry is not safe to share between threads, so prepare a copy.
    own = shapely.from_wkb(geometry.wkb)
    shapely.prepare(own)
    return shapely.intersects_xy(own, xy[:, 0], xy[:, 1])


def dissolve(parts: Array, gap: float) -> Geometry:
    """The union of the parts, with the slivers between them closed if narrower than `gap`."""
    union = polygonal(shapely.union_all(parts))
    if len(parts) == 1 or gap <= 0:
        return union

    # Growing and then shrinking fills every narrow gap, and leaves the rest as it was.
    closed = union.buffer(gap / 2, join_style="mitre").buffer(-gap / 2, join_style="mitre")
    gaps = polygon_parts(closed.difference(union))

    # A narrow inlet of one part is the user's own barrier; a sliver lies between two.
    overlap = gap * _OVERLAP
    touching_gap, _ = shapely.STRtree(parts).query(gaps, predicate="dwithin", distance=overlap)
    parts_touched = np.bincount(touching_gap, minlength=len(gaps))
    slivers = gaps[parts_touched > 1]
    if not len(slivers):
        return union
    patches = shapely.buffer(slivers, overlap, join_style="mitre")
    return polygonal(shapely.union_all([union, *patches]))


def without_islets(geometry: Geometry, resolution: float) -> Geometry:
    """Fill the holes that are far smaller than a triangle, unless they touch another shore."""
    parts = [_islets_filled(part, resolution) for part in polygon_parts(geometry)]
    return repaired(shapely.MultiPolygon(parts))


def _islets_filled(polygon: Geometry, resolution: float) -> Geometry:
    rings = shapely.get_rings(polygon)
    shell = rings[0]
    holes = rings[1:]
    small = 2 * shapely.minimum_bounding_radius(holes) < _ISLET * resolution
    if not small.any():
        return polygon
    meeting_hole, _ = shapely.STRtree(rings).query(holes, predicate="intersects")
    touches_another = np.bincount(meeting_hole) > 1  # every ring meets itself
    return shapely.Polygon(shell, list(holes[~small | touches_another]))


def without_pinches(geometry: Geometry, width: float) -> Geometry:
    """Cut where two shores meet in a point, so that nothing flows through that point."""
    parts = polygon_parts(geometry)
    xy, ring = shapely.get_coordinates(shapely.get_rings(parts), return_index=True)
    # A ring's last vertex repeats its first, and that is no pinch.
    not_last = ring[:-1] == ring[1:]
    points, counts = np.unique(xy[:-1][not_last], axis=0, return_counts=True)
    if counts.max() == 1:
        return geometry

    pinches = shapely.points(points[counts > 1])
    smallest_side = float(np.sqrt(shapely.area(parts).min()))
    cuts = shapely.buffer(pinches, min(width, _WIDEST_CUT * smallest_side), quad_segs=1)
    return polygonal(geometry.difference(shapely.union_all(cuts)))


def simplified(geometry: Geometry, resolution: float) -> Geometry:
    """Polygons or lines with fewer vertices and the same topology: no shore crosses another."""
    coarse = _coarsened(geometry, resolution)
    coarse = with_narrows(_as_multipart(geometry), coarse, resolution)
    return repaired(coarse) if geometry.area else coarse


def _coarsened(geometry: Geometry, resolution: float) -> Geometry:
    """Simplified just enough to have about as many vertices as the mesh will put on its shore."""
    shores = geometry.boundary if geometry.area else geometry
    n_rings = len(shapely.get_parts(shores))
    for share in _TOLERANCES:
        coarser = shapely.simplify(geometry, share * resolution, preserve_topology=True)
        if not coarser.is_valid:
            break
        geometry = coarser
        allowed = _VERTICES_PER_EDGE * geometry.length / resolution + _VERTICES_PER_RING * n_rings
        if shapely.get_num_coordinates(geometry) <= allowed:
            break
    return geometry


def _as_multipart(geometry: Geometry) -> Geometry:
    if geometry.geom_type.startswith("Multi"):
        return geometry
    if geometry.area:
        return shapely.MultiPolygon([geometry])
    return shapely.MultiLineString([geometry])


def with_narrows(original: Geometry, coarse: Geometry, resolution: float) -> Geometry:
    """`coarse`, with no vertex of `original` further from it than half the way to another shore.

    Vertices are put back until that holds, so that a strait or a spit keeps about its width.
    """
    kind, xy, (line_offsets, *outer_offsets) = shapely.to_ragged_array([original])
    line = np.repeat(np.arange(len(line_offsets) - 1), np.diff(line_offsets))

    kept = np.isin(_as_complex(xy), _as_complex(shapely.get_coordinates(coarse)))
    # With both ends of each line kept, every dropped vertex lies between two kept ones of its line.
    kept[line_offsets[:-1]] = True
    kept[line_offsets[1:] - 1] = True
    kept_at_first = kept.sum()

    suspects = np.flatnonzero(~kept)
    for _ in range(_MAX_ROUNDS):
        suspects = suspects[~kept[suspects]]
        if not len(suspects):
            break
        put_back, suspects = _offenders(xy, line, kept, suspects, resolution)
        kept[put_back] = True
    if kept.sum() == kept_at_first:
        return coarse

    kept_before = np.r_[0, np.cumsum(kept)]
    offsets = (kept_before[line_offsets], *outer_offsets)
    return shapely.from_ragged_array(kind, xy[kept], offsets)[0]


def _as_complex(xy: Array) -> Array:
    """One number for each point, so that `np.isin` can compare points."""
    return xy @ [1, 1j]


class _Chords(NamedTuple):
    """The straight edges of a simplified shore. Chord i joins kept vertices i and i + 1."""

    start: Array  # the index of each one's first vertex
    segments: Array  # as geometries, with None for the jump from one line to the next
    along: Array  # the length of all the chords before each one
    line_lengths: Array  # the length of each simplified line


def _chords(xy: Array, line: Array, kept: Array) -> _Chords:
    vertices = np.flatnonzero(kept)
    start = vertices[:-1]
    end = vertices[1:]
    on_one_line = line[start] == line[end]

    segments = shapely.linestrings(np.stack([xy[start], xy[end]], axis=1))
    segments[~on_one_line] = None
    lengths = np.linalg.norm(xy[end] - xy[start], axis=1) * on_one_line
    along = np.r_[0, np.cumsum(lengths)]
    line_lengths = np.bincount(line[start], weights=np.diff(along))
    return _Chords(start, segments, along, line_lengths)


def _offenders(
    xy: Array, line: Array, kept: Array, suspects: Array, resolution: float
) -> tuple[Array, Array]:
    """The furthest vertex of each chord that strays too far, and all the suspects of those chords.

    `suspects` are dropped vertices, and `line` says which line each of `xy` is on.
    """
    chords = _chords(xy, line, kept)
    points = shapely.points(xy[suspects])
    own_chord = np.searchsorted(chords.start, suspects) - 1
    stray = shapely.distance(points, chords.segments[own_chord])

    # Pair each suspect with every chord that is at most twice as far from it as its own.
    tree = shapely.STRtree(chords.segments)
    suspect, near = tree.query(points, predicate="dwithin", distance=2 * stray)
    vertex = suspects[suspect]
    own = own_chord[suspect]

    # The near chord is another shore if it is on another line, or far off along this one.
    here = chords.along[own] + np.linalg.norm(xy[vertex] - xy[chords.start[own]], axis=1)
    there = chords.along[near] + shapely.line_locate_point(chords.segments[near], points[suspect])
    one_way = np.abs(here - there)
    other_way = chords.line_lengths[line[vertex]] - one_way
    far_along = np.minimum(one_way, other_way) > _NEARBY * resolution
    on_another_line = line[chords.start[near]] != line[vertex]
    straying_chords = own[on_another_line | far_along]

    # Sorted by chord and then by falling distance, each chord's furthest vertex comes first.
    affected = np.flatnonzero(np.isin(own_chord, straying_chords))
    order = affected[np.lexsort([-stray[affected], own_chord[affected]])]
    _, first_of_chord = np.unique(own_chord[order], return_index=True)
    return suspects[order[first_of_chord]], suspects[affected]
