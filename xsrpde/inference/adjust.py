"""p-values adjusted for many tests. NaN is no test."""

import numpy as np

from xsrpde.arrays import Array

_TIES = 1e-10  # relative; a replicate that equals the statistic but for rounding counts as extreme


def adjusted(pvalues: Array, method: str) -> Array:
    """Holm's step-down ("holm"), or Benjamini and Hochberg's step-up ("fdr")."""
    tested = ~np.isnan(pvalues)
    result = np.full(pvalues.shape, np.nan)
    if tested.any():
        result[tested] = _holm(pvalues[tested]) if method == "holm" else _fdr(pvalues[tested])
    return result


def _holm(pvalues: Array) -> Array:
    """The kth smallest of m is multiplied by `m - k + 1`. A running maximum keeps their order."""
    order = np.argsort(pvalues)
    scaled = pvalues[order] * np.arange(len(pvalues), 0, -1)
    result = np.empty(len(pvalues))
    result[order] = np.minimum(np.maximum.accumulate(scaled), 1.0)
    return result


def _fdr(pvalues: Array) -> Array:
    from scipy.stats import false_discovery_control  # slow to import

    return false_discovery_control(pvalues)


def adjusted_by_maximum(extremity: Array, null_maximum: Array) -> Array:
    """Each statistic against the largest of all the tests in each replicate."""
    n_replicates = len(null_maximum)
    threshold = extremity - _TIES * np.abs(extremity)
    n_below = np.searchsorted(np.sort(null_maximum), threshold)
    pvalues = (1 + n_replicates - n_below) / (1 + n_replicates)
    return np.where(np.isnan(extremity), np.nan, pvalues)
