"""What is left of a response once other covariates' effects are removed. The spatial field stays in it."""

import numpy as np

from xsrpde.arrays import Array, blocks
from xsrpde.fem.splines import Splines
from xsrpde.regression.engine_choice import engine_for
from xsrpde.regression.least_squares import fit_problem
from xsrpde.regression.problem import Problem
from xsrpde.regression.smoothing import Smoothing, choose
from xsrpde.solvers.engine import Forms

_KNOTS = 8
_RIDGE_STEPS = 25
_BANDWIDTHS = np.geomspace(0.1, 30, 14)  # in standard deviations
_TUNING_POINTS, _REFERENCE_POINTS = 600, 5_000


def residual(
    problem: Problem,
    response: Array,
    others: Array,
    tested: Array,
    model: str,
    theta: float,
    smoothing: Smoothing,
) -> Array:
    """`problem` gives the sites and weights; `others` and `tested` are covariates at those sites."""
    if not others.shape[1]:
        return response
    if theta < 1:
        others = others - (1 - theta) * np.column_stack(
            [_trend(tested, column, model) for column in others.T]
        )
    if model == "kernel":
        return response - kernel_regression(others, response)
    curves = [_wiggles(column) for column in others.T] if model == "additive" else []
    design = np.column_stack([others, *curves])
    own = Problem(problem.placement, problem.rows, problem.weights, response[None], design[None])
    first = np.array([0])
    engine = engine_for(own, first, smoothing, None)
    if design.shape[1] == others.shape[1]:
        return response - design @ fit_problem(own, first, engine, smoothing)["coef"][0]
    groups = np.repeat(
        np.arange(-1, len(curves)), [others.shape[1], *(curve.shape[1] for curve in curves)]
    )
    curve = engine.curve(np.column_stack([own.design[0] * own.scales[0], own.response[0]])[None])
    free = own.n_obs - own.null_dim - others.shape[1]

    def criterion(at: Array) -> Array:
        return _ridge(curve(np.exp(at), False), groups, free)[0]

    value = choose(criterion, smoothing, own.space, own.n_obs, own.total_weight, engine.sweeps)[0]
    return response - design @ _ridge(curve(value[:, None], False), groups, free)[1][0, 0]


def _wiggles(values: Array) -> Array:
    """The curved part of a spline in `values`, in columns whose squared coefficients sum to its roughness."""
    values = (values - values.mean()) / values.std()
    breaks = np.unique(np.quantile(np.unique(values), np.linspace(0, 1, _KNOTS)))
    if len(np.unique(values)) < _KNOTS:  # an indicator, or nearly one
        return np.empty((len(values), 0))
    splines = Splines(breaks)
    roughness, shapes = np.linalg.eigh(splines.gram(2))
    return (
        splines.at(values)
        @ shapes[:, 2:]
        / np.sqrt(np.maximum(roughness[2:], 1e-14 * roughness[-1]))
    )


def _ridge(forms: Forms, groups: Array, free: int) -> tuple[Array, Array]:
    """The REML score and the coefficients, with one ridge for each group of columns from 0 up.

    The ridges come from the fixed-point update of Wood and Fasiolo, "A generalized Fellner-Schall method for
    smoothing parameter optimization".
    """
    gram, right, total = (
        forms.gram[..., :-1, :-1],
        forms.gram[..., :-1, -1:],
        forms.gram[..., -1, -1],
    )
    member = (groups[:, None] == np.unique(groups[groups >= 0])).astype(float)
    sizes, diagonal = member.sum(axis=0), np.diagonal(gram, axis1=-2, axis2=-1)
    typical = diagonal @ member / sizes
    ridges = 0.1 * typical
    for step in range(_RIDGE_STEPS + 1):
        system = gram + (ridges @ member.T)[..., None] * np.eye(len(groups))
        inverse = np.linalg.inv(system)
        coef = (inverse @ right)[..., 0]
        left = np.maximum(total - (coef * right[..., 0]).sum(axis=-1), 1e-300)
        if step < _RIDGE_STEPS:
            used = np.maximum(
                sizes - ridges * (np.diagonal(inverse, axis1=-2, axis2=-1) @ member), 1e-12
            )
            ridges = np.clip(
                left[..., None] / free * used / (coef**2 @ member + 1e-300),
                1e-6 * typical,
                1e6 * typical,
            )
    return free * np.log(left) + forms.log_det + np.linalg.slogdet(system)[1] - np.log(
        ridges
    ) @ sizes, coef


def _trend(tested: Array, values: Array, model: str) -> Array:
    """The part of one covariate that follows from the tested one, less its mean."""
    if model == "kernel":
        return kernel_regression(tested[:, None], values) - values.mean()
    curve = _wiggles(tested) if model == "additive" else np.empty((len(tested), 0))
    columns = np.column_stack([tested, curve, values])
    columns = columns - columns.mean(axis=0)
    groups = np.r_[-1, np.zeros(curve.shape[1], int)]
    return (
        columns[:, :-1]
        @ _ridge(Forms(columns.T @ columns, np.zeros(())), groups, len(values) - 2)[1]
    )


def _epanechnikov(first: Array, second: Array, bandwidth: float) -> Array:
    return np.maximum(1 - (np.subtract.outer(first, second) / bandwidth) ** 2, 0.0)


def _averaged(weights: Array, values: Array) -> Array:
    """A point with no neighbour gets the mean."""
    return (weights @ values + 1e-12 * values.mean()) / (weights.sum(axis=1) + 1e-12)


def _bandwidths(points: Array, values: Array) -> Array:
    """By leave-one-out error, one covariate at a time."""
    chosen = np.full(points.shape[1], 2.0)
    for column in np.tile(np.arange(len(chosen)), 1 if len(chosen) == 1 else 2):
        rest = 1 - np.eye(len(values))
        for other in np.delete(np.arange(len(chosen)), column):
            rest *= _epanechnikov(points[:, other], points[:, other], chosen[other])
        fits = (
            _averaged(rest * _epanechnikov(points[:, column], points[:, column], h), values)
            for h in _BANDWIDTHS
        )
        chosen[column] = _BANDWIDTHS[np.argmin([((values - fit) ** 2).sum() for fit in fits])]
    return chosen


def kernel_regression(covariates: Array, values: Array) -> Array:
    """Nadaraya and Watson's estimator. Large samples are thinned evenly, to tune it and to average over."""
    points = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    tuning, reference = (
        slice(None, None, -(-len(values) // most)) for most in (_TUNING_POINTS, _REFERENCE_POINTS)
    )
    shrink = (len(values[tuning]) / len(values[reference])) ** (1 / (4 + points.shape[1]))
    bandwidths, fitted = shrink * _bandwidths(points[tuning], values[tuning]), np.empty(len(values))
    for block in blocks(len(values), 200):
        weights = np.ones((block.stop - block.start, len(values[reference])))
        for column, bandwidth in zip(points.T, bandwidths):
            weights *= _epanechnikov(column[block], column[reference], bandwidth)
        fitted[block] = _averaged(weights, values[reference])
    return fitted
