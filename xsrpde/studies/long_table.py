"""A long table's rows, arranged as a stack with a slice for each unit."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.geometry.locate import Located
from xsrpde.studies.study import Study

SLOT = "observation_slot"


@dataclass(frozen=True)
class LongTable:
    """Arranges a long table's rows as (unit, slot), with NaN in the slots that a unit lacks."""

    unit: Hashable
    dim: Hashable
    codes: Array  # -1 for a row with no unit
    n_units: int

    @cached_property
    def _slots(self) -> Array:
        """Each row's position among those of its unit."""
        position = pd.Series(self.codes).groupby(self.codes).cumcount().to_numpy()
        return np.where(self.codes >= 0, position, 0)

    @cached_property
    def _rows(self) -> xr.Variable:
        """The row in each slot, or -1."""
        rows = np.full((self.n_units, self._slots.max() + 1), -1)
        known = np.flatnonzero(self.codes >= 0)
        rows[self.codes[known], self._slots[known]] = known
        return xr.Variable((self.unit, SLOT), rows)

    def gather(self, variable: xr.Variable) -> xr.Variable:
        """From rows to slots."""
        if self.dim not in variable.dims:
            return variable
        return variable.compute().isel({self.dim: self._rows}).where(self._rows >= 0)

    def scatter(self, variable: xr.Variable) -> xr.Variable:
        """From slots to rows."""
        codes = xr.Variable(self.dim, self.codes)
        slots = xr.Variable(self.dim, self._slots)
        return variable.compute().isel({self.unit: codes, SLOT: slots}).where(codes >= 0)

    def _with_attrs(self, variable: xr.Variable) -> xr.Variable:
        gathered = self.gather(variable)
        return xr.Variable(gathered.dims, gathered.data, variable.attrs)

    def as_stack(self, study: Study) -> Study:
        """The study with a slice for each unit, whose sites differ from slice to slice."""
        sites = replace(
            study.sites,
            raw_x=self._with_attrs(study.sites.raw_x),
            raw_y=self._with_attrs(study.sites.raw_y),
            claimed=(self.unit,),
        )
        places = study.known_places
        if places is not None:
            rows = self._rows.values.ravel()
            triangle = np.where(rows >= 0, places.triangle[rows], -1)
            places = Located(triangle, places.barycentric[rows])
        return Study.extending(
            study,
            sites=sites,
            site_x=self.gather(study.site_x),
            site_y=self.gather(study.site_y),
            coords=study.coords.drop_dims([self.dim], errors="ignore"),
            response=self._with_attrs(study.response),
            slices={**study.slices, self.unit: self.n_units},
            covariates={name: self.gather(values) for name, values in study.covariates.items()},
            extras={role: self.gather(values) for role, values in study.extras.items()},
            known_places=places,
        )
