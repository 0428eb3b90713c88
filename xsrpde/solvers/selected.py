"""`(A + λP)⁻¹` on the mesh's nodes and edges, which is all that a standard error needs."""

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array
from xsrpde.fem.penalty import Penalty
from xsrpde.geometry.locate import Located
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.solvers.saddle import Factor


def selected_inverse(mesh: Triangulation, penalty: Penalty, factor: Factor) -> Array:
    """The entries for each node, then for each edge. They are zero at Dirichlet nodes."""
    from xsrpde.solvers import takahashi

    lu = factor.lu
    if (lu.perm_r != lu.perm_c).any():
        raise ArithmeticError("The system is singular to working precision. Use a larger smoothing.")
    neighbours = (mesh.graph + sp.eye_array(len(mesh.nodes))).tocsr()[penalty.free][:, penalty.free]
    order = np.argsort(lu.perm_c)
    pattern = sp.kron(neighbours != 0, np.ones((2, 2), bool), format="csr")[order][:, order]
    starts, rows = takahashi.filled_pattern(pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32))
    lower = lu.L
    real = (np.ascontiguousarray(values.real) for values in (lower.data, factor.pivots))
    diagonal, inverse = takahashi.invert_on_pattern(starts, rows, lower.indptr, lower.indices, *real)
    unknown = np.full(len(mesh.nodes), -1)
    unknown[penalty.free] = lu.perm_c[1::2]
    first, second = unknown[mesh.edges.T]
    on_edges, free = np.zeros(len(first)), (first >= 0) & (second >= 0)
    on_edges[free] = takahashi.entries(starts, rows, inverse, first[free], second[free])
    return np.r_[np.where(unknown >= 0, diagonal[unknown], 0.0), on_edges] / factor.smoothing


def quadratic_form(mesh: Triangulation, located: Located, inverse: Array) -> Array:
    """`ψᵀ(A + λP)⁻¹ψ` at each point, for a stack of selected inverses."""
    nodes, edges = mesh.triangles[located.triangle], mesh.opposite_edges[located.triangle] + len(mesh.nodes)
    weights, total = located.barycentric.T, np.zeros((*inverse.shape[:-1], len(nodes)))
    for k in range(3):
        total += inverse[..., nodes[:, k]] * weights[k] ** 2
        total += inverse[..., edges[:, k]] * (2 * weights[k - 1] * weights[k - 2])
    return total
