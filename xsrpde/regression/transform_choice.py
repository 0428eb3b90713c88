"""Scoring the transforms of a response, by how well each foretells observations that are left out.

The score is the continuous ranked probability score on the response's own scale. The likelihood
with its Jacobian mostly agrees, but may choose a logarithm whose mean is far off.
"""

from dataclasses import replace

import numpy as np

from xsrpde.arrays import Array
from xsrpde.regression import least_squares
from xsrpde.regression.engine_choice import Decomposition
from xsrpde.regression.families import GAUSSIAN
from xsrpde.regression.outcomes import Belief, TransformedOutcome
from xsrpde.regression.problem import Batch
from xsrpde.regression.site_variances import site_variances
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.transforms import MOST_VARIANCE, Scale, Transform

_ALONE = 1e-8  # with 1 - leverage below this, nothing else speaks for the observation


def transform_scores(
    space: FieldSpace,
    batch: Batch,
    shift: Array,
    floor: Array,
    smoothing: Smoothing,
    shared: Decomposition | None,
) -> Array:
    """(slice, transform): the total score. A slice with negative values, or no fit, scores 0."""
    response = np.where(floor[:, None] < 0, np.nan, batch.response)
    each = []
    for transform in Transform:
        own_shift = shift[:, None] * (transform != Transform.NONE)
        scale = Scale(np.array(transform), own_shift, np.zeros(1))
        own = replace(batch, response=scale.forward(response))
        each.append(_scores(space, own, response, scale, smoothing, shared))
    scores = np.stack(each, axis=-1)
    placement = batch.placement(space, 0)
    for index, present in enumerate(batch.present):
        placement = batch.placement(space, index) if batch.sites_move else placement
        rows = np.flatnonzero(present)
        scores[index, rows[placement.is_alone(rows)]] = np.nan
    scored_by_all = np.isfinite(scores).all(axis=-1, keepdims=True)
    return scores.sum(axis=1, where=scored_by_all)


def _scores(
    space: FieldSpace,
    batch: Batch,
    observed: Array,
    scale: Scale,
    smoothing: Smoothing,
    shared: Decomposition | None,
) -> Array:
    results = least_squares.fit_batch(space, batch, smoothing, shared)
    weights = np.where(batch.present, batch.weights, np.nan)
    left = 1 - weights * site_variances(space, batch, results, shared)
    left = np.where(left > _ALONE, np.minimum(left, 1), np.nan)
    noise = results["residual_std"][:, None] ** 2 / weights
    residual = batch.response - results["fitted"]
    of_data = np.ma.masked_invalid(np.where(batch.present, batch.response, np.nan)).var(axis=1)
    variance = np.minimum(noise * (1 / left - 1), MOST_VARIANCE * of_data.filled(0.0)[:, None])
    belief = Belief(batch.response - residual / left, np.sqrt(variance))
    return TransformedOutcome(GAUSSIAN, noise, scale=scale).crps(observed, belief)
