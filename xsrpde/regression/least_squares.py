"""Penalised least squares for a batch of independent slices.

Each slice minimises `|z - Wβ - Ψf|² + λ fᵀPf`, for its response z, covariates W and field f. Ψ
takes the field to the sites, and P measures its roughness. With `A = ΨᵀΨ`, and
`Λ = I - Ψ(A + λP)⁻¹Ψᵀ` for what a smooth field leaves unexplained:

    β = (WᵀΛW)⁻¹WᵀΛz        f = (A + λP)⁻¹Ψᵀ(z - Wβ)
"""

import numpy as np

from xsrpde.arrays import Array, held, row
from xsrpde.regression.engine_choice import Decomposition, engine_for, problems
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import (
    Criterion,
    Smoothing,
    choose,
    criterion_for,
    residual_variance,
    searches,
)
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.engine import Curve, Engine, Forms

#: The results that are one float for each slice.
SCALARS = ("smoothing", "edf", "residual_std", "gcv")


def blank_results(batch: Batch, n_nodes: int) -> dict[str, Array]:
    """Results with no slice fitted yet."""
    n_slices = len(batch)
    _, n_sites, n_covariates = batch.design.shape
    results = {
        "field": np.full((n_slices, n_nodes), np.nan),
        "fitted": np.full((n_slices, n_sites), np.nan),
        "coef": np.full((n_slices, n_covariates), np.nan),
        "coef_covariance": np.full((n_slices, n_covariates, n_covariates), np.nan),
        "confounding": np.full((n_slices, n_covariates), np.nan),
    }
    for name in SCALARS:
        results[name] = np.full(n_slices, np.nan)
    n_obs = batch.present.sum(axis=1)
    status = np.where(batch.invalid, Status.INVALID_VALUES, Status.OK)
    results["n_obs"] = np.broadcast_to(n_obs, n_slices).astype(np.int64)
    results["status"] = np.broadcast_to(status, n_slices).astype(np.int8)
    return results


def store(
    results: dict[str, Array], batch: Batch, problem: Problem, at: Array, found: dict[str, Array]
) -> None:
    """Put what was `found` for the slices `at` into the results, with `Ψf + Wβ` at every site."""
    for name, values in found.items():
        results[name][at] = values
    design = row(batch.design, at)
    results["fitted"][at] = problem.placement.predictor(found["field"], design, found["coef"])


def fit_batch(
    space: FieldSpace, batch: Batch, smoothing: Smoothing, shared: Decomposition | None = None
) -> dict[str, Array]:
    """The results of every slice. One that cannot be fitted has NaNs, and a status to say why."""
    results = blank_results(batch, len(space.mesh.nodes))
    for members, problem, borrowed in problems(space, batch, smoothing, shared):
        status = problem.status()
        results["status"][members] = status

        constant = np.flatnonzero(status == Status.CONSTANT)
        if len(constant):
            levels = problem.highest[constant]
            store(results, batch, problem, members[constant], constant_fit(problem, levels))

        good = np.flatnonzero(status == Status.OK)
        if len(good):
            engine = engine_for(problem, good, smoothing, borrowed)
            for chosen in _fitted_together(good, engine, smoothing):
                at = members[chosen]
                store(results, batch, problem, at, fit_problem(problem, chosen, engine, smoothing))
    return results


def _fitted_together(slices: Array, engine: Engine, smoothing: Smoothing) -> list[Array]:
    if searches(smoothing) and not engine.sweeps:
        # A search on the sparse engine needs factorisations of its own for each slice.
        return np.split(slices, len(slices))
    return [slices]


def score_batch(
    space: FieldSpace,
    batch: Batch,
    smoothing: Smoothing,
    shared: Decomposition | None,
    log_smoothing: Array,
) -> Array:
    """Each slice's criterion at each log λ. A slice that cannot be fitted scores 0."""
    scores = np.zeros((len(batch), len(log_smoothing)))
    for members, problem, borrowed in problems(space, batch, smoothing, shared):
        good = np.flatnonzero(problem.status() == Status.OK)
        if len(good):
            scores[members[good]] = _scores(problem, good, smoothing, borrowed, log_smoothing)
    return scores


def _scores(
    problem: Problem,
    chosen: Array,
    smoothing: Smoothing,
    borrowed: Decomposition | None,
    log_smoothing: Array,
) -> Array:
    engine = engine_for(problem, chosen, smoothing, borrowed)
    curve = engine.curve(problem.columns(chosen)[0])
    criterion = response_criterion(problem, curve, smoothing)
    return criterion(log_smoothing[None])


def response_criterion(problem: Problem, curve: Curve, smoothing: Smoothing) -> Criterion:
    """The score as a function of log λ, from the curve of the columns `[W, z]`."""

    def response_curve(values: Array, exact: bool) -> Forms:
        return curve(values, exact).absorb(problem.n_covariates)

    return criterion_for(response_curve, smoothing, problem.n_obs, problem.free_observations)


def fit_problem(
    problem: Problem, chosen: Array, engine: Engine, smoothing: Smoothing
) -> dict[str, Array]:
    """Choose λ for the `chosen` slices of a problem, and fit them with it."""
    columns, ordinary_slopes = problem.columns(chosen)
    curve = engine.curve(columns)
    criterion = response_criterion(problem, curve, smoothing)
    weight = row(problem.total_weight, chosen)
    best, status = choose(criterion, smoothing, problem.space, problem.n_obs, weight, engine.sweeps)

    # The forms have an axis for trials of λ. There is one trial, so `[:, 0]` drops that axis.
    forms = curve(best[:, None], True)
    response_forms = forms.absorb(problem.n_covariates)
    assert response_forms.trace is not None
    edf = response_forms.trace[:, 0]
    variance, gcv = (part[:, 0] for part in residual_variance(response_forms, problem.n_obs))

    # The last column is what the ordinary slopes left of z, so its slopes add to those.
    further_slopes = forms.coefficients(problem.n_covariates)[:, 0]
    scales = row(problem.scales, chosen)
    coef = (ordinary_slopes + further_slopes[..., 0]) / scales
    inverse_gram = np.linalg.inv(held(forms.gram[:, 0, :-1, :-1]))
    covariance = variance[:, None, None] * inverse_gram
    without_field = np.linalg.inv(row(problem.correlation, chosen))

    left_for_field = columns[..., -1] - (columns[..., :-1] @ further_slopes)[..., 0]
    free_values = engine.field(left_for_field, np.broadcast_to(best, len(chosen)))
    return {
        "field": problem.nodal_field(chosen, coef, free_values),
        "coef": coef,
        "coef_covariance": covariance / (scales[:, :, None] * scales[:, None, :]),
        "confounding": confounding(without_field, inverse_gram),
        "smoothing": best,
        "edf": edf,
        "residual_std": np.sqrt(variance),
        "gcv": gcv,
        "status": status,
    }


def confounding(without_field: Array, with_field: Array) -> Array:
    """`1 - wᵀΛw / wᵀw`: the share of each centred covariate w that the field could take up.

    The arguments are `(WᵀW)⁻¹` and `(WᵀΛW)⁻¹`. One over a diagonal entry of either is that
    column's product with itself, once the other columns are projected out of it.
    """
    plain = np.diagonal(without_field, axis1=-2, axis2=-1)
    rough = np.diagonal(with_field, axis1=-2, axis2=-1)
    return np.clip(1 - plain / rough, 0, 1)


def constant_fit(problem: Problem, level: Array) -> dict[str, Array]:
    """A dry day: the field is that constant, and nothing is uncertain."""
    unobserved = problem.placement.unobserved_nodes(problem.rows)
    return {
        "field": np.where(unobserved, np.nan, level[:, None]),
        "coef": np.zeros((len(level), problem.n_covariates)),
        "coef_covariance": np.zeros(1),
        "edf": np.array(problem.null_dim),
        "residual_std": np.zeros(1),
        "gcv": np.zeros(1),
    }
