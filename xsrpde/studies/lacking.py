"""The categories that a slice of a stack has no observation of.

Such a slice is fitted without their columns, and says nothing of places that are in them.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, row
from xsrpde.labelled.design import COVARIATE, Coding
from xsrpde.labelled.names import working_name
from xsrpde.limits import POINT_BLOCK
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices

_LEVEL = working_name("level")


@dataclass(frozen=True)
class Lacking:
    #: For each categorical covariate, whether each slice has each of its levels.
    has_level: Variables
    #: For each slice and column of the design, whether it is left out.
    absent: xr.Variable

    @classmethod
    def of(
        cls, coding: Coding, covariates: Variables, used: xr.Variable, plan: Plan
    ) -> "Lacking | None":
        """None if it is known that no slice lacks any. `used` has every slice and point."""
        has_level = {}
        for name in coding.names:
            if levels := coding.levels_of(name):
                inputs = {"codes": covariates[name], "used": used}
                outputs = {"found": Output({_LEVEL: len(levels)}, dtype=bool)}
                found = map_slices(_levels_found, inputs, outputs, plan, count=len(levels))["found"]
                is_lazy = any(values.chunks is not None for values in inputs.values())
                has_level[name] = found if is_lazy else found.compute()
        if all(own.chunks is None and own.all() for own in has_level.values()):
            return None
        outputs = {"absent": Output({COVARIATE: len(coding.columns)}, dtype=bool)}
        inputs = {
            f"has_{number}": xr.Variable((*own.dims[:-1], f"{_LEVEL}_{number}"), own.data)
            for number, own in enumerate(has_level.values())
        }
        absent = map_slices(_absent, inputs, outputs, Plan(plan.slices), coding=coding)["absent"]
        return cls(has_level, absent)

    def known(self, name: str, codes: xr.Variable, points: Mapping[Hashable, int]) -> xr.Variable:
        """A covariate's codes for each slice, with NaN where the slice lacks that category."""
        if name not in self.has_level:
            return codes
        has_level = self.has_level[name]
        sizes = {**has_level.sizes, **codes.sizes}
        slices = {dim: size for dim, size in sizes.items() if dim not in (*points, _LEVEL)}
        own_points = points if set(points) & set(codes.dims) else {}
        plan = Plan(slices, own_points, block=POINT_BLOCK if own_points else None)
        inputs = {"codes": codes, "has_level": has_level}
        outputs = {"codes": Output(per_point=bool(own_points))}
        known = map_slices(_known, inputs, outputs, plan)["codes"]
        return known if codes.chunks or has_level.chunks else known.compute()


def _levels_found(codes: Array, used: Array, count: int) -> dict[str, Array]:
    """A slice with no observations lacks nothing: it has no fit in any case."""
    found = np.ones((len(used), count), bool)
    for index, own in enumerate(used):
        seen = np.broadcast_to(row(codes, index), own.shape)[own]
        if len(seen):
            found[index] = np.bincount(seen.astype(int), minlength=count) > 0
    return {"found": found}


def _absent(coding: Coding, **has_level: Array) -> dict[str, Array]:
    names = [name for name in coding.names if coding.levels_of(name)]
    return {"absent": coding.absent_columns(dict(zip(names, has_level.values(), strict=True)))}


def _known(codes: Array, has_level: Array) -> dict[str, Array]:
    positions = np.nan_to_num(codes).astype(int).reshape(len(codes), -1)
    is_known = np.take_along_axis(has_level, positions, axis=1)
    return {"codes": np.where(is_known, codes.reshape(positions.shape), np.nan)}
