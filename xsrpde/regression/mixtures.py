"""The distribution of a new observation from a family, whose linear predictor is itself normal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special
from scipy.optimize.elementwise import bracket_root, find_root

from xsrpde.arrays import Array, blocks
from xsrpde.regression.families import Family

#: The middles of 20 equal shares. The outer two bound a 95 % interval.
LEVELS = (2 * np.arange(20) + 1) / 40

_UNLIKELY = 1e-3  # a tail that adds next to nothing to a score
_FEW_COUNTS = 100
#: Gauss and Hermite's quadrature for the mean over a standard normal variable.
SCORES, SCORE_WEIGHTS = special.roots_hermitenorm(20)
SCORE_WEIGHTS = SCORE_WEIGHTS / SCORE_WEIGHTS.sum()
_WIDER = 1.5  # than the noise's step, because its tails are longer than normal ones
_BLOCK = 20_000  # values at a time, as each has a term for every score
_FIRST_BRACKET = 0.1  # on each side of a guess, in standard deviations
_TOLERANCES = {"xatol": 1e-7}  # on the link's scale
_WIDEST_LINEAR = 700.0
_DIGITS = 1e-12  # of a count too large for its units to matter


class Mixture(NamedTuple):
    """Flat arrays of one length, with no NaN."""

    centre: Array
    spread: Array
    dispersion: Array
    trials: Array
    shape: Array  # of the family

    def at(self, chosen: Array | slice) -> "Mixture":
        return Mixture(*(values[chosen] for values in self))


#: Each function below takes a family, an array of values or of levels, and a mixture.
Function: TypeAlias = Callable[[Family, Array, Mixture], Array]


def elementwise(function: Callable[[Array, Mixture], Array], *arrays: Array | float) -> Array:
    """`function(first, Mixture(*others))`, for arrays that broadcast. NaN gives NaN."""
    full = np.broadcast_arrays(*arrays)
    known = np.logical_and.reduce([~np.isnan(values) for values in full])
    first, *others = (values[known].astype(float) for values in full)
    found = np.empty(len(first))
    for block in blocks(len(first), _BLOCK):
        found[block] = function(first[block], Mixture(*others).at(block))
    result = np.full(known.shape, np.nan)
    result[known] = found
    return result


def below(family: Family, value: Array, mixture: Mixture) -> Array:
    """The chance that an observation is no more than `value`."""
    if family.is_discrete:
        value = np.floor(value)
    too_low = value < 0 if 0 in family.ends else value <= 0
    too_high = value >= (mixture.trials if family.has_trials else np.inf)
    inside = ~too_low & ~too_high
    chance = too_high.astype(float)
    chance[inside] = _below_inside(family, value[inside], mixture.at(inside))
    return chance


def _below_inside(family: Family, value: Array, mixture: Mixture) -> Array:
    """Given the predictor, that chance is a step from 1 down to 0, which may be very sharp.

    A normal step in its place has an exact mean. What is left lies near the step, so quadrature
    there converges however the two widths compare.
    """
    value, centre, spread, dispersion, trials, shape = (own[:, None] for own in (value, *mixture))
    family = family.shaped(shape)
    middle, width = family.step(value, dispersion, trials)
    of_normal_step = special.ndtr((middle - centre) / np.hypot(width, spread))

    total = np.hypot(_WIDER * width, spread)
    narrowing = _WIDER * width / total
    scores = spread * (middle - centre) / total**2 + narrowing * SCORES
    weights = SCORE_WEIGHTS * narrowing * np.exp((SCORES**2 - scores**2) / 2)
    linear = centre + spread * scores
    exact = family.below(value, family.mean(linear), dispersion, trials)
    left = exact - special.ndtr((middle - linear) / width)
    return np.clip(of_normal_step[:, 0] + (weights * left).sum(axis=1), 0, 1)


def quantile(family: Family, level: Array, mixture: Mixture) -> Array:
    """The least value whose `below` reaches the level."""
    typical = mixture.trials * family.inside(family.mean(mixture.centre))
    if family.has_trials:
        typical = np.minimum(typical, mixture.trials - 1)
    _, width = family.shaped(mixture.shape).step(typical, mixture.dispersion, mixture.trials)
    total = np.hypot(width, mixture.spread)
    guess = mixture.centre + special.ndtri(level) * total

    if family.is_discrete:

        def reaches(count: Array, chosen: Array) -> Array:
            return below(family, count, mixture.at(chosen)) >= level[chosen]

        return least_count(reaches, mixture.trials * family.mean(guess))

    def excess(linear: Array, level: Array, *own: Array) -> Array:
        return below(family, family.mean(linear), Mixture(*own)) - level

    found = np.zeros(len(level))
    positive = below(family, found, mixture) < level  # an amount may well be exactly 0
    arguments = (level[positive], *mixture.at(positive))
    guess = np.clip(guess[positive], -_WIDEST_LINEAR, _WIDEST_LINEAR)
    reach = _FIRST_BRACKET * total[positive]
    if positive.any():
        bracket = bracket_root(excess, guess - reach, guess + reach, args=arguments).bracket
        root = find_root(excess, bracket, args=arguments, tolerances=_TOLERANCES)
        found[positive] = family.mean(root.x)
    return found


def drawn(family: Family, level: Array, mixture: Mixture) -> Array:
    """An observation for each uniform level, where the linear predictor is known."""
    mean = family.mean(mixture.centre)
    family = family.shaped(mixture.shape)
    if not family.is_discrete:
        return family.drawn(level, mean, mixture.dispersion)

    def reaches(count: Array, chosen: Array) -> Array:
        own = mixture.at(chosen)
        chance = family.shaped(own.shape).below(count, mean[chosen], own.dispersion, own.trials)
        return chance >= level[chosen]

    deviation = np.sqrt(mixture.trials * family.variance(mean))
    return least_count(reaches, mixture.trials * mean + special.ndtri(level) * deviation)


def least_count(reaches: Callable[[Array, Array], Array], guess: Array) -> Array:
    """For each element, the least count that `reaches`, which is given counts and their positions.

    Steps double away from the guess until the answer is bracketed, and then halve the bracket.
    """
    short = np.full(len(guess), -1.0)  # the largest count that is known to fall short
    enough = np.full(len(guess), np.inf)
    trial = np.maximum(np.floor(guess), 0)
    step = np.maximum(np.floor(_DIGITS * trial), 1)
    open_ = np.arange(len(guess))
    while len(open_):
        reached = reaches(trial, open_)
        enough[open_[reached]] = trial[reached]
        short[open_[~reached]] = trial[~reached]
        low, high = short[open_], enough[open_]
        middle = np.floor((low + high) / 2)
        upwards = np.minimum(low + step, middle)
        downwards = np.maximum(high - step, middle)
        still_open = (high - low > np.maximum(1, _DIGITS * low)) & np.isfinite(upwards)
        trial = np.where(reached, downwards, upwards)[still_open]
        step = 2 * step[still_open]
        open_ = open_[still_open]
    return enough


def crps(family: Family, value: Array, mixture: Mixture) -> Array:
    """A sum over the counts, if few are likely. Otherwise it comes from the quantiles."""
    score = np.empty(len(value))
    few = np.zeros(len(value), bool)
    if family.is_discrete:
        ends = (np.full(len(value), level) for level in (_UNLIKELY, 1 - _UNLIKELY))
        lowest, highest = (quantile(family, level, mixture) for level in ends)
        few = highest - lowest < _FEW_COUNTS
        score[few] = _summed_crps(family, value[few], mixture.at(few), lowest[few], highest[few])

    others = np.flatnonzero(~few)
    repeated = mixture.at(np.tile(others, len(LEVELS)))
    levels = np.repeat(LEVELS, len(others))
    quantiles = elementwise(partial(quantile, family), levels, *repeated)
    score[others] = pinball_crps(value[others], quantiles.reshape(len(LEVELS), -1))
    return score


def _summed_crps(
    family: Family, value: Array, mixture: Mixture, lowest: Array, highest: Array
) -> Array:
    """`Σ (below(k) - [value ≤ k])²`, with `below` taken as 0 and 1 beyond the likely counts."""
    value = np.rint(value)
    score = np.maximum(lowest - value, 0) + np.maximum(value - highest - 1, 0)
    for step in range(int((highest - lowest).max(initial=-1)) + 1):
        rows = np.flatnonzero(lowest + step <= highest)
        count = lowest[rows] + step
        score[rows] += (below(family, count, mixture.at(rows)) - (value[rows] <= count)) ** 2
    return score


def pinball_crps(value: Array, quantiles: Array) -> Array:
    """Twice the mean loss of the quantiles at `LEVELS`, which lie along the first axis."""
    errors = np.moveaxis(value - quantiles, 0, -1)
    return 2 * (errors * (LEVELS - (errors < 0))).mean(axis=-1)


def standard_deviation(family: Family, _: Array, mixture: Mixture) -> Array:
    """The noise and the spread of the mean, together."""
    means = family.mean(mixture.centre[:, None] + mixture.spread[:, None] * SCORES)
    with np.errstate(over="ignore", invalid="ignore"):  # far from any count, it is infinite
        variances = family.shaped(mixture.shape[:, None]).variance(means)
        of_noise = mixture.dispersion * (variances @ SCORE_WEIGHTS)
        of_mean = (means - (means @ SCORE_WEIGHTS)[:, None]) ** 2 @ SCORE_WEIGHTS
        return np.sqrt(mixture.trials * of_noise + mixture.trials**2 * of_mean)
