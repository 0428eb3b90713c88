"""The plane in which a region is triangulated, its outline there, and the seeds for its nodes.

A flat region is scaled to unit size. A small region of the globe is drawn in a stereographic
chart, and then treated as flat. A wide one is drawn in a chart too, but the chart's scale varies
so much over it that its edges and seeds have to be spaced on the globe itself.
"""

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
from xsrpde.geometry.surface import Chart, directions, seam_opposite, to_lonlat, wrap

# Outlines are scaled to unit size and rounded to this grid, so that a change of units or of origin
# gives the triangulator the very same numbers, and so the same mesh.
GRID = 2.0**-20
_HAIR = 4 * GRID  # spikes narrower than twice this are cut off
_PINCH = 0.05  # of the resolution: the cut made where two shores meet in a point
_LONGEST_SHORE_EDGE = 1.1  # of the resolution
_MAX_LATTICE = 5_000_000  # points

_REGIONAL = 35.0  # degrees from the centre, within which a chart's scale varies by a tenth at most
_STRAIGHT = 1e-8  # degrees; a vertex this near to a straight edge adds nothing to it
_SHORTEST_STEP = 1e-6  # degrees
_WIDEST_STEP = 30  # degrees of longitude in one edge of a shore
_SHORE_GRID = 1e-8  # of the globe's radius; lines that end this close together are joined
_EYE_CANDIDATES = 2000
_FEW_CANDIDATES = 20
_FEWEST_ON_GLOBE = 12  # nodes, as in an icosahedron


@dataclass(frozen=True)
class Layout:
    """What the triangulator needs, in the coordinates of the plane."""

    outline: Geometry
    seeds: Array  # where nodes should go; some may be outside the outline
    edge: Callable[[Array], Array]  # the target edge length at points of the plane
    from_plane: Callable[[Array], Array]  # back to the user's coordinates
    exact: Geometry = None  # the shore before rounding
    uniform: bool = True  # whether `edge` is the same everywhere


def lay_out(region: Region, resolution: float, buffer: float) -> Layout:
    if not region.surface.curved:
        return _flat(region.polygon, resolution, buffer, inverse=np.asarray)
    centre = _centre_of(region.polygon)
    if _is_regional(region.polygon, centre):
        return _regional(region, Chart(centre, region.surface.radius), resolution, buffer)
    return _wide(region, _chart_from_outside(region, centre), resolution, buffer)


def _flat(
    polygon: Geometry, resolution: float, buffer: float, inverse: Callable[[Array], Array]
) -> Layout:
    """`inverse` takes points of the polygon's plane to the user's coordinates."""
    scale = size_of(polygon)
    centre = np.reshape(polygon.bounds, (2, 2)).mean(axis=0)
    exact = shapely.transform(polygon, lambda xy: (xy - centre) / scale)
    edge = _rounded(resolution / scale)
    margin = _rounded(buffer / scale)

    outline = _meshable_outline(exact, edge, margin)
    seeds = np.vstack([lattice(part.bounds, edge) for part in polygon_parts(outline)])
    return Layout(
        outline=shapely.segmentize(outline, _LONGEST_SHORE_EDGE * edge),
        seeds=seeds,
        edge=lambda xy: np.full(len(xy), edge),
        from_plane=lambda xy: inverse(xy * scale + centre),
        exact=None if margin else exact.boundary,
    )


def _rounded(length: float) -> float:
    """To six figures, for the same reason as `GRID`."""
    return float(f"{length:.6g}")


def _meshable_outline(polygon: Geometry, edge: float, margin: float) -> Geometry:
    """A polygon of unit size, widened by `margin`, and rid of detail too fine for the mesh."""
    outline = polygonal(shapely.set_precision(repaired(polygon), GRID))
    _check_wide_enough(outline)
    # What simplification keeps depends on where each ring starts, which `normalize` fixes.
    outline = shapely.simplify(shapely.normalize(outline), 2 * GRID)
    if margin:
        # The margin hides fine detail, which would only make the buffer slow.
        outline = shapely.simplify(outline, margin / 20)
        outline = polygonal(outline.buffer(margin, quad_segs=4))

    outline = without_islets(outline, edge)
    outline = without_pinches(outline, _PINCH * edge)
    outline = simplified(shapely.normalize(outline), edge)
    if shapely.minimum_clearance(outline) < _HAIR:
        outline = _without_hairs(outline)
        _check_wide_enough(outline)
    return outline


def _without_hairs(outline: Geometry) -> Geometry:
    shrunk = outline.buffer(-_HAIR, join_style="mitre")
    regrown = polygonal(shrunk.buffer(_HAIR, join_style="mitre"))
    return repaired(shapely.simplify(regrown, _HAIR))


def _check_wide_enough(outline: Geometry) -> None:
    if outline.area <= 2 * _HAIR * outline.length:
        raise ValueError(
            "The boundary is too thin to mesh: it is a line, but for rounding. Pass a wider one."
        )


def lattice(bounds: tuple[float, ...], edge: float) -> Array:
    """The points of one equilateral lattice that are in a box."""
    west, south, east, north = bounds
    height = edge * np.sqrt(3) / 2
    if (east - west) * (north - south) > _MAX_LATTICE * edge * height:
        return np.empty((0, 2))  # a thin thread in a vast box: refinement alone fills it

    columns = np.arange(np.floor(west / edge), np.ceil(east / edge))
    rows = np.arange(np.ceil(south / height), np.floor(north / height) + 1)
    column, row = np.meshgrid(columns, rows)
    x = (column + row % 2 / 2) * edge  # odd rows are shifted by half an edge
    y = row * height
    return np.column_stack([x.ravel(), y.ravel()])


def spiral(count: int) -> Array:
    """Longitudes and latitudes spread evenly over the globe (a Fibonacci spiral).

    Each point has a belt of equal area, and is turned from the last by the golden angle.
    """
    index = np.arange(count)
    longitude = wrap(index * 180 * (3 - np.sqrt(5)))
    latitude = np.degrees(np.arcsin(1 - (2 * index + 1) / count))
    return np.column_stack([longitude, latitude])


def spiral_count(resolution: float, radius: float) -> int:
    """How many nodes cover the globe with equilateral triangles of side `resolution`."""
    globe_area = 4 * np.pi * radius**2
    area_per_node = np.sqrt(3) / 2 * resolution**2
    return max(int(globe_area / area_per_node), _FEWEST_ON_GLOBE)


def _centre_of(polygon: Geometry) -> tuple[float, float]:
    """The middle of the bounding box, or the nearer pole for a polygon that circles the globe."""
    west, south, east, north = polygon.bounds
    latitude = (south + north) / 2
    if globe.goes_round(polygon):
        return 0.0, float(np.copysign(90.0, latitude))
    return (west + east) / 2, latitude


def _is_regional(polygon: Geometry, centre: tuple[float, float]) -> bool:
    """Whether the scale of a chart at `centre` is nearly even over the polygon."""
    vertices = shapely.get_coordinates(shapely.segmentize(polygon, 2.0))
    cosines = directions(vertices) @ directions(np.array(centre))
    return bool(cosines.min() > np.cos(np.radians(_REGIONAL)))


def _chart_from_outside(region: Region, centre: tuple[float, float]) -> Chart:
    """A chart that does not tear the region.

    A chart is projected from its eye, the point opposite its centre, which goes to infinity. So
    the eye is put outside the region, as far from the shore as it can be.
    """
    polygon = region.polygon
    poles = [[0, 90], [0, -90]]
    # The spiral turns with the region, so that the choice does not depend on the prime meridian.
    candidates = np.vstack([poles, spiral(_EYE_CANDIDATES) + [centre[0], 0]])
    candidates = candidates[~region.covers(candidates)]
    if len(candidates) < _FEW_CANDIDATES:
        # The region leaves out so little that the spiral may miss it.
        west = polygon.bounds[0]
        outside = polygon_parts(shapely.box(west, -90, west + 360, 90).difference(polygon))
        one_in_each = shapely.get_coordinates(shapely.point_on_surface(outside))
        candidates = np.vstack([candidates, one_in_each])

    shore = shapely.get_coordinates(shapely.segmentize(globe.shores(polygon), 1.0))
    clearance, _ = cKDTree(directions(shore)).query(directions(candidates))
    eye = directions(candidates[clearance.argmax()])
    return Chart(tuple(to_lonlat(-eye)), region.surface.radius)


def _from_chart(xy: Array, chart: Chart, polygon: Geometry) -> Array:
    """Longitudes and latitudes, in the same turn as the polygon's."""
    west, _, east, _ = polygon.bounds
    longitude, latitude = chart.inverse(xy).T
    return np.column_stack([wrap(longitude, seam_opposite(west, east)), latitude])


def _enclosed_by(shores: Geometry, chart: Chart) -> Geometry:
    """The area inside shores, which the seam may have cut, in the chart."""
    lines = shapely.get_parts(shapely.transform(shores, chart.forward))
    # Rounding makes the two sides of a cut meet. To a power of two, it adds no error of its own.
    grid = 2.0 ** np.floor(np.log2(chart.radius * _SHORE_GRID))
    rings = shapely.union_all(lines, grid_size=grid)
    return repaired(shapely.build_area(rings))


def _regional(region: Region, chart: Chart, resolution: float, buffer: float) -> Layout:
    # Vertices that a split at the seam left on straight edges would change the mesh.
    polygon = shapely.simplify(region.polygon, _STRAIGHT)
    # An edge that is straight in degrees is a curve in the chart.
    step = max(np.degrees(resolution / chart.radius) / 2, _SHORTEST_STEP)
    polygon = shapely.segmentize(polygon, step)

    if globe.goes_round(polygon):
        in_chart = _enclosed_by(globe.shores(polygon), chart)
    else:
        in_chart = repaired(shapely.transform(polygon, chart.forward))
    return _flat(in_chart, resolution, buffer, inverse=lambda xy: _from_chart(xy, chart, polygon))


def _wide(region: Region, chart: Chart, resolution: float, buffer: float) -> Layout:
    if buffer:
        raise ValueError(
            f"buffer= works on domains within {_REGIONAL:.0f} degrees of their centre. "
            "For this one, pass a larger boundary."
        )
    scale = chart.radius
    shores = _spaced_shores(region.polygon, chart, resolution)
    outline = shapely.transform(_enclosed_by(shores, chart), lambda xy: xy / scale)

    seeds = spiral(spiral_count(resolution, chart.radius)) + [chart.centre[0], 0]
    seeds = seeds[region.covers(seeds)]
    return Layout(
        outline=without_islets(outline, resolution / scale),
        seeds=chart.forward(seeds) / scale,
        edge=lambda xy: resolution / scale * chart.magnification(xy * scale),
        from_plane=lambda xy: _from_chart(xy * scale, chart, region.polygon),
        uniform=False,
    )


def _spaced_shores(polygon: Geometry, chart: Chart, resolution: float) -> Geometry:
    """The polygon's shores, with vertices about `resolution` apart on the globe."""
    edge = float(np.degrees(resolution / chart.radius))
    polygon = without_pinches(polygon, _PINCH * edge)
    shores = simplified(globe.shores(polygon), edge)

    # A shore close to the chart's eye needs shorter edges, or they would cut across the eye.
    eye = -directions(np.array(chart.centre))
    vertices = directions(shapely.get_coordinates(shores))
    clearance = np.degrees(np.linalg.norm(vertices - eye, axis=1).min())
    clear_of_eye = max(clearance / 2, edge / 8)
    longest = min(_LONGEST_SHORE_EDGE * edge, clear_of_eye)
    lines = [_subdivided(line, longest) for line in shapely.get_parts(shores)]
    return shapely.MultiLineString(lines)


def _subdivided(line: Geometry, longest: float) -> Array:
    """A line's vertices, with more between them so that no edge is over `longest` degrees."""
    xy = shapely.get_coordinates(line)
    step = np.diff(xy, axis=0)

    # A degree of longitude is longest where the edge is nearest the equator.
    latitude = xy[:, 1]
    crosses_equator = latitude[1:] * latitude[:-1] < 0
    lower_end = np.minimum(np.abs(latitude[1:]), np.abs(latitude[:-1]))
    lowest = np.where(crosses_equator, 0, lower_end)
    arc = np.hypot(step[:, 0] * np.cos(np.radians(lowest)), step[:, 1])

    # Near a pole a short arc may still turn through many degrees of longitude.
    needed = np.maximum(arc / longest, np.abs(step[:, 0]) / _WIDEST_STEP)
    n_parts = np.maximum(np.ceil(needed), 1).astype(int)

    edge = np.repeat(np.arange(len(step)), n_parts)
    first_part = np.cumsum(n_parts) - n_parts
    part_in_edge = np.arange(len(edge)) - first_part[edge]
    share = part_in_edge / n_parts[edge]
    part_starts = xy[edge] + share[:, None] * step[edge]
    return np.vstack([part_starts, xy[-1:]])
