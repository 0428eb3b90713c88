"""A study whose model takes many units together, such as the years of a survey.

The units are a dimension of the response, or a label on the rows of a long table. The study hides
which.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.names import SUFFIX, labels
from xsrpde.labelled.observations import Observations
from xsrpde.messages import suggestion, warn
from xsrpde.parallel.slices import Sizes
from xsrpde.studies.long_table import SLOT, LongTable
from xsrpde.studies.study import Study

Grouped = TypeVar("Grouped", bound="GroupedStudy")


@dataclass(frozen=True, kw_only=True)
class GroupedStudy(Study):
    #: Whether its response and weights are those of a family's reweighted step.
    is_working: bool = False

    @property
    def unit(self) -> Hashable:
        """The name of the dimension, or of the label."""
        raise NotImplementedError

    @cached_property
    def labels(self) -> Array:
        if self.unit in self.coords.variables:
            return self.coords[self.unit].values
        return np.arange(self.slices[self.unit])

    @property
    def others(self) -> dict[Hashable, int]:
        """The dimensions that index independent models."""
        return {dim: size for dim, size in self.slices.items() if dim != self.unit}

    @cached_property
    def _table(self) -> LongTable | None:
        codes = self.extras.get("unit")
        if codes is None:
            return None
        return LongTable(self.unit, codes.dims[0], codes.values.astype(int), len(self.labels))

    @cached_property
    def stack(self) -> Study:
        """An ordinary study, with the units among its slices."""
        return Study.extending(self) if self._table is None else self._table.as_stack(self)

    def as_stacked(self, variable: xr.Variable) -> xr.Variable:
        """A variable that is shaped as the user's response is, over the stack's sites."""
        return variable if self._table is None else self._table.gather(variable)

    def as_given(self, variable: xr.Variable) -> xr.Variable:
        """The reverse of `as_stacked`."""
        if self._table is not None:
            variable = self._table.scatter(variable)
        return variable.transpose(*self.response.dims)

    def each_slice(self) -> Iterator[Self]:
        """Each independent model."""
        return (self.isel(at) for at in self.positions())

    def positions(self) -> Iterator[dict[Hashable, int]]:
        """Of each independent model."""
        for index in np.ndindex(*self.others.values()):
            yield dict(zip(self.others, index, strict=True))

    def given_position(self, position: dict[Hashable, int]) -> dict[Hashable, int]:
        """A position in the stack, with a long table's row in place of its slot."""
        if SLOT not in position:
            return position
        ((dim, n_rows),) = self.points.items()
        rows = self.as_stacked(xr.Variable(dim, np.arange(n_rows)))
        row = int(rows.isel(position, missing_dims="ignore").values)
        return {**{name: at for name, at in position.items() if name != SLOT}, dim: row}


def with_unit_dimension(study: Grouped, codes: xr.Variable, names: Array) -> Grouped:
    """In the result of a long table the units are a dimension, which takes the label's name."""
    unit = study.unit
    coords = study.coords
    if unit in coords.variables:
        coords = coords.rename({unit: f"{unit}{SUFFIX}"})
    index = labels(str(unit), names) if names.dtype.kind in "OU" else xr.Variable(unit, names)
    coords = coords.assign_coords({unit: index})
    return replace(study, coords=coords, extras={**study.extras, "unit": codes})


def unit_codes(
    observations: Observations, unit: Hashable, points: Sizes
) -> tuple[xr.Variable, Array]:
    """The position of each observation's unit among the units, and their labels."""
    data = observations.data
    if unit in observations.variable.dims:
        return xr.Variable((unit,), np.arange(data.sizes[unit])), data[unit].values
    if unit not in data.variables:
        known = [*data.dims, *data.variables]
        raise ValueError(f"The unit {unit!r} is not in the data. {suggestion(unit, known)}")
    label = data[unit]
    if not label.ndim:
        return label.variable, np.ravel(label.values)
    if label.dims != tuple(points) or len(points) > 1:
        raise ValueError(
            f"The unit {unit!r} must be a dimension, or label the rows of a table, but lies along "
            f"{label.dims}. Make it a dimension (swap_dims), or stack the observations into one "
            "dimension."
        )
    codes, names = pd.factorize(np.asarray(label.values), sort=True)
    if missing := np.count_nonzero(codes < 0):
        warn(f"{missing:,} of {len(codes):,} observations have no {unit!r}, and were dropped.")
    return xr.Variable(label.dims, codes), np.asarray(names)


def largest_unit(codes: xr.Variable, sites: Sites) -> int:
    """How many sites the fullest unit has."""
    if codes.dims != tuple(sites.sizes):
        return math.prod(sites.sizes.values())
    return int(np.bincount(codes.values + 1)[1:].max())
