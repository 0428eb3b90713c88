"""An orthonormal basis of differences between neighbouring groups of sites, at every scale.

The sites are halved again and again, each time across their longest extent. Each cut gives one
vector: the weighted mean of one half less that of the other. The overall mean completes the basis.
"""

import numpy as np

from xsrpde.arrays import Array


class Haar:
    def __init__(self, points: Array, weights: Array) -> None:
        """`points` has a row for each site. Columns will come multiplied by the √weights."""
        n_sites = len(points)
        order = np.arange(n_sites)
        starts = np.array([0])
        #: For each level: where each group starts in `order`, and which groups are first halves.
        self._levels: list[tuple[Array, Array]] = []
        while len(starts) < n_sites:
            sizes = np.diff(starts, append=n_sites)
            order = order[_along_longest_extent(points[order], starts, sizes)]
            is_cut = sizes > 1
            halves = np.union1d(starts, (starts + sizes // 2)[is_cut])
            self._levels.append((halves, np.searchsorted(halves, starts[is_cut])))
            starts = halves
        self._order = order
        self._weights = weights[order]

    def rotate(self, columns: Array, count: int | None = None) -> Array:
        """The coordinates of each column from the coarsest on: all, or the first `count`."""
        weights = self._weights
        weighted = columns[self._order] * np.sqrt(weights)[:, None]
        coordinates = [weighted.sum(axis=0, keepdims=True) / np.sqrt(weights.sum())]
        for starts, first in self._levels:
            totals = np.add.reduceat(weights, starts)[:, None]
            means = np.add.reduceat(weighted, starts) / totals
            second = first + 1
            to_unit_length = 1 / np.sqrt(1 / totals[first] + 1 / totals[second])
            coordinates.append((means[first] - means[second]) * to_unit_length)
            if count is not None and len(starts) >= count:
                break
        return np.vstack(coordinates)[:count]


def _along_longest_extent(points: Array, starts: Array, sizes: Array) -> Array:
    """The order that sorts each run of points along the axis on which it is widest."""
    extents = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
    axis = np.repeat(extents.argmax(axis=1), sizes)
    run = np.repeat(np.arange(len(starts)), sizes)
    return np.lexsort([points[np.arange(len(points)), axis], run])
