"""Distributions of the response. A family is one class here, and one entry in `FAMILIES`.

The model is for the linear predictor, `field + covariates + offset`. A family's link turns the
response's mean into that predictor, and its variance says how noisy a value with that mean is.
Means are for one trial, or for the offset's exposure. The methods take NumPy or labelled arrays.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from xsrpde.arrays import Array
from xsrpde.regression import tweedie

NEVER = 750.0  # a linear predictor this large stands for a mean at the very end of its range
WIDEST_OFFSET = 35.0  # its range in one slice: means that differ by more cannot be weighed together

_LARGEST_EXPONENT = 700  # exp overflows soon after
_SMALLEST_MEAN = 1e-100
_LARGEST_PROBABILITY = 1 - 1e-13
_LEAST_CURVATURE = 1e-3  # of the expected one: a flatter deviance would send a step too far
_NORMAL_SCORES = special.ndtri((np.arange(200) + 0.5) / 200)  # equally likely values
_WHOLE = 1e-6  # how far from a whole number rounding may leave a count


@dataclass(frozen=True)
class Family:
    """What the fitting code asks of a distribution. The defaults are those of the log link."""

    name: ClassVar[str]
    link_name: ClassVar[str] = "log"
    #: What to do about values that `faults` finds.
    cure: ClassVar[str] = ""
    #: Whether a fit takes reweighted steps, and not one least-squares solve.
    reweights: ClassVar[bool] = True
    #: Whether the noise's scale is estimated, and does not follow from the mean.
    has_dispersion: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    #: Whether observations are whole numbers.
    is_discrete: ClassVar[bool] = False
    #: Whether the link is the one under which the deviance's curvature is free of the response.
    is_canonical: ClassVar[bool] = True
    #: Whether a few observations carry most of a score, so that each needs a sign of its own.
    is_heavy_tailed: ClassVar[bool] = False
    #: Values that can be observed, but that the mean reaches only at an infinite predictor.
    ends: ClassVar[tuple[float, ...]] = ()
    #: The result that holds the family's `shape`, if it has one, and the range that is searched.
    shape_name: ClassVar[str | None] = None
    shape_bounds: ClassVar[tuple[float, float]]

    #: A parameter of the distribution that is estimated. It may be an array.
    shape: Any = 1.0

    def shaped(self, shape: Any) -> Self:
        return replace(self, shape=shape)

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, linear: Any) -> Any:
        """The inverse of the link."""
        return np.exp(np.minimum(linear, _LARGEST_EXPONENT))

    def slope(self, mean: Any) -> Any:
        """How fast the mean rises with the linear predictor."""
        return mean

    def variance(self, mean: Any) -> Any:
        """Of one trial, up to the dispersion."""
        raise NotImplementedError

    def deviance(self, share: Any, mean: Any) -> Any:
        """Twice the log-likelihood that is lost by expecting `mean` and not `share` itself."""
        raise NotImplementedError

    def log_likelihood(self, share: Array, mean: Array, prior: Array, dispersion: float) -> Array:
        """Of each observation, with its weight. Only a family that has a shape needs it."""
        raise NotImplementedError

    def inside(self, mean: Any) -> Any:
        """The mean, kept off the ends of its range, where the link is infinite."""
        return np.maximum(mean, _SMALLEST_MEAN)

    def working(self, share: Any, mean: Any) -> tuple[Any, Any]:
        """The response and the weights of the next least-squares step.

        `share` is the response for each trial. With the link taken as straight near the mean, the
        response is `link(mean) + (share - mean) / slope`, and its weight `slope² / variance`.
        """
        mean = self.inside(mean)
        response = self.link(mean) + (share - mean) / self.slope(mean)
        return response, self._weights(mean)

    def newton(self, share: Array, mean: Array) -> tuple[Array, Array]:
        """Like `working`, weighted by the deviance's own curvature and not by its expected one.

        Both lead to the same fit. Under a family's canonical link they are the same step.
        """
        return self.working(share, mean)

    def _weights(self, mean: Any) -> Any:
        """`slope² / variance`. Each family cancels it by hand, because the square can overflow."""
        raise NotImplementedError

    def skew(self, mean: Any) -> Any:
        """The log-likelihood's expected third derivative in the predictor, over its weight."""
        raise NotImplementedError

    def tempered(self, mean: Array, se: Array) -> Array:
        """The delta method's standard error of a mean, corrected where it cannot be right."""
        return se

    def faults(self, response: Any, trials: Any) -> dict[str, Any]:
        """Where the response is impossible, by the reason."""
        return {}

    def below(self, value: Array, mean: Array, dispersion: Array, trials: Array) -> Array:
        """The chance that an observation is no more than a value, which is not below its range."""
        raise NotImplementedError

    def step(self, value: Array, dispersion: Array, trials: Array) -> tuple[Array, Array]:
        """`below` falls as the linear predictor rises. About where, and over what width."""
        raise NotImplementedError

    def drawn(self, level: Array, mean: Array, dispersion: Array) -> Array:
        """An observation for each uniform number, for a family that is not discrete."""
        raise NotImplementedError


def _log_gamma_moments(shape: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the log of a gamma variable of scale 1."""
    return special.digamma(shape), np.sqrt(special.zeta(2, shape))


def _ones_like(mean: Any) -> Any:
    """Keeps the labels, the laziness and the NaNs of `mean`."""
    return mean * 0 + 1


def _count_faults(response: Any, trials: Any) -> dict[str, Any]:
    with np.errstate(invalid="ignore"):  # an infinite count is reported elsewhere
        negative = (response < 0) | (trials < 0)
        fraction = np.abs(response - np.rint(response)) + np.abs(trials - np.rint(trials))
        return {
            "are negative, and a count cannot be below 0": negative,
            "are fractional, and a count is a whole number": fraction > _WHOLE,
        }


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    link_name = "identity"
    reweights = False
    has_dispersion = True

    def link(self, mean: Any) -> Any:
        return mean

    def mean(self, linear: Any) -> Any:
        return linear

    def slope(self, mean: Any) -> Any:
        return _ones_like(mean)

    def variance(self, mean: Any) -> Any:
        return _ones_like(mean)

    def deviance(self, share: Any, mean: Any) -> Any:
        return (share - mean) ** 2

    def inside(self, mean: Any) -> Any:
        return mean

    def _weights(self, mean: Any) -> Any:
        return _ones_like(mean)


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    cure = "Fit the counts themselves, with the log of the exposure as offset=."
    ends = (0,)
    is_discrete = True

    def variance(self, mean: Any) -> Any:
        return mean

    def deviance(self, share: Any, mean: Any) -> Any:
        return 2 * special.kl_div(share, self.inside(mean))

    def _weights(self, mean: Any) -> Any:
        return mean

    def skew(self, mean: Any) -> Any:
        return -_ones_like(mean)

    def faults(self, response: Any, trials: Any) -> dict[str, Any]:
        return _count_faults(response, trials)

    def below(self, value: Array, mean: Array, dispersion: Array, trials: Array) -> Array:
        return special.gammaincc(value + 1, mean)

    def step(self, value: Array, dispersion: Array, trials: Array) -> tuple[Array, Array]:
        return _log_gamma_moments(value + 1)


@dataclass(frozen=True)
class Binomial(Family):
    name = "binomial"
    link_name = "logit"
    cure = "Fit the number of successes, and give the number of trials as trials=."
    has_trials = True
    ends = (0, 1)
    is_discrete = True

    def link(self, mean: Any) -> Any:
        return np.log(mean) - np.log1p(-mean)

    def mean(self, linear: Any) -> Any:
        return special.expit(linear)

    def slope(self, mean: Any) -> Any:
        return mean * (1 - mean)

    def variance(self, mean: Any) -> Any:
        return mean * (1 - mean)

    def deviance(self, share: Any, mean: Any) -> Any:
        mean = self.inside(mean)
        successes = special.rel_entr(share, mean)
        failures = special.rel_entr(1 - share, 1 - mean)
        return 2 * (successes + failures)

    def inside(self, mean: Any) -> Any:
        return np.minimum(super().inside(mean), _LARGEST_PROBABILITY)

    def _weights(self, mean: Any) -> Any:
        return self.variance(mean)

    def skew(self, mean: Any) -> Any:
        return 2 * mean - 1

    def tempered(self, mean: Array, se: Array) -> Array:
        """The delta method takes the logit as straight, so far from the data it passes even 0.5.

        As the logit's own standard error grows from 1 to 2, this turns from the delta method to
        the true spread of a probability whose logit is normal.
        """
        spread = se / np.maximum(self.slope(mean), _SMALLEST_MEAN)
        wide = spread > 1
        spread = spread[wide]
        centre = self.link(self.inside(mean[wide]))
        total = np.zeros(len(centre))
        total_square = np.zeros(len(centre))
        for score in _NORMAL_SCORES:
            departure = self.mean(centre + score * spread) - mean[wide]
            total += departure
            total_square += departure**2
        count = len(_NORMAL_SCORES)
        exact = np.sqrt(np.maximum(total_square / count - (total / count) ** 2, 0))
        share = np.minimum(spread - 1, 1)
        se = se.copy()
        se[wide] = (1 - share) * se[wide] + share * exact
        return se

    def faults(self, response: Any, trials: Any) -> dict[str, Any]:
        faults = _count_faults(response, trials)
        faults["exceed their number of trials (1 unless trials= is given)"] = response > trials
        return faults

    def below(self, value: Array, mean: Array, dispersion: Array, trials: Array) -> Array:
        failures = trials - value
        chance = special.betainc(np.maximum(failures, 1), value + 1, 1 - mean)
        return np.where(failures > 0, chance, 1.0)

    def step(self, value: Array, dispersion: Array, trials: Array) -> tuple[Array, Array]:
        of_successes, successes_width = _log_gamma_moments(value + 1)
        of_failures, failures_width = _log_gamma_moments(trials - value)
        return of_successes - of_failures, np.hypot(successes_width, failures_width)


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    cure = "For amounts that can be 0, use family='tweedie'. Mask any others."
    has_dispersion = True
    is_canonical = False

    def variance(self, mean: Any) -> Any:
        return mean**2

    def deviance(self, share: Any, mean: Any) -> Any:
        ratio = share / self.inside(mean)
        return 2 * (ratio - 1 - np.log(ratio))

    def newton(self, share: Array, mean: Array) -> tuple[Array, Array]:
        """The curvature is `share / mean`. Skewed data takes it far from the expected 1."""
        mean = self.inside(mean)
        ratio = share / mean
        curvature = np.maximum(ratio, _LEAST_CURVATURE)
        return self.link(mean) + (ratio - 1) / curvature, curvature

    def _weights(self, mean: Any) -> Any:
        return _ones_like(mean)

    def skew(self, mean: Any) -> Any:
        return _ones_like(mean)

    def faults(self, response: Any, trials: Any) -> dict[str, Any]:
        return {"are 0 or negative, and a gamma response must be positive": response <= 0}

    def below(self, value: Array, mean: Array, dispersion: Array, trials: Array) -> Array:
        with np.errstate(over="ignore"):
            return special.gammainc(1 / dispersion, value / self.inside(mean) / dispersion)

    def step(self, value: Array, dispersion: Array, trials: Array) -> tuple[Array, Array]:
        middle, width = _log_gamma_moments(1 / dispersion)
        return np.log(value) - np.log(dispersion) - middle, width

    def drawn(self, level: Array, mean: Array, dispersion: Array) -> Array:
        return mean * dispersion * special.gammaincinv(1 / dispersion, level)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with the variance `μ + μ²/k`. The shape is the size k."""

    name = "negative-binomial"
    is_canonical = False
    is_heavy_tailed = True
    shape_name = "nb_size"
    shape_bounds = (1e-3, 1e5)

    def variance(self, mean: Any) -> Any:
        return mean + mean**2 / self.shape

    def deviance(self, share: Any, mean: Any) -> Any:
        mean = self.inside(mean)
        of_size = (share + self.shape) * np.log1p((share - mean) / (mean + self.shape))
        return 2 * (special.rel_entr(share, mean) - of_size)

    def log_likelihood(self, share: Array, mean: Array, prior: Array, dispersion: float) -> Array:
        size = self.shape
        ways = -special.betaln(size, share + 1) - np.log(size + share)
        return prior * (ways - size * np.log1p(mean / size) - share * np.log1p(size / mean))

    def newton(self, share: Array, mean: Array) -> tuple[Array, Array]:
        mean = self.inside(mean)
        over_expected = (self.shape + share) / (self.shape + mean)
        over_expected = np.maximum(over_expected, _LEAST_CURVATURE)
        response = self.link(mean) + (share / mean - 1) / over_expected
        return response, self._weights(mean) * over_expected

    def _weights(self, mean: Any) -> Any:
        return mean / (1 + mean / self.shape)

    def skew(self, mean: Any) -> Any:
        return (mean - self.shape) / (mean + self.shape)

    def below(self, value: Array, mean: Array, dispersion: Array, trials: Array) -> Array:
        return special.betainc(self.shape, value + 1, self.shape / (self.shape + mean))

    def step(self, value: Array, dispersion: Array, trials: Array) -> tuple[Array, Array]:
        of_count, count_width = _log_gamma_moments(value + 1)
        of_size, size_width = _log_gamma_moments(self.shape)
        return of_count - of_size + np.log(self.shape), np.hypot(count_width, size_width)


@dataclass(frozen=True)
class Tweedie(Family):
    """Amounts that can be exactly 0, with the variance `φμᵖ`. The shape is the power p."""

    name = "tweedie"
    cure = "Mask those values, or use another family."
    has_dispersion = True
    is_canonical = False
    ends = (0,)
    is_heavy_tailed = True
    shape_name = "tweedie_power"
    shape_bounds = (1.05, 1.95)  # nearer to 1, rounded values make the likelihood ragged

    shape: Any = 1.5

    def variance(self, mean: Any) -> Any:
        return mean**self.shape

    def deviance(self, share: Any, mean: Any) -> Any:
        mean = self.inside(mean)
        power = self.shape
        saturated = share ** (2 - power) / ((1 - power) * (2 - power))
        at_mean = share * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
        return 2 * np.maximum(saturated - at_mean, 0)

    def log_likelihood(self, share: Array, mean: Array, prior: Array, dispersion: float) -> Array:
        return tweedie.log_density(share, mean, dispersion / prior, self.shape)

    def newton(self, share: Array, mean: Array) -> tuple[Array, Array]:
        mean = self.inside(mean)
        ratio = share / mean
        over_expected = (2 - self.shape) + (self.shape - 1) * ratio
        return self.link(mean) + (ratio - 1) / over_expected, self._weights(mean) * over_expected

    def _weights(self, mean: Any) -> Any:
        return mean ** (2 - self.shape)

    def skew(self, mean: Any) -> Any:
        return _ones_like(mean) * (2 * self.shape - 3)

    def faults(self, response: Any, trials: Any) -> dict[str, Any]:
        return {"are negative, and a Tweedie response cannot be below 0": response < 0}

    def below(self, value: Array, mean: Array, dispersion: Array, trials: Array) -> Array:
        return tweedie.below(value, self.inside(mean), dispersion, self.shape)

    def step(self, value: Array, dispersion: Array, trials: Array) -> tuple[Array, Array]:
        """As for a count of terms, whose own sizes add to the width if they are many."""
        rise = 2 - self.shape  # of the log of their mean number, with the linear predictor
        count = tweedie.term_count(value, dispersion, self.shape)
        middle, width = _log_gamma_moments(count + 1)
        narrowing = np.sqrt((1 + rise * count) / (1 + count))
        return (middle + np.log(dispersion * rise)) / rise, width * narrowing / rise

    def drawn(self, level: Array, mean: Array, dispersion: Array) -> Array:
        return tweedie.drawn(level, self.inside(mean), dispersion, self.shape)


GAUSSIAN = Gaussian()
FAMILIES = {
    family.name: family
    for family in (GAUSSIAN, Poisson(), Binomial(), Gamma(), NegativeBinomial(), Tweedie())
}
