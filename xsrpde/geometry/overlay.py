"""Quadrature over polygons: exact for a field on the mesh, and fine enough for a raster.

A field on the mesh is linear inside each triangle. So once a polygon is cut along the mesh's edges,
the integral over each piece is its area times the value at its centroid.
"""

import numpy as np
import scipy.sparse as sp
import shapely

from xsrpde.arrays import Array, Geometry, Sparse
from xsrpde.caching import cached_property
from xsrpde.geometry import globe
from xsrpde.geometry.locate import Located, basis_matrix, locate
from xsrpde.geometry.polygons import covers, polygon_parts, polygonal
from xsrpde.geometry.region import Region, faces, outline
from xsrpde.geometry.surface import seam_opposite
from xsrpde.geometry.triangulation import Triangulation, triangle_rule

_GAUSS_DEGREE = 8
_CELL_REACH = 1.5  # sides; a little over a square's diagonal


class Overlay:
    """Cuts polygons along the mesh's edges, inside the boundary."""

    def __init__(self, mesh: Triangulation, region: Region) -> None:
        self._mesh = mesh
        self._region = region
        triangles = faces(mesh)
        if mesh.surface.curved:
            west, _, east, _ = shapely.bounds(triangles).T
            past_seam = (west < self._seam) | (east > self._seam + 360)
            for index in np.flatnonzero(past_seam):
                triangles[index] = globe.within_turn(triangles[index], self._seam)
        self._tree = shapely.STRtree(triangles)

    @cached_property
    def _meshed(self) -> Geometry:
        if self._mesh.surface.curved:  # the triangles were drawn round a seam of our own
            return polygonal(shapely.union_all(self._tree.geometries))
        return outline(self._mesh).polygon

    @property
    def _seam(self) -> float:
        """On the globe, everything is drawn in the whole turn east of this longitude."""
        west, _, east, _ = self._region.polygon.bounds
        return seam_opposite(west, east)

    def clip(self, polygon: Geometry) -> Geometry:
        """The part of the polygon inside the boundary, as the other methods take it."""
        if self._mesh.surface.curved and not polygon.is_empty:
            polygon = globe.within_turn(polygon, self._seam)
        return polygonal(polygon.intersection(self._region.polygon))

    def nodes(self, clipped: Geometry) -> tuple[Array, Array]:
        """Points and their areas. On a plane they integrate any field on the mesh exactly."""
        return self._centroids_and_areas(self._pieces(clipped))

    def gauss_nodes(self, clipped: Geometry) -> tuple[Located, Array]:
        """Points and their areas, for a function that is smooth inside each triangle."""
        triangles = polygon_parts(shapely.constrained_delaunay_triangles(self._pieces(clipped)))
        closed_rings = shapely.get_coordinates(triangles).reshape(-1, 4, 2)
        corners = closed_rings[:, :3]
        barycentric, weights = triangle_rule(_GAUSS_DEGREE)
        located = locate(self._mesh, (barycentric @ corners).reshape(-1, 2), reach=np.inf)
        _, areas = self._centroids_and_areas(triangles)
        return located, np.outer(areas, weights).ravel()

    def fine_nodes(self, clipped: Geometry, spacing: float) -> tuple[Array, Array]:
        """Points and their areas, on squares of side `spacing` cut along the polygon's edge."""
        cells: list[Geometry] = []
        inner = [np.empty((0, 2))]
        for part in polygon_parts(clipped):
            centres, on_edge = _squares(part, spacing)
            inner.append(centres)
            cells.extend(cut(part, on_edge))
        cut_xy, cut_areas = self._centroids_and_areas(polygon_parts(np.array(cells, object)))
        whole_xy = np.vstack(inner)
        whole_areas = self._true_areas(whole_xy, np.full(len(whole_xy), spacing**2))
        return np.vstack([whole_xy, cut_xy]), np.concatenate([whole_areas, cut_areas])

    def basis_integral(self, xy: Array, areas: Array) -> Sparse:
        """The integral of each basis function, as one row."""
        basis = basis_matrix(self._mesh, locate(self._mesh, xy, reach=np.inf))
        return sp.csr_array(areas[None]) @ basis

    def _pieces(self, clipped: Geometry) -> Array:
        triangles = self._tree.geometries[self._tree.query(clipped)]
        on_mesh = cut(clipped, triangles)
        # The mesh follows a simplified shore, so it may leave out slivers of the region.
        off_mesh = clipped.difference(self._meshed)
        return polygon_parts(np.array([*on_mesh, off_mesh], object))

    def _centroids_and_areas(self, pieces: Array) -> tuple[Array, Array]:
        xy = shapely.get_coordinates(shapely.centroid(pieces))
        return xy, self._true_areas(xy, shapely.area(pieces))

    def _true_areas(self, xy: Array, areas: Array) -> Array:
        if self._mesh.surface.curved:
            return areas * self._mesh.surface.area_of_square_degree(xy[:, 1])
        return areas


def _squares(polygon: Geometry, side: float) -> tuple[Array, Array]:
    """The centres of a grid's squares that are well inside, and the squares on the edge."""
    west, south, east, north = polygon.bounds
    x, y = np.meshgrid(np.arange(west, east, side), np.arange(south, north, side))
    corners = np.column_stack([x.ravel(), y.ravel()])
    # Testing a corner is much cheaper than making a square.
    reach = _CELL_REACH * side
    corners = corners[covers(polygon.buffer(reach, quad_segs=2), corners)]
    inside = covers(polygon.buffer(-reach, quad_segs=4), corners)
    on_edge = corners[~inside]
    return corners[inside] + side / 2, shapely.box(*on_edge.T, *(on_edge + side).T)


def cut(polygon: Geometry, cells: Array) -> Array:
    """The part of each cell that is in the polygon."""
    shapely.prepare(polygon)
    cells = cells[shapely.intersects(polygon, cells)]
    # Intersecting is slow, and only the cells on the polygon's edge need it.
    crossed = ~shapely.contains(polygon, cells)
    cells[crossed] = shapely.intersection(cells[crossed], polygon)
    return cells
