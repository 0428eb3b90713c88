"""Choosing λ: the criteria, and the search that suits each engine."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from xsrpde.arrays import Array
from xsrpde.regression.search import sweep, walk
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.engine import Curve, Forms

#: "reml", "gcv", or the values to choose from by GCV.
Smoothing: TypeAlias = str | tuple[float, ...]
Criterion: TypeAlias = Callable[[Array], Array]

_TINY = 1e-300


def searches(smoothing: Smoothing) -> bool:
    return isinstance(smoothing, str) or len(smoothing) > 1


def reml_score(forms: Forms, free_observations: int) -> Array:
    """-2 log restricted likelihood, up to a constant, from the response's forms."""
    return free_observations * np.log(np.maximum(forms.gram[..., 0, 0], _TINY)) + forms.log_det


def residual_variance(forms: Forms, n_obs: int) -> tuple[Array, Array]:
    """σ² and GCV, from the response's forms."""
    assert forms.squared is not None and forms.trace is not None
    left = np.maximum(n_obs - forms.trace, 1e-12)
    variance = np.maximum(forms.squared[..., 0, 0], 0.0) / left
    return variance, n_obs * variance / left


def criterion_for(
    curve: Curve, smoothing: Smoothing, n_obs: int, free_observations: int
) -> Criterion:
    """The score as a function of log λ. GCV is put on the scale of a likelihood too."""

    def reml(log_smoothing: Array) -> Array:
        return reml_score(curve(np.exp(log_smoothing), False), free_observations)

    def gcv(log_smoothing: Array) -> Array:
        score = residual_variance(curve(np.exp(log_smoothing), True), n_obs)[1]
        return n_obs * np.log(np.maximum(score, _TINY))

    return reml if smoothing == "reml" else gcv


def choose(
    criterion: Criterion,
    smoothing: Smoothing,
    space: FieldSpace,
    n_obs: int,
    weight: Array,
    sweeps: bool,
) -> tuple[Array, Array]:
    """λ and a status for each slice. Unless the engine `sweeps`, there is one slice."""
    if not isinstance(smoothing, str):
        values = np.array(smoothing)
        best = (
            criterion(np.log(values)[None]).argmin(axis=1) if len(values) > 1 else np.zeros(1, int)
        )
        return values[best], np.zeros(len(best), np.int8)
    # Search in λ over the total weight, whose range is the same for all the slices.
    low, high = space.log_bounds(n_obs, 1.0)
    shift = np.log(weight[:1] if np.ptp(weight) == 0 else weight)[:, None]
    if sweeps:
        found = sweep(lambda at: criterion(at + shift), low, high)
    else:
        most = min(n_obs, space.penalty.size)
        start, rough = (space.log_smoothing_for(edf, 1.0) for edf in (most**0.6, most / 2))
        found = np.array(
            [walk(lambda at: float(criterion(at + shift)[0, 0]), low, high, start, rough)]
        )
    return np.exp(found + shift[:, 0]), bound_status(found, low, high)


def bound_status(found: Array, low: float, high: float) -> Array:
    ends = [found < low + 1e-3, found > high - 1e-3]
    flags = [Status.SMOOTHING_AT_LOWER_BOUND, Status.SMOOTHING_AT_UPPER_BOUND]
    return np.select(ends, flags, Status.OK).astype(np.int8)
