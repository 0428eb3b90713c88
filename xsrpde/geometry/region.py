"""The area that a user's boundary encloses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from xsrpde.arrays import Array, Geometry
from xsrpde.geometry import globe
from xsrpde.geometry.locate import locate
from xsrpde.geometry.polygons import covers, polygonal, size_of
from xsrpde.geometry.surface import Chart, Surface, directions, to_lonlat, unit
from xsrpde.geometry.triangulation import Triangulation

_HULL_PADDING = 0.1  # of the stations' extent
_HULL_REACH = 70.0  # degrees from their centre, beyond which stations get the whole globe


@dataclass(frozen=True, eq=False)
class Region:
    polygon: Geometry
    surface: Surface

    @classmethod
    def of(cls, polygon: Geometry, surface: Surface) -> "Region":
        return cls(globe.contiguous(polygon) if surface.curved else polygon, surface)

    @cached_property
    def area(self) -> float:
        if self.surface.curved:
            return globe.true_area(self.polygon, self.surface.radius)
        return float(self.polygon.area)

    def covers(self, xy: Array) -> Array:
        return (
            globe.covers_on_globe(self.polygon, xy)
            if self.surface.curved
            else covers(self.polygon, xy)
        )


def padded_hull(xy: Array, surface: Surface) -> Region:
    """The domain for stations with no boundary. The margin keeps the zero-flux edge away from them."""
    if not surface.curved:
        return Region(_padded(xy), surface)
    vectors = directions(xy)
    mean = vectors.mean(axis=0)
    if np.linalg.norm(mean) < 0.1 or (vectors @ unit(mean)).min() < np.cos(np.radians(_HULL_REACH)):
        return Region(globe.WORLD, surface)
    chart = Chart(tuple(to_lonlat(mean)), surface.radius)
    hull = _padded(chart.forward(xy))
    hull = shapely.transform(shapely.segmentize(hull, size_of(hull) / 60), chart.inverse)
    return Region.of(globe.unwrapped(hull), surface)


def _padded(xy: Array) -> Geometry:
    origin = xy.min(axis=0)
    hull = shapely.convex_hull(shapely.linestrings(np.vstack([xy, xy[:1]]) - origin))
    if size_of(hull) <= 1e-12 * np.abs(origin).max():
        raise ValueError(
            "All observations are at one place, so there is no map to fit. Check x and y."
        )
    hull = hull.buffer(_HULL_PADDING * size_of(hull), quad_segs=3)
    return polygonal(shapely.transform(hull, lambda points: points + origin))


def faces(mesh: Triangulation) -> Array:
    """The triangles as polygons. Those on the seam go the short way round."""
    corners = mesh.nodes[mesh.triangles]
    polygons = shapely.polygons(corners)
    if mesh.surface.curved:
        for index in np.flatnonzero(np.ptp(corners[..., 0], axis=1) >= 180):
            polygons[index] = globe.unwrapped(polygons[index])
    return polygons


def outline(mesh: Triangulation) -> Region:
    """The area that a mesh covers."""
    if not len(mesh.boundary_edges):
        return Region(globe.WORLD, mesh.surface)
    if mesh.surface.curved and np.ptp(mesh.nodes[mesh.triangles, 0], axis=1).max() >= 180:
        return Region.of(
            polygonal(shapely.union_all(shapely.make_valid(faces(mesh)))), mesh.surface
        )
    lines = shapely.multilinestrings(shapely.linestrings(mesh.nodes[mesh.boundary_edges]))
    areas = shapely.get_parts(shapely.polygonize([shapely.node(lines)]))
    inner = shapely.get_coordinates(shapely.point_on_surface(areas))
    return Region.of(
        polygonal(shapely.union_all(areas[locate(mesh, inner).triangle >= 0])), mesh.surface
    )
