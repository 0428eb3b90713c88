"""The variogram of residuals, or the trace-variogram of residual curves, with an envelope.

The semivariance at a lag is the mean of `|rᵢ - rⱼ|² / 2` over the pairs of sites that are about so
far apart. Permuting the residuals among the sites shows how it varies when they are uncorrelated.
"""

import numpy as np
from scipy.spatial.distance import cdist, pdist

from xsrpde.arrays import Array, blocks
from xsrpde.geometry.surface import Surface
from xsrpde.inference.hypothesis import permutations, resampled_pvalue

_MAX_SITES = 1_500
_MAX_PAIRS = 60_000
_THINNING_SEED = 0
_BLOCK_VALUES = 200_000  # permutations times pairs, at a time
_TINY = 1e-300  # keeps a divisor from zero


def arcs(chords: Array, surface: Surface) -> Array:
    """Distances along the surface, from those in a straight line."""
    if not surface.curved:
        return chords
    diameter = 2 * surface.radius
    return diameter * np.arcsin(np.minimum(chords / diameter, 1))


def _lags(xy: Array, surface: Surface, edges: Array) -> Array:
    """The bin of each pair of sites, in the order of `np.triu_indices`."""
    distances = arcs(pdist(surface.embed(xy)), surface)
    return np.searchsorted(edges[1:], distances)


class Variogram:
    """Large data is thinned to a fixed random sample of its sites and pairs."""

    def __init__(
        self, xy: Array, surface: Surface, residuals: Array, edges: Array, level: float
    ) -> None:
        """`residuals` is (site, coordinate). `edges` bound the bins of distance."""
        self._level = level
        rng = np.random.default_rng(_THINNING_SEED)
        by_place = np.lexsort(xy.T)  # so that the sample does not depend on the user's order
        sites = rng.permutation(by_place)[:_MAX_SITES]
        self._n_sites = len(sites)
        self._half_squares = cdist(residuals[sites], residuals[sites], "sqeuclidean") / 2

        n_lags = len(edges) - 1
        lag = _lags(xy[sites], surface, edges)
        pairs = rng.permutation(np.flatnonzero(lag < n_lags))[:_MAX_PAIRS]
        pairs = pairs[np.argsort(lag[pairs], kind="stable")]  # each lag's pairs are one run
        first, second = np.triu_indices(self._n_sites, 1)
        self._first = first[pairs]
        self._second = second[pairs]
        self._counts = np.bincount(lag[pairs], minlength=n_lags)

    def _semivariances(self, orders: Array) -> Array:
        """At each lag, for each order of the residuals among the sites."""
        flat_index = orders[:, self._first] * self._n_sites + orders[:, self._second]
        half_squares = self._half_squares.take(flat_index)
        means = np.full((len(orders), len(self._counts)), np.nan)
        has_pairs = self._counts > 0
        if has_pairs.any():
            run_starts = np.cumsum(self._counts) - self._counts
            sums = np.add.reduceat(half_squares, run_starts[has_pairs], axis=1)
            means[:, has_pairs] = sums / self._counts[has_pairs]
        return means

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        orders = permutations(rng, self._n_sites, size)
        parts = blocks(size, _BLOCK_VALUES / (1 + len(self._first)))
        return np.vstack([self._semivariances(orders[part]) for part in parts])

    def finish(self, draws: Array) -> dict[str, Array]:
        unpermuted = np.arange(self._n_sites)[None]
        pooled = np.vstack([self._semivariances(unpermuted), draws])
        quantiles = [(1 - self._level) / 2, (1 + self._level) / 2]
        low, high = np.quantile(draws, quantiles, axis=0)
        # One test for all the lags: the statistic is the largest departure at any of them.
        spread = np.maximum(pooled.std(axis=0), _TINY)
        departures = np.abs(pooled - pooled.mean(axis=0)) / spread
        largest = np.nan_to_num(departures).max(axis=1)  # a lag with no pairs is NaN
        return {
            "semivariance": pooled[0],
            "envelope_low": low,
            "envelope_high": high,
            "n_pairs": self._counts,
            "pvalue": resampled_pvalue(largest[0], largest[1:]),
        }
