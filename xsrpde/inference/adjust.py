"""p-values adjusted for many tests. NaN is no test."""

import numpy as np

from xsrpde.arrays import Array


def adjusted(pvalues: Array, method: str) -> Array:
    """Holm's step-down ("holm"), or Benjamini and Hochberg's step-up ("fdr")."""
    flat = pvalues.ravel()
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    rank = np.arange(1, len(order) + 1)
    if method == "holm":
        ordered = np.maximum.accumulate(flat[order] * rank[::-1])
    else:
        ordered = np.minimum.accumulate((flat[order] * len(order) / rank)[::-1])[::-1]
    result = np.full(flat.shape, np.nan)
    result[order] = np.minimum(ordered, 1.0)
    return result.reshape(pvalues.shape)


def adjusted_by_maximum(extremity: Array, null_maximum: Array) -> Array:
    """Each statistic against the largest of all the tests in each replicate."""
    below = np.searchsorted(np.sort(null_maximum), extremity - 1e-10 * np.abs(extremity))
    return np.where(
        np.isnan(extremity), np.nan, (1 + len(null_maximum) - below) / (1 + len(null_maximum))
    )
