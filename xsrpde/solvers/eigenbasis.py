"""Coordinates in a full orthonormal eigenbasis of Λ, with no n x n matrix when n is far above N.

Where an eigenvalue is repeated, any basis of its space is valid, but the choice moves a p-value a little.
So that choice is made here by rule, and is not left to rounding.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import maximum_bipartite_matching

from xsrpde.arrays import Array, Sparse
from xsrpde.solvers.spectral import SpectralEngine

_ZERO = 1e-9  # an eigenvalue of the smoother below this counts as 0
_SAME = 1e-12


class Eigenbasis:
    def __init__(self, engine: SpectralEngine) -> None:
        self._engine = engine
        if engine.complete:
            self._turns = _canonical_turns(engine)
            return
        # Beyond the smoother's range Λ is the identity. One block Householder reflector, which takes that
        # range onto a few of the axes, gives the rest of the axes as a basis there.
        self._fields = engine.eigenfields(_ZERO)
        self._axes = _independent_rows(engine.basis, self._fields)
        self._left, self._singular, self._right = np.linalg.svd(
            engine.basis[self._axes] @ self._fields
        )

    def rotate(self, columns: Array) -> Array:
        """`Uᵀ columns`, for columns of shape (observation, k)."""
        if self._engine.complete:
            rotated = self._engine.coordinates(columns.T).T
            for modes, turn in self._turns:
                rotated[modes] = turn.T @ rotated[modes]
            return rotated
        basis = self._engine.basis
        inside = self._fields.T @ (basis.T @ columns)
        mirror = (self._left.T @ columns[self._axes] + self._right @ inside) / (
            1 + self._singular[:, None]
        )
        reflected = columns - basis @ (self._fields @ (self._right.T @ mirror))
        return np.vstack([inside, np.delete(reflected, self._axes, axis=0)])


def _canonical_turns(engine: SpectralEngine) -> list[tuple[Array, Array]]:
    """For each repeated eigenvalue, the rotation that also diagonalises the observations' order."""
    shares, vectors = engine.shares, engine.rows(slice(None))
    breaks = np.flatnonzero((np.diff(shares) > _SAME) & (shares[1:] > _ZERO)) + 1
    order = np.sqrt(np.arange(2, len(vectors) + 2))[:, None]
    repeated = (modes for modes in np.split(np.arange(len(shares)), breaks) if len(modes) > 1)
    return [
        (modes, np.linalg.eigh(vectors[:, modes].T @ (order * vectors[:, modes]))[1])
        for modes in repeated
    ]


def _independent_rows(basis: Sparse, fields: Array) -> Array:
    """As many observations as there are fields, at which the fields are far from dependent."""
    matched = maximum_bipartite_matching(basis, perm_type="row")
    candidates = np.union1d(matched[matched >= 0], basis.tocsc().argmax(axis=0))
    swaps = scipy.linalg.lapack.dgetrf(basis[candidates] @ fields)[1]
    for row, other in enumerate(swaps):
        candidates[[row, other]] = candidates[[other, row]]
    return candidates[: fields.shape[1]]
