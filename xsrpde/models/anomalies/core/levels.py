"""A level for each empty slice, from its neighbours in time, and the variance of taking it so."""

import numpy as np

from xsrpde.arrays import Array

_FEWEST_TRIALS = 5


def filled_levels(times: Array, levels: Array) -> tuple[Array, Array]:
    """The levels with each NaN interpolated, and the variance of that: 0 where none was needed.

    The variance is what the same interpolation misses by, wherever it can be tried on known levels.
    """
    order = np.argsort(times, kind="stable")
    times = times[order]
    levels = levels[order]
    known = np.flatnonzero(~np.isnan(levels))
    filled = np.interp(times, times[known], levels[known])
    filled[known] = levels[known]

    variance = np.zeros(len(levels))
    tried: dict[tuple[int, int], float] = {}
    for position in np.flatnonzero(np.isnan(levels)):
        following = np.searchsorted(known, position)
        # Beyond either end, both are the nearest known slice.
        before, after = known[np.clip([following - 1, following], 0, len(known) - 1)] - position
        if (before, after) not in tried:
            tried[before, after] = _mean_square_miss(levels, before, after)
        variance[position] = tried[before, after]
    as_given = np.argsort(order)
    return filled[as_given], variance[as_given]


def _mean_square_miss(levels: Array, before: int, after: int) -> float:
    """Of a level that is taken from those so many steps away."""
    positions = np.arange(max(-before, 0), len(levels) - max(after, 0))
    share = before / (before - after) if before != after else 0.0
    guesses = (1 - share) * levels[positions + before] + share * levels[positions + after]
    misses = guesses - levels[positions]
    misses = misses[~np.isnan(misses)]
    if len(misses) >= _FEWEST_TRIALS:
        return float(np.mean(misses**2))
    # As if the levels were unrelated.
    return float((1 + share**2 + (1 - share) ** 2) * np.nanvar(levels, ddof=1))
