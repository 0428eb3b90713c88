"""The keyword arguments of `fit`, and which of them each model takes."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.domain import DomainOptions
from xsrpde.labelled.observations import (
    Observations,
)
from xsrpde.messages import check_choice, check_positive, suggestion
from xsrpde.options import PDE
from xsrpde.regression.smoothing import Smoothing


@dataclass(frozen=True)
class Inputs:
    """The arguments that say where the data are and what goes with them."""

    area: DomainOptions = DomainOptions()
    rasters: Mapping[str, Any] | None = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    x: Hashable | None = None
    y: Hashable | None = None
    crs: Any = None

    def sites(self, observations: Observations, claimed: tuple[Hashable, ...] = ()) -> Sites:
        sites = find_sites(
            observations.data,
            observations.variable,
            x=self.x,
            y=self.y,
            crs=self.crs,
            claimed=claimed,
        )
        if not sites.sizes:
            raise ValueError(
                "The data has one location only, so there is no map to fit. Keep the station dimension."
            )
        return sites


@dataclass(frozen=True)
class FitOptions:
    domain: Any = None
    resolution: float | None = None
    buffer: float = 0
    model: Any = None
    smoothing: Any = "auto"
    pool_smoothing: bool = False
    operator: PDE | None = None
    family: str = "gaussian"
    weights: Any = None
    offset: Any = None
    trials: Any = None
    rasters: Mapping[str, Any] | None = None
    x: Any = None
    y: Any = None
    crs: Any = None
    outside: str = "warn"
    rng: Any = None
    progress: bool | None = None

    @classmethod
    def read(cls, options: Mapping[str, Any], also: Iterable[str] = ()) -> "FitOptions":
        """`also` are the calling verb's own arguments, which a misspelt name may have meant."""
        known = [item.name for item in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(
                f"{unknown[0]!r} is not an argument. {suggestion(unknown[0], [*known, *also])}"
            )
        return cls(**options)

    @property
    def inputs(self) -> Inputs:
        area = DomainOptions(self.domain, self.resolution, self.buffer, self.outside)
        return Inputs(
            area,
            self.rasters,
            {"weights": self.weights, "offset": self.offset, "trials": self.trials},
            self.x,
            self.y,
            self.crs,
        )

    def refuse(self, names: Iterable[str], model: str) -> None:
        """An argument that would be ignored is an error."""
        for item in fields(self):
            value = getattr(self, item.name)
            default = value is item.default or (
                isinstance(value, str | int | float) and value == item.default
            )
            if item.name in names and not default:
                raise ValueError(f"{item.name}= does not apply to {model}. Leave it out.")


def parse_smoothing(
    smoothing: Any, criteria: tuple[str, ...] = ("reml", "gcv"), argument: str = "smoothing"
) -> Smoothing:
    """The first of `criteria` is what "auto" means."""
    if isinstance(smoothing, str):
        check_choice(argument, smoothing, ("auto", *criteria))
        return criteria[0] if smoothing == "auto" else smoothing
    if isinstance(smoothing, xr.DataArray | np.ndarray):
        if (
            isinstance(smoothing, xr.DataArray)
            and smoothing.name == argument
            and smoothing.size > 1
        ):
            raise ValueError(
                f"{argument} takes one value for all slices, or a list to choose from. Select one slice."
            )
        smoothing = np.ravel(smoothing).tolist()
    values = list(smoothing) if isinstance(smoothing, Iterable) else [smoothing]
    if not values or not all(isinstance(value, numbers.Real) for value in values):
        raise ValueError(
            f"{argument} must be 'auto', a criterion, a number or a list of numbers, not {smoothing!r}."
        )
    for value in values:
        check_positive(argument, value)
    return tuple(map(float, values))
