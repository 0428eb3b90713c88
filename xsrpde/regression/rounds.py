"""A family for a model over many slices: reweighted steps round that model's own Gaussian fit.

Each round chooses the model's smoothing for the present working problem, takes Newton's steps with
it, and then estimates the noise. reweighting.py explains the steps, and does the like for a slice.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from xsrpde.arrays import Array
from xsrpde.regression.families import Family
from xsrpde.regression.noise_shape import Noise, best_noise
from xsrpde.regression.overdispersion import scatter
from xsrpde.regression.status import Status

# Changes are of the linear predictor in one step, at the observation where it moves most.
_MOST_ROUNDS = 12
_SETTLED_ROUND = 0.03
_ROUND_STEPS = 4
_ROUND_TOLERANCE = 0.1
_LONGEST_TUNED_STEP = 3.0  # which has no objective to check it
_MOST_STEPS = 30
_TOLERANCE = 1e-4  # Newton's next step is then far shorter still
_RUNAWAY_CHANGE = 0.1
_MOST_HALVINGS = 30
_ROUNDING = 1e-6  # a relative rise of the objective that does not count as uphill
_TINY = 1e-12


class Stepper(Protocol):
    """The model's Gaussian fit. Arrays have a value for each observation."""

    def step(self, response: Array, weights: Array, dispersion: float, tune: bool) -> Array:
        """The fitted values, which are NaN where there is no fit. `tune` chooses the smoothing."""

    def variances(self) -> Array:
        """Of the latest fitted values, over the dispersion."""


@dataclass(frozen=True)
class Observed:
    share: Array  # the response over the trials
    trials: Array
    prior: Array  # the user's weights times the trials
    offset: Array


class Settled(NamedTuple):
    noise: Noise
    status: Status
    deviance: float
    edf: float
    #: Pearson's, whether or not the family assumes it.
    dispersion: float


class Rounds:
    def __init__(self, family: Family, observed: Observed, stepper: Stepper) -> None:
        self._observed = observed
        self._stepper = stepper
        self._noise = Noise(family)
        mean = np.average(observed.share, weights=observed.prior)
        #: Without the offset. Each starts at its own value, drawn halfway to the mean.
        self._fitted = family.link((observed.share + mean) / 2) - observed.offset
        #: Its product with `_fitted` is the penalty.
        self._pull = np.zeros(len(self._fitted))
        self._used = np.ones(len(self._fitted), bool)

    def _mean(self, fitted: Array) -> Array:
        family = self._noise.family
        return family.inside(family.mean(fitted + self._observed.offset))

    def _deviance(self, fitted: Array) -> float:
        each = self._noise.family.deviance(self._observed.share, self._mean(fitted))
        return float((self._observed.prior * each).sum(where=self._used))

    def _proposal(self, tune: bool, expected: bool = False) -> tuple[Array, Array]:
        family = self._noise.family
        linearised = family.working if expected else family.newton
        response, weights = linearised(self._observed.share, self._mean(self._fitted))
        response = response - self._observed.offset
        self._weights = weights * self._observed.prior
        fitted = self._stepper.step(response, self._weights, self._noise.dispersion, tune)
        self._used = ~np.isnan(fitted)
        pull = np.where(self._used, self._weights * (response - fitted), 0.0)
        return np.where(self._used, fitted, self._fitted), pull

    def _move(self, fitted: Array, pull: Array, share: float) -> None:
        self._fitted = self._fitted + share * (fitted - self._fitted)
        self._pull = self._pull + share * (pull - self._pull)

    def _newton(self, tolerance: float, most: int, is_comparable: bool) -> float:
        """The latest change. A step is halved while it goes uphill, if that can be told."""
        for _ in range(most):
            fitted, pull = self._proposal(tune=False)
            change = float(np.abs(fitted - self._fitted).max())
            if change < tolerance:
                self._move(fitted, pull, 1.0)
                break
            share = self._downhill_share(fitted, pull) if is_comparable else _short_share(change)
            self._move(fitted, pull, share)
            is_comparable = is_comparable or share == 1
        return change

    def _downhill_share(self, fitted: Array, pull: Array) -> float:
        ceiling = (self._deviance(self._fitted) + self._pull @ self._fitted) * (1 + _ROUNDING)
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            tried = self._fitted + share * (fitted - self._fitted)
            penalty = (self._pull + share * (pull - self._pull)) @ tried
            if self._deviance(tried) + penalty <= ceiling:
                break
        return float(share)

    def _estimated_noise(self, fitted: Array, leverage: Array) -> tuple[Noise, float]:
        """With Pearson's dispersion."""
        family = self._noise.family
        observed = self._observed
        arrays = (observed.share, self._mean(fitted), observed.prior, observed.trials, leverage)
        share, mean, prior, trials, leverage = (values[self._used] for values in arrays)
        variance = family.variance(mean)
        squares = prior * (share - mean) ** 2 / variance
        sizes = trials * variance if family.is_discrete else np.ones(len(mean))
        pearson = max(scatter(squares, sizes, leverage)[0], _TINY)
        if family.shape_name:
            return best_noise(family, share, mean, prior, leverage), pearson
        return Noise(family, pearson if family.has_dispersion else 1.0), pearson

    def _leverage(self) -> Array:
        return np.clip(np.nan_to_num(self._weights * self._stepper.variances()), 0, 1)

    def run(self) -> Settled | None:
        """None if the model cannot be fitted. The stepper's last step is the fit."""
        observed = self._observed
        exposure = np.exp(observed.offset - observed.offset.mean())
        level = np.average(observed.share / exposure, weights=observed.prior)
        flat = np.full(len(exposure), np.log(level) - observed.offset.mean())
        if self._noise.family.shape_name or self._noise.family.has_dispersion:
            self._noise, _ = self._estimated_noise(flat, np.zeros(len(flat)))

        for number in range(_MOST_ROUNDS):
            fitted, pull = self._proposal(tune=True, expected=number == 0)
            if not self._used.any():
                return None
            change = float(np.abs(fitted - self._fitted).max())
            share = _short_share(change) if number else 1.0
            self._move(fitted, pull, share)
            if change > _ROUND_TOLERANCE:
                self._newton(_ROUND_TOLERANCE, _ROUND_STEPS, is_comparable=share == 1)
            noise, _ = self._estimated_noise(self._fitted, self._leverage())
            if (
                change < _SETTLED_ROUND and noise.is_near(self._noise)
            ) or number == _MOST_ROUNDS - 1:
                break
            self._noise = noise

        change = self._newton(_TOLERANCE, _MOST_STEPS, is_comparable=False)
        status = Status.OK if change < _TOLERANCE else Status.NOT_CONVERGED
        if self._noise.family.ends and change > _RUNAWAY_CHANGE:
            status = Status.SEPARATION
        # The standard errors take the expected curvature.
        self._fitted, _ = self._proposal(tune=False, expected=True)
        leverage = self._leverage()
        _, pearson = self._estimated_noise(self._fitted, leverage)
        return Settled(self._noise, status, self._deviance(self._fitted), leverage.sum(), pearson)


def _short_share(change: float) -> float:
    return min(1.0, _LONGEST_TUNED_STEP / max(change, _TINY))
