"""From a linear predictor that is normal, to the distribution of what the user measures.

A `Belief` is that normal distribution, at some places. An `Outcome` turns it into statements about
the true surface or, with `noise`, about a new observation. All the arrays broadcast.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from xsrpde.arrays import Array
from xsrpde.regression import mixtures
from xsrpde.regression.families import NEVER, Family
from xsrpde.regression.transforms import ROUNDING, Scale

_LEAST_DISPERSION = 1e-16
_TAIL = 40  # standard deviations, beyond which a normal variable has no chance that a float holds
_BISECTIONS = 50


class Belief(NamedTuple):
    centre: Array
    spread: Array


def normal_above(limit: Array | float, centre: Array, spread: Array) -> Array:
    """The chance of being above the limit. With no spread it is 0 or 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = special.ndtr((centre - limit) / spread)
    return np.where(_is_certainly(limit, centre, spread), 0.0, chance)


def _is_certainly(value: Array | float, centre: Array, spread: Array) -> Array:
    """A constant slice is its constant only up to rounding."""
    return (spread == 0) & np.isclose(centre, value, rtol=ROUNDING, atol=0)


@dataclass(frozen=True)
class Outcome:
    """The defaults are for Gaussian noise on the response's own scale."""

    family: Family
    #: The noise's variance, over the family's variance function.
    dispersion: Array
    trials: Array | float = 1.0

    def surface(self, linear: Array) -> Array:
        """The mean of a new observation, if the linear predictor were known."""
        return self.trials * self.family.mean(linear)

    def prediction(self, belief: Belief) -> Array:
        return self.surface(belief.centre)

    def observed(self, linear: Array, uniforms: Array) -> Array:
        """A new observation, drawn by uniform numbers."""
        return linear + np.sqrt(self.dispersion) * special.ndtri(uniforms)

    def se(self, belief: Belief, noise: bool) -> Array:
        return np.sqrt(belief.spread**2 + self.dispersion) if noise else belief.spread

    def quantile(self, level: float, belief: Belief, noise: bool) -> Array:
        return belief.centre + special.ndtri(level) * self.se(belief, noise)

    def exceedance(self, threshold: Array | float, belief: Belief, noise: bool) -> Array:
        return normal_above(threshold, belief.centre, self.se(belief, noise))

    def at_least(self, value: Array, belief: Belief) -> Array:
        """The chance of a new observation. It exceeds `exceedance` by that of the value itself."""
        is_certain = _is_certainly(value, belief.centre, self.se(belief, True))
        return self.exceedance(value, belief, True) + is_certain

    def crps(self, value: Array, belief: Belief) -> Array:
        """The continuous ranked probability score of a new observation's distribution."""
        deviation = self.se(belief, True)
        error = np.abs(value - belief.centre)
        score = error / np.where(deviation > 0, deviation, 1.0)
        twice_density = np.sqrt(2 / np.pi) * np.exp(-(score**2) / 2)
        share = np.where(deviation > 0, special.erf(score / np.sqrt(2)), 1.0)
        return error * share + deviation * (twice_density - 1 / np.sqrt(np.pi))


@dataclass(frozen=True)
class FamilyOutcome(Outcome):
    """For a family with a link, whose mean lies above 0 and perhaps below 1."""

    def _settled(self, belief: Belief) -> Belief:
        """A piece whose counts are all at one end is taken to be certain of it."""
        at_end = (np.abs(belief.centre) > NEVER / 2) & ~np.isnan(belief.spread)
        return Belief(belief.centre, np.where(at_end, 0.0, belief.spread))

    def _of_mixture(
        self, function: mixtures.Function, first: Array | float, belief: Belief
    ) -> Array:
        family = self.family
        dispersion = self.dispersion if family.has_dispersion else 1.0
        arrays = (first, *self._settled(belief), dispersion, self.trials, family.shape)
        return mixtures.elementwise(partial(function, family), *arrays)

    def observed(self, linear: Array, uniforms: Array) -> Array:
        return self._of_mixture(mixtures.drawn, uniforms, Belief(linear, np.zeros(1)))

    def se(self, belief: Belief, noise: bool) -> Array:
        if noise:
            return self._of_mixture(mixtures.standard_deviation, 0.0, belief)
        # The delta method carries the error from the link's scale to the response's.
        mean = self.family.mean(belief.centre)
        return self.family.tempered(mean, self.family.slope(mean) * belief.spread)

    def quantile(self, level: float, belief: Belief, noise: bool) -> Array:
        if noise:
            return self._of_mixture(mixtures.quantile, level, belief)
        centre, spread = self._settled(belief)
        return self.surface(centre + special.ndtri(level) * spread)

    def exceedance(self, threshold: Array | float, belief: Belief, noise: bool) -> Array:
        if noise:
            return 1 - self._of_mixture(mixtures.below, threshold, belief)
        centre, spread = self._settled(belief)
        with np.errstate(divide="ignore"):  # the link of an end is infinite
            limit = self.family.link(np.clip(threshold, 0, 1 if self.family.has_trials else None))
        known = normal_above(threshold, self.surface(centre), np.zeros(1))
        return np.where(spread == 0, known, normal_above(limit, centre, spread))

    def at_least(self, value: Array, belief: Belief) -> Array:
        if self.family.is_discrete:
            return self.exceedance(np.rint(value) - 1, belief, True)
        return self.exceedance(np.where(value > 0, value, -1.0), belief, True)

    def crps(self, value: Array, belief: Belief) -> Array:
        return self._of_mixture(mixtures.crps, value, belief)


@dataclass(frozen=True, kw_only=True)
class TransformedOutcome(Outcome):
    """For Gaussian noise on another scale. `trials` does not apply."""

    scale: Scale
    #: The noise's variance at a weight of 1, which the true surface is defined by.
    usual: Array | None = None

    @property
    def _usual(self) -> Array:
        return self.dispersion if self.usual is None else self.usual

    def surface(self, linear: Array) -> Array:
        return self.scale.mean(linear, self._usual)

    def prediction(self, belief: Belief) -> Array:
        return self.scale.mean(belief.centre, self._usual + belief.spread**2)

    def observed(self, linear: Array, uniforms: Array) -> Array:
        return self.scale.backward(super().observed(linear, uniforms))

    def _spread(self, belief: Belief) -> Array:
        return super().se(belief, True)

    def se(self, belief: Belief, noise: bool) -> Array:
        if noise:
            return self.scale.deviation(belief.centre, self._spread(belief) ** 2)
        mean = self.prediction(belief)
        variance = 0.0 * mean
        for score, weight in zip(mixtures.SCORES, mixtures.SCORE_WEIGHTS, strict=True):
            with np.errstate(over="ignore"):
                variance += (
                    weight * (self.surface(belief.centre + score * belief.spread) - mean) ** 2
                )
        return np.sqrt(variance)

    def quantile(self, level: float, belief: Belief, noise: bool) -> Array:
        score = special.ndtri(level)
        if noise:
            return self.scale.backward(belief.centre + score * self._spread(belief))
        return self.surface(belief.centre + score * belief.spread)

    def exceedance(self, threshold: Array | float, belief: Belief, noise: bool) -> Array:
        limit = np.where(threshold < self.scale.floor, -np.inf, self.scale.forward(threshold))
        if noise:
            return normal_above(limit, belief.centre, self._spread(belief))
        return normal_above(self._where_surface_is(threshold, limit), *belief)

    def _where_surface_is(self, threshold: Array | float, limit: Array) -> Array:
        """By bisection. Noise only raises the mean, so that is at the `limit` or below it."""
        deviation = np.sqrt(self._usual)
        high = limit + 0.0 * deviation
        low = high - _TAIL * deviation - self._usual
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            with np.errstate(invalid="ignore"):
                is_above = self.surface(middle) > threshold
            low = np.where(is_above, low, middle)
            high = np.where(is_above, middle, high)
        return high

    def at_least(self, value: Array, belief: Belief) -> Array:
        above = self.exceedance(value, belief, True)
        is_certain = _is_certainly(self.scale.forward(value), belief.centre, self._spread(belief))
        return np.where((value <= self.scale.floor) | is_certain, 1.0, above)

    def crps(self, value: Array, belief: Belief) -> Array:
        quantiles = [self.quantile(level, belief, True) for level in mixtures.LEVELS]
        return mixtures.pinball_crps(value, np.array(quantiles))


def outcome_of(
    family: Family,
    residual_std: Array,
    weights: Array | float = 1.0,
    trials: Array | float = 1.0,
    transform: Array | None = None,
    transform_shift: Array | None = None,
    transform_floor: Array | None = None,
    family_shape: Array | None = None,
) -> Outcome:
    """The fit's arrays have a value for each slice. The outcome's are (slice, place)."""
    usual = residual_std[:, None] ** 2
    dispersion = usual / weights
    if transform is not None and transform_shift is not None and transform_floor is not None:
        scale = Scale(transform[:, None], transform_shift[:, None], transform_floor[:, None])
        return TransformedOutcome(family, dispersion, scale=scale, usual=usual)
    if not family.reweights:
        return Outcome(family, dispersion)
    if family_shape is not None:
        family = family.shaped(family_shape[:, None])
    # A constant slice of amounts has no noise, and a distribution needs a little.
    return FamilyOutcome(family, np.maximum(dispersion, _LEAST_DISPERSION), trials)
