"""Series as smooth curves, and the regression of curves on covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import special

from xsrpde.arrays import Array, transposed
from xsrpde.fem.splines import Splines
from xsrpde.regression.problem import dependent_columns
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.status import Status

MIN_POINTS = 4
_TRIALS = np.logspace(-5, 9, 71)  # of λ, in units that balance the data and the penalty
_REWEIGHTINGS = 2


def smooth_series(
    splines: Splines, times: Array, values: Array, smoothing: Smoothing
) -> tuple[Array, Array]:
    """Each row's spline coefficients and its λ, by GCV. A row with too few points is NaN."""
    basis, roughness = splines.at(times), splines.gram(2)
    coef, chosen = np.full((len(values), splines.size), np.nan), np.full(len(values), np.nan)
    patterns, pattern_of = np.unique(
        np.packbits(~np.isnan(values), axis=1), axis=0, return_inverse=True
    )
    for members in (np.flatnonzero(pattern_of.ravel() == index) for index in range(len(patterns))):
        seen = ~np.isnan(values[members[0]])
        if seen.sum() >= MIN_POINTS:
            coef[members], chosen[members] = _smooth(
                basis[seen], roughness, values[np.ix_(members, seen)], smoothing
            )
    return coef, chosen


def _smooth(
    basis: Array, roughness: Array, values: Array, smoothing: Smoothing
) -> tuple[Array, Array]:
    gram, level = basis.T @ basis, values.mean(axis=1, keepdims=True)
    unit = np.trace(gram) / np.trace(roughness)
    shares, modes = scipy.linalg.eigh(gram, gram + unit * roughness)
    shares = np.where(shares > 1 - 1e-12, 1.0, np.maximum(shares, 0.0))
    trials = _TRIALS if isinstance(smoothing, str) else np.array(smoothing) / unit
    inverse, loads = 1 / (shares + (1 - shares) * trials[:, None]), (values - level) @ basis @ modes
    errors = ((values - level) ** 2).sum(axis=1, keepdims=True) - loads**2 @ (
        inverse * (2 - shares * inverse)
    ).T
    left = len(basis) - inverse @ shares
    best = np.where(
        left > 0.01, np.maximum(errors, 0) / np.maximum(left, 0.01) ** 2, np.inf
    ).argmin(axis=1)
    return (loads * inverse[best]) @ modes.T + level, trials[best] * unit


@dataclass(frozen=True)
class GroupFit:
    """Leading axes, if any, are replicates."""

    coef: Array  # (column, coordinate)
    inverse: Array  # (XᵀWX)⁻¹
    variances: Array  # of each group


class CurveDesign:
    """Weighted least squares from each group's sums alone, so that a permutation costs small matrices.

    Curves are rows of coordinates in an orthonormal basis, where an integral over time is a Euclidean norm.
    """

    def __init__(self, design: Array, groups: Array) -> None:
        self.design, self.groups = design, groups
        self.member = (groups[:, None] == np.arange(groups.max() + 1)).astype(float)
        self.sizes = self.member.sum(axis=0)
        self.grams = np.einsum("ng,ni,nj->gij", self.member, design, design, optimize=True)

    @cached_property
    def spread(self) -> Array:
        """(curve, group × column): the design, with each group in columns of its own."""
        return (self.member[:, :, None] * self.design[:, None, :]).reshape(len(self.design), -1)

    @cached_property
    def leverage(self) -> Array:
        return (self.design @ np.linalg.inv(self.grams.sum(axis=0)) * self.design).sum(axis=1)

    def fit(self, curves: Array) -> GroupFit:
        products = (self.spread.T @ curves).reshape(len(self.sizes), -1, curves.shape[1])
        return self.fit_sums(products, (curves**2).sum(axis=1) @ self.member)

    def fit_sums(self, products: Array, squares: Array) -> GroupFit:
        """From `X_gᵀY_g` (..., group, column, coordinate) and `|Y_g|²` (..., group)."""
        variances, grams = np.ones(squares.shape), self.grams.reshape(len(self.grams), -1)
        flat = products.reshape(*squares.shape, -1)
        for step in range(_REWEIGHTINGS + 1):
            weights, shape = 1 / variances, (*squares.shape[:-1], self.grams.shape[1], -1)
            inverse = np.linalg.inv((weights @ grams).reshape(shape))
            coef = inverse @ (weights[..., None, :] @ flat).reshape(shape)
            if step == _REWEIGHTINGS or (step and len(self.sizes) == 1):
                break
            explained = 2 * (flat @ coef.reshape(*squares.shape[:-1], -1, 1))[..., 0]
            errors = (
                squares
                - explained
                + (coef @ transposed(coef)).reshape(*squares.shape[:-1], -1) @ grams.T
            )
            used = weights * (inverse.reshape(*squares.shape[:-1], -1) @ grams.T)
            floor = 1e-14 * squares.sum(axis=-1, keepdims=True) + 1e-150
            variances = np.maximum(errors, floor) / np.maximum(self.sizes - used, 1e-6)
        return GroupFit(coef, inverse, variances)


def standardise(design: Array) -> tuple[Array, Array]:
    """Columns of unit spread about their mean, after the intercept; and the map back for coefficients."""
    means, spreads = design.mean(axis=0), design.std(axis=0)
    flat = spreads <= 1e-11 * np.abs(means)
    means[0], spreads[flat] = 0.0, 1.0
    back = np.diag(1 / spreads)
    back[0] -= means / spreads
    return np.where(flat & (np.arange(len(flat)) > 0), 0.0, (design - means) / spreads), back


def usable_curves(coef: Array, design: Array, groups: Array) -> tuple[Array, Array]:
    """The rows that have a curve, covariates and a group; and their groups, numbered from 0."""
    rows = np.flatnonzero(~np.isnan(coef[:, 0] + design.sum(axis=1) + groups))
    return rows, np.unique(groups[rows], return_inverse=True)[1]


def screen(design: Array, groups: Array) -> Status:
    if len(design) <= design.shape[1]:
        return Status.TOO_FEW_OBSERVATIONS if len(design) else Status.EMPTY
    scaled = standardise(design)[0]
    if dependent_columns(scaled.T @ scaled).any():
        return Status.COLLINEAR_COVARIATES
    own = CurveDesign(scaled, groups)
    return (
        Status.OK
        if min((1 - own.leverage) @ own.member) > 1e-6 and min(own.sizes) > 1
        else Status.TOO_FEW_OBSERVATIONS
    )


def fit_curves(
    splines: Splines,
    times: Array,
    series: Array,
    design: Array,
    groups: Array,
    smoothing: Smoothing,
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


def _regress(
    splines: Splines, basis: Array, coef: Array, design: Array, groups: Array
) -> dict[str, Array]:
    root, span, mean = np.linalg.cholesky(splines.gram()), np.ptp(splines.breaks), coef.mean(axis=0)
    scaled, back = standardise(design)
    fit = CurveDesign(scaled, groups).fit((coef - mean) @ root)
    spline_coef = back @ np.linalg.solve(root.T, fit.coef.T).T
    spline_coef[0] += mean
    residuals, left = coef - design @ spline_coef, len(coef) - design.shape[1]
    shape = (
        residuals.T @ (residuals / fit.variances[groups, None]) / left
    )  # the curves' covariance, of unit size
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
