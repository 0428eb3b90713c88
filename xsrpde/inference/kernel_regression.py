"""Regression by local averages, with bandwidths that are chosen by leaving one point out."""

import math

import numpy as np

from xsrpde.arrays import Array, blocks

_BANDWIDTHS = np.geomspace(0.1, 30, 14)  # in standard deviations
_FIRST_BANDWIDTH = 2.0
_TUNING_POINTS = 600
_REFERENCE_POINTS = 5_000
_KERNEL_BLOCK = 200  # points whose weights are held at a time
_WEIGHT_OF_MEAN = 1e-12


def _epanechnikov(first: Array, second: Array, bandwidth: float) -> Array:
    """The weight `max(1 - (distance / bandwidth)², 0)` of each pair."""
    return np.maximum(1 - (np.subtract.outer(first, second) / bandwidth) ** 2, 0.0)


def _averaged(weights: Array, values: Array) -> Array:
    """The mean has a trace of weight too, so that a point with no neighbour gets it."""
    total = weights @ values + _WEIGHT_OF_MEAN * values.mean()
    return total / (weights.sum(axis=1) + _WEIGHT_OF_MEAN)


def _bandwidths(points: Array, values: Array) -> Array:
    """By leave-one-out error, one covariate at a time."""
    n_covariates = points.shape[1]
    chosen = np.full(n_covariates, _FIRST_BANDWIDTH)
    n_sweeps = 1 if n_covariates == 1 else 2  # each choice depends on the others
    for _ in range(n_sweeps):
        for column in range(n_covariates):
            chosen[column] = _best_bandwidth(points, values, column, chosen)
    return chosen


def _best_bandwidth(points: Array, values: Array, column: int, bandwidths: Array) -> float:
    """For one covariate, while the others keep their `bandwidths`."""
    fixed_weights = 1 - np.eye(len(values))  # each point is left out of its own average
    for other, covariate in enumerate(points.T):
        if other != column:
            fixed_weights *= _epanechnikov(covariate, covariate, bandwidths[other])

    def error(bandwidth: float) -> float:
        weights = fixed_weights * _epanechnikov(points[:, column], points[:, column], bandwidth)
        return ((values - _averaged(weights, values)) ** 2).sum()

    errors = [error(bandwidth) for bandwidth in _BANDWIDTHS]
    return _BANDWIDTHS[np.argmin(errors)]


def _thinned(length: int, most: int) -> slice:
    """Evenly, to at most `most`."""
    return slice(None, None, math.ceil(length / most))


def kernel_regression(covariates: Array, values: Array) -> Array:
    """Nadaraya and Watson's estimator: at each point, a weighted mean of the values near it.

    Large samples are thinned evenly, to tune it and to average over.
    """
    points = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    tuning = _thinned(len(values), _TUNING_POINTS)
    reference = _thinned(len(values), _REFERENCE_POINTS)
    n_tuning = len(values[tuning])
    n_reference = len(values[reference])
    # With n points and p covariates, the best bandwidth falls as n^(-1 / (4 + p)).
    shrink = (n_tuning / n_reference) ** (1 / (4 + points.shape[1]))
    bandwidths = shrink * _bandwidths(points[tuning], values[tuning])

    fitted = np.empty(len(values))
    for block in blocks(len(values), _KERNEL_BLOCK):
        weights = np.ones((block.stop - block.start, n_reference))
        for covariate, bandwidth in zip(points.T, bandwidths, strict=True):
            weights *= _epanechnikov(covariate[block], covariate[reference], bandwidth)
        fitted[block] = _averaged(weights, values[reference])
    return fitted
