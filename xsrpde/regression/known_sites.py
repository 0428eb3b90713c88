"""The distinct sites of a fit, and knowing one of them again in another set of points."""

import numpy as np
from scipy.spatial import KDTree

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.geometry.locate import Located, basis_matrix
from xsrpde.geometry.triangulation import Triangulation

_SAME_PLACE = 1e-6  # of the mesh's extent: more than a change of CRS and back moves a point


class KnownSites:
    def __init__(self, mesh: Triangulation, located: Located) -> None:
        self.mesh = mesh
        self.located = located
        #: Ψ.
        self.basis = basis_matrix(mesh, located)

    def __len__(self) -> int:
        return len(self.located.triangle)

    def _positions(self, located: Located) -> Array:
        return basis_matrix(self.mesh, located) @ self.mesh.surface.embed(self.mesh.nodes)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._positions(self.located))

    def numbers(self, triangle: Array, barycentric: Array) -> Array:
        """Which site each point is, or -1."""
        inside = triangle >= 0
        positions = self._positions(Located(triangle[inside], barycentric[inside]))
        reach = _SAME_PLACE * self.mesh.extent
        _, nearest = self._tree.query(positions, distance_upper_bound=reach)
        numbers = np.full(triangle.shape, -1)
        numbers[inside] = np.where(nearest < len(self), nearest, -1)
        return numbers
