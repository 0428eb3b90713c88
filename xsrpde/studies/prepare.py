"""From a user's arguments to a `Study`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.labelled.design import Column, code_columns
from xsrpde.labelled.domain import Placed, place, station_labels
from xsrpde.labelled.names import carried_coords
from xsrpde.labelled.observations import (
    Observations,
    check_used_values,
    missing_covariate,
    valid_cells,
    without_repeated_seam,
)
from xsrpde.labelled.operator import estimated, read_operator
from xsrpde.labelled.rasters import Raster, aligned, check_raster_names, raster_of, read_raster
from xsrpde.messages import warn
from xsrpde.regression.families import WIDEST_OFFSET
from xsrpde.studies.arguments import FitOptions, Inputs
from xsrpde.studies.covariates import sample_raster
from xsrpde.studies.plausibility import check_agreement
from xsrpde.studies.study import Study

_WIDE_OFFSET = 20  # exposures from one person to 500 million
_LARGEST_OFFSET = 55  # the log of all the Earth's square metres times the seconds of 50 years
Pending = tuple[Any, Callable[[Any], xr.Dataset]]


def prepare(
    observations: Observations, inputs: Inputs, claimed: tuple[Hashable, ...] = ()
) -> Study:
    """The sites may move along a dimension that a model has `claimed`."""
    sites, response = inputs.sites(observations, claimed), observations.response()
    check_names(observations, inputs)
    placed = place(
        sites,
        inputs.area,
        lambda: valid_cells(response, sites),
        station_labels(observations.data, sites),
    )
    return study_of(observations, inputs, placed)


def check_names(observations: Observations, inputs: Inputs) -> None:
    """Before the mesh is made, so that a slip of the pen costs no time."""
    names = list(dict.fromkeys(name for term in observations.terms for name in term))
    given = (
        inputs.rasters
        if isinstance(inputs.rasters, Mapping)
        else check_raster_names(inputs.rasters, names)
    )
    for name in names:
        if name not in observations.data.variables and name not in given:
            raise missing_covariate(name, observations.data, given)
    check_raster_names(inputs.rasters, names)


def study_of(observations: Observations, inputs: Inputs, placed: Placed) -> Study:
    sites, data = placed.sites, observations.data
    response = without_repeated_seam(observations.response(), sites)
    site_x, site_y = (
        xr.Variable(tuple(sites.all_sizes), axis.reshape(*sites.all_sizes.values()))
        for axis in placed.xy.T
    )
    study = Study(
        mesh=placed.mesh,
        sites=sites,
        site_x=site_x,
        site_y=site_y,
        coords=carried_coords(data, response.dims, sites),
        name=str(observations.name),
        response=response,
        slices={dim: size for dim, size in response.sizes.items() if dim not in sites.sizes},
        extras={
            role: observations.extra(value, role)
            for role, value in inputs.extras.items()
            if value is not None
        },
        known_places=placed.located,
    )
    used = site_x.notnull()
    check_used_values({study.name: response}, used, None)
    if response.chunks is None:
        used = used & response.notnull()
    columns, rasters = _columns(observations, inputs, study, used)
    coding, covariates = code_columns(observations.terms, columns, used)
    named = {
        value if isinstance(value := inputs.extras[role], str) else role: v
        for role, v in study.extras.items()
    }
    weights = inputs.extras.get("weights")
    check_used_values(
        {**covariates, **named}, used, weights if isinstance(weights, str) else "weights"
    )
    return replace(
        study,
        coding=coding,
        covariates=covariates,
        rasters=rasters,
        settings={"extras": list(study.extras), "default_domain": inputs.area.domain is None},
    )


def _columns(
    observations: Observations, inputs: Inputs, study: Study, used: xr.Variable
) -> tuple[dict[str, Column], dict[str, Raster]]:
    data, columns, rasters = observations.data, {}, {}
    names = list(dict.fromkeys(name for term in observations.terms for name in term))
    given = check_raster_names(inputs.rasters, names)
    for name in names:
        own = Column.read(data.variables[name], name) if name in data.variables else None
        if name in given:
            raster = read_raster(
                given[name], name, study.mesh, None if own is None else own.levels is not None
            )
            rasters[name] = aligned(raster, name, study.coords, study.slices)
            observations.check_dims(xr.Variable((), 0).set_dims(rasters[name].slices), name)
            if own is not None and own.levels is None:
                _compare(own.values, rasters[name], name, study, used)
        elif own is not None and _is_map(own, study):
            rasters[name] = raster_of(own, study.sites, {})
        columns[name] = own or _sampled(rasters[name], name, study, used)
        observations.check_dims(columns[name].values, name)
    return columns, rasters


def _compare(own: xr.Variable, raster: Raster, name: str, study: Study, used: xr.Variable) -> None:
    if own.chunks is None and raster.column.values.chunks is None:
        check_agreement(name, own, sample_raster(raster, study.sites).values.compute(), used)


def _is_map(column: Column, study: Study) -> bool:
    """A covariate on the data's own grid serves later predictions as a raster."""
    sites = study.sites
    regular = sites.is_grid and min(sites.sizes.values()) > 1 and sites.all_sizes == sites.sizes
    return regular and bool(set(column.values.dims) & set(sites.sizes))


def _sampled(raster: Raster, name: str, study: Study, used: xr.Variable) -> Column:
    column = sample_raster(raster, study.sites)
    if raster.column.values.chunks is not None:
        return column
    values = column.values.compute()
    lost = (values.isnull() & used).any(list(study.slices.keys() & {*values.dims, *used.dims}))
    if 0 < (count := int(np.count_nonzero(lost))) < np.count_nonzero(study.site_x.notnull()):
        warn(
            f"The raster {name!r} has no value at {count:,} observed sites, which are left out. Extend or fill it."
        )
    return Column(values, column.levels)


def check_response(study: Study) -> None:
    """Lazy values are checked inside the tasks, which set `status`."""
    if study.generalized and "offset" in study.extras and study.extras["offset"].chunks is None:
        _check_offset(study.extras["offset"].where(study.site_x.notnull()), study)
    if study.lazy:
        return
    trials = study.extras.get("trials", xr.Variable((), 1.0))
    for reason, where in study.family.faults(study.response, trials).items():
        if count := int((where & study.site_x.notnull()).sum()):
            raise ValueError(f"{count:,} values of {study.name!r} {reason}. {study.family.cure}")


def _check_offset(offset: xr.Variable, study: Study) -> None:
    """An exposure that was not logged is the usual slip."""
    low, high = float(offset.min()), float(offset.max())
    sites = list(study.points)
    span = float((offset.fillna(-np.inf).max(sites) - offset.fillna(np.inf).min(sites)).max())
    fact = f"offset runs from {low:.4g} to {high:.4g}, but it is on the scale of the link. Pass the log of an exposure."
    if span > WIDEST_OFFSET:
        raise ValueError(fact)
    if low >= 0 and (span > _WIDE_OFFSET or high > _LARGEST_OFFSET):
        warn(fact)


def with_model(study: Study, options: FitOptions, kind: str, smoothing: Any) -> Study:
    estimate = estimated(options.operator)
    settings = {
        **study.settings,
        "kind": kind,
        "smoothing": smoothing,
        "estimate": estimate,
        "family": options.family,
    }
    settings["offset"] = options.offset if isinstance(options.offset, str) else None
    coding = replace(study.coding, intercept="reaction" in estimate)
    return replace(
        study, pde=read_operator(options.operator, study.mesh), coding=coding, settings=settings
    )


def refuse_extensions(options: FitOptions, model: str) -> None:
    options.refuse(["pool_smoothing", "family"], model)
    refuse_estimates(options, model)


def refuse_estimates(options: FitOptions, model: str) -> None:
    if estimated(options.operator):
        raise ValueError(
            f"'estimate' does not apply to {model}. Estimate the operator on one slice, and pass its values."
        )
