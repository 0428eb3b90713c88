"""Sign-flips in a basis that needs only the smoothest modes, and so serves a fit of any size.

The eigen sign-flip gives a sign to every eigenvector of Λ, the matrix that turns data into
residuals. But Λ is nearly the identity on all that is rougher than the fitted field, so there any
local basis does as well. The smooth modes get a sign each, and what is left is flipped:

- in Haar's basis, by the multiscale test, which allows for correlation between neighbours;
- observation by observation, by the robust test, so that each term has its own site's variance.

Either way the terms add up to the score exactly, however roughly the modes are known.
"""

import math

import numpy as np

from xsrpde.arrays import Array, blocks
from xsrpde.inference.haar import Haar
from xsrpde.regression.placement import Placement

_FEWEST_MODES = 16
_MOST_MODES = 512
_MOST_VALUES = 60_000_000  # modes times nodes
_MODES_PER_DEGREE = 1.5  # of freedom of the field, at least
_STEPS_PER_DOUBLING = 3
_HEAVIER = 8  # the modes are found with a smoother that keeps about one in so many of them
_DEPENDENT = 1e-13  # an eigenvalue of a Gram matrix, over its largest, that is rounding error
_BLOCK = 64  # modes that are smoothed at a time
_BLOCK_VALUES = 4_000_000  # modes times observations, at a time


def multiscale_modes(edf: float) -> int:
    """How many modes get a sign of their own. Too few cost power, not validity.

    It is a power of 2, so that the slices of a stack can share them.
    """
    wanted = max(_MODES_PER_DEGREE * edf, _FEWEST_MODES)
    return min(2 ** math.ceil(math.log2(wanted)), _MOST_MODES)


def robust_modes(edf: float) -> int:
    """About half of those that the field uses, in steps that the slices of a stack can share.

    A mode mixes the variances of many sites, which does no harm while Λ all but removes it.
    """
    wanted = max(edf / 2, 1)
    doublings = math.floor(_STEPS_PER_DOUBLING * math.log2(wanted)) / _STEPS_PER_DOUBLING
    return min(round(2**doublings), _MOST_MODES)


def widened(terms: Array, edf: float, n_obs: float) -> Array:
    """The robust test's terms, with the variance put back that projecting the modes out took.

    K modes take about K/n of each observation's own covariate with them, just as a fit takes its
    leverage from a residual. So the terms are divided by `1 - K/n`, and one more keeps their sum.
    """
    kept = 1 - min(robust_modes(edf) / n_obs, 0.5)
    return np.vstack([terms / kept, terms.sum(axis=0) * (1 - 1 / kept)])


class SmoothModes:
    """About `count` orthonormal vectors over the observations: the smoother's first eigenvectors.

    Smoothing random vectors twice leaves little else in them. They are held as fields on the mesh,
    whose values at the observations are the vectors, so that they need no room for each of those.
    """

    def __init__(self, placement: Placement, rows: Array, weights: Array, count: int) -> None:
        space = placement.space
        self._basis = placement.weighted_basis(rows, np.sqrt(weights))
        n_nodes = self._basis.shape[1]
        count = max(min(count, len(rows) // 2, n_nodes, _MOST_VALUES // n_nodes), 1)

        # On the fit's own smoother the first eigenvalues are all near 1, and cannot be told apart.
        log_smoothing = space.log_smoothing_for(count / _HEAVIER, weights.sum())
        factor = space.system_of(self._basis).factor(float(np.exp(log_smoothing)))
        fields = np.random.default_rng(0).standard_normal((n_nodes, count))
        for _ in range(2):
            for block in blocks(fields.shape[1], _BLOCK):
                fields[:, block] = factor.solve(self._times_gram(fields[:, block]))
            fields = self._orthonormal(fields)
        self._fields = fields

    def _times_gram(self, fields: Array) -> Array:
        return self._basis.T @ (self._basis @ fields)

    def _orthonormal(self, fields: Array) -> Array:
        """Turned to their principal axes, of which the smoothest is the longest and comes first."""
        squares, axes = np.linalg.eigh(fields.T @ self._times_gram(fields))
        kept = np.flatnonzero(squares > _DEPENDENT * squares[-1])[::-1]
        return fields @ (axes[:, kept] / np.sqrt(squares[kept]))

    def __len__(self) -> int:
        return self._fields.shape[1]

    def coordinates(self, columns: Array) -> Array:
        return self._fields.T @ (self._basis.T @ columns)

    def combined(self, coordinates: Array) -> Array:
        """The columns, over the observations, that have these coordinates and nothing else."""
        return self._basis @ (self._fields @ coordinates)

    def values(self, which: slice) -> Array:
        return self._basis @ self._fields[:, which]


class Robust:
    """The smooth modes, and then what is left at each observation."""

    def __init__(self, placement: Placement, rows: Array, weights: Array, count: int) -> None:
        self._modes = SmoothModes(placement, rows, weights, count)

    def rotate(self, columns: Array) -> Array:
        """Coordinates in which the product of any two columns is what it was."""
        smooth = self._modes.coordinates(columns)
        return np.vstack([smooth, columns - self._modes.combined(smooth)])


class Multiscale:
    """An orthonormal basis: the K smooth modes, in the place of the K coarsest vectors of Haar's.

    One reflection takes the modes Q onto those vectors E, and moves the finer ones just enough to
    be at right angles to Q. With `EᵀQ = L S R` by SVD, it is `I - Y(I + S)⁻¹Yᵀ`, `Y = EL + QRᵀ`.
    Merely projecting Q out would leave too many terms, each too small, and too small a p-value.
    """

    def __init__(self, placement: Placement, rows: Array, weights: Array, count: int) -> None:
        self._modes = SmoothModes(placement, rows, weights, count)
        self._haar = Haar(placement.centres[rows], weights)
        count = len(self._modes)
        parts = blocks(count, _BLOCK_VALUES / len(rows))
        overlap = np.hstack([self._haar.rotate(self._modes.values(part), count) for part in parts])
        self._left, self._singular, self._right = np.linalg.svd(overlap)

    def rotate(self, columns: Array) -> Array:
        count = len(self._modes)
        smooth = self._modes.coordinates(columns)
        along_mirror = self._left.T @ self._haar.rotate(columns, count) + self._right @ smooth
        steps = along_mirror / (1 + self._singular[:, None])
        # The EL part of Y would change only the coarse coordinates, which are dropped.
        reflected = columns - self._modes.combined(self._right.T @ steps)
        return np.vstack([smooth, self._haar.rotate(reflected)[count:]])
