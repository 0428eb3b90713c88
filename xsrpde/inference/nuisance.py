"""What is left of a response once other covariates' effects are removed.

The effects are straight lines ("linear"), penalised splines ("additive") or local averages
("kernel"). The first two are fitted together with a spatial field, but only the covariates' part is
subtracted: the field stays in the residual.
"""

from typing import NamedTuple

import numpy as np

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.inference.kernel_regression import (
    kernel_regression,
)
from xsrpde.regression.engine_choice import engine_for
from xsrpde.regression.least_squares import fit_problem
from xsrpde.regression.problem import Problem
from xsrpde.regression.smoothing import Smoothing, choose
from xsrpde.solvers.engine import Engine, Forms

_TINY = 1e-300  # keeps a divisor or a logarithm from zero

_KNOTS = 8
_STRAIGHT_SHAPES = 2  # the constant and the line, which have no roughness
_LEAST_ROUGHNESS = 1e-14  # of a curved shape, beside the roughest one's

_UNPENALISED = -1  # the group of the columns that have no ridge
_RIDGE_STEPS = 25
_LEAST_FREEDOM = 1e-12  # that a group is taken to use
# Ridges, as multiples of the mean diagonal entry of their group.
_FIRST_RIDGE = 0.1
_SMALLEST_RIDGE = 1e-6
_LARGEST_RIDGE = 1e6


def residual(
    problem: Problem,
    response: Array,
    others: Array,
    tested: Array,
    model: str,
    theta: float,
    smoothing: Smoothing,
) -> Array:
    """`problem` gives the sites and weights; `others` and `tested` are covariates at those sites.

    Each of the others first keeps only the share `theta` of its trend with the tested covariate.
    """
    if not others.shape[1]:
        return response
    if theta < 1:
        trends = np.column_stack([_trend(tested, column, model) for column in others.T])
        others = others - (1 - theta) * trends
    if model == "kernel":
        return response - kernel_regression(others, response)

    curves = [_wiggles(column) for column in others.T] if model == "additive" else []
    design = np.column_stack([others, *curves])
    own = Problem(problem.placement, problem.rows, problem.weights, response[None], design[None])
    only_slice = np.array([0])
    engine = engine_for(own, only_slice, smoothing, None)
    n_straight = others.shape[1]
    if design.shape[1] == n_straight:
        coef = fit_problem(own, only_slice, engine, smoothing)["coef"][0]
    else:
        coef = _additive_coef(own, engine, smoothing, n_straight, curves)
    return response - design @ coef


def _additive_coef(
    problem: Problem, engine: Engine, smoothing: Smoothing, n_straight: int, curves: list[Array]
) -> Array:
    """For a design of `n_straight` plain columns and then the curves, each with its own ridge."""
    group_numbers = [_UNPENALISED, *range(len(curves))]
    group_sizes = [n_straight, *(curve.shape[1] for curve in curves)]
    groups = np.repeat(group_numbers, group_sizes)
    freedom = int(problem.n_obs - problem.null_dim - n_straight)
    # `Problem` scales each column, but a ridge stands for roughness only in the curves' own units.
    columns = np.column_stack([problem.design[0] * problem.scales[0], problem.response[0]])
    forms_at = engine.curve(columns[None])

    def criterion(log_smoothing: Array) -> Array:
        return _ridge(forms_at(np.exp(log_smoothing), False), groups, freedom).score

    chosen = choose(
        criterion, smoothing, problem.space, problem.n_obs, problem.total_weight, engine.sweeps
    )[0]
    return _ridge(forms_at(chosen[:, None], False), groups, freedom).coef[0, 0]


def _wiggles(values: Array) -> Array:
    """The curved part of a spline in `values`.

    Its columns are scaled so that their squared coefficients sum to the spline's roughness.
    """
    values = (values - values.mean()) / values.std()
    distinct = np.unique(values)
    if len(distinct) < _KNOTS:  # an indicator, or nearly one
        return np.empty((len(values), 0))
    breaks = np.unique(np.quantile(distinct, np.linspace(0, 1, _KNOTS)))
    splines = Splines(breaks)
    roughness, shapes = np.linalg.eigh(splines.gram(2))
    curved_shapes = shapes[:, _STRAIGHT_SHAPES:]
    curved_roughness = np.maximum(roughness[_STRAIGHT_SHAPES:], _LEAST_ROUGHNESS * roughness[-1])
    return splines.at(values) @ curved_shapes / np.sqrt(curved_roughness)


class _RidgeFit(NamedTuple):
    score: Array  # REML
    coef: Array


def _ridge(forms: Forms, groups: Array, freedom: int) -> _RidgeFit:
    """Regress the last column on the others, with one ridge for each group of columns from 0 up.

    `freedom` is the number of observations, less that of the unpenalised coefficients.

    The ridges come from the fixed-point update of Wood and Fasiolo, "A generalized Fellner-Schall
    method for smoothing parameter optimization": each becomes the noise's variance, times the
    degrees of freedom that its group uses, over the sum of the group's squared coefficients.
    """
    gram = forms.gram[..., :-1, :-1]
    right = forms.gram[..., :-1, -1:]
    total_squares = forms.gram[..., -1, -1]
    penalised_groups = np.unique(groups[groups != _UNPENALISED])
    membership = (groups[:, None] == penalised_groups).astype(float)  # (column, group)
    sizes = membership.sum(axis=0)
    typical = _diagonals(gram) @ membership / sizes

    ridges = _FIRST_RIDGE * typical
    for step in range(_RIDGE_STEPS + 1):
        column_ridges = ridges @ membership.T
        system = gram + column_ridges[..., None] * np.eye(len(groups))
        inverse = np.linalg.inv(system)
        coef = (inverse @ right)[..., 0]
        explained = (coef * right[..., 0]).sum(axis=-1)
        unexplained = np.maximum(total_squares - explained, _TINY)
        if step == _RIDGE_STEPS:  # the fit must be that of the final ridges
            break
        variance = unexplained[..., None] / freedom
        shrunk_away = ridges * (_diagonals(inverse) @ membership)
        used = np.maximum(sizes - shrunk_away, _LEAST_FREEDOM)
        roughness = coef**2 @ membership + _TINY
        updated = variance * used / roughness
        ridges = np.clip(updated, _SMALLEST_RIDGE * typical, _LARGEST_RIDGE * typical)

    misfit = freedom * np.log(unexplained)
    system_log_det = np.linalg.slogdet(system)[1]
    ridge_log_det = np.log(ridges) @ sizes
    return _RidgeFit(misfit + forms.log_det + system_log_det - ridge_log_det, coef)


def _diagonals(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _trend(tested: Array, values: Array, model: str) -> Array:
    """The part of one covariate that follows from the tested one, less its mean."""
    if model == "kernel":
        return kernel_regression(tested[:, None], values) - values.mean()
    curve = _wiggles(tested) if model == "additive" else np.empty((len(tested), 0))
    columns = np.column_stack([tested, curve, values])
    columns = columns - columns.mean(axis=0)
    groups = np.repeat([_UNPENALISED, 0], [1, curve.shape[1]])
    without_field = Forms(gram=columns.T @ columns, log_det=np.zeros(()))
    freedom = len(values) - 2  # less the mean and the slope
    return columns[:, :-1] @ _ridge(without_field, groups, freedom).coef
