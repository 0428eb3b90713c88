"""What is tested, and how replicates become a p-value."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from xsrpde.arrays import Array

_TIES = 1e-10  # relative; a replicate that equals the statistic but for rounding counts as extreme


@dataclass(frozen=True)
class Hypothesis:
    terms: tuple[tuple[int, ...], ...]  # the design's columns for each test
    null: Array  # a value for each column of the design
    alternative: str = "two-sided"
    confidence_level: float = 0.95

    @property
    def columns(self) -> list[int]:
        return list(dict.fromkeys(column for term in self.terms for column in term))

    def extremity(self, statistic: Array, size: int) -> Array:
        """A normal score that grows with the evidence, from z for one column or χ² for `size` columns."""
        if size > 1:
            tail = special.chdtrc(size, statistic) / 2
            return np.where(tail > 1e-290, -special.ndtri(tail), np.sqrt(np.abs(statistic)) + 37)
        return {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[self.alternative](
            statistic
        )

    def normal_pvalue(self, statistic: Array, size: int) -> Array:
        if size > 1:
            return special.chdtrc(size, statistic)
        return special.ndtr(-self.extremity(statistic, 1)) * (
            2 if self.alternative == "two-sided" else 1
        )


class Resampler(Protocol):
    """One slice's test, reduced to the little that its replicates need."""

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """`size` replicates, along the first axis."""

    def finish(self, draws: Array) -> dict[str, Array]:
        """The test's results, from all the replicates."""


def resampled_pvalue(observed: Array, replicates: Array) -> Array:
    """The upper tail, with replicates along the first axis."""
    count = (replicates >= observed - _TIES * np.abs(observed)).sum(axis=0)
    return np.where(np.isnan(observed), np.nan, (1 + count) / (1 + len(replicates)))


def standardised(scores: Array, covariance: Array) -> Array:
    """z if there is one score along the last axis, and otherwise χ²."""
    if scores.shape[-1] == 1:
        return scores[..., 0] / np.sqrt(max(covariance[0, 0], 1e-300))
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    scores = scores / spread
    return (
        scores @ np.linalg.pinv(covariance / np.outer(spread, spread), hermitian=True) * scores
    ).sum(axis=-1)


def permutations(rng: np.random.Generator, count: int, size: int) -> Array:
    """`size` rows. Sorting random keys is several times quicker than shuffling row by row."""
    bits = max(int(count - 1).bit_length(), 1)
    kind: Any = (
        np.uint32 if bits <= 10 else np.uint64
    )  # leaves at least 22 random bits above the index
    keys = (
        rng.bit_generator.random_raw(size * count).view(kind)[: size * count].reshape(size, count)
    )
    mask = kind(2**bits - 1)
    return (np.sort(keys & ~mask | np.arange(count, dtype=kind), axis=1) & mask).astype(np.intp)


def studentised_maximum(observed: Array, replicates: Array) -> dict[str, Array]:
    """The results of upper-tail tests, whose statistics are put on one scale for the max-statistic."""
    pooled = np.vstack([observed, replicates])
    scores = (pooled - pooled.mean(axis=0)) / np.maximum(pooled.std(axis=0), 1e-300)
    return {
        "statistic": observed,
        "pvalue": resampled_pvalue(observed, replicates),
        "null_distribution": replicates.T,
        "extremity": scores[0],
        "null_maximum": scores[1:].max(axis=1),
    }
