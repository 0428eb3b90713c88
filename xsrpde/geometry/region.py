"""The area that a user's boundary encloses, and the area to use when there is no boundary."""

from dataclasses import dataclass

import numpy as np
import shapely

from xsrpde.arrays import Array, Geometry
from xsrpde.caching import cached_property
from xsrpde.geometry import globe
from xsrpde.geometry.locate import locate
from xsrpde.geometry.polygons import covers, polygonal, size_of
from xsrpde.geometry.surface import Chart, Surface, directions, to_lonlat, unit
from xsrpde.geometry.triangulation import Triangulation

_HULL_PADDING = 0.1  # of the stations' extent
_HULL_REACH = 70.0  # degrees from their centre, beyond which stations get the whole globe
_HULL_STEPS = 60  # vertices along a hull's width, so that its edges can bend with the globe
_NO_CENTRE = 0.1  # the length of their mean direction, below which stations have no centre
_ROUNDING = 1e-12  # of the coordinates' size


@dataclass(frozen=True, eq=False)
class Region:
    polygon: Geometry
    surface: Surface

    @classmethod
    def of(cls, polygon: Geometry, surface: Surface) -> "Region":
        """From a polygon that the seam of the globe may split."""
        if surface.curved:
            polygon = globe.contiguous(polygon)
        return cls(polygon, surface)

    @cached_property
    def area(self) -> float:
        if self.surface.curved:
            return globe.true_area(self.polygon, self.surface.radius)
        return float(self.polygon.area)

    def covers(self, xy: Array) -> Array:
        if self.surface.curved:
            return globe.covers_on_globe(self.polygon, xy)
        return covers(self.polygon, xy)


def padded_hull(xy: Array, surface: Surface) -> Region:
    """The domain for stations with no boundary. Its margin keeps the zero-flux edge off them."""
    if not surface.curved:
        return Region(_padded_in_plane(xy), surface)

    vectors = directions(xy)
    centre = vectors.mean(axis=0)
    if _are_worldwide(vectors, centre):
        return Region(globe.WORLD, surface)
    chart = Chart(tuple(to_lonlat(centre)), surface.radius)
    hull = _padded_in_plane(chart.forward(xy))
    hull = shapely.segmentize(hull, size_of(hull) / _HULL_STEPS)
    hull = shapely.transform(hull, chart.inverse)
    return Region.of(globe.unwrapped(hull), surface)


def _are_worldwide(vectors: Array, centre: Array) -> bool:
    if np.linalg.norm(centre) < _NO_CENTRE:
        return True
    cosines = vectors @ unit(centre)
    return bool(cosines.min() < np.cos(np.radians(_HULL_REACH)))


def _padded_in_plane(xy: Array) -> Geometry:
    # Work near the origin, so that large coordinates cost no digits.
    origin = xy.min(axis=0)
    # One line is quicker to make than many points. A repeated vertex lets one station make a line.
    line = shapely.linestrings(np.vstack([xy, xy[:1]]) - origin)
    hull = shapely.convex_hull(line)
    if size_of(hull) <= _ROUNDING * np.abs(origin).max():
        raise ValueError(
            "All observations are at one place, so there is no map to fit. Check x and y."
        )
    hull = hull.buffer(_HULL_PADDING * size_of(hull), quad_segs=3)
    return polygonal(shapely.transform(hull, lambda points: points + origin))


def faces(mesh: Triangulation) -> Array:
    """The triangles as polygons. Those on the seam go the short way round."""
    polygons = shapely.polygons(mesh.nodes[mesh.triangles])
    if mesh.surface.curved:
        for index in np.flatnonzero(_on_seam(mesh)):
            polygons[index] = globe.unwrapped(polygons[index])
    return polygons


def _on_seam(mesh: Triangulation) -> Array:
    """Which triangles have corners half a turn apart or more."""
    longitudes = mesh.nodes[mesh.triangles, 0]
    return np.ptp(longitudes, axis=1) >= 180


def outline(mesh: Triangulation) -> Region:
    """The area that a mesh covers."""
    if not len(mesh.boundary_edges):
        return Region(globe.WORLD, mesh.surface)
    if mesh.surface.curved and _on_seam(mesh).any():
        # The boundary's edges close no ring in degrees, so every triangle has to be joined.
        parts = shapely.make_valid(faces(mesh))
    else:
        parts = _areas_inside_boundary(mesh)
    return Region.of(polygonal(shapely.union_all(parts)), mesh.surface)


def _areas_inside_boundary(mesh: Triangulation) -> Array:
    edges = shapely.multilinestrings(shapely.linestrings(mesh.nodes[mesh.boundary_edges]))
    areas = shapely.get_parts(shapely.polygonize([shapely.node(edges)]))
    # The edges enclose the holes too, and a point in a hole is in no triangle.
    one_in_each = shapely.get_coordinates(shapely.point_on_surface(areas))
    meshed = locate(mesh, one_in_each).triangle >= 0
    return areas[meshed]
