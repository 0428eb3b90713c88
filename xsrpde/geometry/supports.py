"""A mesh whose observations are means over polygons.

A polygon with parts on two pieces of the mesh tells only of their mean, so their levels could not
be told apart. A weak bridge then joins the two, and the field's operator ties one to the other.
A piece with no polygon of its own, such as a county's long sand bank, is tied at every node.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import cached_property
from xsrpde.geometry.locate import Located
from xsrpde.geometry.triangulation import Bridges, Triangulation

_WEAK = 0.05  # a conductance that ties an islet firmly, and hardly bends a large piece
_MOSTLY = 0.5  # of a polygon


@dataclass(frozen=True, eq=False, kw_only=True)
class SupportedMesh(Triangulation):
    """An observation names polygon p by the triangle's number `len(triangles) + p`."""

    #: (polygon, node): the mean of each basis function.
    means: Sparse
    #: A point in each polygon.
    inner: Located

    def __reduce__(self) -> Any:
        return _rebuilt, (self.nodes, self.triangles, self.surface, self.means, self.inner)

    def as_points(self, located: Located) -> tuple[Located, Array]:
        """With each polygon's inner point in its place; and the polygons' numbers, or -1."""
        polygon = np.maximum(located.triangle - len(self.triangles), -1)
        is_polygon = polygon >= 0
        triangle = np.where(is_polygon, self.inner.triangle[polygon], located.triangle)
        weights = np.where(
            is_polygon[:, None], self.inner.barycentric[polygon], located.barycentric
        )
        return Located(triangle, weights), polygon

    @cached_property
    def bridges(self) -> Bridges:
        n_pieces, piece = connected_components(self._graph_of(self.edges), directed=False)
        in_piece = sp.csr_array((np.ones(len(piece)), (np.arange(len(piece)), piece)))
        shares = (self.means @ in_piece).tocsr()
        has_own_polygon = shares.max(axis=0).toarray().ravel() >= _MOSTLY
        joined = DisjointSet(range(n_pieces))
        single = []
        gap = np.full(len(piece), np.inf)  # from each node of a dependent piece, to its partner
        partner = np.zeros(len(piece), int)
        for polygon in np.flatnonzero(np.diff(shares.indptr) > 1):
            own = shares[[polygon]]
            main = own.indices[own.data.argmax()]
            nodes = self.means[[polygon]].indices
            on_main = nodes[piece[nodes] == main]
            tree = KDTree(self.positions[on_main])
            for other in own.indices[own.indices != main]:
                across = nodes[piece[nodes] == other]
                gaps, nearest = tree.query(self.positions[across])
                if joined.merge(main, other):
                    single.append((on_main[nearest[gaps.argmin()]], across[gaps.argmin()]))
                if not has_own_polygon[other]:
                    is_nearer = gaps < gap[across]
                    gap[across[is_nearer]] = gaps[is_nearer]
                    partner[across[is_nearer]] = on_main[nearest[is_nearer]]

        tied = np.flatnonzero(np.isfinite(gap))
        # Then a part follows its partner about as closely as it would if land lay between them.
        of_ties = self.node_areas[tied] / np.maximum(gap[tied], self.resolution) ** 2
        ends = np.vstack([np.array(single, int).reshape(-1, 2), np.c_[partner[tied], tied]])
        return Bridges(ends, np.r_[np.full(len(single), _WEAK), of_ties])


def _rebuilt(nodes: Array, triangles: Array, surface: Any, means: Sparse, inner: Located) -> Any:
    return SupportedMesh(nodes, triangles, surface, means=means, inner=inner)
