"""Cleaning and simplifying polygons in a plane."""

import numpy as np
import shapely

from xsrpde.arrays import Array, Geometry

# Simplification tolerances as shares of the resolution, tried in turn until few enough vertices remain.
_TOLERANCES = (1 / 100, 1 / 30, 1 / 12, 1 / 5)
_VERTICES_PER_EDGE = 1.5
_ISLET = 0.3  # a hole narrower than this share of the resolution, in every direction, is no barrier
_NEARBY = 3.0  # edges along the shore, within which it is the same shore
_MAX_ROUNDS = 12


def polygon_parts(geometry: Geometry) -> Array:
    """The polygons inside any geometry or array of geometries."""
    parts = shapely.get_parts(geometry)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return parts[shapely.area(parts) > 0]


def polygonal(geometry: Geometry) -> Geometry:
    return shapely.MultiPolygon(list(polygon_parts(geometry)))


def repaired(geometry: Geometry) -> Geometry:
    """The area that an invalid polygon encloses."""
    if not geometry.is_valid:
        geometry = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
    return polygonal(geometry)


def size_of(geometry: Geometry) -> float:
    west, south, east, north = geometry.bounds
    return max(east - west, north - south)


def covers(geometry: Geometry, xy: Array) -> Array:
    """Whether each point is in the geometry or on its edge."""
    # A prepared geometry is not safe to share between threads, so prepare a copy.
    own = shapely.from_wkb(geometry.wkb)
    shapely.prepare(own)
    return shapely.intersects_xy(own, xy[:, 0], xy[:, 1])


def dissolve(parts: Array, gap: float) -> Geometry:
    """The union of the parts, with the slivers between them that are narrower than `gap` closed."""
    union = polygonal(shapely.union_all(parts))
    if len(parts) == 1 or gap <= 0:
        return union
    closed = union.buffer(gap / 2, join_style="mitre").buffer(-gap / 2, join_style="mitre")
    slivers = polygon_parts(closed.difference(union))
    # A narrow inlet of one part is the user's own barrier; a sliver lies between two.
    touching = shapely.STRtree(parts).query(slivers, predicate="dwithin", distance=gap * 1e-3)[0]
    slivers = slivers[np.bincount(touching, minlength=len(slivers)) > 1]
    if not len(slivers):
        return union
    return polygonal(
        shapely.union_all([union, *shapely.buffer(slivers, gap * 1e-3, join_style="mitre")])
    )


def without_islets(geometry: Geometry, resolution: float) -> Geometry:
    """Fill the holes that are far smaller than a triangle, unless they touch another shore."""
    parts = []
    for part in polygon_parts(geometry):
        rings = shapely.get_rings(part)
        small = 2 * shapely.minimum_bounding_radius(rings) < _ISLET * resolution
        if small[1:].any():
            touches = (
                np.bincount(shapely.STRtree(rings).query(rings, predicate="intersects")[0]) > 1
            )
            part = shapely.Polygon(rings[0], list(rings[1:][(~small | touches)[1:]]))
        parts.append(part)
    return repaired(shapely.MultiPolygon(parts))


def without_pinches(geometry: Geometry, width: float) -> Geometry:
    """Cut where two shores meet in a point, so that nothing flows through that point."""
    rings = shapely.get_rings(polygon_parts(geometry))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    opening = xy[:-1][ring[:-1] == ring[1:]]
    points, counts = np.unique(opening, axis=0, return_counts=True)
    if counts.max() == 1:
        return geometry
    pinches = shapely.points(points[counts > 1])
    width = min(width, float(np.sqrt(shapely.area(polygon_parts(geometry)).min())) / 8)
    return polygonal(
        geometry.difference(shapely.union_all(shapely.buffer(pinches, width, quad_segs=1)))
    )


def simplified(geometry: Geometry, resolution: float) -> Geometry:
    """Fewer vertices, with the same topology: no shore moves across another."""
    original = geometry
    n_rings = len(shapely.get_parts(geometry.boundary if geometry.area else geometry))
    for share in _TOLERANCES:
        coarser = shapely.simplify(geometry, share * resolution, preserve_topology=True)
        if not coarser.is_valid:
            break
        geometry = coarser
        allowed = _VERTICES_PER_EDGE * geometry.length / resolution + 5 * n_rings
        if shapely.get_num_coordinates(geometry) <= allowed:
            break
    if not original.geom_type.startswith("Multi"):
        original = (shapely.MultiPolygon if original.area else shapely.MultiLineString)([original])
    geometry = with_narrows(original, geometry, resolution)
    return repaired(geometry) if original.area else geometry


def with_narrows(original: Geometry, coarse: Geometry, resolution: float) -> Geometry:
    """`coarse`, with no vertex of `original` further from it than half the way to another shore."""
    kind, xy, offsets = shapely.to_ragged_array([original])
    line = np.repeat(np.arange(len(offsets[0]) - 1), np.diff(offsets[0]))
    kept = np.isin(xy @ [1, 1j], shapely.get_coordinates(coarse) @ [1, 1j])
    kept[offsets[0][:-1]] = kept[offsets[0][1:] - 1] = True
    first = kept.copy()
    suspects = np.flatnonzero(~kept)
    for _ in range(_MAX_ROUNDS):
        if not len(suspects := suspects[~kept[suspects]]):
            break
        added, suspects = _offenders(xy, line, kept, suspects, resolution)
        kept[added] = True
    if (kept == first).all():
        return coarse
    return shapely.from_ragged_array(
        kind, xy[kept], (np.r_[0, np.cumsum(kept)][offsets[0]], *offsets[1:])
    )[0]


def _offenders(
    xy: Array, line: Array, kept: Array, suspects: Array, resolution: float
) -> tuple[Array, Array]:
    """For each chord that strays too far, its furthest vertex; and all the vertices under those chords."""
    ends = np.flatnonzero(kept)
    real = line[ends[:-1]] == line[ends[1:]]
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(xy[ends], axis=0), axis=1) * real)]
    chords = np.where(
        real, shapely.linestrings(np.stack([xy[ends[:-1]], xy[ends[1:]]], axis=1)), None
    )  # type: ignore[call-overload]
    own, points = np.searchsorted(ends, suspects) - 1, shapely.points(xy[suspects])
    stray = shapely.distance(points, chords[own])
    at, other = shapely.STRtree(chords).query(points, predicate="dwithin", distance=2 * stray)
    here = along[own[at]] + np.linalg.norm(xy[suspects[at]] - xy[ends[own[at]]], axis=1)
    there = along[other] + shapely.line_locate_point(chords[other], points[at])
    between, whole = (
        np.abs(here - there),
        np.bincount(line[ends[:-1]], np.diff(along))[line[suspects[at]]],
    )
    foreign = (line[ends[other]] != line[suspects[at]]) | (
        np.minimum(between, whole - between) > _NEARBY * resolution
    )
    under = np.isin(own, own[at[foreign]])
    order = np.flatnonzero(under)[np.lexsort([-stray[under], own[under]])]
    return suspects[order[np.unique(own[order], return_index=True)[1]]], suspects[under]
