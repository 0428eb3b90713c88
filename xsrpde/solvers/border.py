"""Observations that are means over polygons, without their dense part of A.

A polygon with the row ψ and the weight w would add `wψψᵀ/λ` to the system. Instead it gets two
unknowns of its own, t and v, as if it were a node:

    t–f  √w ψ        t–t  -λ/2        t–v  -1        v–v  2/λ

Eliminating them adds just that, in any order. v is halfway between the polygon's mean and its
observation, so its entry of the inverse gives the leverage.
"""

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import cached_property
from xsrpde.solvers.factor import Analysis, Factorisation
from xsrpde.solvers.ordering import elimination_order

_HUB = 4  # times the root of the nodes: a polygon with more of them would spoil the ordering


class PolygonBasis(sp.csr_array):
    """A weighted Ψ, some of whose rows are polygons'. A product of it does not know which."""

    #: For each row, its polygon or -1, and its weight.
    polygon: Array | None = None
    weights: Array


class Border:
    """The pattern of the mesh's nodes and the polygons together."""

    def __init__(self, of_mesh: Analysis, means: Sparse, anchors: Array) -> None:
        """`anchors` come last, as only the observations hold the level of their pieces."""
        self.means = sp.csr_array(means)
        n_polygons, n_nodes = means.shape
        touches = (self.means != 0).astype(float)
        blocks = [[of_mesh.pattern.astype(float), touches.T], [touches, sp.eye_array(n_polygons)]]
        pattern = sp.block_array(blocks, format="csr")

        hubs = n_nodes + np.flatnonzero(np.diff(touches.indptr) > _HUB * np.sqrt(n_nodes))
        last = np.r_[hubs, anchors]
        others = np.delete(np.arange(n_nodes + n_polygons), last)
        graph = pattern[others][:, others]
        graph.setdiag(0)
        graph.eliminate_zeros()
        order = np.r_[others[elimination_order(graph)], last]
        self.analysis = Analysis(pattern[order][:, order], unknowns_per_node=2)

        position = np.argsort(order)
        #: For each unknown, the mesh's first, its place among the ordered ones.
        self.unknowns = (2 * position[:, None] + np.arange(2)).ravel()
        rows, columns = of_mesh.pattern.tocoo().coords
        self.of_mesh = self.analysis.places(position[rows], position[columns])
        self.of_polygons = self.analysis.places(position[n_nodes:], position[n_nodes:])
        self._entries = self.means.tocoo()
        self._entries.eliminate_zeros()
        polygon, node = self._entries.coords
        self._below = self.analysis.places(position[n_nodes + polygon], position[node])
        self._above = self.analysis.places(position[node], position[n_nodes + polygon])

    def factorise(
        self, of_mesh: Array, weights: Array, smoothing: float, light: bool
    ) -> "Bordered":
        """`of_mesh` are the saddle point's blocks, and `weights` those of the polygons."""
        values = np.zeros((self.analysis.pattern.nnz, 2, 2))
        values[self.of_mesh] = of_mesh.reshape(-1, 2, 2)
        coupling = np.sqrt(weights)[self._entries.row] * self._entries.data
        values[self._below, 0, 1] = coupling
        values[self._above, 1, 0] = coupling
        values[self.of_polygons] = [[-smoothing / 2, -1], [-1, 2 / smoothing]]
        return Bordered(self, self.analysis.factorise(values, light), smoothing)


class Bordered:
    """The `Factorisation` of the mesh's system. The polygons' pivots follow the nodes'."""

    def __init__(self, border: Border, whole: Factorisation, smoothing: float) -> None:
        self._border = border
        self._whole = whole
        self._smoothing = smoothing
        self.pivots = whole.pivots[border.unknowns]

    def solve(self, right: Array) -> Array:
        places = self._border.unknowns[: len(right)]
        sides = np.zeros((len(self.pivots), *right.shape[1:]))
        sides[places] = right
        return self._whole.solve(sides)[places]

    @cached_property
    def _inverse(self) -> Array:
        return self._whole.inverse()

    def inverse(self) -> Array:
        return self._inverse[self._border.of_mesh]

    def leverages(self) -> Array:
        """`wψᵀ(A + λP)⁻¹ψ`, for each polygon."""
        return 4 * self._inverse[self._border.of_polygons] / self._smoothing - 1


def split_rows(basis: Sparse, n_polygons: int) -> tuple[Sparse, Array | None]:
    """The points' part of A; and each polygon's weight, if the basis has polygons."""
    if not isinstance(basis, PolygonBasis) or basis.polygon is None:
        return basis.T @ basis, None
    is_point = basis.polygon < 0
    points = basis[np.flatnonzero(is_point)]
    weights = np.bincount(basis.polygon[~is_point], basis.weights[~is_point], n_polygons)
    return points.T @ points, weights
