"""The `quantiles=` and `thresholds=` of a verb, and the variables that answer them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.names import working_name
from xsrpde.parallel.slices import Output, Variables
from xsrpde.regression.outcomes import Belief, Outcome
from xsrpde.regression.transforms import ROUNDING

QUANTILE = working_name("quantile")
THRESHOLD = working_name("threshold")
QUANTILES = working_name("quantiles")
EXCEEDANCE = working_name("exceedance")

_MOST_SHOWN = 10  # values, in an error


@dataclass(frozen=True)
class Levels:
    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()

    @classmethod
    def read(cls, quantiles: Any, thresholds: Any) -> "Levels":
        levels = cls(_numbers("quantiles", quantiles), _numbers("thresholds", thresholds))
        if outside := [level for level in levels.quantiles if not 0 < level < 1]:
            raise ValueError(
                f"quantiles must lie strictly between 0 and 1, and {outside[0]:g} does not. "
                "For a 95 % interval, pass quantiles=[0.025, 0.975]."
            )
        return levels

    def __len__(self) -> int:
        return len(self.quantiles) + len(self.thresholds)

    def outputs(self, **options: Any) -> dict[str, Output]:
        outputs = {}
        if self.quantiles:
            outputs[QUANTILES] = Output({QUANTILE: len(self.quantiles)}, **options)
        if self.thresholds:
            outputs[EXCEEDANCE] = Output({THRESHOLD: len(self.thresholds)}, **options)
        return outputs

    def of_belief(self, outcome: Outcome, belief: Belief, noise: bool) -> dict[str, Array]:
        """With the levels along a last axis."""
        found = {
            QUANTILES: [outcome.quantile(level, belief, noise) for level in self.quantiles],
            EXCEEDANCE: [outcome.exceedance(limit, belief, noise) for limit in self.thresholds],
        }
        return {name: np.stack(layers, axis=-1) for name, layers in found.items() if layers}

    def of_draws(self, draws: Array) -> dict[str, Array]:
        """From draws along the last axis, which the levels replace."""
        is_known = ~np.isnan(draws).any(axis=-1, keepdims=True)
        limits = np.array(self.thresholds)
        above = (draws[..., None] > limits + ROUNDING * np.abs(limits)).mean(axis=-2)
        return {
            QUANTILES: np.moveaxis(np.quantile(draws, self.quantiles, axis=-1), 0, -1),
            EXCEEDANCE: np.where(is_known, above, np.nan),
        }

    def labelled(
        self, results: Variables, attrs: dict[str, str], places: Iterable[Hashable]
    ) -> dict[Hashable, xr.Variable]:
        """Describe the results in place, and give their coordinates.

        `attrs` are those of the quantity. The levels go before the `places`, as bands do.
        """
        quantity = attrs["long_name"]
        coords: dict[Hashable, xr.Variable] = {}
        if self.quantiles:
            results[QUANTILES] = results[QUANTILES].transpose(..., QUANTILE, *places)
            results[QUANTILES].attrs = {**attrs, "long_name": f"quantile of {quantity}"}
            described = {"long_name": "probability of being below the quantile"}
            coords[QUANTILE] = xr.Variable(QUANTILE, np.array(self.quantiles), described)
        if self.thresholds:
            results[EXCEEDANCE] = results[EXCEEDANCE].transpose(..., THRESHOLD, *places)
            results[EXCEEDANCE].attrs = {
                "long_name": f"probability that {quantity} is above the threshold",
                "units": "1",
            }
            described = {**attrs, "long_name": "threshold"}
            coords[THRESHOLD] = xr.Variable(THRESHOLD, np.array(self.thresholds), described)
        return coords


def _numbers(argument: str, given: Any) -> tuple[float, ...]:
    if given is None:
        return ()
    try:
        values = np.atleast_1d(np.asarray(given))
    except ValueError:  # a ragged list
        values = np.empty(0)
    are_numbers = values.dtype.kind in "iuf" and values.ndim == 1 and len(values) > 0
    if not are_numbers or not np.isfinite(values).all():
        shown = given if values.size <= _MOST_SHOWN else f"an array of shape {values.shape}"
        raise ValueError(f"{argument} must be a finite number or a list of them, not {shown!r}.")
    if len(np.unique(values)) < len(values):
        raise ValueError(f"{argument} has a value twice. Give each one once.")
    return tuple(values.astype(float).tolist())
