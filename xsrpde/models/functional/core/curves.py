"""The regression of curves on covariates.

Each station's series becomes a penalised cubic spline. The curves Y are then regressed on the
design X, so that every coefficient is itself a curve in time. Groups of stations may differ in
their variance, and the weights W are one over it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xsrpde.arrays import Array, transposed
from xsrpde.caching import cached_property
from xsrpde.fem.splines import Splines
from xsrpde.models.functional.core.series import (
    smooth_series,
)
from xsrpde.regression.problem import dependent_columns
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.status import Status

_REWEIGHTINGS = 2
_FEWEST_GROUP_DEGREES = 1e-6  # of freedom left to a group, to tell its variance from
_RELATIVE_ERROR_FLOOR = 1e-14  # these two keep the weight of a group that fits exactly finite
_ABSOLUTE_ERROR_FLOOR = 1e-150
_CONSTANT = 1e-11  # a column that varies by this much of its mean is constant
_UPPER_QUANTILE = 0.975  # of the 95 % intervals
_TINY = 1e-300


@dataclass(frozen=True)
class GroupFit:
    """Leading axes, if any, are replicates."""

    coef: Array  # (column, coordinate)
    inverse: Array  # (XᵀWX)⁻¹
    variances: Array  # of each group


class CurveDesign:
    """Weighted least squares from each group's sums alone, so that a permutation is cheap.

    Curves are rows of coordinates in an orthonormal basis, where an integral over time is a
    Euclidean norm. `X_g` and `Y_g` are the rows of the design and of the curves in group g.
    """

    def __init__(self, design: Array, groups: Array) -> None:
        self.design = design
        self.groups = groups
        #: (curve, group): 1 where the curve is in the group.
        self.member = (groups[:, None] == np.arange(groups.max() + 1)).astype(float)
        self.sizes = self.member.sum(axis=0)
        #: `X_gᵀX_g` for each group.
        self.grams = np.einsum("ng,ni,nj->gij", self.member, design, design, optimize=True)
        # With matrices flattened, a sum over the groups or a trace is one matrix product.
        self._flat_grams = self.grams.reshape(len(self.grams), -1)

    @cached_property
    def spread(self) -> Array:
        """(curve, group × column): the design, with each group in columns of its own."""
        by_group = self.member[:, :, None] * self.design[:, None, :]
        return by_group.reshape(len(self.design), -1)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of `X(XᵀX)⁻¹Xᵀ`."""
        inverse = np.linalg.inv(self.grams.sum(axis=0))
        return ((self.design @ inverse) * self.design).sum(axis=1)

    def fit(self, curves: Array) -> GroupFit:
        products = (self.spread.T @ curves).reshape(len(self.sizes), -1, curves.shape[1])
        squares = (curves**2).sum(axis=1) @ self.member
        return self.fit_sums(products, squares)

    def fit_sums(self, products: Array, squares: Array) -> GroupFit:
        """From `X_gᵀY_g` (..., group, column, coordinate) and `|Y_g|²` (..., group).

        It starts with equal weights, and then fits again with the variances that the fit leaves.
        """
        flat_products = products.reshape(*squares.shape, -1)
        fit = self._weighted_fit(flat_products, np.ones(squares.shape))
        # The weight of a lone group does not move the coefficients, so one round is exact.
        n_rounds = 1 if len(self.sizes) == 1 else _REWEIGHTINGS
        for _ in range(n_rounds):
            variances = self._variances_left(fit, flat_products, squares)
            fit = self._weighted_fit(flat_products, variances)
        return fit

    def _weighted_fit(self, flat_products: Array, variances: Array) -> GroupFit:
        """`(XᵀWX)⁻¹XᵀWY`."""
        weights = 1 / variances
        as_matrices = (*variances.shape[:-1], self.design.shape[1], -1)
        gram = (weights @ self._flat_grams).reshape(as_matrices)
        right_side = (weights[..., None, :] @ flat_products).reshape(as_matrices)
        inverse = np.linalg.inv(gram)
        return GroupFit(inverse @ right_side, inverse, variances)

    def _variances_left(self, fit: GroupFit, flat_products: Array, squares: Array) -> Array:
        """Each group's `|Y_g - X_g coef|²`, over its size less the degrees of freedom it spent."""
        replicates = squares.shape[:-1]
        cross = (flat_products @ fit.coef.reshape(*replicates, -1, 1))[..., 0]
        outer = (fit.coef @ transposed(fit.coef)).reshape(*replicates, -1)
        errors = squares - 2 * cross + outer @ self._flat_grams.T
        floor = _RELATIVE_ERROR_FLOOR * squares.sum(axis=-1, keepdims=True) + _ABSOLUTE_ERROR_FLOOR

        weights = 1 / fit.variances
        spent = weights * (fit.inverse.reshape(*replicates, -1) @ self._flat_grams.T)
        return np.maximum(errors, floor) / np.maximum(self.sizes - spent, _FEWEST_GROUP_DEGREES)


def standardise(design: Array) -> tuple[Array, Array]:
    """The design with mean 0 and spread 1 in each column but the first, which is the intercept.

    It also gives the matrix that takes coefficients of those columns back to the user's units.
    """
    means = design.mean(axis=0)
    spreads = design.std(axis=0)
    flat = spreads <= _CONSTANT * np.abs(means)
    means[0] = 0.0
    spreads[flat] = 1.0

    back = np.diag(1 / spreads)
    back[0] -= means / spreads

    # Exactly 0, so that rounding error does not pass for a covariate.
    flat_covariate = flat & (np.arange(len(flat)) > 0)
    scaled = np.where(flat_covariate, 0.0, (design - means) / spreads)
    return scaled, back


def usable_curves(coef: Array, design: Array, groups: Array) -> tuple[Array, Array]:
    """The rows that have a curve, covariates and a group; and their groups, numbered from 0."""
    missing = np.isnan(coef[:, 0] + design.sum(axis=1) + groups)
    rows = np.flatnonzero(~missing)
    _, numbered = np.unique(groups[rows], return_inverse=True)
    return rows, numbered


def screen(design: Array, groups: Array) -> Status:
    """Whether the coefficients, and the variance of every group, can be estimated."""
    n_curves, n_columns = design.shape
    if n_curves == 0:
        return Status.EMPTY
    if n_curves <= n_columns:
        return Status.TOO_FEW_OBSERVATIONS
    scaled, _ = standardise(design)
    if dependent_columns(scaled.T @ scaled).any():
        return Status.COLLINEAR_COVARIATES
    grouped = CurveDesign(scaled, groups)
    degrees_left = (1 - grouped.leverage) @ grouped.member
    if min(degrees_left) > _FEWEST_GROUP_DEGREES and min(grouped.sizes) > 1:
        return Status.OK
    return Status.TOO_FEW_OBSERVATIONS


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
    status = screen(design[rows], numbered)
    if status == Status.OK and np.nanmax(series[rows]) == np.nanmin(series[rows]):
        status = Status.CONSTANT

    basis = splines.at(times)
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
        variance_of_curve = np.full(len(groups), np.nan)
        variance_of_curve[rows] = found["group_variance"][numbered]
        found["group_variance"] = variance_of_curve
    return found


def _regress(
    splines: Splines, basis: Array, coef: Array, design: Array, groups: Array
) -> dict[str, Array]:
    """The regression of the curves with spline coefficients `coef`, with its errors."""
    # Coefficients times this are coordinates in an orthonormal basis.
    root = np.linalg.cholesky(splines.gram())
    mean_curve = coef.mean(axis=0)
    scaled, back = standardise(design)
    fit = CurveDesign(scaled, groups).fit((coef - mean_curve) @ root)
    spline_coef = back @ np.linalg.solve(root.T, fit.coef.T).T
    spline_coef[0] += mean_curve
    effects = spline_coef @ basis.T  # (column, time)

    # The effects' covariance is a product: one part between columns, and one between times.
    residuals = coef - design @ spline_coef
    degrees_left = len(coef) - design.shape[1]
    coef_covariance = back @ fit.inverse @ back.T
    spline_covariance = residuals.T @ (residuals / fit.variances[groups, None]) / degrees_left
    variance_in_time = np.maximum(((basis @ spline_covariance) * basis).sum(axis=1), 0)
    se = np.sqrt(np.outer(np.diag(coef_covariance), variance_in_time))
    half_width = special.stdtrit(degrees_left, _UPPER_QUANTILE) * se

    # Integrals over time, for each curve.
    error = ((residuals @ root) ** 2).sum(axis=1)
    total = (((coef - mean_curve) @ root) ** 2).sum(axis=1)
    duration = np.ptp(splines.breaks)
    mean_size = np.linalg.norm(mean_curve @ root)
    return {
        "coef": effects,
        "coef_se": se,
        "coef_low": effects - half_width,
        "coef_high": effects + half_width,
        "spline_coef": spline_coef,
        "coef_covariance": coef_covariance,
        "spline_covariance": spline_covariance,
        "group_variance": fit.variances / duration,
        "r_squared": 1 - error.sum() / max(total.sum(), _TINY),
        "rmse": np.sqrt(error.mean() / duration),
        "nrmse": np.sqrt(error.mean()) / max(mean_size, _TINY),
    }
