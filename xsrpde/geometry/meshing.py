"""Quality triangulation of a region.

The region is laid out in a plane, with evenly spaced seeds. Their Delaunay triangulation is made
to follow the shore, and its large or thin triangles are split. The nodes then go back to the user's
coordinates. `resolution` is the length that edges should have.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely
from scipy.spatial import ConvexHull, cKDTree

from xsrpde.arrays import Array, Geometry
from xsrpde.geometry import globe
from xsrpde.geometry.layout import GRID, Layout, lay_out, spiral, spiral_count
from xsrpde.geometry.polygons import covers, polygon_parts
from xsrpde.geometry.region import Region
from xsrpde.geometry.surface import Surface, directions
from xsrpde.geometry.triangulation import Triangulation, check_triangulation
from xsrpde.limits import MAX_NODES

_AREA_PER_NODE = np.sqrt(3) / 2  # in a lattice of unit edges
_HUGE = 1e300

# The default mesh.
FEWEST_NODES = 1_500
_MOST_NODES = 20_000
_EDGES_ON_DIAGONAL = 500  # of the bounding box; a long shore never makes the mesh coarser than this

# Refinement.
_SHORE_CLEARANCE = 0.6  # edges between the shore and the nearest seed
_SHORTEST_EDGE = 0.01  # of the resolution; refinement stops there in sharp corners and straits
_COARSEST_EDGE = 0.1  # of the outline's size; a coarser mesh is refined as far as this one
_FLAT = 1e-9  # a triangle's area over the sum of its corners' squared distances from the centroid
_SAFE_TO_MOVE = 100 * GRID  # the shortest edge at a node whose rounding can be undone

# Grading, which makes the mesh finer where points are dense.
LEVELS = 3  # halvings of the edge, at most
_TOO_LONG = np.sqrt(2)  # of the target; beyond this, half the edge is nearer to it than the whole
_NODES_PER_NEIGHBOURHOOD = 4
_FEWEST_NEIGHBOURS = 8
_MOST_NEIGHBOURS = 100
_MAX_POINTS = 20_000


def default_resolution(region: Region, n_nodes: float, fewest: int = FEWEST_NODES) -> float:
    """The edge length that gives about `n_nodes`, kept to what a first call fits in seconds."""
    # Steps of √2, so that a few stations more or less leave the mesh as it is.
    steps = np.ceil(2 * np.log2(max(n_nodes, fewest) / fewest))
    n_nodes = min(fewest * 2 ** (steps / 2), _MOST_NODES)
    to_fill_area = np.sqrt(region.area / (_AREA_PER_NODE * n_nodes))

    # A thread of a domain, such as a river, has its nodes on the shore.
    unit_length = np.radians(region.surface.radius) if region.surface.curved else 1
    west, south, east, north = region.polygon.bounds
    shore_length = region.polygon.length * unit_length
    diagonal = np.hypot(east - west, north - south) * unit_length
    to_line_shore = min(shore_length / _MOST_NODES, diagonal / _EDGES_ON_DIAGONAL)
    return float(max(to_fill_area, to_line_shore))


def triangulate(
    region: Region,
    resolution: float,
    *,
    buffer: float = 0.0,
    min_angle: float = 25.0,
    unit: str = "",
    points: Array | None = None,
) -> Triangulation:
    """Triangles with edges of about `resolution`, in `unit`; finer where `points` are dense."""
    _check_size(_expected_nodes(region, resolution, buffer), resolution, unit)
    if region.surface.curved and globe.shores(region.polygon).is_empty:
        if points is not None:
            raise ValueError(
                "points= does not apply to the whole globe. "
                "Pass a boundary with a shore, or leave it out."
            )
        return _whole_globe(region.surface, resolution)

    layout = lay_out(region, resolution, buffer)
    nodes, triangles = _refine(layout, layout.seeds, min_angle)
    if points is not None:
        share = grading(region, points, resolution)
        nodes, triangles = _graded(layout, nodes, triangles, share, min_angle)
    _check_size(len(nodes), resolution, unit)
    if layout.exact is not None:
        nodes = _nodes_on_exact_shore(Triangulation(nodes, triangles), layout.exact)

    try:
        return check_triangulation(layout.from_plane(nodes), triangles, region.surface)
    except ValueError:
        raise ValueError(
            "Part of the boundary is too thin to mesh. Buffer it by a small length first."
        ) from None


def _expected_nodes(region: Region, resolution: float, buffer: float) -> float:
    """Enough to fill the area, or to line the shore of a thin region if that takes more."""
    # The buffer adds at least what it would add to a disc of the same area.
    area = region.area + 2 * buffer * np.sqrt(np.pi * region.area) + np.pi * buffer**2
    # Dividing twice, because the square of a tiny resolution is zero.
    to_fill_area = area / _AREA_PER_NODE / resolution / resolution
    if region.surface.curved:
        return to_fill_area

    # Simplification may shorten a shore a great deal, but hardly its hull.
    hulls = shapely.convex_hull(polygon_parts(region.polygon))
    shore_length = float(np.sum(shapely.length(hulls)))
    return max(to_fill_area, shore_length / resolution)


def _check_size(n_nodes: float, resolution: float, unit: str) -> None:
    if n_nodes > MAX_NODES:
        # A tenth is added, as the count is an estimate.
        enough = 1.1 * resolution * np.sqrt(min(n_nodes, _HUGE) / MAX_NODES)
        unit = unit or "the units of the coordinates"
        raise ValueError(
            f"resolution={resolution:g} would need about {n_nodes:,.0f} nodes, and the limit is "
            f"{MAX_NODES:,}. resolution is an edge length in {unit}; "
            f"use {enough:.3g} or more, or leave it out."
        )


def _whole_globe(surface: Surface, resolution: float) -> Triangulation:
    nodes = spiral(spiral_count(resolution, surface.radius))
    # The convex hull of points on a sphere is their Delaunay triangulation.
    triangles = ConvexHull(directions(nodes)).simplices
    return check_triangulation(nodes, triangles, surface)


def _refine(
    layout: Layout, seeds: Array, min_angle: float, split_shore: bool = False
) -> tuple[Array, Array]:
    """The nodes and triangles of a good mesh on the layout's shore and these seeds."""
    vertices, edges = _shore_graph(layout.outline)
    if split_shore:
        vertices, edges = _split_shore(vertices, edges, layout)
    seeds = _clear_of_shore(seeds, vertices, edges, layout)

    # Its type stubs do not admit the NumPy arrays that it takes.
    mesher: Any = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0
    )
    mesher.insert_vertices(np.vstack([vertices, seeds]))
    mesher.insert_edges(np.ascontiguousarray(edges, np.uintc))
    outside = mesher.collect_outer_triangles_and_holes()

    edge = float(layout.edge(vertices).min())
    shortest = _SHORTEST_EDGE * min(edge, _COARSEST_EDGE)
    # The mesher takes one largest area for the whole mesh. Where sizes vary, the seeds set them.
    if layout.uniform:
        by_area = cdt.RefinementCriterion.LARGEST_AREA
        mesher.refine_triangles(MAX_NODES, by_area, edge**2, outside, shortest)
    by_angle = cdt.RefinementCriterion.SMALLEST_ANGLE
    mesher.refine_triangles(MAX_NODES, by_angle, np.radians(min_angle), outside, shortest)
    mesher.finalize_triangulation(outside)

    points = mesher.vertices_array()
    nodes = np.column_stack([points["x"], points["y"]])
    triangles = mesher.triangles_array()["vertices"]
    return _without_flat_triangles(Triangulation(nodes, triangles))


def _shore_graph(outline: Geometry) -> tuple[Array, Array]:
    """The outline's distinct vertices and the edges between them."""
    rings = shapely.get_rings(polygon_parts(outline))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    vertices, index = np.unique(xy, axis=0, return_inverse=True)
    start = index.ravel()[:-1]
    end = index.ravel()[1:]
    is_edge = (ring[:-1] == ring[1:]) & (start != end)
    return vertices, np.column_stack([start, end])[is_edge]


def _split_shore(vertices: Array, edges: Array, layout: Layout) -> tuple[Array, Array]:
    """The shore's graph, with the edges that are too long for their place halved."""
    for _ in range(LEVELS):
        start, end = edges.T
        middles = vertices[edges].mean(axis=1)
        lengths = np.linalg.norm(vertices[start] - vertices[end], axis=1)
        too_long = lengths > _TOO_LONG * layout.edge(middles)

        added = len(vertices) + np.arange(too_long.sum())
        first_halves = np.column_stack([start[too_long], added])
        second_halves = np.column_stack([end[too_long], added])
        vertices = np.vstack([vertices, middles[too_long]])
        edges = np.vstack([edges[~too_long], first_halves, second_halves])
    return vertices, edges


def _clear_of_shore(seeds: Array, vertices: Array, edges: Array, layout: Layout) -> Array:
    """The distinct seeds that are inside, and not so near the shore as to make thin triangles."""
    seeds = seeds[covers(layout.outline, seeds)]
    # As complex numbers they sort in the same order as rows do, and several times sooner.
    distinct = np.unique(seeds[:, 0] + 1j * seeds[:, 1])
    seeds = np.column_stack([distinct.real, distinct.imag])
    middles = vertices[edges].mean(axis=1)
    clearance = _SHORE_CLEARANCE * layout.edge(seeds)
    shore = cKDTree(np.vstack([vertices, middles]))
    distance, _ = shore.query(seeds, distance_upper_bound=2 * np.max(clearance, initial=0))
    return seeds[distance > clearance]


def _without_flat_triangles(mesh: Triangulation) -> tuple[Array, Array]:
    """A point that splits a straight shore may miss it by rounding, and leave a flat triangle."""
    has_area = mesh.areas > _FLAT * (mesh.shapes**2).sum(axis=(1, 2))
    triangles = mesh.triangles[has_area]
    used = np.zeros(len(mesh.nodes), bool)
    used[triangles] = True
    new_number = np.cumsum(used) - 1
    return mesh.nodes[used], new_number[triangles]


def _nodes_on_exact_shore(mesh: Triangulation, exact: Geometry) -> Array:
    """The nodes, with the rounding undone for those that lie on the user's boundary."""
    shortest_edge = np.full(len(mesh.nodes), np.inf)
    np.minimum.at(shortest_edge, mesh.edges, mesh.edge_lengths[:, None])
    on_shore = np.unique(mesh.boundary_edges)
    movable = on_shore[shortest_edge[on_shore] > _SAFE_TO_MOVE]

    shapely.prepare(exact)
    links = shapely.shortest_line(exact, shapely.points(mesh.nodes[movable]))
    targets = shapely.get_coordinates(links)[::2]  # each link starts on the shore
    # A rounded corner goes back to that corner, and not to the nearest place on an edge.
    corners = shapely.get_coordinates(exact)
    distance, corner = cKDTree(corners).query(mesh.nodes[movable])
    was_corner = distance < GRID
    targets[was_corner] = corners[corner[was_corner]]

    # A node further off than rounding could put it is on a simplified stretch, and stays.
    was_rounded = shapely.length(links) < GRID
    restored = mesh.nodes.copy()
    restored[movable[was_rounded]] = targets[was_rounded]

    areas = Triangulation(restored, mesh.triangles).signed_areas
    none_squashed = (areas > mesh.signed_areas / 2).all()
    return restored if none_squashed else mesh.nodes


def grading(region: Region, points: Array, resolution: float) -> Callable[[Array], Array]:
    """The share of `resolution` that edges should have at given places.

    It gives nodes in proportion to the points wherever these are denser than their mean, so that
    the mesh has about twice the nodes of an even one at most. With k points within a distance r,
    the density is `k / πr²`, and the share is `√(mean density / density)`.
    """
    # Sorted before they are thinned, so that their order does not change the mesh.
    stride = math.ceil(len(points) / _MAX_POINTS)
    points = points[np.lexsort(points.T)][::stride]
    tree = cKDTree(region.surface.embed(points))
    mean_density = len(points) / region.area

    in_neighbourhood = _NODES_PER_NEIGHBOURHOOD * mean_density * resolution**2
    wanted = np.clip(in_neighbourhood, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS)
    n_neighbours = int(min(wanted, len(points)))

    def share(xy: Array) -> Array:
        distances, _ = tree.query(region.surface.embed(xy), k=[n_neighbours])
        unlimited = distances[:, 0] * np.sqrt(np.pi * mean_density / n_neighbours)
        return np.clip(unlimited, 2.0**-LEVELS, 1.0)

    return share


def _graded(
    layout: Layout,
    nodes: Array,
    triangles: Array,
    share: Callable[[Array], Array],
    min_angle: float,
) -> tuple[Array, Array]:
    """Halve the edges that are too long for their place, and triangulate again."""

    def graded_edge(xy: Array) -> Array:
        return layout.edge(xy) * share(layout.from_plane(xy))

    finer = replace(layout, edge=graded_edge, uniform=False)
    for _ in range(LEVELS):
        mesh = Triangulation(nodes, triangles)
        middles = nodes[mesh.edges].mean(axis=1)
        too_long = mesh.edge_lengths > _TOO_LONG * finer.edge(middles)
        seeds = np.vstack([nodes, middles[too_long]])
        nodes, triangles = _refine(finer, seeds, min_angle, split_shore=True)
    return nodes, triangles
