"""A mixed fit as stacks of ordinary ones, to be screened: one, or one for each unit's own mesh."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xsrpde.fits.reopened import Fit
from xsrpde.fits.screening import Stack
from xsrpde.labelled.names import NODE
from xsrpde.models.mixed.domains import SLOT
from xsrpde.models.mixed.study import MixedStudy


def unit_stacks(fit: Fit, study: MixedStudy) -> list[Stack]:
    variables = {name: fit[name] for name in ("field", "status", "smoothing")}
    data = xr.Dataset({**variables, "fitted": study.as_stacked(fit["fitted"])})
    if study.meshes is None:
        return [Stack(Fit(data, study.stack), study, partial(_as_given, study, {}))]
    stacks = []
    for index in range(len(study.labels)):
        nodes, _ = study.meshes.runs(index)
        unit = {study.unit: index}
        own = Fit(data.isel({**unit, NODE: nodes}), study.one_unit(index))
        stacks.append(Stack(own, study, partial(_as_given, study, unit)))
    return stacks


def _as_given(
    study: MixedStudy, unit: dict[Hashable, int], position: dict[Hashable, int]
) -> dict[Hashable, int]:
    """The position with its unit, and with a long table's row in place of its slot."""
    position = {**unit, **position}
    if SLOT not in position:
        return position
    ((dim, n_rows),) = study.points.items()
    rows = study.as_stacked(xr.Variable(dim, np.arange(n_rows)))
    position[dim] = int(rows.isel(position, missing_dims="ignore").values)
    del position[SLOT]
    return position
