"""Whether two point patterns have one density, from their counts in cells."""

import numpy as np

from xsrpde.arrays import Array, blocks
from xsrpde.inference.hypothesis import resampled_pvalue

STATISTICS = ("l1", "l2", "max", "log-ratio", "chi2")
_BLOCK_VALUES = 200_000


class TwoSample:
    """A permutation of the labels is one hypergeometric draw from the pooled counts, however many events."""

    def __init__(self, first: Array, second: Array, weights: Array, statistic: str) -> None:
        self._occupied, self._statistic = first + second > 0, statistic
        self._first, self._pooled, self._weights = (
            values[self._occupied] for values in (first, first + second, weights)
        )
        self._n1, self._n2 = float(first.sum()), float(second.sum())

    def _standardised(self, first: Array) -> Array:
        n, share = self._n1 + self._n2, self._n1 / (self._n1 + self._n2)
        variance = self._pooled * share * (1 - share) * (n - self._pooled) / (n - 1)
        return (first - self._pooled * share) / np.sqrt(np.maximum(variance, 1e-12))

    def _statistics(self, first: Array) -> Array:
        """The five statistics, and then the largest standardised cell."""
        n1, n2, weights, second = self._n1, self._n2, self._weights, self._pooled - first
        gap, padding = np.abs(first / n1 - second / n2), len(self._occupied) / 2
        ratio = np.abs(np.log((first + 0.5) / (second + 0.5) * (n2 + padding) / (n1 + padding)))
        chi2 = ((n2 * first - n1 * second) ** 2 - (n2**2 * first + n1**2 * second)) / self._pooled
        largest = np.abs(self._standardised(first)).max(axis=1)
        return np.column_stack(
            [
                gap @ weights,
                np.sqrt(gap**2 @ weights),
                (gap * weights).max(axis=1),
                ratio @ weights,
                chi2 @ weights,
                largest,
            ]
        )

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        parts = blocks(size, _BLOCK_VALUES / len(self._pooled))
        return np.vstack(
            [
                self._statistics(
                    rng.multivariate_hypergeometric(
                        self._pooled, int(self._n1), part.stop - part.start
                    )
                )
                for part in parts
            ]
        )

    def finish(self, draws: Array) -> dict[str, Array]:
        values = np.vstack([self._statistics(self._first[None]), draws])
        if self._statistic == "combined":
            scores = np.min([_own_pvalues(column) for column in values[:, :-1].T], axis=0)
            pvalue = resampled_pvalue(-scores[0], -scores[1:])
        else:
            scores = values[:, STATISTICS.index(self._statistic)]
            pvalue = resampled_pvalue(scores[0], scores[1:])
        difference, largest = np.zeros(len(self._occupied)), np.sort(draws[:, -1])
        difference[self._occupied] = self._standardised(self._first)
        cell_pvalue = (
            1 + len(largest) - np.searchsorted(largest, np.abs(difference) * (1 - 1e-10))
        ) / (1 + len(largest))
        return {
            "statistic": scores[0],
            "pvalue": pvalue,
            "null_distribution": scores[1:],
            "cell_pvalue": cell_pvalue,
            "difference": difference,
        }


def _own_pvalues(values: Array) -> Array:
    """Each value's p-value among all of them."""
    return 1 - np.searchsorted(np.sort(values), values - 1e-10 * np.abs(values)) / len(values)
