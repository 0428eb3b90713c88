"""Factorising a sparse symmetric matrix in the order given."""

from typing import Any

from scipy.sparse.linalg import splu

from xsrpde.arrays import Sparse


def factor_in_order(matrix: Sparse) -> Any:
    """SuperLU with no reordering and no pivoting."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, relax=4, panel_size=8, options=options)
