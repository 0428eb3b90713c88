"""Which triangle holds each point, and where in it, for millions of points at once."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.geometry.triangulation import Triangulation, cross

_BLOCK = 65_536
_SLACK = 1e-10  # of a barycentric weight, so that points on an edge count as inside
_WALK_STEPS = 4
_SNAP_CANDIDATES = 12


class Located(NamedTuple):
    """A triangle for each point, or -1, and the weights of its three corners."""

    triangle: Array
    barycentric: Array


def locate(mesh: Triangulation, xy: Array, reach: float | Array = 0.0) -> Located:
    """Locate points. One that is outside the mesh, by `reach` at most, moves to the nearest edge."""
    triangle, barycentric = np.full(len(xy), -1, np.int32), np.zeros((len(xy), 3))
    reach = np.broadcast_to(reach, len(xy))
    finite = np.flatnonzero(np.isfinite(xy).all(axis=1))
    for block in blocks(len(finite), _BLOCK):
        rows = finite[block]
        triangle[rows], barycentric[rows] = _locate_block(
            mesh, mesh.surface.embed(xy[rows]), reach[rows]
        )
    return Located(triangle, barycentric)


def basis_matrix(mesh: Triangulation, located: Located) -> Sparse:
    """Ψ: the value of each node's basis function at each point. Points outside get a zero row."""
    count = len(located.triangle)
    columns = mesh.triangles[located.triangle].ravel().astype(np.int32)
    starts = np.arange(0, 3 * count + 1, 3, dtype=np.int32)
    return sp.csr_array(
        (located.barycentric.flatten(), columns, starts), shape=(count, len(mesh.nodes))
    )


def interpolate(mesh: Triangulation, located: Located, nodal: Array) -> Array:
    """Values (..., node) at the points, NaN outside."""
    corners = mesh.triangles[located.triangle]
    values = sum(nodal[..., corners[:, k]] * located.barycentric[:, k] for k in range(3))
    return np.where(located.triangle >= 0, values, np.nan)


def _locate_block(mesh: Triangulation, points: Array, reach: Array) -> Located:
    triangle, barycentric = _walk(mesh, points)
    lost = np.flatnonzero(triangle < 0)
    if len(lost):
        triangle[lost], barycentric[lost] = _search(mesh, points[lost])
    lost = np.flatnonzero((triangle < 0) & (reach > 0))
    if len(lost) and len(mesh.boundary_edges):
        triangle[lost], barycentric[lost] = _snap(mesh, points[lost], reach[lost])
    return Located(triangle, barycentric)


def _weights(mesh: Triangulation, triangle: Array, points: Array) -> Array:
    """Barycentric weights; on the globe, of the point as seen from the centre."""
    a, b, c = (mesh.positions[mesh.triangles[triangle, k]] - points for k in range(3))
    pairs = ((b, c), (c, a), (a, b))
    if mesh.surface.curved:
        areas = np.column_stack([np.einsum("pi,pi->p", points, np.cross(u, v)) for u, v in pairs])
    else:
        areas = np.column_stack([cross(u, v) for u, v in pairs])
    total = areas.sum(axis=1, keepdims=True)
    # Triangles are anticlockwise, so a negative total is one on the far side of the globe.
    return np.divide(areas, total, out=np.full_like(areas, -1.0), where=total > 0)


def _walk(mesh: Triangulation, points: Array) -> Located:
    """Start at the nearest centroid and step towards the point. This finds nearly all of them."""
    triangle, barycentric = np.full(len(points), -1, np.int32), np.zeros((len(points), 3))
    rows, guess = np.arange(len(points)), mesh.centroid_tree.query(points)[1]
    for _ in range(_WALK_STEPS):
        weights = _weights(mesh, guess, points[rows])
        inside = (weights >= -_SLACK).all(axis=1)
        triangle[rows[inside]], barycentric[rows[inside]] = guess[inside], weights[inside]
        rows, guess = (
            rows[~inside],
            mesh.neighbours[guess[~inside], weights[~inside].argmin(axis=1)],
        )
        rows, guess = rows[guess >= 0], guess[guess >= 0]
    return Located(triangle, barycentric)


def _search(mesh: Triangulation, points: Array) -> Located:
    """Try every triangle that is near enough to hold the point, one size class at a time."""
    triangle, barycentric = np.full(len(points), -1, np.int32), np.zeros((len(points), 3))
    radii = np.linalg.norm(mesh.shapes, axis=2).max(axis=1)
    classes = np.floor(np.log2(radii / radii.max()))
    tree = cKDTree(points)
    for size in np.unique(classes):
        members = np.flatnonzero(classes == size)
        radius = 1.1 * radii[members].max()
        near = tree.sparse_distance_matrix(
            cKDTree(mesh.centroids[members]), radius, output_type="ndarray"
        )
        rows, candidates = near["i"], members[near["j"]]
        weights = _weights(mesh, candidates, points[rows])
        inside = (weights >= -_SLACK).all(axis=1)
        triangle[rows[inside]], barycentric[rows[inside]] = candidates[inside], weights[inside]
    return Located(triangle, barycentric)


def _snap(mesh: Triangulation, points: Array, reach: Array) -> Located:
    owner, facing = np.nonzero(mesh.neighbours < 0)
    first, second = (facing + 1) % 3, (facing + 2) % 3
    start = mesh.positions[mesh.triangles[owner, first]]
    along = mesh.positions[mesh.triangles[owner, second]] - start
    count = min(_SNAP_CANDIDATES, len(owner))
    near = cKDTree(start + along / 2).query(points, k=list(range(1, count + 1)))[1]
    offset = points[:, None] - start[near]
    share = np.clip((offset * along[near]).sum(axis=2) / (along[near] ** 2).sum(axis=2), 0, 1)
    distance = np.linalg.norm(offset - share[..., None] * along[near], axis=2)
    rows, best = np.arange(len(points)), distance.argmin(axis=1)
    edge, share, reached = near[rows, best], share[rows, best], distance[rows, best] <= reach
    barycentric = np.zeros((len(points), 3))
    barycentric[rows, first[edge]], barycentric[rows, second[edge]] = 1 - share, share
    return Located(np.where(reached, owner[edge], -1), barycentric * reached[:, None])


def nearest_corner(mesh: Triangulation, located: Located) -> Array:
    """For each point, the nearest node of its own triangle."""
    corners = mesh.triangles[located.triangle]
    offsets = mesh.shapes[located.triangle]
    offsets = offsets - np.einsum("pk,pki->pi", located.barycentric, offsets)[:, None]
    return corners[np.arange(len(corners)), (offsets**2).sum(axis=2).argmin(axis=1)]


def graph_voronoi(graph: Sparse, pieces: Array, centres: Array) -> Array:
    """For each node, the position of the centre that is nearest along edges. A piece with no centre is a cell."""
    sources = dijkstra(graph, indices=centres, min_only=True, return_predecessors=True)[2]
    position = np.zeros(len(pieces), int)
    position[centres] = np.arange(len(centres))
    return np.where(sources >= 0, position[np.maximum(sources, 0)], len(centres) + pieces)
