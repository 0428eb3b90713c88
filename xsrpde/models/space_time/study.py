"""A space-time model's study: an ordinary one, with splines along one of its dimensions."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.labelled.observations import Observations
from xsrpde.labelled.times import SPLINE, as_days, knots_for, time_axis
from xsrpde.limits import MAX_SPACE_TIME_UNKNOWNS
from xsrpde.options import SpaceTime
from xsrpde.studies.arguments import Inputs
from xsrpde.studies.prepare import prepare
from xsrpde.studies.settings import FieldSettings
from xsrpde.studies.study import Study

#: The names that a space-time fit adds to an ordinary one's.
OWN_NAMES = (SPLINE, "spline_coef", "time_smoothing", "wald_covariance")
_MOST_KNOTS = 400
_DEFAULT_UNKNOWNS = 300_000  # nodes times splines, above which the default mesh is coarser


@dataclass(frozen=True, kw_only=True)
class SpaceTimeSettings(FieldSettings):
    kind = "space-time"
    takes_auto = False

    dim: Hashable
    #: The splines' knots: numbers, or dates in days.
    breaks: tuple[float, ...]
    own_names: tuple[str, ...] = OWN_NAMES


@dataclass(frozen=True, kw_only=True)
class SpaceTimeStudy(Study):
    settings: SpaceTimeSettings
    seed: int = 0  # of the points that are held out to choose the smoothing

    @property
    def dim(self) -> Hashable:
        return self.settings.dim

    @property
    def others(self) -> dict[Hashable, int]:
        """The dimensions that index independent space-time fits."""
        return {dim: size for dim, size in self.slices.items() if dim != self.dim}

    @property
    def splines(self) -> Splines:
        return Splines(np.array(self.settings.breaks))

    def at_times(self, wanted: Array, own: Array) -> Study:
        """An ordinary study with a slice for each time. `own` are the times that it has."""
        dim = self.dim
        position = pd.Index(as_days(own)).get_indexer(pd.Index(as_days(wanted)))
        if dim in self.slices:
            view = self.isel({dim: np.maximum(position, 0)})
        else:  # one time was selected from the fit
            view = replace(self, slices={**self.slices, dim: len(wanted)})
        if (position < 0).any():
            view = view.between_times()
        coords = view.coords.drop_dims([dim], errors="ignore").assign_coords({dim: wanted})
        return Study.extending(view, coords=coords)

    def between_times(self) -> "SpaceTimeStudy":
        """The study without what it knows only at its own times."""

        def is_timed(name: str, dims: Iterable[Hashable]) -> bool:
            return self.dim in dims or self.dim in self.varies_along(name)

        rasters = {
            name: raster
            for name, raster in self.rasters.items()
            if not is_timed(name, raster.slices)
        }
        # Values that lie along the sites serve no map, so the user is asked for them.
        covariates = {
            name: self.over_sites(values) if is_timed(name, values.dims) else values
            for name, values in self.covariates.items()
        }
        offset_name = self.settings.offset or "offset"
        offset_is_timed = self.shifted and is_timed(offset_name, self.extras["offset"].dims)
        return replace(
            self, rasters=rasters, covariates=covariates, offset_is_known=not offset_is_timed
        )


def prepare_space_time(
    observations: Observations, inputs: Inputs, model: SpaceTime
) -> SpaceTimeStudy:
    dim = model.dim
    times = time_axis(observations.data, dim, observations.variable)
    if len(times) < 3:
        raise ValueError(
            f"{dim!r} has {len(times)} steps, and SpaceTime needs 3 or more. Leave model= out."
        )
    labels = observations.data[dim]
    breaks = knots_for(times, model.knots, labels.values, _MOST_KNOTS)
    area = replace(inputs.area, most_nodes=_DEFAULT_UNKNOWNS // len(breaks))
    study = prepare(observations, replace(inputs, area=area))
    if dim not in study.slices:
        raise ValueError(
            f"The sites lie along {dim!r}. SpaceTime needs a time dimension beside those of space."
        )
    n_splines = len(breaks) + 2
    unknowns = study.n_nodes * n_splines
    if unknowns > MAX_SPACE_TIME_UNKNOWNS:
        raise ValueError(
            f"{study.n_nodes:,} nodes and {len(breaks):,} knots make {unknowns:,} unknowns, and "
            f"the limit is {MAX_SPACE_TIME_UNKNOWNS:,}. Use a larger resolution, or fewer knots."
        )
    return SpaceTimeStudy.extending(
        study,
        coords=study.coords.assign_coords({dim: labels.variable}),
        settings=SpaceTimeSettings(dim=dim, breaks=tuple(breaks.tolist())),
    )
