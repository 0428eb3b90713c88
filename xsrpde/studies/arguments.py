"""The keyword arguments of `fit`, and refusing those that a model would ignore."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.aliases import CRSLike, PerObservation, Polygons, Rasters, Seed, SmoothingLike
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.domain import DomainOptions
from xsrpde.labelled.mesh import Mesh
from xsrpde.labelled.observations import Observations
from xsrpde.labelled.operator import estimated
from xsrpde.messages import check_choice, check_positive, suggestion
from xsrpde.options import PDE, Anomalies, SpaceTime
from xsrpde.regression.families import FAMILIES, GAUSSIAN
from xsrpde.regression.smoothing import Smoothing
from xsrpde.studies.scale import SCALE_NAMES

_AUTO_NODES = 3_000  # at least, so that the mesh follows a range of a fiftieth of the domain
# With a node for each station, a field takes up the clumping that the family's shape is there for.
_NODES_PER_NOISY_STATION = 0.5


@dataclass(frozen=True)
class Inputs:
    """The arguments that say where the data are and what goes with them."""

    area: DomainOptions = DomainOptions()
    rasters: Rasters | None = None
    extras: Mapping[str, Any] = field(default_factory=dict)  # weights, offset and trials
    x: Hashable | None = None
    y: Hashable | None = None
    crs: CRSLike | None = None
    needs_points: str = ""  # the model, if it takes no polygons

    def sites(self, observations: Observations, claimed: tuple[Hashable, ...] = ()) -> Sites:
        """The sites may move along a dimension that a model has `claimed`."""
        sites = find_sites(
            observations.data,
            observations.variable,
            x=self.x,
            y=self.y,
            crs=self.crs,
            claimed=claimed,
            polygons=True,
        )
        if sites.shapes is not None and self.needs_points:
            raise ValueError(
                f"Polygons as observations do not apply to {self.needs_points}. "
                "Leave model= out, use Mixed, or fit their centroids."
            )
        if not sites.sizes:
            raise ValueError(
                "The data has one location only, so there is no map to fit. "
                "Keep the station dimension."
            )
        return sites


@dataclass(frozen=True)
class FitOptions:
    """As the accessor's `fit` describes them."""

    domain: Polygons | Mesh | None = None
    resolution: float | None = None
    buffer: float = 0
    model: Any = None  # each model knows the class of its own
    smoothing: SmoothingLike = "auto"
    pool_smoothing: bool = False
    operator: PDE | str | None = None
    transform: str | None = None
    family: str = GAUSSIAN.name
    weights: PerObservation | None = None
    offset: PerObservation | None = None
    trials: PerObservation | None = None
    rasters: Rasters | None = None
    x: Hashable | None = None
    y: Hashable | None = None
    crs: CRSLike | None = None
    outside: str = "warn"
    rng: Seed | None = None
    progress: bool | None = None

    @classmethod
    def read(cls, options: Mapping[str, Any], also: Iterable[str] = ()) -> "FitOptions":
        """`also` are the calling verb's own arguments, which a misspelt name may have meant."""
        known = [item.name for item in fields(cls)]
        for name in options:
            if name not in known:
                raise TypeError(f"{name!r} is not an argument. {suggestion(name, [*known, *also])}")
        return cls(**options)

    @property
    def is_auto(self) -> bool:
        return "roughness" in estimated(self.operator)

    @property
    def own_names(self) -> tuple[str, ...]:
        """What these options add to a result. Without them, the names stay the user's."""
        shape_name = FAMILIES[self.family].shape_name
        return (
            *(["roughness"] if self.is_auto else []),
            *(SCALE_NAMES if self.transform else ()),
            *([shape_name] if shape_name else []),
        )

    @property
    def inputs(self) -> Inputs:
        area = DomainOptions(self.domain, self.resolution, self.buffer, self.outside)
        if FAMILIES[self.family].shape_name:
            area = replace(area, nodes_per_station=_NODES_PER_NOISY_STATION)
        elif self.is_auto or isinstance(self.model, Anomalies):
            area = replace(area, fewest_nodes=_AUTO_NODES)
        extras = {"weights": self.weights, "offset": self.offset, "trials": self.trials}
        needs_points = isinstance(self.model, Anomalies | SpaceTime)
        model = type(self.model).__name__ if needs_points else ""
        return Inputs(area, self.rasters, extras, self.x, self.y, self.crs, model)

    def refuse(self, names: Iterable[str], model: str) -> None:
        """An argument that would be ignored is an error."""
        for item in fields(self):
            if item.name in names and not _is_default(getattr(self, item.name), item.default):
                raise ValueError(f"{item.name}= does not apply to {model}. Leave it out.")

    def refuse_estimates(self, model: str) -> None:
        if self.is_auto:
            raise ValueError(f"operator='auto' does not apply to {model}. Leave it out.")
        if estimated(self.operator):
            raise ValueError(
                f"'estimate' does not apply to {model}. "
                "Estimate the operator on one slice, and pass its values."
            )

    def refuse_extensions(self, model: str) -> None:
        """Refuse what only an ordinary fit has."""
        self.refuse(["pool_smoothing", "family", "transform"], model)
        self.refuse_estimates(model)


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, str | int | float):  # `==` on anything else may give an array
        return value == default
    return value is default


def parse_smoothing(smoothing: Any, criteria: tuple[str, ...] = ("reml", "gcv")) -> Smoothing:
    """A criterion's name, or values to choose from. "auto" means the first of `criteria`."""
    if isinstance(smoothing, str):
        check_choice("smoothing", smoothing, ("auto", *criteria))
        return criteria[0] if smoothing == "auto" else smoothing
    from_a_fit = isinstance(smoothing, xr.DataArray) and smoothing.name == "smoothing"
    if from_a_fit and smoothing.size > 1:
        raise ValueError(
            "smoothing takes one value for all slices, or a list to choose from. Select one slice."
        )
    if isinstance(smoothing, xr.DataArray | np.ndarray):
        smoothing = np.ravel(smoothing).tolist()
    values = list(smoothing) if isinstance(smoothing, Iterable) else [smoothing]
    if not values or not all(isinstance(value, numbers.Real) for value in values):
        raise ValueError(
            "smoothing must be 'auto', a criterion, a number or a list of numbers, "
            f"not {smoothing!r}."
        )
    for value in values:
        check_positive("smoothing", value)
    return tuple(map(float, values))
