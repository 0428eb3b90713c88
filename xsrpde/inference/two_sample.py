"""Whether two point patterns have one density, from their counts in cells.

A cell holds X of the first pattern's n₁ events and Y of the second's n₂, which are the shares
`p = X/n₁` and `q = Y/n₂`. Under the null, the events can be relabelled at random.
"""

import numpy as np

from xsrpde.arrays import Array, blocks
from xsrpde.inference.hypothesis import resampled_pvalue

STATISTICS = ("l1", "l2", "max", "log-ratio", "chi2")

_BLOCK_VALUES = 200_000  # pairs of replicate and cell at a time
_PSEUDOCOUNT = 0.5  # added to each cell, so that an empty one has a logarithm
_SMALLEST_VARIANCE = 1e-12
_TIES = 1e-10  # relative; a replicate that equals the statistic but for rounding counts as extreme


class TwoSample:
    """A relabelling is one hypergeometric draw from the pooled counts, however many events."""

    def __init__(self, first: Array, second: Array, weights: Array, statistic: str) -> None:
        self._statistic = statistic
        self._n1 = float(first.sum())
        self._n2 = float(second.sum())
        # An empty cell stays empty under any labels, so only the others are kept.
        pooled = first + second
        self._occupied = pooled > 0
        self._first = first[self._occupied]
        self._pooled = pooled[self._occupied]
        self._weights = weights[self._occupied]

    def _standardised(self, first: Array) -> Array:
        """Each cell's X, less its hypergeometric mean and over its standard deviation."""
        n = self._n1 + self._n2
        share = self._n1 / n
        expected = self._pooled * share
        variance = expected * (1 - share) * (n - self._pooled) / (n - 1)
        return (first - expected) / np.sqrt(np.maximum(variance, _SMALLEST_VARIANCE))

    def _log_ratios(self, first: Array, second: Array) -> Array:
        """`|log(p/q)|` in each cell."""
        added = len(self._occupied) * _PSEUDOCOUNT  # to each pattern, over all the cells
        count_ratio = (first + _PSEUDOCOUNT) / (second + _PSEUDOCOUNT)
        return np.abs(np.log(count_ratio * (self._n2 + added) / (self._n1 + added)))

    def _chi2_terms(self, first: Array, second: Array) -> Array:
        """`[(n₂X - n₁Y)² - (n₂²X + n₁²Y)] / (X + Y)` in each cell."""
        squared_gap = (self._n2 * first - self._n1 * second) ** 2
        by_chance = self._n2**2 * first + self._n1**2 * second
        return (squared_gap - by_chance) / self._pooled

    def _statistics(self, first: Array) -> Array:
        """For each row of counts X: the `STATISTICS`, and then the largest standardised cell."""
        second = self._pooled - first
        gap = np.abs(first / self._n1 - second / self._n2)
        l1 = gap @ self._weights
        l2 = np.sqrt(gap**2 @ self._weights)
        largest_gap = (gap * self._weights).max(axis=1)
        log_ratio = self._log_ratios(first, second) @ self._weights
        chi2 = self._chi2_terms(first, second) @ self._weights
        largest_cell = np.abs(self._standardised(first)).max(axis=1)
        return np.column_stack([l1, l2, largest_gap, log_ratio, chi2, largest_cell])

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        draws = []
        for block in blocks(size, _BLOCK_VALUES / len(self._pooled)):
            n_draws = block.stop - block.start
            first = rng.multivariate_hypergeometric(self._pooled, int(self._n1), n_draws)
            draws.append(self._statistics(first))
        return np.vstack(draws)

    def finish(self, draws: Array) -> dict[str, Array]:
        observed = self._statistics(self._first[None])
        statistics = np.vstack([observed, draws])[:, : len(STATISTICS)]
        if self._statistic == "combined":
            # The smallest of the p-values is itself a statistic, and is extreme when it is low.
            scores = np.min([_own_pvalues(column) for column in statistics.T], axis=0)
            pvalue = resampled_pvalue(-scores[0], -scores[1:])
        else:
            scores = statistics[:, STATISTICS.index(self._statistic)]
            pvalue = resampled_pvalue(scores[0], scores[1:])

        difference = np.zeros(len(self._occupied))
        difference[self._occupied] = self._standardised(self._first)
        return {
            "statistic": scores[0],
            "pvalue": pvalue,
            "null_distribution": scores[1:],
            "cell_pvalue": _cell_pvalues(difference, largest_cells=draws[:, -1]),
            "difference": difference,
        }


def _own_pvalues(values: Array) -> Array:
    """Each value's p-value among all of them."""
    n_below = np.searchsorted(np.sort(values), values - _TIES * np.abs(values))
    return 1 - n_below / len(values)


def _cell_pvalues(difference: Array, largest_cells: Array) -> Array:
    """Each cell against each replicate's largest, which adjusts for the number of cells."""
    n_replicates = len(largest_cells)
    n_below = np.searchsorted(np.sort(largest_cells), np.abs(difference) * (1 - _TIES))
    return (1 + n_replicates - n_below) / (1 + n_replicates)
