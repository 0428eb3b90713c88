"""Warnings for covariates that would give a wrong map: holes, and values in other units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.messages import listing, warn
from xsrpde.parallel.slices import Variables
from xsrpde.studies.study import Study

_FAR = 5.0  # ranges of the observed values, beyond either end of them
_FAR_FOR_A_SPLINE = 0.25  # its slope at an end rests on few observations


def check_agreement(name: str, own: xr.Variable, sampled: xr.Variable, used: xr.Variable) -> None:
    """A slope is fitted to the data's variable and applied to the raster, so the two must agree."""
    both = used & own.notnull() & sampled.notnull()
    if not both.any():
        return
    own = own.where(both)
    sampled = sampled.where(both)
    mean_square_error = float(((own - sampled) ** 2).mean())
    # Then the raster tells less about the variable than its plain mean does.
    if mean_square_error > float(own.var()) > 0:
        warn(
            f"The raster {name!r} disagrees with the data's {name!r}: at the observations it runs "
            f"from {_range(sampled)}, and the data from {_range(own)}. Maps would be wrong. "
            "Check their units and the CRS."
        )


def _range(values: xr.Variable) -> str:
    return f"{float(values.min()):.4g} to {float(values.max()):.4g}"


def _key(fact: str, name: str) -> str:
    """A reserved name, so that it can travel in a Dataset beside the user's."""
    return f"observation_{fact}_{name}"


@dataclass(frozen=True)
class Survey:
    """A few numbers about the covariates where a map is made. They may be lazy until `report`."""

    study: Study
    variables: Variables

    @classmethod
    def of(
        cls, study: Study, covariates: Variables, sampled: list[str], inside: xr.Variable
    ) -> "Survey":
        variables = {}
        for name, values in covariates.items():
            if name in sampled:
                variables[_key("holes", name)] = (values.isnull() & inside).any()
            numeric = study.coding.levels_of(name) is None
            range_is_known = study.covariates[name].chunks is None or name in study.coding.knots
            if numeric and range_is_known and inside.size:
                known = inside & values.notnull()
                variables[_key("low", name)] = values.where(known, np.inf).min()
                variables[_key("high", name)] = values.where(known, -np.inf).max()
        return cls(study, variables)

    def report(self, computed: Mapping[Any, Any]) -> None:
        names = self.study.coding.names
        if lacking := [name for name in names if computed.get(_key("holes", name), False)]:
            warn(
                f"The raster {listing(lacking)} has no value, or a category that no observation "
                "has, at some places inside the boundary. `prediction` is NaN there; "
                "extend or fill the raster."
            )
        for name in names:
            if _key("low", name) in computed:
                low = float(computed[_key("low", name)])
                high = float(computed[_key("high", name)])
                if name in self.study.coding.knots:
                    _check_knots(name, low, high, self.study.coding.knots[name])
                else:
                    _check_range(name, low, high, self.study.covariates[name])


def _check_knots(name: str, low: float, high: float, knots: Sequence[float]) -> None:
    least = knots[0]
    most = knots[-1]
    if max(least - low, high - most) > _FAR_FOR_A_SPLINE * (most - least):
        warn(
            f"{name!r} runs from {low:.4g} to {high:.4g} where the map is made, far beyond the "
            f"{least:.4g} to {most:.4g} that its spline was fitted on. The spline is extrapolated "
            "there as a straight line. Mask or clip those values."
        )


def _check_range(name: str, low: float, high: float, fitted: xr.Variable) -> None:
    if not fitted.notnull().any():
        return
    least = float(fitted.min())
    most = float(fitted.max())
    overshoot = max(least - low, high - most)
    if overshoot > _FAR * (most - least) > 0:
        span = f"is {low:.4g}" if low == high else f"runs from {low:.4g} to {high:.4g}"
        warn(
            f"{name!r} {span} where the map is made, far beyond the "
            f"{_range(fitted)} that was fitted. Check its units, and mask any fill value."
        )
