"""The random-shift test of whether residuals depend on a covariate.

Sliding the covariate's map over the sites keeps the spatial pattern of both, but breaks any link
between them. The statistic with no shift is ranked among those of random shifts. The test is that
of Wi, Kim, Mrkvička, Mateu and Park, "Robust Nonparametric Testing Approaches for Spatial
Regression".
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.geometry.shifts import Shifter
from xsrpde.inference.hypothesis import resampled_pvalue
from xsrpde.inference.shifted_maps import ShiftedMap

_MAX_ROUNDS = 400  # of drawing again the shifts that left too few sites
_FEWEST_SITES = 5
_MOST_THINNING = 10  # a shift must keep one site in this many
_TINY = 1e-300  # keeps a divisor from zero

# The last axis of a map's statistics.
_VALUE = 0
_COUNT = 1


def fewest_sites(n_sites: int) -> float:
    """A shift that leaves fewer is drawn again."""
    return max(_FEWEST_SITES, n_sites / _MOST_THINNING)


class RandomShifts:
    """One slice's tests. All its terms get the same shifts."""

    def __init__(
        self, maps: list[ShiftedMap], shifter: Shifter, statistic: str, alternative: str
    ) -> None:
        self._maps = maps
        self._shifter = shifter
        self._statistic = statistic
        # Dependence of any kind raises the distance covariance, so it has only one tail.
        self._alternative = "greater" if statistic == "distance-covariance" else alternative

    def _at(self, shifts: Array) -> Array:
        return np.stack([shifted.statistics(shifts) for shifted in self._maps], axis=1)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """(shift, term, statistic and count). A shift that could not be found is NaN."""
        draws = np.full((size, len(self._maps), 2), np.nan)
        wanted = np.arange(size)
        fewest = fewest_sites(self._maps[0].n_sites)
        for _ in range(_MAX_ROUNDS):
            found = self._at(self._shifter.draw(rng, len(wanted)))
            enough = found[..., _COUNT].min(axis=1) >= fewest
            draws[wanted[enough]] = found[enough]
            wanted = wanted[~enough]
            if not len(wanted):
                break
        return draws

    def finish(self, draws: Array) -> dict[str, Array]:
        unshifted = self._at(np.zeros((1, 2)))
        pooled = np.concatenate([unshifted, draws])
        if np.isnan(pooled[..., _VALUE]).any():
            return {}
        values = self._comparable(pooled[..., _VALUE], pooled[..., _COUNT])
        extremity = self._extremity(values)
        return {
            "statistic": values[0],
            "pvalue": self._pvalue(values[0], values[1:]),
            "null_distribution": values[1:].T,
            "extremity": extremity[0],
            "null_maximum": extremity[1:].max(axis=1),
        }

    def _comparable(self, values: Array, counts: Array) -> Array:
        """A shift that keeps fewer sites is noisier. Scaling by √count evens that out."""
        if self._statistic == "distance-covariance":  # its formula already has the count
            return values
        # Trends give all the shifts a like value. Unless that is taken out, the scaling makes the
        # unshifted one, which has the most sites, the most extreme.
        centred = values - values.mean(axis=0)
        return centred * np.sqrt(counts)

    def _pvalue(self, observed: Array, replicates: Array) -> Array:
        upper = resampled_pvalue(observed, replicates)
        lower = resampled_pvalue(-observed, -replicates)
        if self._alternative == "two-sided":
            return np.minimum(2 * np.minimum(upper, lower), 1.0)
        return upper if self._alternative == "greater" else lower

    def _extremity(self, values: Array) -> Array:
        spread = np.maximum(values.std(axis=0), _TINY)
        scores = (values - values.mean(axis=0)) / spread
        if self._alternative == "two-sided":
            return np.abs(scores)
        return scores if self._alternative == "greater" else -scores
