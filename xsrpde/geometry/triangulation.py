"""An immutable triangle mesh and what follows from its connectivity."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from skfem.quadrature import get_quadrature_tri

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import cached_property
from xsrpde.geometry.surface import Surface

_EDGE_FACING_CORNER = [[1, 2], [2, 0], [0, 1]]
_FLAT = 1e-12  # a triangle's area over the sum of its corners' squared distances from the centroid


def cross(a: Array, b: Array) -> Array:
    """For 2-D vectors: twice the area of their triangle, positive if b is anticlockwise of a."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def triangle_rule(degree: int) -> tuple[Array, Array]:
    """A quadrature rule, exact up to `degree`: barycentric points, and weights that sum to 1."""
    points, weights = get_quadrature_tri(degree)
    barycentric = np.column_stack([1 - points.sum(axis=0), points.T])
    return barycentric, weights / weights.sum()


class Bridges(NamedTuple):
    """Pairs of nodes that are joined across a barrier."""

    ends: Array  # (bridge, 2)
    #: For a diffusion of 1. An edge of the mesh has about 0.6.
    conductances: Array


@dataclass(frozen=True, eq=False)
class Triangulation:
    nodes: Array  # (node, 2), in the user's coordinates
    triangles: Array  # (triangle, 3), indices of nodes
    surface: Surface = Surface()

    def __reduce__(self) -> tuple[type["Triangulation"], tuple[Array, Array, Surface]]:
        # Workers rebuild the cached tables faster than they would receive them.
        return Triangulation, (self.nodes, self.triangles, self.surface)

    @cached_property
    def positions(self) -> Array:
        """The nodes where distances between them are true: 2-D on a plane, 3-D on the globe."""
        return self.surface.embed(self.nodes)

    @cached_property
    def shapes(self) -> Array:
        """(triangle, corner, 2): how far each corner is east and north of its centroid."""
        return self.surface.flatten(self.positions[self.triangles])

    @cached_property
    def signed_areas(self) -> Array:
        """Negative for the triangles that are wound clockwise."""
        first, second, third = np.moveaxis(self.shapes, 1, 0)
        return cross(second - first, third - first) / 2

    @cached_property
    def areas(self) -> Array:
        return np.abs(self.signed_areas)

    @cached_property
    def node_areas(self) -> Array:
        """The lumped mass: a third of each triangle goes to each of its corners."""
        thirds = np.repeat(self.areas / 3, 3)
        return np.bincount(self.triangles.ravel(), weights=thirds, minlength=len(self.nodes))

    @cached_property
    def centroids(self) -> Array:
        first, second, third = self.positions[self.triangles.T]
        return (first + second + third) / 3

    @cached_property
    def centroid_tree(self) -> cKDTree:
        return cKDTree(self.centroids)

    @cached_property
    def _edge_table(self) -> tuple[Array, Array]:
        n_nodes = len(self.nodes)
        ends = np.sort(self.triangles[:, _EDGE_FACING_CORNER], axis=2).astype(np.int64)
        # One number stands for each pair of nodes, as `unique` is much slower on rows.
        keys, index = np.unique(ends[..., 0] * n_nodes + ends[..., 1], return_inverse=True)
        edges = np.column_stack(np.divmod(keys, n_nodes))
        return edges, index.reshape(-1, 3)

    @property
    def edges(self) -> Array:
        """(edge, 2): each edge once, with its lower node first."""
        return self._edge_table[0]

    @property
    def opposite_edges(self) -> Array:
        """For each corner of each triangle, the index of the edge that faces it."""
        return self._edge_table[1]

    @cached_property
    def neighbours(self) -> Array:
        """The triangle across each of `opposite_edges`, or -1 on the boundary."""
        # Number the triangles from 1, and add up the numbers of the one or two on each edge.
        # Taking a triangle's own number from that sum leaves its neighbour's, or 0.
        number = np.arange(1, len(self.triangles) + 1)
        sums = np.bincount(self.opposite_edges.ravel(), np.repeat(number, 3)).astype(np.int64)
        return sums[self.opposite_edges] - number[:, None] - 1

    @cached_property
    def boundary_edges(self) -> Array:
        return self.edges[self.opposite_edges[self.neighbours < 0]]

    @cached_property
    def edge_lengths(self) -> Array:
        first, second = self.edges.T
        return np.linalg.norm(self.positions[first] - self.positions[second], axis=1)

    @cached_property
    def resolution(self) -> float:
        """The edge length of the triangles that cover most of the area.

        It is the side of an equilateral triangle whose area is their mean, weighted by area.
        """
        typical_area = (self.areas**2).sum() / self.areas.sum()
        return float(np.sqrt(4 * typical_area / np.sqrt(3)))

    @cached_property
    def bridges(self) -> Bridges:
        """A plain mesh has none."""
        return Bridges(np.empty((0, 2), int), np.empty(0))

    @cached_property
    def graph(self) -> Sparse:
        """The symmetric matrix of the lengths of the edges and the bridges."""
        return self._graph_of(np.vstack([self.edges, self.bridges.ends]))

    def _graph_of(self, pairs: Array) -> Sparse:
        n_nodes = len(self.nodes)
        first, second = pairs.T.astype(np.int32)
        lengths = np.linalg.norm(self.positions[first] - self.positions[second], axis=1)
        upper = sp.csr_array((lengths, (first, second)), shape=(n_nodes, n_nodes))
        return (upper + upper.T).tocsr()

    @cached_property
    def pieces(self) -> Array:
        """The connected piece that each node belongs to."""
        _, piece = connected_components(self.graph, directed=False)
        return piece

    @cached_property
    def extent(self) -> float:
        """About the diameter: twice the largest distance from the centre of area."""
        centre = np.average(self.centroids, axis=0, weights=self.areas)
        distances = np.linalg.norm(self.positions - centre, axis=1)
        return 2 * float(distances.max())


_IN_USE: WeakValueDictionary[tuple[bytes, Surface], Triangulation] = WeakValueDictionary()


def interned(mesh: Triangulation) -> Triangulation:
    """An equal mesh that is still in use, with the tables that it has built; or else this one."""
    digest = hashlib.sha256(mesh.nodes.tobytes() + mesh.triangles.tobytes()).digest()
    return _IN_USE.setdefault((digest, mesh.surface), mesh)


def check_triangulation(nodes: Array, triangles: Array, surface: Surface) -> Triangulation:
    """A user's mesh, wound anticlockwise, or an error that names its fault."""
    _check_shapes(nodes, triangles)
    triangles = triangles.astype(np.int32)
    _check_indices(triangles, len(nodes))
    mesh = Triangulation(nodes, triangles, surface)
    _check_areas(mesh)
    _check_overlaps(mesh)
    return _anticlockwise(mesh)


def _check_shapes(nodes: Array, triangles: Array) -> None:
    are_pairs = nodes.ndim == 2 and nodes.shape[1] == 2
    if not are_pairs or not np.isfinite(nodes).all():
        raise ValueError(
            f"nodes must be finite x, y pairs of shape (N, 2); the shape is {nodes.shape}."
        )
    are_triples = triangles.ndim == 2 and triangles.shape[1] == 3 and len(triangles) > 0
    if not are_triples or (triangles % 1).any():
        raise ValueError(
            f"triangles must be node indices of shape (T, 3); the shape is {triangles.shape}."
        )


def _check_indices(triangles: Array, n_nodes: int) -> None:
    low = triangles.min()
    high = triangles.max()
    if low == 1 and high == n_nodes:
        raise ValueError(
            "The triangles' indices start from 1, but must start from 0. Pass triangles - 1."
        )
    if low < 0 or high >= n_nodes:
        raise ValueError(
            f"The triangles' indices run from {low} to {high}, but there are {n_nodes} nodes."
        )
    uses = np.bincount(triangles.ravel(), minlength=n_nodes)
    unused = np.flatnonzero(uses == 0)
    if len(unused):
        raise ValueError(
            f"{len(unused)} nodes are unused by any triangle, first node {unused[0]}. "
            "Remove them and renumber the triangles."
        )


def _check_areas(mesh: Triangulation) -> None:
    # On the globe a flat triangle has no normal, so its area is NaN. That fails the test too.
    with np.errstate(invalid="ignore"):
        squared_sizes = (mesh.shapes**2).sum(axis=(1, 2))
        has_area = mesh.areas > _FLAT * squared_sizes
    flat = np.flatnonzero(~has_area)
    if len(flat):
        raise ValueError(
            f"{len(flat)} triangles are flat (zero area), first row {flat[0]}. Remove them."
        )


def _check_overlaps(mesh: Triangulation) -> None:
    # Only a copy of a triangle can be its neighbour across two edges.
    first, second, _ = mesh.neighbours.T
    repeated = ((first == second) & (first >= 0)).any()
    most_on_an_edge = np.bincount(mesh.opposite_edges.ravel()).max()
    if repeated or most_on_an_edge > 2:
        raise ValueError(
            "Some triangles are repeated or overlap: an edge may join two at most. Remove them."
        )


def _anticlockwise(mesh: Triangulation) -> Triangulation:
    """The mesh with its triangles wound anticlockwise, as seen from above."""
    if mesh.surface.curved:
        first, second, third = np.moveaxis(mesh.positions[mesh.triangles], 1, 0)
        normal = np.cross(second - first, third - first)
        clockwise = np.einsum("ti,ti->t", first, normal) < 0
    else:
        clockwise = mesh.signed_areas < 0
    if not clockwise.any():
        return mesh
    triangles = np.where(clockwise[:, None], mesh.triangles[:, ::-1], mesh.triangles)
    return Triangulation(mesh.nodes, triangles, mesh.surface)
