"""Dividing a mesh into cells that never reach across a barrier."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.locate import Located
from xsrpde.geometry.triangulation import Triangulation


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
