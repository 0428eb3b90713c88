"""Factorising a sparse symmetric matrix as `LDLᵀ`, in the order given and with no pivoting.

Every sparse system of the package goes through an `Analysis`. The caller has already put the nodes
in a good order. With one unknown for each node, the matrix is positive definite. With two, it is a
saddle point's: each node's first unknown has a negative pivot, and its second a positive one.

A "light" factorisation is SuperLU's. It is several times slower than the multifrontal one, but it
has nothing to compile or to load, which is what counts in a small job.
"""

from typing import TYPE_CHECKING, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import cached_property

if TYPE_CHECKING:
    from xsrpde.solvers.multifrontal.factor import Tree

_LOST = 1e-13  # a pivot this far below its diagonal entry has fewer than three digits left
_SINGULAR = (
    "The system is singular to working precision: the smoothing is too small for the data, "
    "or the weights differ too much. Use a larger smoothing, or leave it out."
)


class SingularError(ArithmeticError, ValueError):
    def __init__(self, message: str = _SINGULAR) -> None:
        super().__init__(message)


class Factorisation(Protocol):
    """A factorised matrix. A node's unknowns are next to each other."""

    @property
    def pivots(self) -> Array:
        """The diagonal of D. Its product is the determinant."""

    def solve(self, right: Array) -> Array:
        """The inverse times a vector, or times each column of a matrix."""

    def inverse(self) -> Array:
        """For each nonzero of the pattern, the inverse between its two nodes' last unknowns."""


class Analysis:
    """What all the matrices of one pattern share, as they do for each value of λ."""

    def __init__(self, matrix: Sparse, unknowns_per_node: int = 1) -> None:
        """`matrix` has an entry on its diagonal, and wherever two nodes are coupled."""
        #: Its values number its own nonzeros, from 1.
        self.pattern = sp.csr_array(matrix).sorted_indices()
        self.pattern.data = np.arange(1, self.pattern.nnz + 1, dtype=self.pattern.indptr.dtype)
        self._per_node = unknowns_per_node
        self._diagonal = self.pattern.diagonal() - 1

    def places(self, rows: Array, columns: Array) -> Array:
        """Which of the pattern's nonzeros these are."""
        if not len(rows):
            return np.empty(0, int)
        places = self.pattern[rows, columns] - 1
        if places.min() < 0:
            raise IndexError("An entry is outside the pattern that was analysed.")
        return places

    def entries(self, matrix: Sparse) -> tuple[Array, Array]:
        """The places of a matrix's nonzeros, and their values."""
        listed = sp.csr_array(matrix).tocoo()
        nonzero = listed.data != 0
        return self.places(listed.row[nonzero], listed.col[nonzero]), listed.data[nonzero]

    def values(self, matrix: Sparse) -> Array:
        """A matrix's value at each of the pattern's nonzeros."""
        places, values = self.entries(matrix)
        return np.bincount(places, values, self.pattern.nnz)

    def factorise(self, values: Array, light: bool = False) -> Factorisation:
        """`values` has a block for each nonzero. It raises `SingularError` if a pivot fails."""
        blocks = values.reshape(-1, self._per_node, self._per_node)
        factorisation = _SuperLU(self, blocks) if light else self._multifrontal(blocks)
        diagonal = np.diagonal(blocks[self._diagonal], axis1=1, axis2=2)
        signs = [-1.0, 1.0][-self._per_node :]
        sizes = factorisation.pivots.reshape(diagonal.shape) * signs
        if not (sizes > _LOST * np.abs(diagonal)).all():
            raise SingularError
        return factorisation

    def _multifrontal(self, blocks: Array) -> Factorisation:
        from xsrpde.solvers.multifrontal.factor import Multifrontal  # here, because it loads numba

        return Multifrontal(self._tree, blocks)

    @cached_property
    def _tree(self) -> "Tree":
        from xsrpde.solvers.multifrontal.factor import Tree

        return Tree(self.pattern, self._per_node)


def factorise(matrix: Sparse, light: bool = False) -> Factorisation:
    """For a positive definite matrix whose pattern is met once."""
    analysis = Analysis(matrix)
    return analysis.factorise(analysis.values(matrix), light)


class _SuperLU:
    """SciPy's LU, which is `LDLᵀ` for a symmetric matrix when it is kept from pivoting.

    Its memory leaks if another thread frees it, so it must not leave the task that made it.
    """

    def __init__(self, analysis: Analysis, blocks: Array) -> None:
        self._analysis = analysis
        self._blocks = blocks
        matrix = sp.bsr_array((blocks, analysis.pattern.indices, analysis.pattern.indptr))
        try:
            self._lu = splu(
                matrix.tocsc(),
                permc_spec="NATURAL",
                diag_pivot_thresh=0,
                relax=4,
                panel_size=8,
                options={"SymmetricMode": True, "Equil": False},
            )
        except RuntimeError:
            raise SingularError from None
        # SuperLU still postorders the unknowns, and swaps rows if a pivot is exactly zero.
        if (self._lu.perm_r != self._lu.perm_c).any():
            raise SingularError
        self.pivots = self._lu.U.diagonal()[self._lu.perm_c]

    def solve(self, right: Array) -> Array:
        return self._lu.solve(right)

    def inverse(self) -> Array:
        """SuperLU has none, so this takes a second factorisation."""
        return self._analysis.factorise(self._blocks).inverse()
