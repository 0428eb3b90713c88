"""Factorising a sparse symmetric matrix as `LDLᵀ`, in the order given and with no pivoting.

Every sparse system of the package goes through `analyse`, so only this file knows which library
does the work. The caller has already put the unknowns in a good order.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import cached_property


class Factorisation(Protocol):
    """A factorised matrix. It may be complex, because the trace comes from a complex step."""

    @property
    def pivots(self) -> Array:
        """The diagonal of D. Its product is the determinant."""

    def solve(self, right: Array) -> Array:
        """The inverse times a vector, or times each column of a matrix."""

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """The real part of some entries of the inverse, all within the analysed pattern."""


def analyse(pattern: Sparse, unknowns_per_node: int = 1) -> Callable[[Sparse], Factorisation]:
    """A function that factorises any matrix with this pattern, as for each value of λ.

    `pattern` is nonzero where two nodes are coupled. A node's unknowns are next to each other.
    """
    return partial(_SuperLU, pattern=pattern, unknowns_per_node=unknowns_per_node)


def factorise(matrix: Sparse) -> Factorisation:
    """For a matrix whose pattern is met once."""
    return analyse(matrix)(matrix)


class _SuperLU:
    """SciPy's LU, which is `LDLᵀ` for a symmetric matrix when it is kept from pivoting."""

    def __init__(self, matrix: Sparse, pattern: Sparse, unknowns_per_node: int) -> None:
        self._pattern = pattern
        self._unknowns_per_node = unknowns_per_node
        self._lu = splu(
            matrix.tocsc(),
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=4,
            panel_size=8,
            options={"SymmetricMode": True, "Equil": False},
        )

    @cached_property
    def pivots(self) -> Array:
        return self._lu.U.diagonal()

    def solve(self, right: Array) -> Array:
        return self._lu.solve(right)

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        from xsrpde.solvers import takahashi  # here, because it loads numba

        # SuperLU still postorders the unknowns, and swaps rows if a pivot is exactly zero.
        position = self._lu.perm_c
        if (self._lu.perm_r != position).any():
            raise ArithmeticError(
                "The system is singular to working precision. Use a larger smoothing."
            )
        # L omits entries that cancel to zero, and the recurrence needs those too.
        pattern = self._pattern_of_unknowns()
        starts, filled_rows = takahashi.filled_pattern(
            pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        )
        lower = self._lu.L
        diagonal, below = takahashi.invert_on_pattern(
            starts,
            filled_rows,
            lower.indptr,
            lower.indices,
            np.ascontiguousarray(lower.data.real),
            np.ascontiguousarray(self.pivots.real),
        )
        first = position[rows].astype(np.int64)
        second = position[columns].astype(np.int64)
        apart = first != second
        entries = diagonal[first]
        entries[apart] = takahashi.entries(starts, filled_rows, below, first[apart], second[apart])
        return entries

    def _pattern_of_unknowns(self) -> Sparse:
        """With a full block for each pair of coupled nodes, in SuperLU's order."""
        block = np.ones((self._unknowns_per_node, self._unknowns_per_node), bool)
        pattern = sp.kron(self._pattern != 0, block, format="csr")
        order = np.argsort(self._lu.perm_c)
        return pattern[order][:, order]
