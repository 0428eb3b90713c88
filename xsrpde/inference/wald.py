"""Tests that refer an estimate to a normal distribution."""

import numpy as np
from scipy import special

from xsrpde.arrays import Array
from xsrpde.inference.hypothesis import Hypothesis, standardised
from xsrpde.regression.fitted_slice import FittedSlice


def wald(fit: FittedSlice, variance: float) -> tuple[Array, Array]:
    """The estimate and its covariance `σ²GGᵀ`."""
    return fit.coef, variance * fit.estimator @ fit.estimator.T


def sandwich(fit: FittedSlice, variance: float) -> tuple[Array, Array]:
    """`G diag(r²) Gᵀ`, with leave-one-out residuals for r. The fit's own are too small."""
    residuals = fit.model_residuals / np.maximum(1 - fit.leverage(), 1e-8)
    return fit.coef, (fit.estimator * residuals**2) @ fit.estimator.T


def speckman(fit: FittedSlice, variance: float) -> tuple[Array, Array]:
    """The regression of `Λz` on `ΛW`, whose bias is smaller, with its sandwich covariance."""
    rough = fit.rough[:, :-1]
    estimator = np.linalg.solve(rough.T @ rough, fit.residuals(rough).T)
    return estimator @ fit.response, (estimator * fit.model_residuals**2) @ estimator.T


def normal_test(estimate: Array, covariance: Array, hypothesis: Hypothesis) -> dict[str, Array]:
    difference = estimate - hypothesis.null
    terms = [list(term) for term in hypothesis.terms]
    statistics = [standardised(difference[term], covariance[np.ix_(term, term)]) for term in terms]
    columns, side, level = hypothesis.columns, hypothesis.alternative, hypothesis.confidence_level
    margin = special.ndtri((1 + level) / 2 if side == "two-sided" else level) * np.sqrt(
        np.diag(covariance)
    )
    return {
        "statistic": np.array(statistics),
        "pvalue": np.array(
            [hypothesis.normal_pvalue(z, len(term)) for z, term in zip(statistics, terms)]
        ),
        "estimate": estimate[columns],
        "ci_low": (estimate - (np.inf if side == "less" else margin))[columns],
        "ci_high": (estimate + (np.inf if side == "greater" else margin))[columns],
    }


def in_user_units(fit: FittedSlice, estimate: Array, covariance: Array) -> tuple[Array, Array]:
    return estimate / fit.scales, covariance / np.outer(fit.scales, fit.scales)
