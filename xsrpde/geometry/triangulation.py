"""An immutable triangle mesh and what follows from its connectivity."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from skfem.quadrature import get_quadrature_tri

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.surface import Surface


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def triangle_rule(degree: int) -> tuple[Array, Array]:
    """Barycentric points, and weights that sum to 1."""
    points, weights = get_quadrature_tri(degree)
    return np.column_stack([1 - points.sum(axis=0), points.T]), weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Triangulation:
    nodes: Array
    triangles: Array
    surface: Surface = Surface()

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers rebuild the cached tables faster than they would receive them.
        return Triangulation, (self.nodes, self.triangles, self.surface)

    @cached_property
    def positions(self) -> Array:
        return self.surface.embed(self.nodes)

    @cached_property
    def shapes(self) -> Array:
        """(triangle, corner, east-north) true shapes."""
        return self.surface.flatten(self.positions[self.triangles])

    @cached_property
    def signed_areas(self) -> Array:
        first, second, third = np.moveaxis(self.shapes, 1, 0)
        return cross(second - first, third - first) / 2

    @cached_property
    def areas(self) -> Array:
        return np.abs(self.signed_areas)

    @cached_property
    def node_areas(self) -> Array:
        """The lumped mass: a third of each triangle goes to each of its corners."""
        return np.bincount(self.triangles.ravel(), np.repeat(self.areas / 3, 3), len(self.nodes))

    @cached_property
    def centroids(self) -> Array:
        return self.positions[self.triangles].mean(axis=1)

    @cached_property
    def centroid_tree(self) -> Any:
        return cKDTree(self.centroids)

    @cached_property
    def _edge_table(self) -> tuple[Array, Array]:
        ends = np.sort(self.triangles[:, [[1, 2], [2, 0], [0, 1]]], axis=2).astype(np.int64)
        keys, index = np.unique(ends[..., 0] * len(self.nodes) + ends[..., 1], return_inverse=True)
        return np.column_stack(np.divmod(keys, len(self.nodes))), index.reshape(-1, 3)

    @property
    def edges(self) -> Array:
        return self._edge_table[0]

    @property
    def opposite_edges(self) -> Array:
        """For each corner of each triangle, the index of the edge that faces it."""
        return self._edge_table[1]

    @cached_property
    def neighbours(self) -> Array:
        """The triangle across each of `opposite_edges`, or -1 on the boundary."""
        own = np.arange(len(self.triangles))[:, None]
        pair_sum = np.bincount(self.opposite_edges.ravel(), np.repeat(own + 1, 3)).astype(np.int64)
        return pair_sum[self.opposite_edges] - own - 2

    @cached_property
    def boundary_edges(self) -> Array:
        return self.edges[self.opposite_edges[self.neighbours < 0]]

    @cached_property
    def edge_lengths(self) -> Array:
        return np.linalg.norm(np.subtract(*self.positions[self.edges.T]), axis=1)

    @cached_property
    def resolution(self) -> float:
        """The edge length of the triangles that cover most of the area."""
        typical = (self.areas**2).sum() / self.areas.sum()
        return float(np.sqrt(4 * typical / np.sqrt(3)))

    @cached_property
    def graph(self) -> Sparse:
        """The symmetric matrix of edge lengths."""
        first, second = self.edges.T.astype(np.int32)
        half = sp.csr_array((self.edge_lengths, (first, second)), shape=(len(self.nodes),) * 2)
        return (half + half.T).tocsr()

    @cached_property
    def pieces(self) -> Array:
        """The connected piece that each node belongs to."""
        return connected_components(self.graph, directed=False)[1]

    @cached_property
    def extent(self) -> float:
        """About the diameter: twice the largest distance from the centre of area."""
        centre = np.average(self.centroids, axis=0, weights=self.areas)
        return 2 * float(np.linalg.norm(self.positions - centre, axis=1).max())


def check_triangulation(nodes: Array, triangles: Array, surface: Surface) -> Triangulation:
    """A user's mesh, wound anticlockwise, or an error that names its fault."""
    if nodes.ndim != 2 or nodes.shape[1] != 2 or not np.isfinite(nodes).all():
        raise ValueError(
            f"nodes must be finite x, y pairs of shape (N, 2); the shape is {nodes.shape}."
        )
    if (
        triangles.ndim != 2
        or triangles.shape[1] != 3
        or not len(triangles)
        or (triangles % 1).any()
    ):
        raise ValueError(
            f"triangles must be node indices of shape (T, 3); the shape is {triangles.shape}."
        )
    triangles = triangles.astype(np.int32)
    _check_indices(triangles, len(nodes))
    mesh = Triangulation(nodes, triangles, surface)
    with np.errstate(invalid="ignore"):
        flat = np.flatnonzero(~(mesh.areas > 1e-12 * (mesh.shapes**2).sum(axis=(1, 2))))
    if len(flat):
        raise ValueError(
            f"{len(flat)} triangles are flat (zero area), first row {flat[0]}. Remove them."
        )
    repeated = len(np.unique(np.sort(triangles, axis=1), axis=0)) < len(triangles)
    if repeated or np.bincount(mesh.opposite_edges.ravel()).max() > 2:
        raise ValueError(
            "Some triangles are repeated or overlap: an edge may join two at most. Remove them."
        )
    first, second, third = np.moveaxis(mesh.positions[triangles], 1, 0)
    if surface.curved:
        clockwise = np.einsum("ti,ti->t", first, np.cross(second - first, third - first)) < 0
    else:
        clockwise = mesh.signed_areas < 0
    if not clockwise.any():
        return mesh
    return Triangulation(
        nodes, np.where(clockwise[:, None], triangles[:, ::-1], triangles), surface
    )


def _check_indices(triangles: Array, n_nodes: int) -> None:
    low, high = triangles.min(), triangles.max()
    if low == 1 and high == n_nodes:
        raise ValueError(
            "The triangles' indices start from 1, but must start from 0. Pass triangles - 1."
        )
    if low < 0 or high >= n_nodes:
        raise ValueError(
            f"The triangles' indices run from {low} to {high}, but there are {n_nodes} nodes."
        )
    unused = np.flatnonzero(np.bincount(triangles.ravel(), minlength=n_nodes) == 0)
    if len(unused):
        raise ValueError(
            f"{len(unused)} nodes are unused by any triangle, first node {unused[0]}. "
            "Remove them and renumber the triangles."
        )
