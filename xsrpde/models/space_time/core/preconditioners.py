"""Approximate inverses of a space-time system, each from sparse factors in space alone.

One has a block for each cardinal spline, with the true gaps, and serves a field that is rough in
time. The other works in the eigenbasis of P_t, with the gaps averaged, and serves one that is
smooth. system.py has the symbols.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xsrpde.arrays import Array
from xsrpde.models.space_time.core.axes import Linear, in_space, in_time
from xsrpde.models.space_time.core.system import SpaceTimeSystem
from xsrpde.solvers.saddle import Factor

_BAND = 3.0  # temporal frequencies whose penalties are within this factor share a factorisation
_SLIGHT = 1e-3  # of the data's weight; all the penalties well below this make one band


def by_mode(system: SpaceTimeSystem, smoothing: float, time_smoothing: float) -> Linear:
    """Solves each mode's own block of the system, as if the modes were not coupled.

    The modes are cardinal splines, so with a knot at every time the data never couple two of them.
    """
    modes = system.cardinal
    site_weights = ((system.sampling @ modes) ** 2).T @ system.weights
    ridges = time_smoothing * _diagonal(system.curvature, modes)
    smoothings = smoothing * _diagonal(system.overlap, modes)
    factors = [
        _factor(system, site_weights[mode], ridges[mode], smoothings[mode])
        for mode in range(len(ridges))
    ]

    def apply(residual: Array) -> Array:
        pairs = zip(factors, in_time(modes.T, residual), strict=True)
        return in_time(modes, np.array([factor.solve(own) for factor, own in pairs]))

    return apply


def by_wave(system: SpaceTimeSystem, smoothing: float, time_smoothing: float) -> Linear:
    """Solves the system that has each site's mean weight at every time.

    That one falls apart into a system in space for each wave, or eigenvector of P_t.
    """
    modes = system.cardinal
    sampled = (system.sampling.T @ system.sampling).toarray()
    time_step = np.median(_diagonal(system.overlap, modes)) / np.median(_diagonal(sampled, modes))
    mean_weights = system.weights.mean(axis=0) / time_step
    # The data see the ends of the range more than M_t does, so take some of each.
    blended = (system.overlap + time_step * sampled) / 2
    ridges, waves = scipy.linalg.eigh(time_smoothing * system.curvature, blended)
    ridges[:2] = 0.0  # a constant and a trend

    slight = _SLIGHT * mean_weights.sum() / system.space.penalty.mass.sum()
    band_of_wave = np.floor(np.log1p(np.maximum(ridges, 0) / slight) / np.log(_BAND))
    bands = [np.flatnonzero(band_of_wave == band) for band in np.unique(band_of_wave)]
    factors = [
        _factor(system, mean_weights, max(ridges[band].mean(), 0), smoothing) for band in bands
    ]

    def apply(residual: Array) -> Array:
        rotated = in_time(waves.T, residual)
        for band, factor in zip(bands, factors, strict=True):
            rotated[band] = in_space(factor.solve, rotated[band])
        return in_time(waves, rotated)

    return apply


def _diagonal(gram: Array, modes: Array) -> Array:
    """Of a Gram matrix of the splines, in the basis of the modes."""
    return np.einsum("km,km->m", modes, gram @ modes)


def _factor(system: SpaceTimeSystem, site_weights: Array, ridge: float, smoothing: float) -> Factor:
    """Of a system in space alone, where the penalty in time acts as `ridge` times R₀."""
    from_data = system.basis.T @ sp.diags_array(site_weights) @ system.basis
    gram = from_data + ridge * system.space.penalty.mass
    return system.space.system(gram).factor(smoothing)
