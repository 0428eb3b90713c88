"""The area and the centroid of each polygon's part in each of many triangles, compiled.

Sutherland and Hodgman's clipping leaves edges along the triangle's sides where a polygon is not
convex. They enclose nothing, so the signed area and its moments are still exact.
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import compiled


@compiled()
def _kept_to_the_left(ring: Array, size: int, start: Array, end: Array, kept: Array) -> int:
    """The part of a ring that is left of a line, written to `kept`. Gives its size."""
    along_x = end[0] - start[0]
    along_y = end[1] - start[1]
    count = 0
    for vertex in range(size):
        before = vertex - 1 if vertex else size - 1
        was = along_x * (ring[before, 1] - start[1]) - along_y * (ring[before, 0] - start[0])
        now = along_x * (ring[vertex, 1] - start[1]) - along_y * (ring[vertex, 0] - start[0])
        if (was < 0) != (now < 0):
            share = was / (was - now)
            kept[count, 0] = ring[before, 0] + share * (ring[vertex, 0] - ring[before, 0])
            kept[count, 1] = ring[before, 1] + share * (ring[vertex, 1] - ring[before, 1])
            count += 1
        if now >= 0:
            kept[count, 0] = ring[vertex, 0]
            kept[count, 1] = ring[vertex, 1]
            count += 1
    return count


@compiled()
def clipped_moments(
    vertices: Array, ring_start: Array, first_ring: Array, polygon: Array, corners: Array
) -> Array:
    """For each pair of a polygon and a triangle: the area, and its moments in x and in y.

    Outer rings and triangles run anticlockwise, and holes clockwise. A ring repeats its first
    vertex at its end. The rings of polygon p are from `first_ring[p]` to `first_ring[p + 1]`.
    """
    room = 8 * (ring_start[1:] - ring_start[:-1]).max()  # each side at most doubles the vertices
    first = np.empty((room, 2))
    second = np.empty((room, 2))
    moments = np.zeros((len(polygon), 3))
    for pair in range(len(polygon)):
        triangle = corners[pair]
        for ring in range(first_ring[polygon[pair]], first_ring[polygon[pair] + 1]):
            given = vertices[ring_start[ring] : ring_start[ring + 1] - 1]
            size = _kept_to_the_left(given, len(given), triangle[0], triangle[1], first)
            size = _kept_to_the_left(first, size, triangle[1], triangle[2], second)
            size = _kept_to_the_left(second, size, triangle[2], triangle[0], first)
            for vertex in range(size):
                before = vertex - 1 if vertex else size - 1
                twice = first[before, 0] * first[vertex, 1] - first[vertex, 0] * first[before, 1]
                moments[pair, 0] += twice / 2
                moments[pair, 1] += twice * (first[before, 0] + first[vertex, 0]) / 6
                moments[pair, 2] += twice * (first[before, 1] + first[vertex, 1]) / 6
    return moments
