"""A mixed model's study seen unit by unit, and its fit seen as a stack of ordinary ones."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xsrpde.arrays import Array, blocks
from xsrpde.fits.reopened import Fit
from xsrpde.fits.storage import part
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import NODE, RANDOM
from xsrpde.models.mixed.core.problem import MixedProblem
from xsrpde.models.mixed.core.units import Units
from xsrpde.models.mixed.domains import LongTable, UnitMeshes
from xsrpde.parallel.passes import Passes
from xsrpde.parallel.slices import Call, Plan, make_call
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.problem import Batch
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.costs import factorisation_seconds
from xsrpde.studies.study import Study, field_space


@dataclass(frozen=True)
class UnitStudy:
    study: Study
    meshes: UnitMeshes | None
    alone: bool = True  # whether this is the call's only slice

    @classmethod
    def read(cls, fit: Fit) -> "UnitStudy":
        data, unit = fit.data, fit.study.settings["unit"]
        if data.sizes.get(unit) != fit.study.settings["n_units"]:
            raise ValueError(
                f"This fit was cut along {unit!r}, which it needs whole. Select from the result instead."
            )
        if data.sizes.get(RANDOM) != cls(fit.study, None).n_random:
            raise ValueError(f"This fit was cut along {RANDOM!r}, which it needs whole.")
        if "node_unit" not in data.variables:
            return cls(fit.study, None)
        shores = shapely.from_wkb(part(data, "unit_boundaries").values.astype(np.uint8).tobytes())
        owner = pd.Index(data[unit].values).get_indexer(pd.Index(data["node_unit"].values))
        return cls(fit.study, UnitMeshes(fit.study.mesh, owner, shapely.get_parts(shores)))

    @property
    def unit(self) -> Hashable:
        return self.study.settings["unit"]

    @cached_property
    def labels(self) -> Array:
        if self.unit in self.study.coords.variables:
            return self.study.coords[self.unit].values
        return np.arange(self.study.slices[self.unit])

    @property
    def others(self) -> dict[Hashable, int]:
        return {dim: size for dim, size in self.study.slices.items() if dim != self.unit}

    @cached_property
    def _table(self) -> LongTable | None:
        if (codes := self.study.extras.get("unit")) is None:
            return None
        return LongTable(self.unit, codes.dims[0], codes.values.astype(int), len(self.labels))

    @cached_property
    def stack(self) -> Study:
        """The study with the units as a dimension."""
        return self.study if self._table is None else self._table.as_stack(self.study)

    def as_stacked(self, variable: xr.Variable) -> xr.Variable:
        return variable if self._table is None else self._table.gather(variable)

    def as_given(self, variable: xr.Variable) -> xr.Variable:
        """A variable over the stack's sites, shaped as the user's response is."""
        return (variable if self._table is None else self._table.scatter(variable)).transpose(
            *self.study.response.dims
        )

    @cached_property
    def _random(self) -> list[int]:
        return [
            column
            for term in self.study.settings["random"]
            for column in self.study.coding.term_columns[term]
        ]

    @property
    def n_random(self) -> int:
        return len(self._random)

    @property
    def order(self) -> Array:
        """The design's columns, with the random ones first."""
        return np.array(
            self._random + sorted(set(range(len(self.study.coding.columns))) - set(self._random)),
            int,
        )

    def each_slice(self) -> Iterator["UnitStudy"]:
        for index in np.ndindex(*self.others.values()):
            yield UnitStudy(
                self.study.isel(dict(zip(self.others, index))), self.meshes, not self.others
            )

    def one_unit(self, index: int) -> Study:
        """A unit on its own mesh, as an ordinary study."""
        assert self.meshes is not None
        own = {
            "mesh": self.meshes.mesh(index),
            "pde": self.meshes.pde(self.study.pde, index),
            "known_places": None,
        }
        return replace(self.stack.isel({self.unit: index}), **own)  # type: ignore[arg-type]

    def problem(self, progress: bool | None) -> MixedProblem:
        stack, count = self.stack, len(self.labels)
        if self.meshes is not None:
            studies = [self.one_unit(index) for index in range(count)]
            batches = [self._batch(one, field_space(one), one.inputs, {}) for one in studies]
            return MixedProblem(Passes(batches, [1] * count, progress), self.n_random)
        alike = not (
            stack.varies("triangle")
            or stack.varies("weights")
            or stack.lazy
            or stack.response.isnull().any()
        )
        seconds = factorisation_seconds(stack.n_nodes) * (0.1 if alike else 2)
        space, batches = field_space(stack), []
        runs = list(blocks(count, Plan({}, stack.points, seconds, stack.n_nodes).batch))
        for run in runs:
            inputs = {
                name: values.isel({self.unit: run}, missing_dims="ignore")
                for name, values in stack.inputs.items()
            }
            batches.append(self._batch(stack, space, inputs, {self.unit: run.stop - run.start}))
        return MixedProblem(
            Passes(batches, [run.stop - run.start for run in runs], progress), self.n_random
        )

    def _batch(
        self,
        study: Study,
        space: Shared,
        inputs: dict[str, xr.Variable],
        slices: dict[Hashable, int],
    ) -> Shared:
        inputs = {**inputs, "design": inputs["design"].isel({COVARIATE: self.order})}
        fold = make_call(Batch, inputs, Plan(slices, study.points), {})
        return Shared(_units, space, fold, self.n_random, *inputs.values())

    def stack_fit(self, fit: Fit) -> xr.Dataset:
        """What an ordinary fit has for each slice, with the units among the slices."""
        data, sizes = fit.data, self.stack.slices
        spread = xr.Variable(
            (RANDOM, COVARIATE), np.eye(len(self.order))[self.order[: self.n_random]]
        )
        deviations = (fit["unit_coef"] * spread).sum(RANDOM, skipna=False)
        variables = {
            "coef": (fit["coef"] + deviations).transpose(*sizes, COVARIATE),
            "coef_covariance": fit["unit_covariance"],
            "n_obs": fit["unit_n_obs"],
            **{name: fit[name].set_dims(sizes) for name in ("smoothing", "residual_std", "status")},
        }
        return xr.Dataset({**variables, "field": part(data, "field")})

    def by_unit(self, fit: Fit, verb: Callable[[Fit], xr.Dataset]) -> xr.Dataset:
        """An ordinary verb on every unit."""
        data = self.stack_fit(fit)
        if self.meshes is None:
            return verb(Fit(data, self.stack))
        results = []
        for index in range(len(self.labels)):
            own = data.isel({self.unit: index, NODE: self.meshes.runs(index)[0]})
            results.append(
                verb(Fit(own, self.one_unit(index))).drop_vars([self.unit], errors="ignore")
            )
        joined = xr.concat(
            results, str(self.unit), data_vars="all", coords="minimal", compat="override"
        )
        return joined.assign_coords({self.unit: self.labels}).transpose(*self.others, ...)


def _units(space: FieldSpace, fold: Call, n_random: int, *arrays: Any) -> Units:
    return Units(space, fold(*arrays)[0], n_random)
