"""p-values adjusted for many tests. NaN is no test."""

import numpy as np

from xsrpde.arrays import Array

_TIES = 1e-10  # relative; a replicate that equals the statistic but for rounding counts as extreme


def adjusted(pvalues: Array, method: str) -> Array:
    """Holm's step-down ("holm"), or Benjamini and Hochberg's step-up ("fdr").

    Of m p-values, the kth smallest is multiplied by `m - k + 1` for Holm's, and by `m / k` for the
    other. A running maximum or minimum then keeps them in their order.
    """
    flat = pvalues.ravel()
    n_tests = np.count_nonzero(~np.isnan(flat))
    order = np.argsort(flat)[:n_tests]  # NaNs sort last
    rank = np.arange(1, len(order) + 1)
    if method == "holm":
        scaled = flat[order] * rank[::-1]
        monotone = np.maximum.accumulate(scaled)
    else:
        scaled = flat[order] * len(order) / rank
        monotone = np.minimum.accumulate(scaled[::-1])[::-1]
    result = np.full(flat.shape, np.nan)
    result[order] = np.minimum(monotone, 1.0)
    return result.reshape(pvalues.shape)


def adjusted_by_maximum(extremity: Array, null_maximum: Array) -> Array:
    """Each statistic against the largest of all the tests in each replicate."""
    n_replicates = len(null_maximum)
    threshold = extremity - _TIES * np.abs(extremity)
    n_below = np.searchsorted(np.sort(null_maximum), threshold)
    pvalues = (1 + n_replicates - n_below) / (1 + n_replicates)
    return np.where(np.isnan(extremity), np.nan, pvalues)
