"""Quadrature over polygons: exact for a field on the mesh, and fine enough for a raster.

A field on the mesh is linear inside each triangle. So once a polygon is cut along the mesh's edges,
the integral over each piece is its area times the value at its centroid.
"""

import copy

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

_POINTS_IN_DOMAIN = 100_000  # the least fineness of the points that stand for a polygon
_POINTS_IN_POLYGON = 2_500  # in a small one, unless there are very many
_POINTS_IN_ALL_POLYGONS = 2_000_000
_FEWEST_POINTS = 16

# The compiled clipping pays for many pairs of a triangle and a polygon of few vertices.
_MANY_PAIRS = 15_000
_PLAIN_VERTICES = 500
_CLOSED_TRIANGLE = 4  # coordinates
# Shares of a polygon's area.
_ROUNDING = 1e-14
_SLIVER = 1e-10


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

    def clip_each(self, polygons: Array) -> Array:
        """Like `clip`. Most of many polygons are whole inside, and are left as they are."""
        boundary = copy.copy(self._region.polygon)
        shapely.prepare(boundary)
        parts = polygons.copy()
        for index in np.flatnonzero(~shapely.covers(boundary, polygons)):
            parts[index] = self.clip(polygons[index])
        return parts

    def basis_integrals(self, clipped: Array) -> Sparse:
        """For each polygon, the integral of each node's basis function. A row sums to the area."""
        polygon, triangle = self._tree.query(clipped)
        is_plain = shapely.get_num_coordinates(clipped) <= _PLAIN_VERTICES
        on_the_seam = (
            shapely.get_num_coordinates(self._tree.geometries[triangle]) != _CLOSED_TRIANGLE
        )
        is_plain[polygon[on_the_seam]] = False
        pairs = is_plain[polygon]
        parts = []
        if pairs.sum() > _MANY_PAIRS:
            parts += self._compiled_nodes(clipped, is_plain, polygon[pairs], triangle[pairs])
        else:
            is_plain[:] = False
        for index in np.flatnonzero(~is_plain):
            xy, areas = self.nodes(clipped[index])
            parts.append((xy, areas, np.full(len(xy), index)))

        xy, areas, owner = (np.concatenate(own) for own in zip(*parts, strict=True))
        by_point = sp.csr_array((areas, (owner, np.arange(len(xy)))), shape=(len(clipped), len(xy)))
        return (by_point @ basis_matrix(self._mesh, locate(self._mesh, xy, reach=np.inf))).tocsr()

    def _compiled_nodes(
        self, clipped: Array, is_plain: Array, polygon: Array, triangle: Array
    ) -> list[tuple[Array, Array, Array]]:
        """`nodes`, with their polygons, for the pairs of a polygon and a triangle that may meet."""
        from xsrpde.geometry.clipping import clipped_moments  # here, because it loads numba

        parts, owner = shapely.get_parts(shapely.orient_polygons(clipped), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        vertices, ring = shapely.get_coordinates(rings, return_index=True)
        ring_start = np.searchsorted(ring, np.arange(len(rings) + 1))
        first_ring = np.searchsorted(owner[part], np.arange(len(clipped) + 1))
        # Each polygon is measured from its own corner, or a tiny one would be lost in rounding.
        origin = shapely.bounds(clipped)[:, :2]
        triangles = shapely.orient_polygons(self._tree.geometries[triangle])
        corners = shapely.get_coordinates(triangles).reshape(-1, _CLOSED_TRIANGLE, 2)[:, :3]
        corners = np.ascontiguousarray(corners - origin[polygon, None])
        vertices -= origin[owner[part][ring]]
        moments = clipped_moments(vertices, ring_start, first_ring, polygon, corners)

        whole = shapely.area(clipped)
        meets = moments[:, 0] > _ROUNDING * whole[polygon]
        areas = moments[meets, 0]
        xy = moments[meets, 1:] / areas[:, None] + origin[polygon[meets]]
        found = [(xy, self._true_areas(xy, areas), polygon[meets])]
        on_mesh = np.bincount(polygon[meets], areas, len(clipped))
        for index in np.flatnonzero(is_plain & (on_mesh < (1 - _SLIVER) * whole)):
            xy, areas = self._centroids_and_areas(self._off_mesh(clipped[index]))
            found.append((xy, areas, np.full(len(xy), index)))
        return found

    def fine_nodes_of(
        self, clipped: Array, fineness: int = _POINTS_IN_DOMAIN
    ) -> tuple[Array, Sparse]:
        """Points, and for each polygon the area that each point stands for."""
        affordable = _POINTS_IN_ALL_POLYGONS // len(clipped)
        per_polygon = max(min(_POINTS_IN_POLYGON, affordable), _FEWEST_POINTS)
        parts = []
        for polygon in clipped:
            cell_area = min(polygon.area / per_polygon, self._region.polygon.area / fineness)
            parts.append(self.fine_nodes(polygon, np.sqrt(cell_area)))
        xy = np.vstack([own_xy for own_xy, _ in parts])
        areas = np.concatenate([own_areas for _, own_areas in parts])
        owner = np.repeat(np.arange(len(clipped)), [len(own_xy) for own_xy, _ in parts])
        return xy, sp.csr_array((areas, (owner, np.arange(len(xy)))), shape=(len(clipped), len(xy)))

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

    def _pieces(self, clipped: Geometry) -> Array:
        triangles = self._tree.geometries[self._tree.query(clipped)]
        return np.concatenate([polygon_parts(cut(clipped, triangles)), self._off_mesh(clipped)])

    def _off_mesh(self, clipped: Geometry) -> Array:
        """The mesh follows a simplified shore, so it may leave out slivers of the region."""
        return polygon_parts(clipped.difference(self._meshed))

    def _centroids_and_areas(self, pieces: Array) -> tuple[Array, Array]:
        xy = shapely.get_coordinates(shapely.centroid(pieces))
        return xy, self._true_areas(xy, shapely.area(pieces))

    def _true_areas(self, xy: Array, areas: Array) -> Array:
        if self._mesh.surface.curved:
            return areas * self._mesh.surface.area_of_square_degree(xy[:, 1])
        return areas


def averaging(weights: Sparse) -> Sparse:
    """Rows that sum to 1. An empty row stays empty."""
    totals = weights.sum(axis=1)
    return (sp.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights).tocsr()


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
