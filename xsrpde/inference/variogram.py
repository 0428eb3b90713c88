"""The variogram of residuals, or the trace-variogram of residual curves, with an envelope.

The semivariance at a lag is the mean of `|rᵢ - rⱼ|² / 2` over the pairs of sites that are about so
far apart. Residuals that are simulated from the fit show how it varies when the model is right.

The test looks at each lag, and at some sets of the closest pairs. In each it takes the share by
which the semivariance falls short of those pairs' own mean square, which is their correlation.
Unlike the semivariance, that is not lowered by pairs that merely lie where the noise is small.
"""

import numpy as np

from xsrpde.arrays import Array, blocks
from xsrpde.inference.hypothesis import resampled_pvalue
from xsrpde.inference.simulated_residuals import SimulatedResiduals
from xsrpde.inference.site_pairs import SitePairs

_BLOCK_VALUES = 200_000  # of simulated residuals, at a time
_ROUNDING = 1e-9  # a correlation that varies less than this is the same in every replicate

# The last axis of the sums over a set of pairs.
_PRODUCTS = 0
_SQUARES = 1


class Variogram:
    def __init__(self, pairs: SitePairs, residuals: SimulatedResiduals, level: float) -> None:
        """`residuals` are those at `pairs.sites`."""
        self._sets = [*pairs.by_lag, *pairs.closest]
        self._counts = np.array([lag.count for lag in pairs.by_lag])
        self._residuals = residuals
        self._level = level

    def _sums(self, residuals: Array) -> Array:
        """From (site, replicate, coordinate) to (replicate, set of pairs, products and squares)."""
        n_sites, size, _ = residuals.shape
        columns = residuals.reshape(n_sites, -1)
        squares = columns**2
        sums = np.array([(own.products(columns), own.mean_squares(squares)) for own in self._sets])
        over_coordinates = sums.reshape(len(self._sets), 2, size, -1).sum(axis=-1)
        return np.moveaxis(over_coordinates, -1, 0)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        residuals = self._residuals
        parts = blocks(size, _BLOCK_VALUES / residuals.observed.size)
        return np.vstack(
            [self._sums(residuals.draw(rng, part.stop - part.start)) for part in parts]
        )

    def finish(self, draws: Array) -> dict[str, Array]:
        observed = self._sums(self._residuals.observed[:, None])
        pooled = np.vstack([observed, draws])
        semivariances = self._semivariances(pooled)
        quantiles = [(1 - self._level) / 2, (1 + self._level) / 2]
        low, high = np.quantile(semivariances[1:], quantiles, axis=0)
        largest = _largest_correlation(pooled)
        return {
            "semivariance": semivariances[0],
            "envelope_low": low,
            "envelope_high": high,
            "n_pairs": self._counts,
            "pvalue": resampled_pvalue(largest[0], largest[1:]),
        }

    def _semivariances(self, sums: Array) -> Array:
        """(replicate, lag). A lag with no pairs is NaN."""
        at_lags = sums[:, : len(self._counts)]
        half_squares = np.maximum(at_lags[..., _SQUARES] - at_lags[..., _PRODUCTS], 0)
        return half_squares / np.where(self._counts > 0, self._counts, np.nan)


def _largest_correlation(sums: Array) -> Array:
    """For each replicate: the highest standard score of any set's correlation."""
    squares = sums[..., _SQUARES]
    correlations = sums[..., _PRODUCTS] / np.where(squares > 0, squares, np.inf)
    spread = correlations.std(axis=0)
    departures = correlations - correlations.mean(axis=0)
    scores = departures / np.where(spread > _ROUNDING, spread, np.inf)
    return scores.max(axis=1)
