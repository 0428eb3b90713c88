"""The plane in which a region is triangulated, its outline there, and the seeds for its nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import cKDTree

from xsrpde.arrays import Array, Geometry
from xsrpde.geometry import globe
from xsrpde.geometry.polygons import (
    polygon_parts,
    polygonal,
    repaired,
    simplified,
    size_of,
    without_islets,
    without_pinches,
)
from xsrpde.geometry.region import Region
from xsrpde.geometry.surface import Chart, directions, to_lonlat, wrap

# Outlines are scaled to unit size and rounded to this grid, so that a change of units or of origin
# gives the triangulator the very same numbers, and so the same mesh.
GRID = 2.0**-20
_HAIR = 4 * GRID  # spikes narrower than twice this are cut off
_REGIONAL = (
    35.0  # degrees from the centre, within which the chart's scale varies by a tenth at most
)
_PINCH = 0.05  # of the resolution
_MAX_LATTICE = 5_000_000


@dataclass(frozen=True)
class Layout:
    outline: Geometry
    seeds: Array
    edge: Callable[[Array], Array]  # the target edge length at points of the plane
    from_plane: Callable[[Array], Array]
    exact: Geometry = None  # the shore before rounding
    uniform: bool = True  # whether `edge` is the same everywhere


def lay_out(region: Region, resolution: float, buffer: float) -> Layout:
    if not region.surface.curved:
        return _flat(region.polygon, resolution, buffer, np.asarray)
    chart, regional = _chart_for(region)
    if not regional:
        return _wide(region, chart, resolution, buffer)
    step = max(np.degrees(resolution / chart.radius) / 2, 1e-6)
    # Vertices that a split at the seam left on straight edges would change the mesh.
    polygon = shapely.segmentize(shapely.simplify(region.polygon, 1e-8), step)
    west, _, east, _ = polygon.bounds

    def to_lonlat_nearby(xy: Array) -> Array:
        lonlat = chart.inverse(xy)
        return np.column_stack([wrap(lonlat[:, 0], (west + east) / 2 - 180), lonlat[:, 1]])

    if east - west > 360 - 1e-6:
        polygon = _enclosed_by(globe.shores(polygon), chart)
    else:
        polygon = repaired(shapely.transform(polygon, chart.forward))
    return _flat(polygon, resolution, buffer, to_lonlat_nearby)


def _flat(
    polygon: Geometry,
    resolution: float,
    buffer: float,
    inverse: Callable[[Array], Array],
) -> Layout:
    scale, centre = size_of(polygon), np.reshape(polygon.bounds, (2, 2)).mean(axis=0)
    edge, margin = (float(f"{length / scale:.6g}") for length in (resolution, buffer))
    exact = shapely.transform(polygon, lambda xy: (xy - centre) / scale)
    outline = _wide_enough(polygonal(shapely.set_precision(repaired(exact), GRID)))
    outline = shapely.simplify(shapely.normalize(outline), 2 * GRID)
    if margin:
        outline = polygonal(shapely.simplify(outline, margin / 20).buffer(margin, quad_segs=4))
    outline = without_pinches(without_islets(outline, edge), _PINCH * edge)
    outline = simplified(shapely.normalize(outline), edge)
    if shapely.minimum_clearance(outline) < _HAIR:
        outline = polygonal(
            outline.buffer(-_HAIR, join_style="mitre").buffer(_HAIR, join_style="mitre")
        )
        outline = _wide_enough(repaired(shapely.simplify(outline, _HAIR)))
    return Layout(
        outline=shapely.segmentize(outline, 1.1 * edge),
        seeds=np.vstack([lattice(part.bounds, edge) for part in polygon_parts(outline)]),
        edge=lambda xy: np.full(len(xy), edge),
        from_plane=lambda xy: inverse(xy * scale + centre),
        exact=None if margin else exact.boundary,
    )


def _wide_enough(outline: Geometry) -> Geometry:
    if outline.area <= 2 * _HAIR * outline.length:
        raise ValueError(
            "The boundary is too thin to mesh: it is a line, but for rounding. Pass a wider one."
        )
    return outline


def lattice(bounds: tuple[float, ...], edge: float) -> Array:
    """The points of one equilateral lattice that are in a box."""
    west, south, east, north = bounds
    height = edge * np.sqrt(3) / 2
    if (east - west) * (north - south) > _MAX_LATTICE * edge * height:
        return np.empty((0, 2))  # a thin thread in a vast box: refinement alone fills it
    column, row = np.meshgrid(
        np.arange(np.floor(west / edge), np.ceil(east / edge)),
        np.arange(np.ceil(south / height), np.floor(north / height) + 1),
    )
    return np.column_stack([((column + row % 2 / 2) * edge).ravel(), (row * height).ravel()])


def spiral(count: int) -> Array:
    """Longitudes and latitudes spread evenly over the globe (a Fibonacci spiral)."""
    index = np.arange(count)
    latitude = np.degrees(np.arcsin(1 - (2 * index + 1) / count))
    return np.column_stack([wrap(index * 180 * (3 - np.sqrt(5))), latitude])


def spiral_count(resolution: float, radius: float) -> int:
    return max(int(4 * np.pi * radius**2 / (np.sqrt(3) / 2 * resolution**2)), 12)


def _chart_for(region: Region) -> tuple[Chart, bool]:
    """A chart that does not tear the region, and whether its scale is nearly even there."""
    polygon, radius = region.polygon, region.surface.radius
    west, south, east, north = polygon.bounds
    centre = ((west + east) / 2, (south + north) / 2)
    if east - west > 360 - 1e-6:
        centre = (0.0, float(np.copysign(90.0, centre[1])))
    vertices = directions(shapely.get_coordinates(shapely.segmentize(polygon, 2.0)))
    if (vertices @ directions(np.array(centre))).min() > np.cos(np.radians(_REGIONAL)):
        return Chart(centre, radius), True
    # Project from the point outside the region that is furthest from it.
    outside = polygon_parts(shapely.box(west, -90, west + 360, 90).difference(polygon))
    turned = spiral(2000) + [centre[0], 0]
    candidates = np.vstack([[[0, 90], [0, -90]], turned])
    candidates = candidates[~region.covers(candidates)]
    if len(candidates) < 20:
        candidates = np.vstack(
            [candidates, shapely.get_coordinates(shapely.point_on_surface(outside))]
        )
    shore = shapely.get_coordinates(shapely.segmentize(globe.shores(polygon), 1.0))
    furthest = candidates[cKDTree(directions(shore)).query(directions(candidates))[0].argmax()]
    return Chart(tuple(to_lonlat(-directions(furthest))), radius), False


def _enclosed_by(shores: Geometry, chart: Chart) -> Geometry:
    """The area inside shores, which the seam may have cut, in the chart."""
    lines = shapely.transform(shores, chart.forward)
    grid = 2.0 ** np.floor(np.log2(chart.radius * 1e-8))
    return repaired(shapely.build_area(shapely.union_all(shapely.get_parts(lines), grid_size=grid)))


def _wide(region: Region, chart: Chart, resolution: float, buffer: float) -> Layout:
    """Over much of the globe the chart's scale varies greatly, so sizes are set on the globe itself."""
    if buffer:
        raise ValueError(
            f"buffer= works on domains within {_REGIONAL:.0f} degrees of their centre. "
            "For this one, pass a larger boundary."
        )
    degrees = float(np.degrees(resolution / chart.radius))
    polygon = without_pinches(region.polygon, _PINCH * degrees)
    shores = simplified(globe.shores(polygon), degrees)
    eye = -directions(np.array(chart.centre))
    clearance = np.linalg.norm(directions(shapely.get_coordinates(shores)) - eye, axis=1).min()
    lines = [
        _evenly(line, degrees, np.degrees(clearance) / 2) for line in shapely.get_parts(shores)
    ]
    scale = chart.radius
    outline = shapely.transform(
        _enclosed_by(shapely.MultiLineString(lines), chart), lambda xy: xy / scale
    )
    seeds = spiral(spiral_count(resolution, chart.radius)) + [chart.centre[0], 0]
    west, _, east, _ = region.polygon.bounds

    def from_plane(xy: Array) -> Array:
        lonlat = chart.inverse(xy * scale)
        return np.column_stack([wrap(lonlat[:, 0], (west + east) / 2 - 180), lonlat[:, 1]])

    return Layout(
        outline=without_islets(outline, resolution / scale),
        seeds=chart.forward(seeds[region.covers(seeds)]) / scale,
        edge=lambda xy: resolution / scale * chart.magnification(xy * scale),
        from_plane=from_plane,
        uniform=False,
    )


def _evenly(line: Geometry, degrees: float, cap: float) -> Array:
    """A line's vertices, with more between them so that no edge is much over `degrees` of arc."""
    xy = shapely.get_coordinates(line)
    step = np.diff(xy, axis=0)
    lowest = np.where(
        xy[1:, 1] * xy[:-1, 1] < 0, 0, np.minimum(np.abs(xy[1:, 1]), np.abs(xy[:-1, 1]))
    )
    arc = np.hypot(step[:, 0] * np.cos(np.radians(lowest)), step[:, 1])
    # Near a pole a short arc may still turn through many degrees of longitude.
    splits = np.maximum(arc / min(1.1 * degrees, max(cap, degrees / 8)), np.abs(step[:, 0]) / 30)
    splits = np.maximum(np.ceil(splits), 1).astype(int)
    edge = np.repeat(np.arange(len(step)), splits)
    share = (np.arange(len(edge)) - np.repeat(np.cumsum(splits) - splits, splits)) / splits[edge]
    return np.vstack([xy[edge] + share[:, None] * step[edge], xy[-1:]])
