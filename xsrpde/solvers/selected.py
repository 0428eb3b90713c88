"""`(A + λP)⁻¹` on the mesh's nodes and edges, which is all that a standard error needs.

That inverse is the covariance of the field at the nodes, up to the noise's variance, and is dense.
But a point sees only its triangle's three corners, so only entries between neighbours count.
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.fem.penalty import Penalty
from xsrpde.geometry.locate import Located
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.solvers.saddle import Factor


def selected_inverse(mesh: Triangulation, penalty: Penalty, factor: Factor) -> Array:
    """The entries for each node, then for each edge. They are zero at Dirichlet nodes."""
    position = np.full(len(mesh.nodes), -1)  # in the solver's order, or -1 at a Dirichlet node
    position[penalty.free] = np.arange(penalty.size)
    rows = np.concatenate([position, position[mesh.edges[:, 0]]])
    columns = np.concatenate([position, position[mesh.edges[:, 1]]])
    free = (rows >= 0) & (columns >= 0)
    inverse = np.zeros(len(rows))
    inverse[free] = factor.inverse_at(rows[free], columns[free])
    return inverse


def products_on_entries(mesh: Triangulation, columns: Array) -> Array:
    """The entries of `CCᵀ` for each node and then each edge, where C has a row for each node."""
    first, second = mesh.edges.T
    on_nodes = np.einsum("nk,nk->n", columns, columns)
    on_edges = np.einsum("ek,ek->e", columns[first], columns[second])
    return np.concatenate([on_nodes, on_edges])


def quadratic_form(mesh: Triangulation, located: Located, inverse: Array) -> Array:
    """`ψᵀ(A + λP)⁻¹ψ` at each point, for a stack of selected inverses.

    ψ holds the point's weights on its corners. Each corner adds its entry times its weight squared,
    and each edge adds its entry times twice the product of the weights at its ends.
    """
    corner_entries = mesh.triangles[located.triangle]
    edge_entries = mesh.opposite_edges[located.triangle] + len(mesh.nodes)
    weights = located.barycentric.T
    total = np.zeros((*inverse.shape[:-1], len(corner_entries)))
    for corner in range(3):
        # The edge that is opposite a corner joins the other two.
        edge_weight = 2 * weights[corner - 1] * weights[corner - 2]
        total += inverse[..., corner_entries[:, corner]] * weights[corner] ** 2
        total += inverse[..., edge_entries[:, corner]] * edge_weight
    return total
