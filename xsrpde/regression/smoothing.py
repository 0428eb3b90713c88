"""Choosing λ: the criteria, and the search that suits each engine.

The criteria are restricted maximum likelihood (REML) and generalised cross-validation (GCV). Both
come from the response's `Forms`, once the covariates have been absorbed. n is the number of
observations, and edf the effective degrees of freedom that the fit uses up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xsrpde.arrays import Array
from xsrpde.regression.search import Trial, sweep, walk
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.engine import Curve, Forms

#: "reml", "gcv", or the values to choose from by GCV.
Smoothing: TypeAlias = str | tuple[float, ...]
#: From values of log λ to their scores. Lower is better.
Criterion: TypeAlias = Callable[[Array], Array]

#: A walk starts where the edf is the most that it could be, to this power.
START_POWER = 0.6
#: It looks for a second valley where the edf is this share of the most.
ROUGH_SHARE = 0.5

_TINY = 1e-300
_FEWEST_DEGREES = 1e-12  # of freedom left to the residuals
_AT_BOUND = 1e-3  # a log λ this near a bound is at it


def searches(smoothing: Smoothing) -> bool:
    """Whether λ has still to be chosen."""
    return isinstance(smoothing, str) or len(smoothing) > 1


def reml_score(forms: Forms, free_observations: int) -> Array:
    """-2 log restricted likelihood, up to a constant.

    It is `free_observations * log(misfit) + log_det`. The misfit is the residual sum of squares
    with the penalty added, and the determinant grows with the freedom that λ gives the field.
    """
    misfit = np.maximum(forms.gram[..., 0, 0], _TINY)
    return free_observations * np.log(misfit) + forms.log_det


def residual_variance(forms: Forms, n_obs: int) -> tuple[Array, Array]:
    """`σ² = RSS / (n - edf)` and `GCV = n σ² / (n - edf)`, for the residual sum of squares RSS."""
    assert forms.squared is not None and forms.trace is not None
    sum_of_squares = np.maximum(forms.squared[..., 0, 0], 0.0)
    degrees_left = np.maximum(n_obs - forms.trace, _FEWEST_DEGREES)
    variance = sum_of_squares / degrees_left
    gcv = n_obs * variance / degrees_left
    return variance, gcv


@dataclass(frozen=True)
class Reml:
    """REML as a `Criterion`."""

    curve: Curve
    free_observations: int

    def __call__(self, log_smoothing: Array) -> Array:
        forms = self.curve(np.exp(log_smoothing), False)
        return reml_score(forms, self.free_observations)

    def trial(self, log_smoothing: Array) -> Trial:
        """For one slice and one λ. The misfit `zᵀΛz` has the slope `zᵀΛz - zᵀΛ²z` in log λ."""
        forms = self.curve(np.exp(log_smoothing), False)
        score = reml_score(forms, self.free_observations).item()
        if forms.squared is None or forms.gram.item() <= _TINY:
            return Trial(score)
        slope = self.free_observations * (1 - forms.squared.item() / forms.gram.item())
        return Trial(score, forms.log_det.item(), slope)


def criterion_for(
    curve: Curve, smoothing: Smoothing, n_obs: int, free_observations: int
) -> Criterion:
    """The score as a function of log λ. GCV is put on the scale of a likelihood too."""

    def gcv(log_smoothing: Array) -> Array:
        forms = curve(np.exp(log_smoothing), True)
        _, score = residual_variance(forms, n_obs)
        return n_obs * np.log(np.maximum(score, _TINY))

    return Reml(curve, free_observations) if smoothing == "reml" else gcv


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
        best = _best_listed(criterion, np.array(smoothing))
        return best, np.full(len(best), Status.OK, np.int8)

    # Search in λ over the total weight, whose range is the same for all the slices.
    low, high = space.log_bounds(n_obs, 1.0)
    if np.ptp(weight) == 0:
        weight = weight[:1]  # the slices can then share each trial
    log_weight = np.log(weight)[:, None]

    if sweeps:
        found = sweep(lambda at: criterion(at + log_weight), low, high)
    else:
        most_edf = min(n_obs, space.penalty.size)
        start = space.log_smoothing_for(most_edf**START_POWER, 1.0)
        rough = space.log_smoothing_for(most_edf * ROUGH_SHARE, 1.0)

        def trial(at: float) -> Trial:
            return trial_of(criterion, at + log_weight)

        found = np.array([walk(trial, low, high, start, rough)])
    return np.exp(found + log_weight[:, 0]), bound_status(found, low, high)


def trial_of(criterion: Criterion, log_smoothing: Array) -> Trial:
    """For a walk. `log_smoothing` has one slice and one value."""
    if isinstance(criterion, Reml):
        return criterion.trial(log_smoothing)
    return Trial(criterion(log_smoothing).item())


def _best_listed(criterion: Criterion, values: Array) -> Array:
    if len(values) == 1:
        return values
    scores = criterion(np.log(values)[None])
    return values[scores.argmin(axis=1)]


def bound_status(found: Array, low: float, high: float) -> Array:
    """For each log λ that was `found`, whether the search ran into a bound."""
    at_bound = [found < low + _AT_BOUND, found > high - _AT_BOUND]
    flags = [Status.SMOOTHING_AT_LOWER_BOUND, Status.SMOOTHING_AT_UPPER_BOUND]
    return np.select(at_bound, flags, Status.OK).astype(np.int8)
