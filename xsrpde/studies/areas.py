"""The polygons of a study: their means of the field, and of a raster."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import cached_property
from xsrpde.geometry.locate import locate
from xsrpde.geometry.overlay import Overlay, averaging
from xsrpde.geometry.supports import SupportedMesh
from xsrpde.labelled.areas import inner_points
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of

#: Among a study's extras: the number of each observation's polygon, or -1 for a point.
POLYGON = "polygon"


@dataclass(frozen=True, eq=False)
class Areas:
    mesh: Mesh
    polygons: Array  # distinct, in the mesh's CRS, and clipped to its boundary

    def _overlay(self) -> Overlay:
        return Overlay(triangulation_of(self.mesh), region_of(self.mesh))

    @cached_property
    def supported(self) -> SupportedMesh:
        plain = triangulation_of(self.mesh)
        return SupportedMesh(
            plain.nodes,
            plain.triangles,
            plain.surface,
            means=averaging(self._overlay().basis_integrals(self.polygons)),
            inner=locate(plain, inner_points(self.polygons), np.inf),
        )

    @cached_property
    def _fine(self) -> tuple[Array, Sparse]:
        return self._overlay().fine_nodes_of(self.polygons)

    def sampling(self, polygon: xr.Variable, xy: Array) -> tuple[Array, Sparse]:
        """Points at which to read a raster, and each observation's shares of them.

        They are those that `aggregate` reads it at. `xy` are the observations' own places.
        """
        fine_xy, areas = self._fine
        number = polygon.values
        points = np.flatnonzero(number < 0)
        shares = sp.block_diag([averaging(areas), sp.eye_array(len(points))], format="csr")
        rows = number.copy()
        rows[points] = len(self.polygons) + np.arange(len(points))
        return np.vstack([fine_xy, xy[points]]), shares[rows]
