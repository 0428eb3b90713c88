"""Factorising `A + λP` through the sparse matrix `[[A/λ, R₁ᵀ], [R₁, -R₀]]`."""

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.fem.penalty import Penalty
from xsrpde.progress import tick
from xsrpde.solvers.factor import Factorisation, analyse

_STEP = 1e-20  # of the complex-step derivative
_SOLVE_BLOCK = 32  # right-hand sides at a time; more fall out of the cache


def _spread(matrix: Sparse, row: int, column: int) -> Sparse:
    """The matrix as one entry of each 2 x 2 block. A node's auxiliary unknown comes before its field."""
    entries = matrix.tocoo()
    where = (2 * entries.row.astype(np.int32) + row, 2 * entries.col.astype(np.int32) + column)
    return sp.csc_array((entries.data, where), shape=(2 * matrix.shape[0],) * 2)


def penalty_blocks(penalty: Penalty) -> Sparse:
    return (
        _spread(-penalty.mass, 0, 0)
        + _spread(penalty.operator, 0, 1)
        + _spread(penalty.operator.T, 1, 0)
    )


def anchoring(penalty: Penalty, gram: Sparse) -> Sparse:
    """A term that holds at zero each floating piece with no data. It makes the system regular and
    changes nothing elsewhere."""
    seen = np.bincount(penalty.floating + 1, gram.diagonal(), penalty.n_floating + 1)[1:] > 0
    anchors = penalty.anchors[~seen]
    stiff = (penalty.operator.multiply(penalty.operator)).sum(axis=0)[anchors]
    return sp.csr_array(
        (stiff / penalty.mass.diagonal()[anchors], (anchors, anchors)), shape=gram.shape
    )


class SaddleSystem:
    """The parts of the matrix that do not depend on λ, for one `gram` matrix A."""

    def __init__(self, penalty: Penalty, gram: Sparse, fixed: Sparse | None = None) -> None:
        anchors = anchoring(penalty, gram)
        self.null_dim = penalty.n_floating - anchors.nnz
        self._fixed = penalty_blocks(penalty) if fixed is None else fixed
        if anchors.nnz:
            self._fixed = self._fixed + _spread(anchors, 1, 1)
        self._data = _spread(gram, 1, 1)
        self._factorise = analyse(penalty.mass, unknowns_per_node=2)

    def factor(self, smoothing: float, *, trace: bool = False) -> "Factor":
        scale = (1 + 1j * _STEP if trace else 1.0) / smoothing
        tick()
        return Factor(
            self._factorise(self._fixed + self._data * scale), smoothing, self.null_dim, trace
        )


class Factor:
    """SuperLU's memory leaks if another thread frees it, so a Factor never leaves the task that made it."""

    def __init__(
        self, factorisation: Factorisation, smoothing: float, null_dim: int, has_trace: bool
    ) -> None:
        self._factorisation, self.smoothing, self.null_dim, self.has_trace = (
            factorisation,
            smoothing,
            null_dim,
            has_trace,
        )

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Entries of `(A + λP)⁻¹`, for free nodes that are the same or are neighbours."""
        return self._factorisation.inverse_at(2 * rows + 1, 2 * columns + 1) / self.smoothing

    @property
    def log_det(self) -> float:
        """`log|A + λP| - (N - d) log λ`, up to a constant of the mesh."""
        return float(
            np.log(np.abs(self._factorisation.pivots.real)).sum()
            + self.null_dim * np.log(self.smoothing)
        )

    @property
    def trace(self) -> float:
        """`tr((A + λP)⁻¹A)`, exactly: it is the derivative of the log-determinant as A is scaled."""
        assert self.has_trace
        return float(
            (self._factorisation.pivots.imag / self._factorisation.pivots.real).sum() / _STEP
        )

    def solve(self, right: Array) -> Array:
        """`(A + λP)⁻¹ right`, for a matrix of right-hand sides."""
        solution = np.empty(right.shape)
        for block in blocks(right.shape[1], _SOLVE_BLOCK):
            solution[:, block] = self.solve_both(right[:, block], 0.0)[0]
        return solution

    def solve_both(self, right: Array, load: Array | float) -> tuple[Array, Array]:
        """The field f that minimises `fᵀAf - 2 fᵀright + λ |R₁f - load|²`, and `R₀⁻¹(R₁f - load)`."""
        full = np.empty(
            (2 * len(right), *right.shape[1:]), complex if self.has_trace else float, order="F"
        )
        full[0::2], full[1::2] = load, right / self.smoothing
        both = self._factorisation.solve(full).real
        return both[1::2], both[0::2]
