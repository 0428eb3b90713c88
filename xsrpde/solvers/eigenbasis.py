"""Coordinates in a full orthonormal eigenbasis U of Λ, the matrix that turns data into residuals.

No n x n matrix is formed when the n observations far outnumber the mesh's nodes.

Where an eigenvalue is repeated, any basis of its space is valid, but the choice moves a p-value a
little. So that choice is made here by rule, and is not left to rounding.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import maximum_bipartite_matching

from xsrpde.arrays import Array, Sparse
from xsrpde.solvers.spectral import SpectralEngine

_ZERO = 1e-9  # an eigenvalue of the smoother below this counts as 0
_SAME = 1e-12  # two eigenvalues that are no further apart count as one, repeated


class Eigenbasis:
    """The engine's eigenvectors if it has all n of them, and otherwise those and a complement.

    An engine in node space has only the columns Q that span the smoother's range. Beyond that range
    Λ is the identity, so any orthonormal basis will do there. One block Householder reflector takes
    Q onto a few of the coordinate axes, and the rest of the axes then give such a basis.
    """

    def __init__(self, engine: SpectralEngine) -> None:
        self._engine = engine
        if engine.complete:
            self._turns = _canonical_turns(engine)
        else:
            self._fields = engine.eigenfields(_ZERO)  # Q is Ψ times these
            self._axes = _independent_rows(engine.basis, self._fields)
            on_axes = engine.basis[self._axes] @ self._fields
            self._left, self._singular, self._right = np.linalg.svd(on_axes)

    def rotate(self, columns: Array) -> Array:
        """`Uᵀ columns`, for columns of shape (observation, k)."""
        if self._engine.complete:
            return self._turned(columns)
        return self._reflected(columns)

    def _turned(self, columns: Array) -> Array:
        rotated = self._engine.coordinates(columns.T).T
        for modes, turn in self._turns:
            rotated[modes] = turn.T @ rotated[modes]
        return rotated

    def _reflected(self, columns: Array) -> Array:
        """The coordinates along Q, and then those beyond it.

        With E the chosen axes and `EᵀQ = L S R` by SVD, the reflector is `I - Y(I + S)⁻¹Yᵀ`, where
        `Y = EL + QRᵀ`.
        """
        basis = self._engine.basis
        in_range = self._fields.T @ (basis.T @ columns)
        along_mirror = self._left.T @ columns[self._axes] + self._right @ in_range
        steps = along_mirror / (1 + self._singular[:, None])
        # The EL part of Y would change only the rows that are dropped.
        reflected = columns - basis @ (self._fields @ (self._right.T @ steps))
        beyond_range = np.delete(reflected, self._axes, axis=0)
        return np.vstack([in_range, beyond_range])


def _canonical_turns(engine: SpectralEngine) -> list[tuple[Array, Array]]:
    """For each repeated eigenvalue, its modes and the rotation that settles their basis.

    That basis also diagonalises a diagonal matrix whose entries rise in the observations' order.
    """
    shares = engine.shares
    vectors = engine.rows(slice(None))
    rises = (np.diff(shares) > _SAME) & (shares[1:] > _ZERO)
    runs = np.split(np.arange(len(shares)), np.flatnonzero(rises) + 1)
    tie_breaker = np.sqrt(np.arange(2, len(vectors) + 2))[:, None]

    def turn(modes: Array) -> Array:
        within_run = vectors[:, modes].T @ (tie_breaker * vectors[:, modes])
        _, rotation = np.linalg.eigh(within_run)
        return rotation

    return [(modes, turn(modes)) for modes in runs if len(modes) > 1]


def _independent_rows(basis: Sparse, fields: Array) -> Array:
    """As many observations as there are fields, at which the fields are far from dependent."""
    # Two candidates for each node: an observation that no other node has, and its heaviest one.
    matched = maximum_bipartite_matching(basis, perm_type="row")
    heaviest = basis.tocsc().argmax(axis=0)
    candidates = np.union1d(matched[matched >= 0], heaviest)
    # The row swaps of an LU factorisation bring the most independent of them to the front.
    swaps = scipy.linalg.lapack.dgetrf(basis[candidates] @ fields)[1]
    for row, other in enumerate(swaps):
        candidates[[row, other]] = candidates[[other, row]]
    return candidates[: fields.shape[1]]
