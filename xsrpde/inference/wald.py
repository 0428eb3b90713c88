"""Tests that refer an estimate to a normal distribution.

W holds the covariates, z is the response, and Λ takes away what the spatial field can explain. The
coefficients are `Gz`, where `G = (WᵀΛW)⁻¹WᵀΛ`. `wald`, `sandwich` and `speckman` each give an
estimate and its covariance. All three take the noise's variance σ², though only the first uses it.
"""

import numpy as np
from scipy import special

from xsrpde.arrays import Array, held
from xsrpde.inference.hypothesis import Hypothesis, standardised
from xsrpde.regression.fitted_slice import FittedSlice

_SMALLEST_REMAINDER = 1e-8  # of 1 - leverage, which is 0 where the fit interpolates


def wald(fit: FittedSlice, variance: float) -> tuple[Array, Array]:
    """The estimate and its covariance `σ²GGᵀ`."""
    covariance = variance * fit.estimator @ fit.estimator.T
    return fit.coef, covariance


def sandwich(fit: FittedSlice, variance: float) -> tuple[Array, Array]:
    """`G diag(r²) Gᵀ`, with leave-one-out residuals for r. The fit's own are too small."""
    residuals = fit.model_residuals / np.maximum(1 - fit.leverage(), _SMALLEST_REMAINDER)
    return fit.coef, _sandwich_covariance(fit.estimator, residuals)


def speckman(fit: FittedSlice, variance: float) -> tuple[Array, Array]:
    """The regression of `Λz` on `ΛW`, whose bias is smaller, with its sandwich covariance.

    `(WᵀΛ²W)⁻¹WᵀΛ²` takes the place of G.
    """
    rough_design = fit.rough[:, :-1]
    estimator = np.linalg.solve(held(rough_design.T @ rough_design), fit.residuals(rough_design).T)
    estimate = estimator @ fit.response
    return estimate, _sandwich_covariance(estimator, fit.model_residuals)


def _sandwich_covariance(estimator: Array, residuals: Array) -> Array:
    return (estimator * residuals**2) @ estimator.T


def normal_test(estimate: Array, covariance: Array, hypothesis: Hypothesis) -> dict[str, Array]:
    difference = estimate - hypothesis.null
    statistics = []
    pvalues = []
    for term in hypothesis.terms:
        # A category that the slice lacks has no variance, and is no degree of freedom.
        tested = [column for column in term if covariance[column, column] > 0] or list(term)
        statistic = standardised(difference[tested], covariance[np.ix_(tested, tested)])
        statistics.append(statistic)
        pvalues.append(hypothesis.normal_pvalue(statistic, len(tested)))

    low, high = _interval(estimate, covariance, hypothesis)
    columns = hypothesis.columns
    return {
        "statistic": np.array(statistics),
        "pvalue": np.array(pvalues),
        "estimate": estimate[columns],
        "ci_low": low[columns],
        "ci_high": high[columns],
    }


def _interval(estimate: Array, covariance: Array, hypothesis: Hypothesis) -> tuple[Array, Array]:
    """For every column. A one-sided interval has no end on its other side."""
    level = hypothesis.confidence_level
    quantile = (1 + level) / 2 if hypothesis.alternative == "two-sided" else level
    margin = special.ndtri(quantile) * np.sqrt(np.diag(covariance))
    below = np.inf if hypothesis.alternative == "less" else margin
    above = np.inf if hypothesis.alternative == "greater" else margin
    return estimate - below, estimate + above


def in_user_units(fit: FittedSlice, estimate: Array, covariance: Array) -> tuple[Array, Array]:
    return estimate / fit.scales, covariance / np.outer(fit.scales, fit.scales)
