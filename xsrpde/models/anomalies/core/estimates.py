"""Each slice's own parts, once the lasting part is known. priors.py has the symbols."""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, row
from xsrpde.models.anomalies.core.lasting import Lasting
from xsrpde.models.anomalies.core.priors import Field
from xsrpde.models.anomalies.core.slices import Slice, slices_of
from xsrpde.models.anomalies.core.smoothers import SparseSmoother
from xsrpde.regression.status import Status


@dataclass(frozen=True)
class Climate:
    """The lasting part, with g taken apart."""

    lasting: Lasting
    field: Array  # m, which is NaN on a piece of the mesh that was never observed
    offsets: Array  # u


def _own_parts(one: Slice, field: Field, lasting: Lasting) -> tuple[float, Array]:
    """The level, and the anomaly at the nodes."""
    left = lasting.left_of(one)[:, None]
    anomaly = one.anomaly(field)
    level = (anomaly.shares @ left).item()
    if isinstance(anomaly.smoother, SparseSmoother):
        return level, anomaly.smoother.at_nodes(left - level)[:, 0]
    unknowns = field.factor.solve(field.to_sites[one.site].T @ anomaly.pull(left))
    return level, field.to_nodes @ unknowns[:, 0]


def slice_estimates(field: Field, climate: Climate, **arrays: Array) -> dict[str, Array]:
    """`slice_level`, among the arrays, is what an empty slice takes. `fitted` is linear."""
    slices = slices_of(arrays)
    levels = np.full(len(slices), np.nan)
    fields = np.full((len(slices), len(climate.field)), np.nan)
    fitted = np.full((len(slices), arrays["site"].shape[1]), np.nan)
    for index, one in enumerate(slices):
        site = row(arrays["site"], index)
        if one.status == Status.CONSTANT:
            levels[index] = one.response[0]
            fields[index] = np.where(np.isnan(climate.field), np.nan, one.response[0])
            at_points = (field.sites.basis @ fields[index])[site]
        elif one.status != Status.INVALID_VALUES:
            level = arrays["slice_level"][index]
            anomaly = np.zeros(1)
            if one.is_usable:
                level, anomaly = _own_parts(one, field, climate.lasting)
            levels[index] = level
            fields[index] = climate.field + level + anomaly
            at_sites = field.sites.basis @ fields[index] + climate.offsets
            at_points = at_sites[site] + row(arrays["design"], index) @ climate.lasting.coef
        else:
            continue
        fitted[index] = np.where(site >= 0, at_points, np.nan)
    return {"field": fields, "fitted": fitted, "slice_level": levels}
