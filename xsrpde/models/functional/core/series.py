"""Each station's series as a smooth curve: a penalised cubic spline."""

import numpy as np
import scipy.linalg

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.regression.smoothing import Smoothing

MIN_POINTS = 4
_TRIALS = np.logspace(-5, 9, 71)  # of λ, in units that balance the data and the penalty
_UNPENALISED = 1 - 1e-12  # a mode whose share is above this has no roughness
_FEWEST_CURVE_DEGREES = 0.01  # of freedom left to a series; with fewer, GCV is rounding error


def smooth_series(
    splines: Splines, times: Array, values: Array, smoothing: Smoothing
) -> tuple[Array, Array]:
    """Each row's spline coefficients and its λ, by GCV. A row with too few points is NaN."""
    basis = splines.at(times)
    roughness = splines.gram(2)
    coef = np.full((len(values), splines.size), np.nan)
    chosen = np.full(len(values), np.nan)

    # Rows with the same gaps share a decomposition. Packed bits are quicker to sort.
    packed = np.packbits(~np.isnan(values), axis=1)
    patterns, pattern_of_row = np.unique(packed, axis=0, return_inverse=True)
    for pattern in range(len(patterns)):
        members = np.flatnonzero(pattern_of_row.ravel() == pattern)
        seen = ~np.isnan(values[members[0]])
        if seen.sum() >= MIN_POINTS:
            series = values[np.ix_(members, seen)]
            coef[members], chosen[members] = _smooth(basis[seen], roughness, series, smoothing)
    return coef, chosen


def _smooth(
    basis: Array, roughness: Array, values: Array, smoothing: Smoothing
) -> tuple[Array, Array]:
    """For each row y, the c that minimises `|y - Bc|² + λ cᵀRc`, and its λ.

    B is the basis and R the roughness. In modes that make both `BᵀB` and R diagonal, each mode has
    a share s from the data and `1 - s` from the penalty, and its system is `s + (1 - s) λ`.
    """
    gram = basis.T @ basis
    unit = np.trace(gram) / np.trace(roughness)
    shares, modes = scipy.linalg.eigh(gram, gram + unit * roughness)
    shares = np.where(shares > _UNPENALISED, 1.0, np.maximum(shares, 0.0))
    trials = _TRIALS if isinstance(smoothing, str) else np.array(smoothing) / unit
    inverse = 1 / (shares + (1 - shares) * trials[:, None])  # (trial, mode)

    level = values.mean(axis=1, keepdims=True)
    loads = (values - level) @ basis @ modes  # (row, mode)
    total = ((values - level) ** 2).sum(axis=1, keepdims=True)
    explained_by_load = inverse * (2 - shares * inverse)
    errors = total - loads**2 @ explained_by_load.T  # (row, trial)

    degrees_left = len(basis) - inverse @ shares
    gcv = np.maximum(errors, 0) / np.maximum(degrees_left, _FEWEST_CURVE_DEGREES) ** 2
    best = np.where(degrees_left > _FEWEST_CURVE_DEGREES, gcv, np.inf).argmin(axis=1)
    # The splines sum to 1, so a level that is added to the coefficients is added to the curve.
    coef = (loads * inverse[best]) @ modes.T + level
    return coef, trials[best] * unit
