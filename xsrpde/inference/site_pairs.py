"""The pairs of sites that a variogram looks at: those at each lag, and the very closest."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from xsrpde.arrays import Array
from xsrpde.geometry.surface import Surface

_SAMPLED_SITES = 1_500
_ADDED_PAIRS = 200  # a sample loses most of the closest pairs, so these are put back
_SEARCHED_SITES = 20_000  # whose nearest neighbours are found
MOST_SITES = _SAMPLED_SITES + 2 * _ADDED_PAIRS

_MAX_PAIRS = 60_000
_THINNING_SEED = 0
_CLOSEST = (10, 30, 100, 300, 1_000, 3_000)  # the sizes of the sets of closest pairs
_CLOSEST_PER_SITE = 2  # at most; a larger set is no longer of close neighbours


def arcs(chords: Array, surface: Surface) -> Array:
    """Distances along the surface, from those in a straight line."""
    if not surface.curved:
        return chords
    diameter = 2 * surface.radius
    return diameter * np.arcsin(np.minimum(chords / diameter, 1))


class PairSet:
    """Some pairs (i, j) of the sites. Its methods take values r as (site, column)."""

    def __init__(self, first: Array, second: Array, n_sites: int) -> None:
        self.count = len(first)
        self._links = sp.csr_array((np.ones(self.count), (first, second)), (n_sites, n_sites))
        self._degrees = np.bincount(np.r_[first, second], minlength=n_sites).astype(float)

    def products(self, values: Array) -> Array:
        """`Σ rᵢrⱼ` for each column."""
        return np.einsum("sc,sc->c", values, self._links @ values)

    def mean_squares(self, squares: Array) -> Array:
        """`Σ (rᵢ² + rⱼ²) / 2` for each column, from r²."""
        return self._degrees @ squares / 2


@dataclass(frozen=True)
class SitePairs:
    """Large data is thinned to a fixed random sample of its sites and pairs."""

    #: Positions among the given sites. A pair is of two positions in this array.
    sites: Array
    by_lag: list[PairSet]
    #: Nested sets. Correlation that ends well inside the first lag is lost in that lag's mean.
    closest: list[PairSet]

    @classmethod
    def of(cls, xy: Array, surface: Surface, edges: Array) -> "SitePairs":
        """`edges` bound the bins of distance."""
        rng = np.random.default_rng(_THINNING_SEED)
        by_place = np.lexsort(xy.T)  # so that the sample does not depend on the user's order
        points = surface.embed(xy[by_place])
        shuffled = rng.permutation(len(points))
        sample = shuffled[:_SAMPLED_SITES]
        sites = sample
        if len(sample) < len(points):
            close = _close_sites(points, shuffled[:_SEARCHED_SITES])
            sites = np.r_[sample, np.setdiff1d(close, sample)]

        distances = arcs(pdist(points[sites]), surface)
        first, second = np.triu_indices(len(sites), 1)

        def pair_set(pairs: Array) -> PairSet:
            return PairSet(first[pairs], second[pairs], len(sites))

        in_range = distances <= edges[-1]
        in_sample = second < len(sample)
        shown = rng.permutation(np.flatnonzero(in_range & in_sample))[:_MAX_PAIRS]
        lags = np.searchsorted(edges[1:], distances[shown])
        by_lag = [pair_set(shown[lags == lag]) for lag in range(len(edges) - 1)]

        most = min(_CLOSEST_PER_SITE * len(sites), int(in_range.sum()))
        ranked = _smallest(distances, most)
        closest = [pair_set(ranked[:size]) for size in _CLOSEST if size <= most]
        return cls(by_place[sites], by_lag, closest)


def _close_sites(points: Array, searched: Array) -> Array:
    """The `searched` points that have the nearest neighbours, and those neighbours."""
    # A point's two nearest are itself and its neighbour, in either order if they coincide.
    distances, pairs = KDTree(points, balanced_tree=False).query(points[searched], k=2)
    return pairs[_smallest(distances[:, 1], _ADDED_PAIRS)].ravel()


def _smallest(values: Array, count: int) -> Array:
    """The positions of the `count` smallest values, in rising order. Ties keep their order."""
    limit = np.partition(values, count - 1)[count - 1]
    candidates = np.flatnonzero(values <= limit)
    order = np.argsort(values[candidates], kind="stable")
    return candidates[order[:count]]
