"""What is tested, and how replicates become a p-value.

A replicate is the statistic of data that were flipped, permuted or shifted so that the null holds.
An extremity is a statistic on a scale that all the tests share, where larger means more evidence.
It lets each test be compared with the most extreme of all of them in each replicate.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from xsrpde.arrays import Array

_TIES = 1e-10  # relative; a replicate that equals the statistic but for rounding counts as extreme
_TINY = 1e-300  # keeps a divisor from zero

_SMALLEST_TAIL = 1e-290  # a probability underflows soon after
_LARGEST_SCORE = 37  # just above the normal score of that tail

_SHORT_INDEX_BITS = 10  # an index this short leaves at least 22 random bits in a key of 32


@dataclass(frozen=True)
class Hypothesis:
    terms: tuple[tuple[int, ...], ...]  # the design's columns for each test
    null: Array  # a value for each column of the design
    alternative: str = "two-sided"
    confidence_level: float = 0.95

    @property
    def columns(self) -> list[int]:
        """Each tested column once, in the order in which they are first met."""
        with_repeats = [column for term in self.terms for column in term]
        return list(dict.fromkeys(with_repeats))

    def extremity(self, statistic: Array, size: int) -> Array:
        """A normal score that grows with the evidence.

        The statistic is z for one column, and χ² for `size` columns.
        """
        if size > 1:
            return _normal_score(statistic, size)
        if self.alternative == "two-sided":
            return np.abs(statistic)
        return +statistic if self.alternative == "greater" else -statistic

    def normal_pvalue(self, statistic: Array, size: int) -> Array:
        if size > 1:
            return special.chdtrc(size, statistic)
        n_tails = 2 if self.alternative == "two-sided" else 1
        return special.ndtr(-self.extremity(statistic, 1)) * n_tails


def _normal_score(chi_squared: Array, freedom: int) -> Array:
    """The |z| whose two-sided p-value is that of χ²."""
    tail = special.chdtrc(freedom, chi_squared) / 2
    # Where the tail underflows, any score that keeps rising will do.
    beyond = np.sqrt(np.abs(chi_squared)) + _LARGEST_SCORE
    return np.where(tail > _SMALLEST_TAIL, -special.ndtri(tail), beyond)


class Resampler(Protocol):
    """One slice's test, reduced to the little that its replicates need."""

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """`size` replicates, along the first axis."""

    def finish(self, draws: Array) -> dict[str, Array]:
        """The test's results, from all the replicates."""


def resampled_pvalue(observed: Array, replicates: Array) -> Array:
    """The upper tail, with replicates along the first axis. The data count as one of them."""
    threshold = observed - _TIES * np.abs(observed)
    n_extreme = (replicates >= threshold).sum(axis=0)
    pvalue = (1 + n_extreme) / (1 + len(replicates))
    return np.where(np.isnan(observed), np.nan, pvalue)


def standardised(scores: Array, covariance: Array) -> Array:
    """`z = s / √C` if there is one score s along the last axis, and otherwise `χ² = sᵀC⁻¹s`."""
    if scores.shape[-1] == 1:
        return scores[..., 0] / np.sqrt(max(covariance[0, 0], _TINY))
    # Through the correlations, so that what the pseudo-inverse drops does not depend on the units.
    spread = np.sqrt(np.maximum(np.diag(covariance), _TINY))
    correlation = covariance / np.outer(spread, spread)
    precision = np.linalg.pinv(correlation, hermitian=True)
    z = scores / spread
    return (z @ precision * z).sum(axis=-1)


def permutations(rng: np.random.Generator, count: int, size: int) -> Array:
    """`size` rows, each a random order of `range(count)`.

    Sorting random keys is several times quicker than shuffling row by row. A key's high bits are
    random and its low bits are its index, so the sorted keys spell out their own order.
    """
    index_bits = max(int(count - 1).bit_length(), 1)
    key_type: Any = np.uint32 if index_bits <= _SHORT_INDEX_BITS else np.uint64
    index_mask = key_type(2**index_bits - 1)
    n_keys = size * count
    keys = rng.bit_generator.random_raw(n_keys).view(key_type)
    keys = keys[:n_keys].reshape(size, count)
    keys = (keys & ~index_mask) | np.arange(count, dtype=key_type)
    keys.sort(axis=1)
    return (keys & index_mask).astype(np.intp)


def studentised_maximum(observed: Array, replicates: Array) -> dict[str, Array]:
    """The results of upper-tail tests, with their statistics on one scale for the max-statistic."""
    pooled = np.vstack([observed, replicates])
    spread = np.maximum(pooled.std(axis=0), _TINY)
    scores = (pooled - pooled.mean(axis=0)) / spread
    return {
        "statistic": observed,
        "pvalue": resampled_pvalue(observed, replicates),
        "null_distribution": replicates.T,
        "extremity": scores[0],
        "null_maximum": scores[1:].max(axis=1),
    }
