"""Smaller meshes that stand for a large one: a coarser one, and a few windows of its own."""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.geometry.meshing import default_resolution, triangulate
from xsrpde.geometry.polygons import polygonal
from xsrpde.geometry.region import Region, outline
from xsrpde.geometry.triangulation import Triangulation

_WORTH_IT = 0.6  # of the nodes, at most
_RAGGED = 1.4  # times the nodes that would fill the area
_SHORE_TOLERANCE = 0.3  # of an edge


def coarser(mesh: Triangulation, n_nodes: int, occupied: Array) -> Triangulation | None:
    """The pieces with `occupied` triangles, in about so many nodes; None if that saves little."""
    if n_nodes > _WORTH_IT * len(mesh.nodes):
        return None
    try:
        region = _outline_of_pieces(mesh, occupied)
        resolution = default_resolution(region, n_nodes, n_nodes)
        coarse = triangulate(region, resolution)
        if len(coarse.nodes) > _RAGGED * n_nodes:  # the shore takes most of them
            unit = np.radians(mesh.surface.radius) if mesh.surface.curved else 1
            smoother = region.polygon.simplify(_SHORE_TOLERANCE * resolution / unit)
            coarse = triangulate(Region.of(polygonal(smoother), mesh.surface), resolution)
    except ValueError:  # a user's own mesh may have an outline that ours cannot follow
        return None
    return coarse if len(coarse.nodes) <= _WORTH_IT * len(mesh.nodes) else None


def _outline_of_pieces(mesh: Triangulation, triangles: Array) -> Region:
    """The outline of the pieces that these triangles are on."""
    piece = mesh.pieces[mesh.triangles[:, 0]]
    kept = np.flatnonzero(np.isin(piece, piece[triangles]))
    return outline(_part(mesh, kept) if 0 < len(kept) < len(piece) else mesh)


def _part(mesh: Triangulation, kept: Array) -> Triangulation:
    used, corners = np.unique(mesh.triangles[kept], return_inverse=True)
    return Triangulation(mesh.nodes[used], corners.reshape(-1, 3), mesh.surface)


def windows(
    mesh: Triangulation, occupied: Array, count: int, size: int
) -> tuple[Triangulation, Array]:
    """`count` discs of `size` triangles, as one mesh; and each triangle's number there, or -1.

    `occupied` has the triangle of each observation. The discs are centred on some of those.
    """
    n_triangles = len(mesh.triangles)
    if count * size >= n_triangles:
        return mesh, np.arange(n_triangles)
    centres = _spread_centres(mesh.centroids[occupied], count)
    _, nearest = mesh.centroid_tree.query(centres, k=size)
    kept = np.unique(nearest)
    number = np.full(n_triangles, -1)
    number[kept] = np.arange(len(kept))
    return _part(mesh, kept), number


def _spread_centres(points: Array, count: int) -> Array:
    """A point from the middle of each of so many groups, which come from halving the largest."""
    groups = [points[np.lexsort(points.T)]]  # sorted, so that their order changes nothing
    while len(groups) < count and len(groups[0]) > 1:
        group = groups.pop(0)
        along = group[:, group.var(axis=0).argmax()]
        groups += np.array_split(group[np.argsort(along, kind="stable")], 2)
    middles = [((group - group.mean(axis=0)) ** 2).sum(axis=1).argmin() for group in groups]
    return np.array([group[middle] for group, middle in zip(groups, middles, strict=True)])
