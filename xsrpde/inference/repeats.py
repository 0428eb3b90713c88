"""Sign-flips where sites are measured again and again.

A station keeps an offset of its own, so its visits are not independent evidence. Each column is
split into what all sites share on an occasion, what is left in each cell of the table of occasions
by sites, and what varies within a cell. The score is the sum of three kinds of term:

- for each spatial mode, its products added over all the occasions;
- for each cosine along the occasions, the product of what the sites share. A covariate that varies
  in time alone has only these, as its evidence is in the days and not in the stations;
- for each site, the products within its cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from xsrpde.arrays import Array, summed_by
from xsrpde.inference.multiscale import Multiscale, multiscale_modes
from xsrpde.inference.sign_flip import Rotation, Scores
from xsrpde.regression.fitted_slice import modes_of
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import FEWEST_SITES

_FEWEST_REPEATS = 0.1  # of the observations. A few stations that share a place change nothing
_CELLS_PER_OBSERVATION = 10  # beyond this, neighbouring occasions are taken as one
_MOST_EIGEN_SITES = 3_000
_BACKFITTING_STEPS = 20


def site_numbers(*keys: Array) -> Array:
    """For each observation, the rank of its place among the distinct places."""
    order = np.lexsort(keys)
    moves = np.zeros(len(order), bool)
    for key in keys:
        moves[1:] |= key[order[1:]] != key[order[:-1]]
    numbers = np.empty(len(order), int)
    numbers[order] = np.cumsum(moves)
    return numbers


def sites_repeat(site: Array) -> bool:
    n_repeats = len(site) - (site.max(initial=-1) + 1)
    return bool(n_repeats > 0 and n_repeats >= _FEWEST_REPEATS * len(site))


@dataclass(frozen=True)
class Visits:
    """The observations of one model, with an entry for each."""

    placement: Placement
    rows: Array  # in the placement
    site: Array  # as `site_numbers` gives them
    occasion: Array  # any numbers that rise with time
    weights: Array

    def rotation(self) -> Rotation:
        """To spatial modes. Every site counts alike, however often it was visited."""
        _, first_visit = np.unique(self.site, return_index=True)
        rows = self.rows[first_visit]
        weights = np.ones(len(rows))
        if len(rows) < FEWEST_SITES:
            return np.asarray
        if min(len(rows), self.placement.space.penalty.size) <= _MOST_EIGEN_SITES:
            return modes_of(self.placement, rows, weights).eigenbasis.rotate
        return Multiscale(self.placement, rows, weights, multiscale_modes(len(rows))).rotate


def site_scores(scores: Scores, visits: Visits, rotate: Rotation) -> Scores:
    """From scores with a row for each observation. `rotate` is `visits.rotation()`."""
    root = np.sqrt(visits.weights)[:, None]
    plain = scores.plain / root
    rough = scores.rough * root
    site = visits.site
    n_sites = site.max() + 1
    occasion = _occasions(visits.occasion, _CELLS_PER_OBSERVATION * len(site) // n_sites)
    n_occasions = occasion.max() + 1

    lasting, shared = _two_way_means(plain, visits.weights, site, occasion)
    plain = plain - lasting[site] - shared[occasion]
    cell = site * n_occasions + occasion
    n_cells = n_sites * n_occasions
    in_cell = _means(plain, visits.weights, cell, n_cells)

    def by_mode(cells: Array) -> Array:
        return rotate(cells.reshape(n_sites, -1)).reshape(-1, cells.shape[-1])

    # Where a site is missing its residual is 0, and its covariate takes the lasting value. A 0
    # there would give the same sum, but would spread a smooth covariate over all the modes.
    plain_modes = by_mode(in_cell + np.repeat(lasting, n_occasions, axis=0))
    rough_modes = by_mode(summed_by(cell, rough, n_cells))
    n_modes = len(plain_modes) // n_occasions
    plain_cosines = dct(shared, axis=0, norm="ortho")
    rough_cosines = dct(summed_by(occasion, rough), axis=0, norm="ortho")
    signs = [
        np.repeat(np.arange(n_modes), n_occasions),
        n_modes + np.arange(n_occasions),
        n_modes + n_occasions + site,
    ]
    return Scores(
        plain=np.vstack([plain_modes, plain_cosines, plain - in_cell[cell]]),
        rough=np.vstack([rough_modes, rough_cosines, rough]),
        gram=scores.gram,
        scales=scores.scales,
        sign_of=np.concatenate(signs),
    )


def _occasions(times: Array, most: int) -> Array:
    """Numbered from 0, in their order. If nearly each has a site to itself, they are grouped."""
    distinct, rank = np.unique(times, return_inverse=True)
    return rank * min(most, len(distinct)) // len(distinct)


def _means(values: Array, weights: Array, group: Array, n_groups: int) -> Array:
    """Weighted, and 0 for a group with no member."""
    totals = np.bincount(group, weights, n_groups)
    sums = summed_by(group, values * weights[:, None], n_groups)
    return sums / np.where(totals > 0, totals, 1)[:, None]


def _two_way_means(
    values: Array, weights: Array, site: Array, occasion: Array
) -> tuple[Array, Array]:
    """A part for each site and one for each occasion, fitted in turn. What could be either is the
    site's."""
    n_sites = site.max() + 1
    n_occasions = occasion.max() + 1
    shared = np.zeros((n_occasions, values.shape[1]))
    for _ in range(_BACKFITTING_STEPS):
        lasting = _means(values - shared[occasion], weights, site, n_sites)
        shared = _means(values - lasting[site], weights, occasion, n_occasions)
    return lasting, shared
