"""Which triangle holds each point, and where in it, for millions of points at once.

A place in a triangle is given by barycentric weights: three numbers that sum to 1, and average the
corners to that place. They are also the values there of the corners' basis functions. A point is
inside the triangle when none is negative.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.geometry.triangulation import Triangulation, cross
from xsrpde.threads import spare_threads

_BLOCK = 65_536  # points at a time
_WORTH_THREADS = 10_000  # points
_SLACK = 1e-10  # of a barycentric weight, so that points on an edge count as inside
_WALK_STEPS = 4
_SEARCH_RADIUS = 1.1  # of the distance from a centroid to its furthest corner
_SNAP_CANDIDATES = 12  # boundary edges tried for each point


class Located(NamedTuple):
    """A triangle for each point, or -1, and the weights of its three corners."""

    triangle: Array
    barycentric: Array


def locate(mesh: Triangulation, xy: Array, reach: float | Array = 0.0) -> Located:
    """Locate points. One outside the mesh, by `reach` at most, moves to the nearest edge."""
    triangle, barycentric = _nowhere(len(xy))
    reach = np.broadcast_to(reach, len(xy))
    finite = np.flatnonzero(np.isfinite(xy).all(axis=1))
    for block in blocks(len(finite), _BLOCK):
        rows = finite[block]
        points = mesh.surface.embed(xy[rows])
        triangle[rows], barycentric[rows] = _locate_block(mesh, points, reach[rows])
    return Located(triangle, barycentric)


def basis_matrix(mesh: Triangulation, located: Located) -> Sparse:
    """Ψ: the value of each node's basis function at each point. Points outside get a zero row."""
    n_points = len(located.triangle)
    columns = mesh.triangles[located.triangle].ravel().astype(np.int32)
    values = located.barycentric.flatten()
    row_starts = np.arange(0, 3 * n_points + 1, 3, dtype=np.int32)
    return sp.csr_array((values, columns, row_starts), shape=(n_points, len(mesh.nodes)))


def interpolate(mesh: Triangulation, located: Located, nodal: Array) -> Array:
    """Values (..., node) at the points, NaN outside."""
    corners = mesh.triangles[located.triangle]
    # A corner at a time, to avoid an array of three times the result's size.
    values = sum(nodal[..., corners[:, k]] * located.barycentric[:, k] for k in range(3))
    return np.where(located.triangle >= 0, values, np.nan)


def _nowhere(n_points: int) -> Located:
    return Located(np.full(n_points, -1, np.int32), np.zeros((n_points, 3)))


def _locate_block(mesh: Triangulation, points: Array, reach: Array) -> Located:
    """Each way is slower than the one before, and gets only the points that are still lost."""
    triangle, barycentric = _walk(mesh, points)

    lost = np.flatnonzero(triangle < 0)
    if len(lost):
        triangle[lost], barycentric[lost] = _search(mesh, points[lost])

    lost = np.flatnonzero((triangle < 0) & (reach > 0))
    if len(lost) and len(mesh.boundary_edges):
        triangle[lost], barycentric[lost] = _snap(mesh, points[lost], reach[lost])
    return Located(triangle, barycentric)


def _weights(mesh: Triangulation, triangle: Array, points: Array) -> Array:
    """Barycentric weights; on the globe, of the point as seen from the centre.

    A corner's weight is the signed area between the point and the opposite edge, over their total.
    """
    a = mesh.positions[mesh.triangles[triangle, 0]] - points
    b = mesh.positions[mesh.triangles[triangle, 1]] - points
    c = mesh.positions[mesh.triangles[triangle, 2]] - points

    def area(start: Array, end: Array) -> Array:
        if mesh.surface.curved:
            return np.einsum("pi,pi->p", points, np.cross(start, end))
        return cross(start, end)

    areas = np.column_stack([area(b, c), area(c, a), area(a, b)])
    total = areas.sum(axis=1, keepdims=True)
    # Triangles are anticlockwise, so a negative total is one on the far side of the globe.
    outside = np.full_like(areas, -1.0)
    return np.divide(areas, total, out=outside, where=total > 0)


def _is_inside(weights: Array) -> Array:
    return np.asarray((weights >= -_SLACK).all(axis=1))


def _walk(mesh: Triangulation, points: Array) -> Located:
    """Start at the nearest centroid and step towards the point. This finds nearly all of them."""
    triangle, barycentric = _nowhere(len(points))
    rows = np.arange(len(points))
    n_threads = spare_threads() if len(points) >= _WORTH_THREADS else 1
    _, guess = mesh.centroid_tree.query(points, workers=n_threads)
    for _ in range(_WALK_STEPS):
        weights = _weights(mesh, guess, points[rows])
        inside = _is_inside(weights)
        triangle[rows[inside]] = guess[inside]
        barycentric[rows[inside]] = weights[inside]

        # The point lies beyond the edge that faces the corner with the most negative weight.
        furthest_corner = weights[~inside].argmin(axis=1)
        beyond = mesh.neighbours[guess[~inside], furthest_corner]
        on_mesh = beyond >= 0
        rows = rows[~inside][on_mesh]
        guess = beyond[on_mesh]
    return Located(triangle, barycentric)


def _search(mesh: Triangulation, points: Array) -> Located:
    """Try every triangle that is near enough to hold the point."""
    triangle, barycentric = _nowhere(len(points))
    radii = np.linalg.norm(mesh.shapes, axis=2).max(axis=1)
    # One size class at a time: the largest triangle's radius would take in a host of small ones.
    size_classes = np.floor(np.log2(radii / radii.max()))
    point_tree = cKDTree(points)
    for size_class in np.unique(size_classes):
        members = np.flatnonzero(size_classes == size_class)
        member_tree = cKDTree(mesh.centroids[members])
        radius = _SEARCH_RADIUS * radii[members].max()
        pairs = point_tree.sparse_distance_matrix(member_tree, radius, output_type="ndarray")
        rows = pairs["i"]
        candidates = members[pairs["j"]]

        weights = _weights(mesh, candidates, points[rows])
        inside = _is_inside(weights)
        triangle[rows[inside]] = candidates[inside]
        barycentric[rows[inside]] = weights[inside]
    return Located(triangle, barycentric)


def _snap(mesh: Triangulation, points: Array, reach: Array) -> Located:
    """Move each point to the nearest place on the boundary, if that is within its reach."""
    owner, facing_corner = np.nonzero(mesh.neighbours < 0)
    start_corner = (facing_corner + 1) % 3
    end_corner = (facing_corner + 2) % 3
    start = mesh.positions[mesh.triangles[owner, start_corner]]
    end = mesh.positions[mesh.triangles[owner, end_corner]]
    edge, share, distance = _nearest_on_edges(points, start, end - start)

    rows = np.arange(len(points))
    barycentric = np.zeros((len(points), 3))
    barycentric[rows, start_corner[edge]] = 1 - share
    barycentric[rows, end_corner[edge]] = share
    reached = distance <= reach
    return Located(np.where(reached, owner[edge], -1), barycentric * reached[:, None])


def _nearest_on_edges(points: Array, start: Array, along: Array) -> tuple[Array, Array, Array]:
    """For each point: the nearest edge, the share of the way along it, and the distance there."""
    # A list of ranks keeps the axis of candidates, even if there is only one.
    ranks = list(range(1, min(_SNAP_CANDIDATES, len(start)) + 1))
    middles = start + along / 2
    _, candidates = cKDTree(middles).query(points, k=ranks)

    offset = points[:, None] - start[candidates]
    projection = (offset * along[candidates]).sum(axis=2) / (along[candidates] ** 2).sum(axis=2)
    share = np.clip(projection, 0, 1)
    distance = np.linalg.norm(offset - share[..., None] * along[candidates], axis=2)

    rows = np.arange(len(points))
    best = distance.argmin(axis=1)
    return candidates[rows, best], share[rows, best], distance[rows, best]


def nearest_corner(mesh: Triangulation, located: Located) -> Array:
    """For each point, the nearest node of its own triangle."""
    corners = mesh.triangles[located.triangle]
    # Indexing makes a copy, so the corners can be moved in place to be relative to the point.
    offsets = mesh.shapes[located.triangle]
    offsets -= np.einsum("pk,pki->pi", located.barycentric, offsets)[:, None]
    nearest = (offsets**2).sum(axis=2).argmin(axis=1)
    return corners[np.arange(len(corners)), nearest]


def graph_voronoi(graph: Sparse, pieces: Array, centres: Array) -> Array:
    """For each node, the position in `centres` of the one that is nearest along edges.

    A piece with no centre is a cell of its own, and is numbered after the centres.
    """
    _, _, nearest = dijkstra(graph, indices=centres, min_only=True, return_predecessors=True)
    position = np.zeros(len(pieces), int)
    position[centres] = np.arange(len(centres))
    reached = nearest >= 0
    return np.where(reached, position[np.maximum(nearest, 0)], len(centres) + pieces)
