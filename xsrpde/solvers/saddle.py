"""Factorising `A + λP` through the sparse matrix `[[A/λ, R₁ᵀ], [R₁, -R₀]]`.

A comes from the observations, and the penalty is `P = R₁ᵀR₀⁻¹R₁`, where R₀ is the mass matrix and
R₁ the operator's. P is dense, so it is never formed. Each node gets an auxiliary unknown
`g = R₀⁻¹R₁f` beside its value f of the field, and eliminating g leaves `A/λ + P`.

The two kinds of unknown alternate. With each node's g just before its f, no pivoting is needed.
"""

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.fem.penalty import Penalty
from xsrpde.progress import tick
from xsrpde.solvers.factor import Factorisation, analyse

_STEP = 1e-20  # of the complex-step derivative
_SOLVE_BLOCK = 32  # right-hand sides at a time; more fall out of the cache

# The places of a node's two unknowns.
_AUXILIARY = 0
_FIELD = 1


def _spread(matrix: Sparse, row: int, column: int) -> Sparse:
    """A matrix over the nodes, as one entry of each 2 x 2 block of a matrix over the unknowns."""
    entries = matrix.tocoo()
    rows = 2 * entries.row.astype(np.int32) + row
    columns = 2 * entries.col.astype(np.int32) + column
    size = 2 * matrix.shape[0]
    return sp.csc_array((entries.data, (rows, columns)), shape=(size, size))


def penalty_blocks(penalty: Penalty) -> Sparse:
    """The matrix without A: the part that depends on neither the observations nor λ."""
    return (
        _spread(-penalty.mass, _AUXILIARY, _AUXILIARY)
        + _spread(penalty.operator, _AUXILIARY, _FIELD)
        + _spread(penalty.operator.T, _FIELD, _AUXILIARY)
    )


def anchoring(penalty: Penalty, gram: Sparse) -> Sparse:
    """A term that holds at zero each floating piece with no data.

    The penalty leaves such a piece's level free. This term makes the system regular, and changes
    nothing elsewhere.
    """
    # The first bin is for the nodes of the pieces that do not float.
    data_weight = np.bincount(penalty.floating + 1, gram.diagonal(), penalty.n_floating + 1)[1:]
    has_data = data_weight > 0
    anchors = penalty.anchors[~has_data]
    # About the size of P's own diagonal, so that the term does not spoil the conditioning.
    squared_norms = penalty.operator.multiply(penalty.operator).sum(axis=0)
    strength = squared_norms[anchors] / penalty.mass.diagonal()[anchors]
    return sp.csr_array((strength, (anchors, anchors)), shape=gram.shape)


class SaddleSystem:
    """The parts of the matrix that do not depend on λ, for one `gram` matrix A."""

    def __init__(self, penalty: Penalty, gram: Sparse, fixed: Sparse | None = None) -> None:
        """`fixed` is `penalty_blocks(penalty)`, if the caller already has it."""
        anchors = anchoring(penalty, gram)
        #: d, the number of pieces whose level neither the penalty nor an anchor holds.
        self.null_dim = penalty.n_floating - anchors.nnz
        self._fixed = penalty_blocks(penalty) if fixed is None else fixed
        if anchors.nnz:
            self._fixed = self._fixed + _spread(anchors, _FIELD, _FIELD)
        self._data = _spread(gram, _FIELD, _FIELD)
        self._factorise = analyse(penalty.mass, unknowns_per_node=2)

    def factor(self, smoothing: float, *, trace: bool = False) -> "Factor":
        """With `trace`, A takes a tiny imaginary step, from which `Factor.trace` follows."""
        data_scale = 1 + 1j * _STEP if trace else 1.0
        tick()
        matrix = self._fixed + self._data * (data_scale / smoothing)
        return Factor(self._factorise(matrix), smoothing, self.null_dim, trace)


class Factor:
    """`A + λP`, factorised at one λ.

    SuperLU's memory leaks if another thread frees it, so a Factor never leaves the task that made
    it.
    """

    def __init__(
        self, factorisation: Factorisation, smoothing: float, null_dim: int, has_trace: bool
    ) -> None:
        self._factorisation = factorisation
        self.smoothing = smoothing
        self.null_dim = null_dim
        self.has_trace = has_trace

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Entries of `(A + λP)⁻¹`, for free nodes that are the same or are neighbours."""
        entries = self._factorisation.inverse_at(2 * rows + _FIELD, 2 * columns + _FIELD)
        return entries / self.smoothing

    @property
    def log_det(self) -> float:
        """`log|A + λP| - (N - d) log λ` for N free nodes, up to a constant of the mesh."""
        pivots = self._factorisation.pivots.real
        scaled_log_det = np.log(np.abs(pivots)).sum()  # log|A/λ + P|, and the constant log|R₀|
        return float(scaled_log_det + self.null_dim * np.log(self.smoothing))

    @property
    def trace(self) -> float:
        """`tr((A + λP)⁻¹A)`, exactly: it is the derivative of the log-determinant as A is scaled.

        With A times `1 + iε`, each pivot's imaginary part is ε times its own derivative.
        """
        assert self.has_trace
        pivots = self._factorisation.pivots
        return float((pivots.imag / pivots.real).sum() / _STEP)

    def solve(self, right: Array) -> Array:
        """`(A + λP)⁻¹ right`, for a matrix of right-hand sides."""
        solution = np.empty(right.shape)
        for block in blocks(right.shape[1], _SOLVE_BLOCK):
            solution[:, block] = self.solve_both(right[:, block], 0.0)[0]
        return solution

    def solve_both(self, right: Array, load: Array | float) -> tuple[Array, Array]:
        """The field f, and the auxiliary unknowns `R₀⁻¹(R₁f - load)`.

        f minimises `fᵀAf - 2 fᵀright + λ |R₁f - load|²`, where the norm is that of R₀⁻¹.
        """
        shape = (2 * len(right), *right.shape[1:])
        dtype = complex if self.has_trace else float
        both_sides = np.empty(shape, dtype, order="F")
        both_sides[_AUXILIARY::2] = load
        both_sides[_FIELD::2] = right / self.smoothing
        unknowns = self._factorisation.solve(both_sides).real
        return unknowns[_FIELD::2], unknowns[_AUXILIARY::2]
