"""The sites and slices on which the ranges and variances are chosen.

A small network is one block. A large one is cut into compact blocks, which tell of short distances,
and has thinned copies of itself, which tell of long ones. Each block has a likelihood of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from xsrpde.arrays import Array, spread_over

_OBSERVATIONS = 15_000  # in all the blocks
_IN_A_SLICE = 150  # observations of one block
_LARGEST_BLOCK = 600  # sites
_MOST_COMPACT = 6  # blocks
_COMPACT_PER_THINNED = 3
_FEWEST_SLICES = 12  # of a block


class Choice(NamedTuple):
    """Of one block."""

    sites: Array
    slices: Array


def chosen_blocks(positions: Array, visits: Array, usable: Array) -> list[Choice]:
    """`visits` counts the slices at each site, and `usable` are the slices' positions."""
    seen = np.flatnonzero(visits)
    share_present = visits.sum() / len(seen) / len(usable)
    size = min(_IN_A_SLICE / share_present, _LARGEST_BLOCK)
    tiles = _tiles(positions, seen, math.ceil(len(seen) / size))
    groups = [tiles[index] for index in spread_over(len(tiles), _MOST_COMPACT)]
    if len(tiles) > 1:
        n_thinned = math.ceil(len(groups) / _COMPACT_PER_THINNED)
        dealt = np.random.default_rng(0).permutation(seen)
        groups += np.array_split(dealt, len(tiles))[:n_thinned]

    per_slice = share_present * sum(map(len, groups))
    n_slices = max(int(_OBSERVATIONS / per_slice), _FEWEST_SLICES)
    spread = spread_over(len(usable), n_slices)
    # Each block looks at other slices than the last.
    return [
        Choice(np.sort(sites), usable[np.sort((spread + number) % len(usable))])
        for number, sites in enumerate(groups)
    ]


def _tiles(positions: Array, sites: Array, count: int) -> list[Array]:
    """So many groups of equal size, by cutting across the longest axis again and again."""
    if count == 1:
        return [sites]
    own = positions[sites]
    in_order = sites[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    half = count // 2
    first, second = np.split(in_order, [len(sites) * half // count])
    return _tiles(positions, first, half) + _tiles(positions, second, count - half)
