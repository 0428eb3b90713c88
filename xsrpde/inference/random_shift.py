"""The random-shift test of Wi, Kim, Mrkvička, Mateu and Park, "Robust Nonparametric Testing Approaches for
Spatial Regression"."""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.geometry.shifts import Shifter
from xsrpde.inference.hypothesis import resampled_pvalue
from xsrpde.inference.shifted_maps import ShiftedMap

_MAX_ROUNDS = 400


def fewest_sites(n_sites: int) -> float:
    """A shift that leaves fewer is drawn again."""
    return max(5, n_sites / 10)


class RandomShifts:
    """One slice's tests. All its terms get the same shifts."""

    def __init__(
        self, maps: list[ShiftedMap], shifter: Shifter, statistic: str, alternative: str
    ) -> None:
        self._maps, self._shifter, self._statistic = maps, shifter, statistic
        self._alternative = "greater" if statistic == "distance-covariance" else alternative

    def _at(self, shifts: Array) -> Array:
        return np.stack([shifted.statistics(shifts) for shifted in self._maps], axis=1)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """(shift, term, statistic and count). A shift that could not be found is NaN."""
        draws, wanted = np.full((size, len(self._maps), 2), np.nan), np.arange(size)
        for _ in range(_MAX_ROUNDS):
            found = self._at(self._shifter.draw(rng, len(wanted)))
            enough = found[..., 1].min(axis=1) >= fewest_sites(self._maps[0].n_sites)
            draws[wanted[enough]], wanted = found[enough], wanted[~enough]
            if not len(wanted):
                break
        return draws

    def finish(self, draws: Array) -> dict[str, Array]:
        values, counts = np.moveaxis(np.concatenate([self._at(np.zeros((1, 2))), draws]), -1, 0)
        if np.isnan(values).any():
            return {}
        if self._statistic == "kendall":
            values = values - values.mean(axis=0)
        if self._statistic != "distance-covariance":
            values = values * np.sqrt(counts)
        tails = {
            "greater": resampled_pvalue(values[0], values[1:]),
            "less": resampled_pvalue(-values[0], -values[1:]),
        }
        tails["two-sided"] = np.minimum(2 * np.minimum(tails["greater"], tails["less"]), 1.0)
        scores = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
        scores = {"greater": scores, "less": -scores, "two-sided": np.abs(scores)}[
            self._alternative
        ]
        return {
            "statistic": values[0],
            "pvalue": tails[self._alternative],
            "null_distribution": values[1:].T,
            "extremity": scores[0],
            "null_maximum": scores[1:].max(axis=1),
        }
