"""One fill-reducing order of the nodes, reused for every factorisation on a mesh.

Eliminating a node couples all its neighbours, so the order decides how sparse the factor stays.
"""

import hashlib

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from xsrpde.arrays import Array, Sparse

_DISSECT_FROM = 3_000  # nodes; below this, minimum degree is as good


# The latest dissection, by its graph's digest. A map with errors usually follows its fit.
_LATEST: dict[bytes, Array] = {}


def elimination_order(graph: Sparse) -> Array:
    if graph.shape[0] >= _DISSECT_FROM:
        try:
            return _remembered_dissection(graph)
        except ImportError:  # pymetis has no wheel for this platform
            pass
    return _minimum_degree(graph)


def _remembered_dissection(graph: Sparse) -> Array:
    digest = hashlib.sha256(graph.indptr.tobytes() + graph.indices.tobytes()).digest()
    order = _LATEST.get(digest)
    if order is None:
        order = _nested_dissection(graph)
        _LATEST.clear()
        _LATEST[digest] = order
    return order.copy()


def _nested_dissection(graph: Sparse) -> Array:
    import pymetis

    starts = graph.indptr.astype(np.int64)
    neighbours = graph.indices.astype(np.int64)
    order, _ = pymetis.nested_dissection(adjacency=pymetis.CSRAdjacency(starts, neighbours))
    return np.asarray(order)


def _minimum_degree(graph: Sparse) -> Array:
    """SciPy gives this order only with a factorisation, so factor a matrix of the same pattern."""
    pattern = (graph != 0).astype(float)
    # A diagonal that outweighs the rest of its row makes the matrix regular, with no pivoting.
    diagonal = sp.diags_array(pattern.sum(axis=1) + 1)
    factor = splu(
        (pattern + diagonal).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
