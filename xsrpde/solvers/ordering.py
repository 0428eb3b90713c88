"""One fill-reducing order of the nodes, reused for every factorisation on a mesh."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from xsrpde.arrays import Array, Sparse

_DISSECT_FROM = 3_000  # nodes; below this, minimum degree is as good


def elimination_order(graph: Sparse) -> Array:
    if graph.shape[0] >= _DISSECT_FROM:
        try:
            return _nested_dissection(graph)
        except ImportError:  # pymetis has no wheel for this platform
            pass
    return _minimum_degree(graph)


def _nested_dissection(graph: Sparse) -> Array:
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency=adjacency)[0])


def _minimum_degree(graph: Sparse) -> Array:
    """SciPy gives this ordering only with a factorisation, so factor a matrix of the same pattern."""
    pattern = (graph != 0).astype(float)
    dominant = (pattern + sp.diags_array(pattern.sum(axis=1) + 1)).tocsc()
    factor = splu(
        dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return np.argsort(factor.perm_c)
