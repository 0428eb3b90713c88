"""One slice of the functional model: smooth the series, then regress the curves."""

import numpy as np
from scipy import special

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.models.functional.core.curves import CurveDesign, smooth_series, standardise, usable_curves
from xsrpde.regression.problem import dependent_columns
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.status import Status


def screen(design: Array, groups: Array) -> Status:
    if len(design) <= design.shape[1]:
        return Status.TOO_FEW_OBSERVATIONS if len(design) else Status.EMPTY
    scaled = standardise(design)[0]
    if dependent_columns(scaled.T @ scaled).any():
        return Status.COLLINEAR_COVARIATES
    own = CurveDesign(scaled, groups)
    return (
        Status.OK if min((1 - own.leverage) @ own.member) > 1e-6 and min(own.sizes) > 1 else Status.TOO_FEW_OBSERVATIONS
    )


def fit_curves(
    splines: Splines, times: Array, series: Array, design: Array, groups: Array, smoothing: Smoothing
) -> dict[str, Array]:
    """`series` is (curve, time), and the first column of `design` is the intercept."""
    if np.isinf(series).any() or np.isinf(design).any():
        return {"status": np.array(Status.INVALID_VALUES), "n_obs": np.array(0)}
    coef, chosen = smooth_series(splines, times, series, smoothing)
    rows, numbered = usable_curves(coef, design, groups)
    status, basis = screen(design[rows], numbered), splines.at(times)
    if status == Status.OK and np.nanmax(series[rows]) == np.nanmin(series[rows]):
        status = Status.CONSTANT
    found = {
        "curve_coef": coef,
        "curves": coef @ basis.T,
        "smoothing": chosen,
        "n_obs": np.array(len(rows)),
        "status": np.array(status),
    }
    if status in (Status.OK, Status.CONSTANT):
        found.update(_regress(splines, basis, coef[rows], design[rows], numbered))
        found["fitted"] = design @ found["coef"]
        found["group_variance"], variances = np.full(len(groups), np.nan), found["group_variance"]
        found["group_variance"][rows] = variances[numbered]
    return found


def _regress(splines: Splines, basis: Array, coef: Array, design: Array, groups: Array) -> dict[str, Array]:
    root, span, mean = np.linalg.cholesky(splines.gram()), np.ptp(splines.breaks), coef.mean(axis=0)
    scaled, back = standardise(design)
    fit = CurveDesign(scaled, groups).fit((coef - mean) @ root)
    spline_coef = back @ np.linalg.solve(root.T, fit.coef.T).T
    spline_coef[0] += mean
    residuals, left = coef - design @ spline_coef, len(coef) - design.shape[1]
    shape = residuals.T @ (residuals / fit.variances[groups, None]) / left  # the curves' covariance, of unit size
    covariance, curves = back @ fit.inverse @ back.T, spline_coef @ basis.T
    se = np.sqrt(np.outer(np.diag(covariance), np.maximum((basis @ shape * basis).sum(axis=1), 0)))
    error, total = (((part @ root) ** 2).sum(axis=1) for part in (residuals, coef - mean))
    return {
        "coef": curves,
        "coef_se": se,
        "coef_low": curves - special.stdtrit(left, 0.975) * se,
        "coef_high": curves + special.stdtrit(left, 0.975) * se,
        "spline_coef": spline_coef,
        "coef_covariance": covariance,
        "spline_covariance": shape,
        "group_variance": fit.variances / span,
        "r_squared": 1 - error.sum() / max(total.sum(), 1e-300),
        "rmse": np.sqrt(error.mean() / span),
        "nrmse": np.sqrt(error.mean()) / max(np.linalg.norm(mean @ root), 1e-300),
    }
