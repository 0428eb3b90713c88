"""Quality triangulation of a region."""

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
from xsrpde.geometry.surface import directions
from xsrpde.geometry.triangulation import Triangulation, check_triangulation
from xsrpde.limits import MAX_NODES

_AREA_PER_NODE = np.sqrt(3) / 2  # in a lattice of unit edges
FEWEST_NODES, _MOST_NODES = 1_500, 20_000  # by default
_SHORE_CLEARANCE = 0.6  # edges between the shore and the nearest seed
_SHORTEST_EDGE = (
    0.01  # of the resolution; refinement stops there in sharp corners and narrow straits
)
LEVELS = 3  # halvings of the edge, at most
_NODES_PER_NEIGHBOURHOOD = 4
_MAX_POINTS = 20_000


def default_resolution(region: Region, n_nodes: float, fewest: int = FEWEST_NODES) -> float:
    """The edge length that gives about `n_nodes`, kept to what a first call fits in seconds."""
    low, high = fewest, _MOST_NODES
    # Steps of √2, so that a few stations more or less leave the mesh as it is.
    n_nodes = min(low * 2 ** (np.ceil(2 * np.log2(max(n_nodes, low) / low)) / 2), high)
    length = region.polygon.length * (
        np.radians(region.surface.radius) if region.surface.curved else 1
    )
    # A thread of a domain, such as a river, has its nodes on the shore.
    return float(
        max(np.sqrt(region.area / (_AREA_PER_NODE * n_nodes)), min(length / high, _thread(region)))
    )


def _thread(region: Region) -> float:
    west, south, east, north = region.polygon.bounds
    degree = np.radians(region.surface.radius) if region.surface.curved else 1
    return float(np.hypot(east - west, north - south) * degree / 500)


def triangulate(
    region: Region,
    resolution: float,
    *,
    buffer: float = 0.0,
    min_angle: float = 25.0,
    unit: str = "",
    points: Array | None = None,
) -> Triangulation:
    """Triangles with edges of about `resolution`, which is in `unit`."""
    area = region.area + 2 * buffer * np.sqrt(np.pi * region.area) + np.pi * buffer**2
    shore = 0 if region.surface.curved else shapely.convex_hull(polygon_parts(region.polygon))
    length = float(np.sum(shapely.length(shore))) if np.ndim(shore) else 0.0
    _check_size(
        max(area / _AREA_PER_NODE / resolution / resolution, length / resolution), resolution, unit
    )
    if region.surface.curved and globe.shores(region.polygon).is_empty:
        nodes = spiral(spiral_count(resolution, region.surface.radius))
        if points is not None:
            raise ValueError(
                "points= does not apply to the whole globe. Pass a boundary with a shore, or leave it out."
            )
        return check_triangulation(nodes, ConvexHull(directions(nodes)).simplices, region.surface)
    layout = lay_out(region, resolution, buffer)
    nodes, triangles = _refine(layout, layout.seeds, min_angle)
    if points is not None:
        nodes, triangles = _graded(
            layout, Triangulation(nodes, triangles), grading(region, points, resolution), min_angle
        )
    _check_size(len(nodes), resolution, unit)
    if layout.exact is not None:
        _restore_shore(Triangulation(nodes, triangles), layout.exact)
    try:
        return check_triangulation(layout.from_plane(nodes), triangles, region.surface)
    except ValueError:
        raise ValueError(
            "Part of the boundary is too thin to mesh. Buffer it by a small length first."
        ) from None


def _graded(
    layout: Layout, mesh: Triangulation, share: Callable[[Array], Array], min_angle: float
) -> tuple[Array, Array]:
    """Halve the edges that are too long for their place, and triangulate again."""
    finer = replace(
        layout, edge=lambda xy: layout.edge(xy) * share(layout.from_plane(xy)), uniform=False
    )
    for _ in range(LEVELS):
        middles = mesh.nodes[mesh.edges].mean(axis=1)
        seeds = np.vstack(
            [mesh.nodes, middles[mesh.edge_lengths > np.sqrt(2) * finer.edge(middles)]]
        )
        mesh = Triangulation(*_refine(finer, seeds, min_angle, split_shore=True))
    return mesh.nodes, mesh.triangles


def _split_shore(vertices: Array, edges: Array, layout: Layout) -> tuple[Array, Array]:
    for _ in range(LEVELS):
        middles, lengths = (
            vertices[edges].mean(axis=1),
            np.linalg.norm(np.subtract(*vertices[edges.T]), axis=1),
        )
        long = lengths > np.sqrt(2) * layout.edge(middles)
        added = len(vertices) + np.arange(long.sum())
        halves = [np.column_stack([edges[long, end], added]) for end in (0, 1)]
        vertices, edges = np.vstack([vertices, middles[long]]), np.vstack([edges[~long], *halves])
    return vertices, edges


def _check_size(n_nodes: float, resolution: float, unit: str) -> None:
    if n_nodes > MAX_NODES:
        enough = 1.1 * resolution * np.sqrt(min(n_nodes, 1e300) / MAX_NODES)
        raise ValueError(
            f"resolution={resolution:g} would need about {n_nodes:,.0f} nodes, and the limit is "
            f"{MAX_NODES:,}. resolution is an edge length in {unit or 'the units of the coordinates'}; "
            f"use {enough:.3g} or more, or leave it out."
        )


def _shore_graph(outline: Geometry) -> tuple[Array, Array]:
    """The outline's distinct vertices and the edges between them."""
    xy, ring = shapely.get_coordinates(shapely.get_rings(polygon_parts(outline)), return_index=True)
    vertices, index = np.unique(xy, axis=0, return_inverse=True)
    edges = np.column_stack([index.ravel()[:-1], index.ravel()[1:]])[ring[:-1] == ring[1:]]
    return vertices, edges[edges[:, 0] != edges[:, 1]]


def _refine(
    layout: Layout, seeds: Array, min_angle: float, split_shore: bool = False
) -> tuple[Array, Array]:
    """The constrained Delaunay triangulation of the shore and the seeds, with its bad triangles split."""
    vertices, edges = _shore_graph(layout.outline)
    if split_shore:
        vertices, edges = _split_shore(vertices, edges, layout)
    seeds = np.unique(seeds[covers(layout.outline, seeds)], axis=0)
    shore = cKDTree(np.vstack([vertices, vertices[edges].mean(axis=1)]))
    seeds = seeds[shore.query(seeds)[0] > _SHORE_CLEARANCE * layout.edge(seeds)]
    mesher: Any = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0
    )
    mesher.insert_vertices(np.vstack([vertices, seeds]))
    mesher.insert_edges(np.ascontiguousarray(edges, np.uintc))
    outside = mesher.collect_outer_triangles_and_holes()
    edge = float(layout.edge(vertices).min())
    shortest = _SHORTEST_EDGE * min(edge, 0.1)
    if layout.uniform:
        mesher.refine_triangles(
            MAX_NODES, cdt.RefinementCriterion.LARGEST_AREA, edge**2, outside, shortest
        )
    angle = np.radians(min_angle)
    mesher.refine_triangles(
        MAX_NODES, cdt.RefinementCriterion.SMALLEST_ANGLE, angle, outside, shortest
    )
    mesher.finalize_triangulation(outside)
    points, triangles = mesher.vertices_array(), mesher.triangles_array()["vertices"]
    mesh = Triangulation(np.column_stack([points["x"], points["y"]]), triangles)
    # A point that splits a straight shore may miss it by rounding, and leave a flat triangle.
    used, triangles = np.unique(
        triangles[mesh.areas > 1e-9 * (mesh.shapes**2).sum(axis=(1, 2))], return_inverse=True
    )
    return mesh.nodes[used], triangles.reshape(-1, 3)


def _restore_shore(mesh: Triangulation, exact: Geometry) -> None:
    """Undo, in place, the rounding of the nodes that lie on the user's boundary."""
    shortest = np.full(len(mesh.nodes), np.inf)
    np.minimum.at(shortest, mesh.edges, mesh.edge_lengths[:, None])
    shore = np.unique(mesh.boundary_edges)
    shore = shore[shortest[shore] > 100 * GRID]
    shapely.prepare(exact)
    lines = shapely.shortest_line(exact, shapely.points(mesh.nodes[shore]))
    nearest = shapely.get_coordinates(lines)[::2]
    corners = shapely.get_coordinates(exact)
    distance, corner = cKDTree(corners).query(mesh.nodes[shore])
    nearest[distance < GRID] = corners[corner[distance < GRID]]
    close = shapely.length(lines) < GRID
    restored = mesh.nodes.copy()
    restored[shore[close]] = nearest[close]
    if (Triangulation(restored, mesh.triangles).signed_areas > mesh.signed_areas / 2).all():
        mesh.nodes[:] = restored


def grading(region: Region, points: Array, resolution: float) -> Callable[[Array], Array]:
    """The share of `resolution` that edges should have at given places.

    It gives nodes in proportion to the points wherever these are denser than their mean, so that the mesh
    has about twice the nodes of an even one at most.
    """
    points = points[np.lexsort(points.T)][:: -(-len(points) // _MAX_POINTS)]
    tree, mean = cKDTree(region.surface.embed(points)), len(points) / region.area
    neighbours = int(
        min(np.clip(_NODES_PER_NEIGHBOURHOOD * mean * resolution**2, 8, 100), len(points))
    )

    def share(xy: Array) -> Array:
        reach = tree.query(region.surface.embed(xy), k=[neighbours])[0][:, 0]
        return np.clip(reach * np.sqrt(np.pi * mean / neighbours), 2.0**-LEVELS, 1.0)

    return share
