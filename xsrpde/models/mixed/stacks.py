"""A mixed fit as stacks of ordinary ones: one, or one for each unit's own mesh."""

from collections.abc import Hashable
from functools import partial
from typing import cast

import numpy as np
import xarray as xr

from xsrpde.fits import held_out
from xsrpde.fits.draws import IS_SHARED, OWN_STREAM, SHARED_STREAM, numbered
from xsrpde.fits.model import Work
from xsrpde.fits.reopened import Fit
from xsrpde.fits.results import family_names
from xsrpde.fits.screening import Stack
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import NODE, RANDOM
from xsrpde.models.mixed.study import MixedStudy
from xsrpde.parallel.compute import computed
from xsrpde.studies.scale import LINEAR
from xsrpde.studies.study import shape_names


def each_unit(fit: Fit, work: Work) -> xr.Dataset:
    """What `work` gives for the units, joined."""
    study = cast(MixedStudy, fit.study)
    stack = as_ordinary(fit, study)
    if study.meshes is None:
        return work(Fit(stack, study.stack))
    results = []
    for index in range(len(study.labels)):
        nodes, _ = study.meshes.runs(index)
        own = Fit(stack.isel({study.unit: index, NODE: nodes}), study.one_unit(index))
        results.append(work(own).drop_vars([study.unit], errors="ignore"))
    joined = xr.concat(
        results, str(study.unit), data_vars="all", coords="minimal", compat="override"
    )
    return joined.assign_coords({study.unit: study.labels}).transpose(*study.others, ...)


def as_ordinary(fit: Fit, study: MixedStudy) -> xr.Dataset:
    """What an ordinary fit has for each slice, with the units among the slices."""
    slices = study.stack.slices
    # Puts each random slope's deviation in its own column of the design.
    to_columns = np.eye(len(study.order))[study.order[: study.n_random]]
    deviations = fit["unit_coef"] * xr.Variable((RANDOM, COVARIATE), to_columns)
    coef = fit["coef"] + deviations.sum(RANDOM, skipna=False)
    variables = {
        "coef": coef.transpose(*slices, COVARIATE),
        "coef_covariance": fit["unit_covariance"],
        "n_obs": fit["unit_n_obs"],
        "field": fit["field"],
        OWN_STREAM: numbered(slices),
        SHARED_STREAM: numbered(study.others),
        IS_SHARED: xr.Variable(COVARIATE, ~to_columns.any(axis=0)),
    }
    for name in ("smoothing", "residual_std", "status", *shape_names(study)):
        variables[name] = fit[name].set_dims(slices)
    if study.generalized:  # its last step is made again from these
        variables["fitted"] = study.as_stacked(fit["fitted"])
        variables["residual"] = study.stack.response - variables["fitted"]
        variables.update({name: fit[name].set_dims(slices) for name in family_names(study)})
    return xr.Dataset(variables)


def site_spreads(fit: Fit, progress: bool | None) -> xr.Variable:
    """The standard error of the linear predictor at each site."""
    found = each_unit(fit, lambda one: held_out.unseen(one, progress, seen_too=True))
    spread = computed(found[["spread"]], progress)["spread"].variable
    return cast(MixedStudy, fit.study).as_given(spread)


def unit_stacks(fit: Fit, study: MixedStudy) -> list[Stack]:
    variables = {name: fit[name] for name in ("field", "status", "smoothing", *shape_names(study))}
    data = xr.Dataset(
        {**variables, LINEAR if study.scale else "fitted": study.as_stacked(fit.linear)}
    )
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
    return study.given_position({**unit, **position})
