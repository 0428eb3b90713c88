"""A point pattern on a mesh, in groups."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.aliases import CRSLike, Labelled, Polygons
from xsrpde.arrays import Array
from xsrpde.labelled.coordinates import find_sites
from xsrpde.labelled.domain import DomainOptions, Placed, place, station_labels
from xsrpde.labelled.frames import as_dataset
from xsrpde.labelled.indexes import with_plain_indexes
from xsrpde.labelled.mesh import Mesh
from xsrpde.labelled.names import SUFFIX, is_reserved, is_result, labels
from xsrpde.labelled.values import variable_named
from xsrpde.limits import MAX_LEVELS
from xsrpde.messages import warn

_OWN_NAMES = ("density", "intensity", "cv_smoothing", "cv_loss", "trial")


@dataclass(frozen=True)
class Where:
    """The arguments that say where the events are."""

    domain: Mesh | Polygons | None
    resolution: float | None
    outside: str
    x: Hashable | None
    y: Hashable | None
    crs: CRSLike | None


@dataclass(frozen=True)
class Events:
    placed: Placed
    dim: Hashable | None  # of the groups, in a result
    names: Array  # of the groups
    group: Array  # each event's position among `names`, or -1 for one that is not used

    def rows(self, index: int) -> Array:
        """The events of one group."""
        return np.flatnonzero(self.group == index)

    def coords(self) -> xr.Dataset:
        """The groups, as a result's coordinate."""
        if self.dim is None:
            return xr.Dataset()
        is_text = self.names.dtype.kind in "OU"
        names = labels(str(self.dim), self.names) if is_text else self.names
        return xr.Dataset(coords={self.dim: names})


def read_events(
    obj: Labelled, by: Hashable | None, where: Where, nodes: tuple[int, int, float]
) -> Events:
    """`nodes` are the default mesh's fewest and most, and how many it has for each event."""
    fewest_nodes, most_nodes, nodes_per_event = nodes
    options = DomainOptions(
        domain=where.domain,
        resolution=where.resolution,
        outside=where.outside,
        noun="events",
        fewest_nodes=fewest_nodes,
        most_nodes=most_nodes,
        nodes_per_station=nodes_per_event,
    )
    if is_result(obj):
        raise ValueError("This Dataset is a result. Call this on the events themselves.")
    if where.domain is None:
        raise ValueError(
            "A point pattern needs its domain: where events could have been seen. Pass domain=."
        )

    data = as_dataset(obj, obj.name or "values") if isinstance(obj, xr.DataArray) else obj
    data = with_plain_indexes(data)
    sites = find_sites(data, x=where.x, y=where.y, crs=where.crs)
    if len(sites.sizes) != 1:
        raise ValueError(
            "Events lie along one dimension, with an x and a y each. "
            "For counts on a grid, use family='poisson'."
        )

    if by is None:
        (n_events,) = sites.sizes.values()
        codes = np.zeros(n_events, int)
        names = np.array(["all"])
        dim = None
    else:
        variable = variable_named(data, by, "grouping variable")
        codes, names = _groups(variable, by, tuple(sites.sizes))
        dim = _group_dim(by)

    # `valid` is called only for a grid, which events never are.
    placed = place(sites, options, valid=lambda: codes, labels=station_labels(data, sites))
    on_mesh = placed.located.triangle >= 0
    return Events(placed, dim, names, np.where(on_mesh, codes, -1))


def _group_dim(by: Hashable) -> Hashable:
    if not is_reserved(by, _OWN_NAMES):
        return by
    dim = f"{by}{SUFFIX}"
    warn(f"Results use the name {by!r}, so yours is kept as {dim!r}.")
    return dim


def _groups(variable: xr.Variable, by: Hashable, dims: tuple[Hashable, ...]) -> tuple[Array, Array]:
    """Each event's position among the groups, or -1; and the names of the groups."""
    if variable.dims != dims:
        raise ValueError(
            f"{by!r} must have one label for each event, along {dims}, "
            f"but lies along {variable.dims}."
        )
    if isinstance(variable.dtype, pd.CategoricalDtype):
        groups = variable.data  # in the user's own order
    else:
        groups = pd.Categorical(variable.values)

    n_groups = len(groups.categories)
    if n_groups > MAX_LEVELS:
        raise ValueError(
            f"{by!r} has {n_groups:,} groups, and the limit is {MAX_LEVELS}. Merge some."
        )
    n_missing = np.count_nonzero(groups.codes < 0)
    if n_missing:
        warn(f"{n_missing:,} events have no {by!r}, and were dropped.")
    return np.asarray(groups.codes, int), np.asarray(groups.categories)
