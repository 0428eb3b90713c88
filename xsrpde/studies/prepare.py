"""From a user's arguments to a `Study`, with every check that can be made before fitting."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import xarray as xr

from xsrpde.labelled.areas import place_areas
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.design import Coding, Column, code_columns
from xsrpde.labelled.directions import check_not_circular
from xsrpde.labelled.domain import DomainOptions, Placed, place, station_labels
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
from xsrpde.labelled.row_labels import date_name, storable_dates
from xsrpde.messages import warn
from xsrpde.regression.families import WIDEST_OFFSET
from xsrpde.regression.smoothing import Smoothing
from xsrpde.studies.areas import POLYGON, Areas
from xsrpde.studies.arguments import FitOptions, Inputs
from xsrpde.studies.covariates import at_observations
from xsrpde.studies.plausibility import check_agreement
from xsrpde.studies.pooling import check_pooling
from xsrpde.studies.repeats import check_repeats
from xsrpde.studies.study import Study

_WIDE_OFFSET = 20  # exposures from one person to 500 million
_LARGEST_OFFSET = 55  # the log of all the Earth's square metres times the seconds of 50 years

AnyStudy = TypeVar("AnyStudy", bound=Study)


def prepare(
    observations: Observations, inputs: Inputs, claimed: tuple[Hashable, ...] = ()
) -> Study:
    """Find the sites, make the mesh and read the covariates.

    The sites may move along a dimension that a model has `claimed`.
    """
    sites = inputs.sites(observations, claimed)
    observations.response()  # which refuses one that is not numbers
    check_names(observations, inputs)
    return study_of(observations, inputs, placed_on_mesh(observations, sites, inputs.area))


def placed_on_mesh(observations: Observations, sites: Sites, area: DomainOptions) -> Placed:
    labels = station_labels(observations.data, sites)
    if sites.shapes is not None:
        return place_areas(sites, area, labels)
    return place(sites, area, lambda: valid_cells(observations.response(), sites), labels)


def _covariate_names(observations: Observations) -> list[str]:
    return list(dict.fromkeys(str(name) for term in observations.terms for name in term))


def check_names(observations: Observations, inputs: Inputs) -> None:
    """Before the mesh is made, so that a slip of the pen costs no time."""
    names = _covariate_names(observations)
    rasters = inputs.rasters
    if not isinstance(rasters, Mapping):
        rasters = check_raster_names(rasters, names)
    # A misspelt covariate comes first: it would also make its raster look unused.
    for name in names:
        if name not in observations.data.variables and name not in rasters:
            raise missing_covariate(name, observations.data, rasters)
    check_raster_names(inputs.rasters, names)


def study_of(
    observations: Observations, inputs: Inputs, placed: Placed, units: xr.Variable | None = None
) -> Study:
    """The study of observations whose sites are already on a mesh.

    `units` are the codes of the groups that a model gives a field each.
    """
    date = date_name(observations.data, observations.variable, placed.sites)
    study = _without_covariates(observations, inputs, placed, date)
    used = study.site_x.notnull()
    check_used_values({study.name: study.response}, used, None)
    if study.response.chunks is None:
        used = used & study.response.notnull()
    columns, rasters = _read_covariates(observations, inputs, study, used)
    coding, covariates = code_columns(observations.terms, columns, used)
    _check_averaged(observations, study, coding)
    given = study.extras.keys() - {POLYGON}
    extras = {_called(role, inputs): own for role, own in study.extras.items() if role in given}
    check_used_values({**covariates, **extras}, used, _called("weights", inputs))
    study = replace(study, coding=coding, covariates=covariates, rasters=rasters)
    study = replace(study, covariate_units=_units_of(coding.names, observations, inputs))
    check_not_circular(study.response, study.name, observations.variable)
    check_repeats(study)
    check_pooling(observations, study, date, units)
    return study


def _units_of(names: Iterable[str], observations: Observations, inputs: Inputs) -> dict[str, str]:
    """From the data's variable, or else from the raster."""
    variables = observations.data.variables
    units = {}
    for name in names:
        source = variables[name] if name in variables else (inputs.rasters or {}).get(name)
        units[name] = getattr(source, "attrs", {}).get("units")
    return {name: own for name, own in units.items() if isinstance(own, str)}


def _check_averaged(observations: Observations, study: Study, coding: Coding) -> None:
    """A raster is averaged over each polygon, which suits only a term that is linear in it."""
    if study.areas is None:
        return
    for term in coding.terms:
        averaged = [name for name in term if name not in observations.data.variables]
        if len(averaged) > 1 or any(name in coding.knots for name in averaged):
            raise ValueError(
                f"The term {':'.join(term)!r} is not linear in its rasters, so their means over "
                "polygons do not give its own. Use a raster of the product or of the curve."
            )


def _called(role: str, inputs: Inputs) -> str:
    """What a message calls the weights or the like: the user's name for them, if they have one."""
    given = inputs.extras.get(role)
    return given if isinstance(given, str) else role


def _without_covariates(
    observations: Observations, inputs: Inputs, placed: Placed, date: Hashable | None
) -> Study:
    sites = placed.sites
    data = observations.data
    if date is not None and date not in data.coords:
        # As a coordinate, so that the fit keeps each row's date.
        data = data.assign_coords({date: storable_dates(data.variables[date])})
    response = without_repeated_seam(observations.response(), sites)
    site_x, site_y = (
        xr.Variable(tuple(sites.all_sizes), axis.reshape(*sites.all_sizes.values()))
        for axis in placed.xy.T
    )
    extras = {
        role: observations.extra(value, role)
        for role, value in inputs.extras.items()
        if value is not None
    }
    areas = None
    if placed.polygons is not None and placed.polygon is not None:
        areas = Areas(placed.mesh, placed.polygons)
        extras[POLYGON] = placed.polygon
        # No file can hold the geometries as they are, and the fit keeps them in its own way.
        data = data.drop_vars([name for name in sites.names if name not in data.xindexes])
        sites = replace(sites, shapes=None, names=())
    return Study(
        mesh=placed.mesh,
        sites=sites,
        site_x=site_x,
        site_y=site_y,
        coords=carried_coords(data, response.dims, sites),
        name=str(observations.name),
        response=response,
        slices={dim: size for dim, size in response.sizes.items() if dim not in sites.sizes},
        extras=extras,
        known_places=placed.located,
        areas=areas,
    )


def _read_covariates(
    observations: Observations, inputs: Inputs, study: Study, used: xr.Variable
) -> tuple[dict[str, Column], dict[str, Raster]]:
    """Each covariate at the sites, and the rasters that later maps can read it from."""
    variables = observations.data.variables
    names = _covariate_names(observations)
    given = check_raster_names(inputs.rasters, names)
    columns = {}
    rasters = {}
    for name in names:
        own = Column.read(variables[name], name) if name in variables else None
        if name in given:
            # With no variable to go by, the raster's own values say whether it holds categories.
            categorical = None if own is None else own.levels is not None
            raster = read_raster(given[name], name, study.mesh, categorical)
            rasters[name] = aligned(raster, name, study.coords, study.slices)
            observations.check_dims(xr.Variable((), 0).set_dims(rasters[name].slices), name)
            if own is not None and own.levels is None:
                _compare(own.values, rasters[name], name, study, used)
        elif own is not None and _is_map(own, study):
            rasters[name] = raster_of(own, study.sites, {})
        columns[name] = _sampled(rasters[name], name, study, used) if own is None else own
        observations.check_dims(columns[name].values, name)
    return columns, rasters


def _compare(own: xr.Variable, raster: Raster, name: str, study: Study, used: xr.Variable) -> None:
    if own.chunks is None and raster.column.values.chunks is None:
        sampled = at_observations(raster, name, study).values.compute()
        check_agreement(name, own, sampled, used)


def _is_map(column: Column, study: Study) -> bool:
    """A covariate on the data's own grid serves later predictions as a raster."""
    sites = study.sites
    on_a_grid = sites.is_grid and min(sites.sizes.values()) > 1
    grid_is_fixed = sites.all_sizes == sites.sizes
    varies_in_space = bool(set(column.values.dims) & set(sites.sizes))
    return on_a_grid and grid_is_fixed and varies_in_space


def _sampled(raster: Raster, name: str, study: Study, used: xr.Variable) -> Column:
    column = at_observations(raster, name, study)
    if raster.column.values.chunks is not None:
        return column
    values = column.values.compute()
    lost = values.isnull() & used
    n_lost = int(np.count_nonzero(lost.any([dim for dim in lost.dims if dim in study.slices])))
    # Losing every site is an error, which the check of the values raises.
    if 0 < n_lost < np.count_nonzero(study.site_x.notnull()):
        warn(
            f"The raster {name!r} has no value at {n_lost:,} observed sites, which are left out. "
            "Extend or fill it."
        )
    return Column(values, column.levels)


def with_options(study: AnyStudy, options: FitOptions, smoothing: Smoothing) -> AnyStudy:
    """The study with its operator, and the settings that every model with a mesh has."""
    estimate = tuple(estimated(options.operator))
    settings = replace(
        study.settings,
        default_domain=options.domain is None,
        smoothing=smoothing,
        estimate=estimate,
        family=options.family,
        transform=options.transform,
        pool_smoothing=bool(options.pool_smoothing),
        offset=options.offset if isinstance(options.offset, str) else None,
    )
    # A reaction pulls the field towards zero, so it can no longer carry the intercept.
    coding = replace(study.coding, intercept="reaction" in estimate)
    pde = read_operator(options.operator, study.mesh)
    return replace(study, pde=pde, coding=coding, settings=settings)


def check_response(study: Study) -> None:
    """Refuse values that the family cannot have. Lazy ones are checked inside the tasks."""
    used = study.site_x.notnull()
    offset = study.extras.get("offset")
    if study.generalized and offset is not None and offset.chunks is None:
        anywhere = used.any([dim for dim in used.dims if dim not in offset.dims])
        _check_offset(offset.where(anywhere), [dim for dim in study.points if dim in offset.dims])
    if study.lazy:
        return
    trials = study.extras.get("trials", xr.Variable((), 1.0))
    for reason, faulty in study.family.faults(study.response, trials).items():
        if count := int((faulty & used).sum()):
            raise ValueError(f"{count:,} values of {study.name!r} {reason}. {study.family.cure}")


def _check_offset(offset: xr.Variable, points: list[Hashable]) -> None:
    """An exposure that was not logged is the usual slip."""
    low = float(offset.min())
    high = float(offset.max())
    span_of_slices = offset.fillna(-np.inf).max(points) - offset.fillna(np.inf).min(points)
    span = float(span_of_slices.max())
    message = (
        f"offset runs from {low:.4g} to {high:.4g}, but it is on the scale of the link. "
        "Pass the log of an exposure."
    )
    if span > WIDEST_OFFSET:
        raise ValueError(message)
    if low >= 0 and (span > _WIDE_OFFSET or high > _LARGEST_OFFSET):
        warn(message)
