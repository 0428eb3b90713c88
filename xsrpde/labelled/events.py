"""A point pattern on a mesh, in groups."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.coordinates import find_sites
from xsrpde.labelled.domain import DomainOptions, Placed, place, station_labels
from xsrpde.labelled.frames import as_dataset
from xsrpde.labelled.names import SUFFIX, is_reserved, is_result, labels
from xsrpde.labelled.values import variable_named
from xsrpde.limits import MAX_LEVELS
from xsrpde.messages import warn

_OWN_NAMES = ("density", "intensity", "cv_smoothing", "cv_loss", "trial")


@dataclass(frozen=True)
class Where:
    """The arguments that say where the events are."""

    domain: Any
    resolution: float | None
    outside: str
    x: Hashable | None
    y: Hashable | None
    crs: Any


@dataclass(frozen=True)
class Events:
    placed: Placed
    dim: Hashable | None  # of the groups, in a result
    names: Array
    group: Array  # -1 for an event that is not used

    def rows(self, index: int) -> Array:
        return np.flatnonzero(self.group == index)

    def coords(self) -> xr.Dataset:
        if self.dim is None:
            return xr.Dataset()
        return xr.Dataset(
            coords={
                self.dim: labels(str(self.dim), self.names)
                if self.names.dtype.kind in "OU"
                else self.names
            }
        )


def read_events(
    obj: Any, by: Hashable | None, where: Where, nodes: tuple[int, int, float]
) -> Events:
    """`nodes` are the fewest and the most of the default mesh, and how many it has for each event."""
    area = DomainOptions(where.domain, where.resolution, 0, where.outside, "events", *nodes)
    if is_result(obj):
        raise ValueError("This Dataset is a result. Call this on the events themselves.")
    if area.domain is None:
        raise ValueError(
            "A point pattern needs its domain: where events could have been seen. Pass domain=."
        )
    data = as_dataset(obj, obj.name or "values") if isinstance(obj, xr.DataArray) else obj
    sites = find_sites(data, x=where.x, y=where.y, crs=where.crs)
    if len(sites.sizes) != 1:
        raise ValueError(
            "Events lie along one dimension, with an x and a y each. For counts on a grid, use family='poisson'."
        )
    (count,), dim = sites.sizes.values(), by
    codes, names = np.zeros(count, int), np.array(["all"])
    if by is not None:
        codes, names = _groups(
            variable_named(data, by, "grouping variable"), by, tuple(sites.sizes)
        )
        if is_reserved(by, _OWN_NAMES):
            warn(f"Results use the name {by!r}, so yours is kept as {(dim := f'{by}{SUFFIX}')!r}.")
    placed = place(sites, area, lambda: codes, station_labels(data, sites))
    return Events(placed, dim, names, np.where(placed.located.triangle >= 0, codes, -1))


def _groups(variable: xr.Variable, by: Hashable, dims: tuple[Hashable, ...]) -> tuple[Array, Array]:
    if variable.dims != dims:
        raise ValueError(
            f"{by!r} must have one label for each event, along {dims}, but lies along {variable.dims}."
        )
    values = (
        variable.data
        if isinstance(variable.dtype, pd.CategoricalDtype)
        else pd.Categorical(variable.values)
    )
    if len(values.categories) > MAX_LEVELS:
        raise ValueError(
            f"{by!r} has {len(values.categories):,} groups, and the limit is {MAX_LEVELS}. Merge some."
        )
    if missing := np.count_nonzero(values.codes < 0):
        warn(f"{missing:,} events have no {by!r}, and were dropped.")
    return np.asarray(values.codes, int), np.asarray(values.categories)
