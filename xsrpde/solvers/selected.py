"""`(A + λP)⁻¹` on the mesh's nodes and edges, which is all that a standard error needs."""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.fem.penalty import Penalty
from xsrpde.geometry.locate import Located
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.solvers.saddle import Factor


def selected_inverse(mesh: Triangulation, penalty: Penalty, factor: Factor) -> Array:
    """The entries for each node, then for each edge. They are zero at Dirichlet nodes."""
    n_nodes = len(mesh.nodes)
    position = np.full(n_nodes, -1)
    position[penalty.free] = np.arange(penalty.size)
    rows = np.concatenate([position, position[mesh.edges[:, 0]]])
    columns = np.concatenate([position, position[mesh.edges[:, 1]]])
    free = (rows >= 0) & (columns >= 0)
    inverse = np.zeros(len(rows))
    inverse[free] = factor.inverse_at(rows[free], columns[free])
    return inverse


def quadratic_form(mesh: Triangulation, located: Located, inverse: Array) -> Array:
    """`ψᵀ(A + λP)⁻¹ψ` at each point, for a stack of selected inverses."""
    nodes, edges = (
        mesh.triangles[located.triangle],
        mesh.opposite_edges[located.triangle] + len(mesh.nodes),
    )
    weights, total = located.barycentric.T, np.zeros((*inverse.shape[:-1], len(nodes)))
    for k in range(3):
        total += inverse[..., nodes[:, k]] * weights[k] ** 2
        total += inverse[..., edges[:, k]] * (2 * weights[k - 1] * weights[k - 2])
    return total
