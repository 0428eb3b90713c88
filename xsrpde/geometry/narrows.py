"""Putting vertices back where a simplified shore comes near another one.

Topology alone lets a thin wall move by more than its own width, and a station beside it would change sides.
"""

import numpy as np
import shapely

from xsrpde.arrays import Array, Geometry

_NEARBY = 3.0  # edges along the shore, within which it is the same shore
_MAX_ROUNDS = 12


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
    return shapely.from_ragged_array(kind, xy[kept], (np.r_[0, np.cumsum(kept)][offsets[0]], *offsets[1:]))[0]


def _offenders(xy: Array, line: Array, kept: Array, suspects: Array, resolution: float) -> tuple[Array, Array]:
    """For each chord that strays too far, its furthest vertex; and all the vertices under those chords."""
    ends = np.flatnonzero(kept)
    real = line[ends[:-1]] == line[ends[1:]]
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(xy[ends], axis=0), axis=1) * real)]
    chords = np.where(real, shapely.linestrings(np.stack([xy[ends[:-1]], xy[ends[1:]]], axis=1)), None)  # type: ignore[call-overload]
    own, points = np.searchsorted(ends, suspects) - 1, shapely.points(xy[suspects])
    stray = shapely.distance(points, chords[own])
    at, other = shapely.STRtree(chords).query(points, predicate="dwithin", distance=2 * stray)
    here = along[own[at]] + np.linalg.norm(xy[suspects[at]] - xy[ends[own[at]]], axis=1)
    there = along[other] + shapely.line_locate_point(chords[other], points[at])
    between, whole = np.abs(here - there), np.bincount(line[ends[:-1]], np.diff(along))[line[suspects[at]]]
    foreign = (line[ends[other]] != line[suspects[at]]) | (np.minimum(between, whole - between) > _NEARBY * resolution)
    under = np.isin(own, own[at[foreign]])
    order = np.flatnonzero(under)[np.lexsort([-stray[under], own[under]])]
    return suspects[order[np.unique(own[order], return_index=True)[1]]], suspects[under]
