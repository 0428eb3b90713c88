"""Whether the noise is plainly wider or narrower where a covariate is larger, or more extreme.

A mode mixes all the sites, so the eigen sign-flip gives every term the mean variance. If the noise
is widest just where the covariate has most say, its p-values are too small.
"""

import numpy as np
from scipy import special

from xsrpde.arrays import Array

#: The chance that equal variances are taken for unequal ones, for one term.
LEVEL = 0.001

_TAMED = 4.0  # times the mean: a size above this is cut back, so that no one site decides


def noise_varies(residuals: Array, covariates: Array, is_gaussian: bool = True) -> bool:
    """`residuals` have equal variances if the model holds. `covariates` are one term's columns."""
    centred = covariates - np.median(covariates, axis=0)
    extremity = _tamed(np.abs(centred))
    if is_gaussian:
        size = _tamed(np.abs(residuals))
        widening = _correlation_scores(size, extremity)
        trend = np.abs(_correlation_scores(size, np.sign(centred) * extremity))
        # Most of the level goes to widening at both ends, which does most harm.
        pvalues = np.r_[special.ndtr(-widening) / 0.9, 2 * special.ndtr(-trend) / 0.1]
    else:
        pvalues = special.ndtr(-_square_scores(residuals, extremity))
    return bool(pvalues.min() * covariates.shape[1] < LEVEL)


def _tamed(sizes: Array) -> Array:
    return np.minimum(sizes, _TAMED * sizes.mean(axis=0))


def _correlation_scores(size: Array, columns: Array) -> Array:
    """Fisher's transform of each correlation, which is about standard normal if there is none."""
    size = size - size.mean()
    columns = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(size) * np.linalg.norm(columns, axis=0)
    correlation = size @ columns / np.where(lengths > 0, lengths, np.inf)
    return np.arctanh(correlation.clip(-0.999, 0.999)) * np.sqrt(max(len(size) - 3, 0))


def _square_scores(residuals: Array, columns: Array) -> Array:
    """For counts, whose residuals change their shape with the mean. Only the squares stay level."""
    excess = residuals**2 - np.mean(residuals**2)
    products = excess[:, None] * (columns - columns.mean(axis=0))
    lengths = np.linalg.norm(products, axis=0)
    return products.sum(axis=0) / np.where(lengths > 0, lengths, np.inf)
