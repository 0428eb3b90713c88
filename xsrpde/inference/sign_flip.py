"""Sign-flip score tests, and the intervals that invert them.

W holds the covariates, z is the response, and Λ takes away what the spatial field can explain. The
score of a covariate w is `w̃ᵀΛz₀`, where z₀ is z less the effect that the null gives to w, and the
other covariates have been projected out of both. It is a sum of terms, one for each observation or
for each eigenvector of Λ. Under the null a term is as likely to have either sign, so the sums with
random signs are the replicates.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, blocks, summed_by
from xsrpde.inference.hypothesis import Hypothesis, resampled_pvalue, standardised
from xsrpde.regression.fitted_slice import FittedSlice

MAX_TERMS = 20_000  # that are flipped one by one

# Terms whose signs are unpacked at a time. A multiple of 4 keeps the random stream the same.
_SIGN_ROWS = 256
_SIGNS_PER_BYTE = 8
_SAME_SLOPE = 1e-12  # relative
_WHOLE = 1e-9  # how far below a whole number rounding may leave a rank

#: Takes columns over the observations to their coordinates in a basis whose terms are flipped.
Rotation = Callable[[Array], Array]


@dataclass(frozen=True)
class Scores:
    """What the terms are made of. `plain` and `rough` are in the basis whose terms are flipped."""

    plain: Array  # [W, z]
    rough: Array  # Λ[W, z]
    gram: Array  # WᵀΛ[W, z]
    scales: Array  # that the user's covariates were divided by to give W
    #: For each row, the number of the sign that it shares with others. By default each has its own.
    sign_of: Array | None = None

    def rotated(self, rotate: Rotation) -> "Scores":
        """With a term for each vector of another basis."""
        both = rotate(np.column_stack([self.plain, self.rough]))
        plain, rough = np.split(both, 2, axis=1)
        return Scores(plain, rough, self.gram, self.scales)

    def _without_others(self, tested: list[int]) -> Array:
        """Combinations of `[W, z]` that give `M [tested, z]`.

        `M = I - O(OᵀΛO)⁻¹OᵀΛ` projects out O, the columns that are not tested.
        """
        n_covariates = len(self.gram)
        others = [column for column in range(n_covariates) if column not in tested]
        combination = np.eye(n_covariates + 1)[:, [*tested, n_covariates]]
        among_others = self.gram[np.ix_(others, others)]
        with_others = self.gram[others] @ combination
        combination[others] = -np.linalg.solve(among_others, with_others)
        return combination

    def terms(self, tested: list[int], null: Array) -> Array:
        """`w̃ⱼ (Λz₀)ⱼ` for each tested column, where `w̃ = Mw` and `z₀ = M(z - β₀w)`."""
        combination = self._without_others(tested)
        null_coef = null[tested] * self.scales[tested]
        null_response = combination @ np.append(-null_coef, 1.0)
        residual = self.rough @ null_response
        return self._by_sign((self.plain @ combination[:, :-1]) * residual[:, None])

    def slopes(self, column: int) -> Array:
        """`w̃ⱼ (Λw̃)ⱼ`: how fast each term falls as the column's null value rises."""
        combination = self._without_others([column])[:, 0]
        slopes = (self.plain @ combination) * (self.rough @ combination) * self.scales[column]
        return self._by_sign(slopes[:, None])

    def all_terms(
        self, hypothesis: Hypothesis, at_null: "Callable[[list[int]], Scores] | None" = None
    ) -> Array:
        """The terms of every test, then those of every interval: at the estimate, and their slopes.

        `at_null` gives the scores of a model that must be fitted again, with some columns held at
        their null.
        """

        def test_terms(tested: list[int]) -> Array:
            scores = self if at_null is None else at_null(tested)
            return scores.terms(tested, hypothesis.null)

        tests = [test_terms(list(term)) for term in hypothesis.terms]
        at_estimate = [self.terms([column], self.estimate) for column in hypothesis.columns]
        slopes = [self.slopes(column) for column in hypothesis.columns]
        return _side_by_side([*tests, *at_estimate, *slopes])

    def _by_sign(self, terms: Array) -> Array:
        return terms if self.sign_of is None else summed_by(self.sign_of, terms)

    @property
    def estimate(self) -> Array:
        """`(WᵀΛW)⁻¹WᵀΛz`, in the user's units."""
        return np.linalg.solve(self.gram[:, :-1], self.gram[:, -1]) / self.scales


def plain_scores(fit: FittedSlice) -> Scores:
    """One term for each observation."""
    plain = np.column_stack([fit.design, fit.response])
    return Scores(plain, fit.rough, fit.gram, fit.scales)


def _side_by_side(parts: list[Array]) -> Array:
    """Bases may differ in size. A term of zero changes no sum."""
    length = max(len(part) for part in parts)
    return np.hstack([np.pad(part, ((0, length - len(part)), (0, 0))) for part in parts])


def chosen_terms(terms: Mapping[str, Array], methods: list[str], hypothesis: Hypothesis) -> Array:
    """From each method's `all_terms`: every test and its intervals, by that test's own method."""
    if len(terms) == 1:
        return terms[methods[0]]
    of_tests = []
    of_column: dict[int, str] = {}
    for term, method in zip(hypothesis.terms, methods, strict=True):
        of_tests += [method] * len(term)
        for column in term:
            of_column.setdefault(column, method)
    of_intervals = [of_column[column] for column in hypothesis.columns]
    sources = [*of_tests, *of_intervals, *of_intervals]
    return _side_by_side([terms[method][:, [at]] for at, method in enumerate(sources)])


def flipped_sums(terms: Array, rng: np.random.Generator, size: int) -> Array:
    """Sums of the terms under `size` random sets of signs.

    Term j gets the same signs in every slice. Each sign is one random bit, and a flipped sum is
    twice the sum of the terms that keep their sign, less the sum of all.
    """
    bytes_per_term = math.ceil(size / _SIGNS_PER_BYTE)
    kept_sums = np.zeros((size, terms.shape[1]))
    for block in blocks(len(terms), _SIGN_ROWS):
        random_bytes = rng.bytes(bytes_per_term * (block.stop - block.start))
        packed = np.frombuffer(random_bytes, np.uint8).reshape(-1, bytes_per_term)
        keeps_sign = np.unpackbits(packed, axis=1, count=size)
        kept_sums += keeps_sign.astype(float).T @ terms[block]
    return 2 * kept_sums - terms.sum(axis=0)


def _pooled(terms: Array) -> Array:
    """Beyond many thousands of terms, flipping them in small sets is as good and far quicker."""
    if len(terms) <= MAX_TERMS:
        return terms
    set_of = np.arange(len(terms)) % MAX_TERMS
    return summed_by(set_of, terms)


def _split_columns(values: Array, hypothesis: Hypothesis) -> tuple[list[Array], Array, Array]:
    """The columns of `Scores.all_terms`: each test's, those at the estimate, and the slopes."""
    widths = [len(term) for term in hypothesis.terms]
    ends = np.cumsum([*widths, len(hypothesis.columns)])
    *tests, at_estimate, slopes = np.split(values, ends, axis=1)
    return tests, at_estimate, slopes


class SignFlips:
    """One set of flips serves every test and every interval, as a sum is linear in the null."""

    def __init__(self, terms: Array, estimate: Array, hypothesis: Hypothesis) -> None:
        """`terms` are as `Scores.all_terms` gives them."""
        self.hypothesis = hypothesis
        self.estimate = estimate
        self.observed = terms.sum(axis=0)
        tests, _, _ = _split_columns(terms, hypothesis)
        #: Of each test's sums, under independent signs.
        self.covariances = [test.T @ test for test in tests]
        self.terms = _pooled(terms)
        #: What the result says of the test, beside what the flips give.
        self.facts: dict[str, Array] = {}

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return flipped_sums(self.terms, rng, size)

    def finish(self, draws: Array) -> dict[str, Array]:
        hypothesis = self.hypothesis
        sums = np.vstack([self.observed, draws])  # from here on, row 0 is the data's own
        tests, at_estimate, slopes = _split_columns(sums, hypothesis)

        statistics = []
        extremities = []
        for test, covariance in zip(tests, self.covariances, strict=True):
            statistic = standardised(test, covariance)
            statistics.append(statistic)
            extremities.append(hypothesis.extremity(statistic, size=test.shape[1]))
        extremity = np.column_stack(extremities)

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
            **self.facts,
        }


def _interval(
    flipped: Array, flipped_slope: Array, slope: Array, hypothesis: Hypothesis
) -> tuple[Array, Array]:
    """The null values, measured from the estimate, that the test does not reject.

    At a distance δ the statistic is `-δ slope` and a replicate is `flipped - δ flipped_slope`. Each
    replicate is the more extreme over one range of δ, so the ends are order statistics of those
    ranges.
    """
    if hypothesis.alternative == "two-sided":
        lows, highs = _two_sided_ranges(flipped, flipped_slope, slope)
    else:
        lows, highs = _one_sided_ranges(flipped, flipped_slope, slope)
    # A null value stands while at least this many replicates are as extreme as the statistic.
    rank = int((1 - hypothesis.confidence_level) * (len(flipped) + 1) + _WHOLE)

    low = np.full(len(slope), -np.inf)
    high = np.full(len(slope), np.inf)
    if hypothesis.alternative != "less":
        low = np.partition(lows, rank - 1, axis=0)[rank - 1]
    if hypothesis.alternative != "greater":
        high = np.partition(highs, -rank, axis=0)[-rank]
    return low, high


def _crossing(flipped: Array, flipped_slope: Array, slope: Array) -> Array:
    """The δ at which `flipped - δ flipped_slope` meets `-δ slope`."""
    with np.errstate(divide="ignore", invalid="ignore"):  # parallel lines never meet
        return flipped / (flipped_slope - slope)


def _one_sided_ranges(flipped: Array, flipped_slope: Array, slope: Array) -> tuple[Array, Array]:
    """Where each replicate's range ends: below for "greater", and above for "less"."""
    crossing = _crossing(flipped, flipped_slope, slope)
    never_overtaken = flipped_slope >= slope * (1 - _SAME_SLOPE)
    lows = np.where(never_overtaken, -np.inf, crossing)
    highs = np.where(never_overtaken, np.inf, crossing)
    return lows, highs


def _two_sided_ranges(flipped: Array, flipped_slope: Array, slope: Array) -> tuple[Array, Array]:
    """The ends of each replicate's range around δ = 0, where the statistic itself is 0."""
    meets_statistic = _crossing(flipped, flipped_slope, slope)
    meets_opposite = _crossing(flipped, flipped_slope, -slope)
    crossings = np.stack([meets_statistic, meets_opposite])
    lows = np.where(crossings < 0, crossings, -np.inf).max(axis=0)
    highs = np.where(crossings > 0, crossings, np.inf).min(axis=0)
    # If no sign was flipped, or every sign, the replicate ties with the statistic at every δ.
    always_ties = np.abs(np.abs(flipped_slope) - slope) <= _SAME_SLOPE * slope
    lows[always_ties] = -np.inf
    highs[always_ties] = np.inf
    return lows, highs
