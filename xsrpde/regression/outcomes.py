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

_LEAST_DISPERSION = 1e-16


class Belief(NamedTuple):
    centre: Array
    spread: Array


def normal_above(limit: Array | float, centre: Array, spread: Array) -> Array:
    """The chance of being above the limit. With no spread it is 0 or 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = special.ndtr((centre - limit) / spread)
    return np.where((spread == 0) & (centre == limit), 0.0, chance)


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
        is_certain = (self.se(belief, True) == 0) & (value == belief.centre)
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
        arrays = (first, *self._settled(belief), dispersion, self.trials)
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
        return self.exceedance(
            np.rint(value) - 1 if self.family.is_discrete else value, belief, True
        )

    def crps(self, value: Array, belief: Belief) -> Array:
        return self._of_mixture(mixtures.crps, value, belief)


def outcome_of(
    family: Family, residual_std: Array, weights: Array | float = 1.0, trials: Array | float = 1.0
) -> Outcome:
    """`residual_std` has a value for each slice. The outcome's arrays are (slice, place)."""
    dispersion = residual_std[:, None] ** 2 / weights
    if not family.reweights:
        return Outcome(family, dispersion)
    # A constant slice of amounts has no noise, and a distribution needs a little.
    return FamilyOutcome(family, np.maximum(dispersion, _LEAST_DISPERSION), trials)
