"""Edge lengths that shrink where points are dense."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from xsrpde.arrays import Array
from xsrpde.geometry.region import Region

LEVELS = 3  # halvings of the edge, at most
_NODES_PER_NEIGHBOURHOOD = 4
_MAX_POINTS = 20_000


def grading(region: Region, points: Array, resolution: float) -> Callable[[Array], Array]:
    """The share of `resolution` that edges should have at given places.

    It gives nodes in proportion to the points wherever these are denser than their mean, so that the mesh
    has about twice the nodes of an even one at most.
    """
    points = points[np.lexsort(points.T)][:: -(-len(points) // _MAX_POINTS)]
    tree, mean = cKDTree(region.surface.embed(points)), len(points) / region.area
    neighbours = int(min(np.clip(_NODES_PER_NEIGHBOURHOOD * mean * resolution**2, 8, 100), len(points)))

    def share(xy: Array) -> Array:
        reach = tree.query(region.surface.embed(xy), k=[neighbours])[0][:, 0]
        return np.clip(reach * np.sqrt(np.pi * mean / neighbours), 2.0**-LEVELS, 1.0)

    return share
