"""Tweedie's distribution for a power p between 1 and 2: a Poisson number of gamma terms.

With mean μ and dispersion φ, the number has the mean `μ²⁻ᵖ / φ(2 - p)`, and each term has the shape
`(2 - p) / (p - 1)`. With no terms the value is exactly 0. All the arrays broadcast.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from xsrpde.arrays import Array

_REACH = 8.0  # standard deviations of the number of terms, on each side, that a sum covers
_MORE_TERMS = 8  # on the upper side, where a small number has a long tail
_TERMS_PER_WIDTH = 1.5  # a smooth summand needs no more, so a long sum skips the others
_NEGLIGIBLE = 1e-12
_MANY_TERMS = 1e7  # from here on, one gamma variable with the same moments stands in


def term_count(mean: Array, dispersion: Array, power: Array) -> Array:
    """The mean number of terms."""
    return mean ** (2 - power) / (dispersion * (2 - power))


def _term_shape(power: Array) -> Array:
    return (2 - power) / (power - 1)


def _counts(middle: Array, spread: Array, width: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The likely numbers of terms, from 1: positions, a number for each, and its stride."""
    count = np.maximum(np.floor(middle - _REACH * spread), 1)
    last = middle + _REACH * spread + _MORE_TERMS
    stride = np.where(count > 1, np.maximum(np.floor(width / _TERMS_PER_WIDTH), 1), 1)
    at = np.flatnonzero(count <= last)
    while len(at):
        yield at, count[at], stride[at]
        count[at] += stride[at]
        at = at[count[at] <= last[at]]


def _flat(*arrays: Array | float) -> tuple[tuple[int, ...], list[Array]]:
    full = np.broadcast_arrays(*arrays)
    return full[0].shape, [values.astype(float).ravel() for values in full]


def log_density(value: Array, mean: Array, dispersion: Array, power: Array | float) -> Array:
    """At 0, the log of the chance of exactly 0.

    The series is that of Dunn and Smyth, "Series evaluation of Tweedie exponential dispersion
    model densities".
    """
    shape, (value, mean, dispersion, powers) = _flat(value, mean, dispersion, power)
    found = -term_count(mean, dispersion, powers)
    positive = np.flatnonzero(value > 0)
    value, mean, dispersion, powers = (own[positive] for own in (value, mean, dispersion, powers))
    tilt = value * mean ** (1 - powers) / (dispersion * (powers - 1))
    found[positive] += _log_series(value, dispersion, powers) - tilt - np.log(value)
    return found.reshape(shape)


def _log_series(value: Array, dispersion: Array, power: Array) -> Array:
    term_shape = _term_shape(power)
    rise = term_shape * np.log(value / (dispersion * (power - 1))) - np.log(
        dispersion * (2 - power)
    )
    largest = term_count(value, dispersion, power)
    spread = np.sqrt(largest * (power - 1))
    total = np.full(len(value), -np.inf)
    for at, count, stride in _counts(largest, spread, spread):
        factorials = special.gammaln(count + 1) + special.gammaln(count * term_shape[at])
        total[at] = np.logaddexp(total[at], count * rise[at] - factorials + np.log(stride))
    return total


def below(value: Array, mean: Array, dispersion: Array, power: Array) -> Array:
    """The chance of being no more than the value."""
    shape, (value, mean, dispersion, power) = _flat(value, mean, dispersion, power)
    rate = term_count(mean, dispersion, power)
    term_shape = _term_shape(power)
    with np.errstate(over="ignore"):
        scaled = value / (dispersion * (power - 1) * mean ** (power - 1))
    chance = np.exp(-rate)

    many = rate > _MANY_TERMS
    gamma_shape = rate[many] * (2 - power[many])
    chance[many] = special.gammainc(gamma_shape, gamma_shape * value[many] / mean[many])

    spread = np.sqrt(rate)
    width = spread / np.sqrt(np.maximum(term_shape, 1))
    middle = np.where(many | (value == 0), -np.inf, rate)
    for at, count, stride in _counts(middle, spread, width):
        weight = stride * np.exp(count * np.log(rate[at]) - rate[at] - special.gammaln(count + 1))
        matters = weight > _NEGLIGIBLE
        at = at[matters]
        chance[at] += weight[matters] * special.gammainc(
            count[matters] * term_shape[at], scaled[at]
        )
    return np.minimum(chance, 1).reshape(shape)


def drawn(level: Array, mean: Array, dispersion: Array, power: Array) -> Array:
    """From one uniform number: it picks the number of terms, and what is left of it their sum."""
    rate = term_count(mean, dispersion, power)
    modest = np.minimum(rate, _MANY_TERMS)
    count = np.ceil(np.nan_to_num(special.pdtrik(level, modest)))
    fewer = np.where(count > 0, special.pdtr(np.maximum(count - 1, 0), modest), 0.0)
    within = (level - fewer) / np.maximum(special.pdtr(count, modest) - fewer, _NEGLIGIBLE)
    within = np.clip(within, _NEGLIGIBLE, 1 - _NEGLIGIBLE)
    term_shape = _term_shape(power)
    total = special.gammaincinv(np.maximum(count, 1) * term_shape, within)
    of_terms = np.where(count > 0, total * mean / (rate * term_shape), 0.0)
    gamma_shape = np.maximum(rate, _MANY_TERMS) * (2 - power)
    if (rate > _MANY_TERMS).any():
        of_gamma = mean * special.gammaincinv(gamma_shape, level) / gamma_shape
        return np.where(rate > _MANY_TERMS, of_gamma, of_terms)
    return of_terms
