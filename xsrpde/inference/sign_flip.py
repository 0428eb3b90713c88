"""Sign-flip score tests, and the intervals that invert them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, blocks, summed_by
from xsrpde.inference.hypothesis import Hypothesis, resampled_pvalue, standardised
from xsrpde.regression.fitted_slice import FittedSlice

_SIGN_ROWS = (
    256  # terms whose signs are unpacked at a time; a multiple of 4 keeps the stream the same
)
MAX_TERMS = 20_000


@dataclass(frozen=True)
class Scores:
    """`[W, z]` and `Λ[W, z]`, in the basis whose terms are flipped, and `WᵀΛ[W, z]`."""

    plain: Array
    rough: Array
    gram: Array
    scales: Array

    def _without_others(self, tested: list[int]) -> Array:
        """Combinations of `[W, z]` that give `M [tested, z]`, where `M = I - O(OᵀΛO)⁻¹OᵀΛ`."""
        q = len(self.gram)
        others = [column for column in range(q) if column not in tested]
        combination = np.eye(q + 1)[:, [*tested, q]]
        combination[others] = -np.linalg.solve(
            self.gram[np.ix_(others, others)], self.gram[others] @ combination
        )
        return combination

    def terms(self, tested: list[int], null: Array) -> Array:
        """`w̃ⱼ (Λz₀)ⱼ` for each tested column."""
        combination = self._without_others(tested)
        residual = self.rough @ (combination @ np.r_[-null[tested] * self.scales[tested], 1.0])
        return self.plain @ combination[:, :-1] * residual[:, None]

    def slopes(self, column: int) -> Array:
        """How fast each term falls as the column's null value rises."""
        combination = self._without_others([column])[:, 0]
        return (self.plain @ combination) * (self.rough @ combination) * self.scales[column]

    def all_terms(
        self, hypothesis: Hypothesis, at_null: "Callable[[list[int]], Scores] | None" = None
    ) -> Array:
        """The terms of every test, and then those of every interval: at the estimate, and their slopes.

        `at_null` gives the scores of a model that must be fitted again, with some columns held at their null.
        """
        terms = [list(term) for term in hypothesis.terms]
        tests = [
            (at_null(term) if at_null else self).terms(term, hypothesis.null) for term in terms
        ]
        at_estimate = [self.terms([column], self.estimate) for column in hypothesis.columns]
        return np.column_stack([*tests, *at_estimate, *map(self.slopes, hypothesis.columns)])

    @property
    def estimate(self) -> Array:
        return np.linalg.solve(self.gram[:, :-1], self.gram[:, -1]) / self.scales


def plain_scores(fit: FittedSlice) -> Scores:
    """One term for each observation."""
    return Scores(np.column_stack([fit.design, fit.response]), fit.rough, fit.gram, fit.scales)


def flipped_sums(terms: Array, rng: np.random.Generator, size: int) -> Array:
    """Sums of the terms under `size` random sets of signs. Term j gets the same signs in every slice."""
    kept = np.zeros((size, terms.shape[1]))
    width = -(-size // 8)
    for block in blocks(len(terms), _SIGN_ROWS):
        bits = np.frombuffer(rng.bytes(width * (block.stop - block.start)), np.uint8).reshape(
            -1, width
        )
        kept += np.unpackbits(bits, axis=1, count=size).astype(float).T @ terms[block]
    return 2 * kept - terms.sum(axis=0)


def _pooled(terms: Array) -> Array:
    """Beyond many thousands of terms, flipping them in small sets is as good and far quicker."""
    if len(terms) <= MAX_TERMS:
        return terms
    return summed_by(np.arange(len(terms)) % MAX_TERMS, terms)


class SignFlips:
    """One set of flips serves every term and, as a flipped sum is linear in the null, every interval."""

    def __init__(self, terms: Array, estimate: Array, hypothesis: Hypothesis) -> None:
        """`terms` are as `Scores.all_terms` gives them."""
        self.hypothesis, self.estimate, self.observed = hypothesis, estimate, terms.sum(axis=0)
        tests = np.split(terms, np.cumsum([len(term) for term in hypothesis.terms]), axis=1)[:-1]
        self.covariances = [own.T @ own for own in tests]
        self.terms = _pooled(terms)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return flipped_sums(self.terms, rng, size)

    def finish(self, draws: Array) -> dict[str, Array]:
        hypothesis, sums = self.hypothesis, np.vstack([self.observed, draws])
        sizes = [len(term) for term in hypothesis.terms]
        *tests, at_estimate, slopes = np.split(
            sums, np.cumsum([*sizes, len(hypothesis.columns)]), axis=1
        )
        statistics = [standardised(*pair) for pair in zip(tests, self.covariances)]
        extremity = np.column_stack(
            [hypothesis.extremity(*pair) for pair in zip(statistics, sizes)]
        )
        low, high = _interval(at_estimate[1:], slopes[1:], slopes[0], hypothesis)
        estimate = self.estimate[hypothesis.columns]
        return {
            "statistic": np.array([statistic[0] for statistic in statistics]),
            "pvalue": resampled_pvalue(extremity[0], extremity[1:]),
            "estimate": estimate,
            "ci_low": estimate + low,
            "ci_high": estimate + high,
            "null_distribution": np.array(statistics)[:, 1:],
            "extremity": extremity[0],
            "null_maximum": extremity[1:].max(axis=1),
        }


def _interval(
    flipped: Array, flipped_slope: Array, slope: Array, hypothesis: Hypothesis
) -> tuple[Array, Array]:
    """The null values, measured from the estimate, that the test does not reject.

    At a distance δ the statistic is `-δ slope` and a replicate is `flipped - δ flipped_slope`. Each
    replicate is the more extreme over one range of δ, so the ends are order statistics of those ranges.
    """
    rank = int((1 - hypothesis.confidence_level) * (len(flipped) + 1) + 1e-9)
    unbounded = np.full(len(slope), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        same, opposite = flipped / (flipped_slope - slope), flipped / (flipped_slope + slope)
    overtaken = flipped_slope >= slope * (1 - 1e-12)
    if hypothesis.alternative == "two-sided":
        roots = np.stack([same, opposite])
        low, high = (
            np.where(roots < 0, roots, -np.inf).max(axis=0),
            np.where(roots > 0, roots, np.inf).min(axis=0),
        )
        always = (
            np.abs(np.abs(flipped_slope) - slope) <= 1e-12 * slope
        )  # no sign, or every sign, was flipped
        low, high = np.where(always, -np.inf, low), np.where(always, np.inf, high)
    else:
        low, high = np.where(overtaken, -np.inf, same), np.where(overtaken, np.inf, same)
    low = (
        -unbounded
        if hypothesis.alternative == "less"
        else np.partition(low, rank - 1, axis=0)[rank - 1]
    )
    high = (
        unbounded
        if hypothesis.alternative == "greater"
        else np.partition(high, -rank, axis=0)[-rank]
    )
    return low, high


def eigen_scores(fit: FittedSlice) -> Scores:
    eigenbasis = fit.modes.eigenbasis  # first, so that `rough` comes from the same decomposition
    rotated = eigenbasis.rotate(np.column_stack([fit.design, fit.response, fit.rough]))
    plain, rough = np.split(rotated, 2, axis=1)
    return Scores(plain, rough, fit.gram, fit.scales)
