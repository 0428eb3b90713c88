"""Penalised least squares for a batch of independent slices."""

import numpy as np

from xsrpde.arrays import Array, row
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
from xsrpde.solvers.engine import Curve, Engine

SCALARS = ("smoothing", "edf", "residual_std", "gcv")


def blank_results(batch: Batch, n_nodes: int) -> dict[str, Array]:
    """Results with no slice fitted yet."""
    count, (_, n_sites, q) = len(batch), batch.design.shape
    shapes = {"field": (n_nodes,), "fitted": (n_sites,), "coef": (q,), "coef_covariance": (q, q)}
    results = {
        name: np.full((count, *shapes.get(name, ())), np.nan) for name in (*shapes, *SCALARS)
    }
    results["n_obs"] = np.broadcast_to(batch.present.sum(axis=1), count).astype(np.int64)
    results["status"] = np.broadcast_to(batch.invalid * Status.INVALID_VALUES, count).astype(
        np.int8
    )
    return results


def store(
    results: dict[str, Array], batch: Batch, problem: Problem, at: Array, found: dict[str, Array]
) -> None:
    """Put what was `found` for the slices `at` into the results, with the linear predictor at every site."""
    for name, values in found.items():
        results[name][at] = values
    results["fitted"][at] = problem.placement.predictor(
        found["field"], row(batch.design, at), found["coef"]
    )


def fit_batch(
    space: FieldSpace, batch: Batch, smoothing: Smoothing, shared: Decomposition | None = None
) -> dict[str, Array]:
    results = blank_results(batch, len(space.mesh.nodes))
    for members, problem, borrowed in problems(space, batch, smoothing, shared):
        results["status"][members] = status = problem.status()
        if len(constant := np.flatnonzero(status == Status.CONSTANT)):
            store(
                results,
                batch,
                problem,
                members[constant],
                constant_fit(problem, problem.highest[constant]),
            )
        if len(good := np.flatnonzero(status == Status.OK)):
            engine = engine_for(problem, good, smoothing, borrowed)
            # A search on the sparse engine needs factorisations of its own for each slice.
            for chosen in [good] if engine.sweeps or not searches(smoothing) else good[:, None]:
                store(
                    results,
                    batch,
                    problem,
                    members[chosen],
                    fit_problem(problem, chosen, engine, smoothing),
                )
    return results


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
        if len(good := np.flatnonzero(problem.status() == Status.OK)):
            curve = engine_for(problem, good, smoothing, borrowed).curve(problem.columns(good)[0])
            scores[members[good]] = response_criterion(problem, curve, smoothing)(
                log_smoothing[None]
            )
    return scores


def response_criterion(problem: Problem, curve: Curve, smoothing: Smoothing) -> Criterion:
    return criterion_for(
        lambda at, exact: curve(at, exact).absorb(problem.n_covariates),
        smoothing,
        problem.n_obs,
        problem.free_observations,
    )


def fit_problem(
    problem: Problem, chosen: Array, engine: Engine, smoothing: Smoothing
) -> dict[str, Array]:
    q = problem.n_covariates
    columns, first_slopes = problem.columns(chosen)
    curve = engine.curve(columns)
    criterion = response_criterion(problem, curve, smoothing)
    value, status = choose(
        criterion,
        smoothing,
        problem.space,
        problem.n_obs,
        row(problem.total_weight, chosen),
        engine.sweeps,
    )
    forms = curve(value[:, None], True)
    response = forms.absorb(q)
    variance, gcv = (part[:, 0] for part in residual_variance(response, problem.n_obs))
    slopes = forms.coefficients(q)[:, 0]
    partial = columns[..., q] - (columns[..., :q] @ slopes)[..., 0]
    scales = row(problem.scales, chosen)
    coef = (first_slopes + slopes[..., 0]) / scales
    covariance = variance[:, None, None] * np.linalg.inv(forms.gram[:, 0, :q, :q])
    assert response.trace is not None
    return {
        "field": problem.nodal_field(
            chosen, coef, engine.field(partial, np.broadcast_to(value, len(chosen)))
        ),
        "coef": coef,
        "coef_covariance": covariance / (scales[:, :, None] * scales[:, None, :]),
        "smoothing": value,
        "edf": response.trace[:, 0],
        "residual_std": np.sqrt(variance),
        "gcv": gcv,
        "status": status,
    }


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
