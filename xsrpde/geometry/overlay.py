"""Quadrature over polygons: exact for a field on the mesh, and fine enough for a raster."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import shapely

from xsrpde.arrays import Array, Geometry, Sparse
from xsrpde.geometry import globe
from xsrpde.geometry.locate import Located, basis_matrix, locate
from xsrpde.geometry.polygons import covers, polygon_parts, polygonal
from xsrpde.geometry.region import Region, faces
from xsrpde.geometry.triangulation import Triangulation, triangle_rule


class Overlay:
    """Cuts polygons along the mesh's edges, inside the boundary."""

    def __init__(self, mesh: Triangulation, region: Region) -> None:
        self._mesh, self._region = mesh, region
        triangles = faces(mesh)
        if mesh.surface.curved:
            west, east = shapely.bounds(triangles)[:, ::2].T
            for index in np.flatnonzero((west < self._west) | (east > self._west + 360)):
                triangles[index] = globe.within_turn(triangles[index], self._west)
        self._tree = shapely.STRtree(triangles)

    @cached_property
    def _meshed(self) -> Geometry:
        union = shapely.union_all if self._mesh.surface.curved else shapely.coverage_union_all
        return polygonal(union(self._tree.geometries))

    @property
    def _west(self) -> float:
        west, _, east, _ = self._region.polygon.bounds
        return (west + east) / 2 - 180

    def clip(self, polygon: Geometry) -> Geometry:
        if self._mesh.surface.curved and not polygon.is_empty:
            polygon = globe.within_turn(polygon, self._west)
        return polygonal(polygon.intersection(self._region.polygon))

    def nodes(self, clipped: Geometry) -> tuple[Array, Array]:
        """Points and their areas. On a plane they integrate any field on the mesh exactly."""
        return self._centroids(self._pieces(clipped))

    def gauss_nodes(self, clipped: Geometry) -> tuple[Located, Array]:
        """Points and their areas, for a function that is smooth inside each triangle."""
        pieces = polygon_parts(shapely.constrained_delaunay_triangles(self._pieces(clipped)))
        corners, (points, weights) = (
            shapely.get_coordinates(pieces).reshape(-1, 4, 2)[:, :3],
            triangle_rule(8),
        )
        return locate(self._mesh, (points @ corners).reshape(-1, 2), np.inf), np.outer(
            self._centroids(pieces)[1], weights
        ).ravel()

    def _pieces(self, clipped: Geometry) -> Array:
        pieces = [
            *cut(clipped, self._tree.geometries[self._tree.query(clipped)]),
            clipped.difference(self._meshed),
        ]
        return polygon_parts(np.array(pieces, object))

    def fine_nodes(self, clipped: Geometry, spacing: float) -> tuple[Array, Array]:
        """Points and their areas, on square cells of `spacing` that are cut along the polygon's edge."""
        cells = []
        for part in polygon_parts(clipped):
            west, south, east, north = part.bounds
            x, y = (
                axis.ravel()
                for axis in np.meshgrid(
                    np.arange(west, east, spacing), np.arange(south, north, spacing)
                )
            )
            near = covers(part.buffer(1.5 * spacing, quad_segs=2), np.column_stack([x, y]))
            cells += list(
                cut(part, shapely.box(x[near], y[near], x[near] + spacing, y[near] + spacing))
            )
        return self._centroids(polygon_parts(np.array(cells, object)))

    def _centroids(self, pieces: Array) -> tuple[Array, Array]:
        xy, areas = shapely.get_coordinates(shapely.centroid(pieces)), shapely.area(pieces)
        if self._mesh.surface.curved:
            areas = areas * self._mesh.surface.area_of_square_degree(xy[:, 1])
        return xy, areas

    def basis_integral(self, xy: Array, areas: Array) -> Sparse:
        """The integral of each basis function, as one row."""
        return sp.csr_array(areas[None]) @ basis_matrix(self._mesh, locate(self._mesh, xy, np.inf))


def cut(polygon: Geometry, cells: Array) -> Array:
    """The part of each cell that is in the polygon."""
    shapely.prepare(polygon)
    cells = cells[shapely.intersects(polygon, cells)]
    crossed = ~shapely.contains(polygon, cells)
    cells[crossed] = shapely.intersection(cells[crossed], polygon)
    return cells
