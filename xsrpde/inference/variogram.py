"""The variogram of residuals, or the trace-variogram of residual curves, with a permutation envelope."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

from xsrpde.arrays import Array, blocks
from xsrpde.geometry.surface import Surface
from xsrpde.inference.hypothesis import permutations, resampled_pvalue

_MAX_SITES, _MAX_PAIRS = 1_500, 60_000


def arcs(chords: Array, surface: Surface) -> Array:
    return (
        2 * surface.radius * np.arcsin(np.minimum(chords / (2 * surface.radius), 1))
        if surface.curved
        else chords
    )


class Variogram:
    """Large data is thinned to a fixed random sample of its sites and pairs."""

    def __init__(
        self, xy: Array, surface: Surface, residuals: Array, edges: Array, level: float
    ) -> None:
        """`residuals` is (site, coordinate)."""
        rng, self._level = np.random.default_rng(0), level
        sites = rng.permutation(np.lexsort(xy.T))[:_MAX_SITES]
        self._halves = cdist(residuals[sites], residuals[sites], "sqeuclidean") / 2
        lag = np.searchsorted(edges[1:], arcs(pdist(surface.embed(xy[sites])), surface))
        pairs = rng.permutation(np.flatnonzero(lag < len(edges) - 1))[:_MAX_PAIRS]
        pairs = pairs[np.argsort(lag[pairs], kind="stable")]
        self._first, self._second = (ends[pairs] for ends in np.triu_indices(len(sites), 1))
        self._counts = np.bincount(lag[pairs], minlength=len(edges) - 1)

    def _at(self, order: Array) -> Array:
        halves = self._halves.take(
            order[:, self._first] * len(self._halves) + order[:, self._second]
        )
        filled, means = self._counts > 0, np.full((len(order), len(self._counts)), np.nan)
        if filled.any():
            means[:, filled] = (
                np.add.reduceat(halves, (np.cumsum(self._counts) - self._counts)[filled], axis=1)
                / self._counts[filled]
            )
        return means

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        orders = permutations(rng, len(self._halves), size)
        return np.vstack(
            [self._at(orders[block]) for block in blocks(size, 200_000 / (1 + len(self._first)))]
        )

    def finish(self, draws: Array) -> dict[str, Array]:
        pooled = np.vstack([self._at(np.arange(len(self._halves))[None]), draws])
        low, high = np.quantile(draws, [(1 - self._level) / 2, (1 + self._level) / 2], axis=0)
        scores = np.nan_to_num(
            np.abs(pooled - pooled.mean(axis=0)) / np.maximum(pooled.std(axis=0), 1e-300)
        ).max(axis=1)
        return {
            "semivariance": pooled[0],
            "envelope_low": low,
            "envelope_high": high,
            "n_pairs": self._counts,
            "pvalue": resampled_pvalue(scores[0], scores[1:]),
        }
