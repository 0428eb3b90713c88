"""The study of a functional model: series at stations, with no mesh."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.fits.storage import (
    STATUS_ATTRS,
    coding_description,
    description_of,
    misfit,
    part,
    read_coding,
    stamped,
    with_coefficient_labels,
)
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.crs import crs_from_attrs
from xsrpde.labelled.design import COVARIATE, Coding, Column, Term, code_columns
from xsrpde.labelled.names import (
    GRID_MAPPING,
    MISFIT,
    carried_coords,
    is_reserved,
    with_grid_mapping,
)
from xsrpde.labelled.observations import Observations, check_used_values, missing_covariate
from xsrpde.labelled.times import SPLINE, as_days, knots_for, time_axis
from xsrpde.labelled.values import variable_named
from xsrpde.messages import listing
from xsrpde.models.functional.core.curves import MIN_POINTS
from xsrpde.options import Functional

_SPLINE_NAMES = (SPLINE, "spline_2", "spline_coef", "spline_covariance", "curve_coef", "curves")
OWN_NAMES = (
    *_SPLINE_NAMES,
    "group_variance",
    "coef_low",
    "coef_high",
    "r_squared",
    "nrmse",
    "pointwise_pvalue",
)
_MOST_KNOTS = 60


@dataclass(frozen=True)
class CurveStudy:
    coords: xr.Dataset
    name: str
    response: xr.Variable
    points: dict[Hashable, int]
    coding: Coding
    covariates: Mapping[str, xr.Variable]
    groups: xr.Variable
    sites: Sites | None
    settings: Mapping[str, Any]

    @property
    def dim(self) -> Hashable:
        return self.settings["dim"]

    @property
    def slices(self) -> dict[Hashable, int]:
        return {
            dim: size
            for dim, size in self.response.sizes.items()
            if dim not in (self.dim, *self.points)
        }

    @property
    def times(self) -> Array:
        return as_days(self.coords[self.dim].values)

    @property
    def splines(self) -> Splines:
        return Splines(np.array(self.settings["breaks"]), self.settings["periodic"])

    @property
    def inputs(self) -> dict[str, xr.Variable]:
        groups = self.groups.set_dims({**self.groups.sizes, **self.points})
        return {"design": self.coding.design(self.covariates, self.points), "groups": groups}

    @property
    def lazy(self) -> bool:
        return any(
            values.chunks is not None for values in (self.response, *self.covariates.values())
        )

    def slice_coords(self) -> xr.Dataset:
        return self.coords.drop_dims(list(self.points), errors="ignore")

    def with_terms(self, terms: tuple[Term, ...]) -> "CurveStudy":
        coding = replace(self.coding, terms=terms)
        return replace(
            self, coding=coding, covariates={name: self.covariates[name] for name in coding.names}
        )

    def isel(self, at: Mapping[Hashable, Any]) -> "CurveStudy":
        covariates = {
            name: values.isel(at, missing_dims="ignore") for name, values in self.covariates.items()
        }
        coords, groups = (
            self.coords.isel(at, missing_dims="ignore"),
            self.groups.isel(at, missing_dims="ignore"),
        )
        return replace(
            self,
            coords=coords,
            response=self.response.isel(at),
            covariates=covariates,
            groups=groups,
        )


def prepare_curves(
    observations: Observations, model: Functional, location: dict[str, Any]
) -> CurveStudy:
    """`location` holds the x, y and crs arguments. Coordinates are needed only for a variogram."""
    data, response = observations.data, observations.response()
    times = time_axis(data, model.dim, response)
    if len(times) < MIN_POINTS:
        raise ValueError(
            f"{model.dim!r} has {len(times)} steps, and a curve needs {MIN_POINTS} or more."
        )
    names = dict.fromkeys(name for term in observations.terms for name in term)
    columns = {name: Column.read(_fixed_in_time(observations, name, model), name) for name in names}
    groups = Column(xr.Variable((), 0.0))
    if model.groups is not None:
        variable_named(data, model.groups, "groups")
        groups = Column.read(
            _fixed_in_time(observations, model.groups, model), "groups", categorical=True
        )
    sites = _sites(observations, model, location)
    points = _curve_dims(
        response, model, sites, [column.values for column in (*columns.values(), groups)]
    )
    used = (
        xr.Variable((), True).set_dims(points)
        if response.chunks
        else response.count([model.dim]) >= MIN_POINTS
    )
    check_used_values({str(observations.name): response}, xr.Variable((), True), None)
    if not used.any():
        raise ValueError(
            f"No series of {observations.name!r} has the {MIN_POINTS} points that a curve needs."
        )
    coding, covariates = code_columns(observations.terms, columns, used)
    check_used_values(covariates, used, None)
    settings = {
        "kind": "functional",
        "dim": model.dim,
        "groups": model.groups,
        "group_labels": groups.levels,
    }
    settings.update(n_times=len(times))
    settings.update(
        breaks=_breaks(times, model, data[model.dim].values).tolist(), periodic=bool(model.periodic)
    )
    coords = carried_coords(data, response.dims, sites).assign_coords(
        {model.dim: data[model.dim].variable}
    )
    return CurveStudy(
        coords,
        str(observations.name),
        response,
        points,
        replace(coding, intercept=True),
        covariates,
        groups.values,
        sites,
        settings,
    )


def _fixed_in_time(observations: Observations, name: Any, model: Functional) -> xr.Variable:
    if name not in observations.data.variables:
        raise missing_covariate(name, observations.data, {})
    variable = observations.data.variables[name]
    observations.check_dims(variable, name)
    if model.dim not in variable.dims:
        return variable
    along = observations.data[name].compute()
    first = along.isel({model.dim: along.notnull().argmax(model.dim)}).variable
    if ((along.variable != first) & along.notnull().variable).any():
        raise ValueError(
            f"{name!r} varies along {model.dim!r}, but under Functional a covariate has one value for each curve. "
            f"Average it over {model.dim!r}, or use model=SpaceTime({model.dim!r})."
        )
    return first


def _sites(observations: Observations, model: Functional, location: dict[str, Any]) -> Sites | None:
    try:
        sites = find_sites(observations.data, observations.variable, **location)
    except ValueError:
        if any(value is not None for value in location.values()):
            raise
        return None
    return sites if sites.sizes and model.dim not in sites.sizes else None


def _curve_dims(
    response: xr.Variable, model: Functional, sites: Sites | None, values: list[xr.Variable]
) -> dict[Hashable, int]:
    if sites is not None:
        return sites.sizes
    others = {dim: size for dim, size in response.sizes.items() if dim != model.dim}
    varying = [dim for dim in others if all(dim in own.dims for own in values if own.ndim)]
    if len(varying) != 1:
        raise ValueError(
            f"Functional needs one dimension of curves beside {model.dim!r}, and the response has "
            f"{listing(others) or 'none'}. Give the stations coordinates, or stack their dimensions into one."
        )
    return {varying[0]: others[varying[0]]}


def _breaks(times: Array, model: Functional, own: Array) -> Array:
    if not model.periodic:
        return knots_for(times, model.knots, own, _MOST_KNOTS)
    period = (
        np.ptp(times) + np.median(np.diff(np.sort(times)))
        if model.periodic is True
        else model.periodic
    )
    phases = times.min() + np.round((times - times.min()) % period / period, 9) * period
    breaks = knots_for(np.r_[phases, times.min() + period], model.knots, own, _MOST_KNOTS)
    if len(breaks) < 4:
        raise ValueError("A periodic curve needs 4 knots or more.")
    return breaks


def write_curves(study: CurveStudy, results: Mapping[str, xr.Variable]) -> xr.Dataset:
    variables = {"observed": study.response, "observation_group": study.groups}
    variables[MISFIT] = misfit(results["residual"], study.points)
    variables.update(
        {
            f"covariate_values_{index}": study.covariates[name]
            for index, name in enumerate(study.coding.names)
        }
    )
    if study.sites is not None:
        variables.update(
            site_x=study.sites.x.set_dims(study.points), site_y=study.sites.y.set_dims(study.points)
        )
    own = {name: values.copy(deep=values.chunks is None) for name, values in variables.items()}
    fit = with_coefficient_labels(study.coords.assign({**results, **own}), study.coding)
    fit["status"].attrs.update(STATUS_ATTRS)
    fit = with_grid_mapping(fit, study.sites.crs if study.sites else None, ["site_x", "site_y"])
    points = [[str(dim), size] for dim, size in study.points.items()]
    return stamped(
        fit,
        {
            **study.settings,
            "response": study.name,
            "coding": coding_description(study.coding),
            "points": points,
        },
    )


def read_curves(fit: xr.Dataset, verb: str) -> CurveStudy:
    description, response = description_of(fit, verb), part(fit, "observed")
    coding, points, sites = read_coding(description), dict(description["points"]), None
    whole = {**points, COVARIATE: len(coding.columns)}
    # A prediction may keep to some times, but tests and variograms integrate over all that were fitted.
    n_times = fit.sizes.get(description["dim"], 0)
    whole[description["dim"]] = (
        n_times if verb == "predict" else description.get("n_times", n_times)
    )
    if cut := [dim for dim, size in whole.items() if fit.sizes.get(dim) != size]:
        raise ValueError(
            f"This fit was cut along {listing(cut)}, which it needs whole. Select there before fitting."
        )
    if "site_x" in fit:
        crs = crs_from_attrs(fit[GRID_MAPPING].attrs) if GRID_MAPPING in fit.variables else None
        x, y = (
            xr.Variable(tuple(points), part(fit, f"site_{axis}").transpose(*points).values)
            for axis in "xy"
        )
        sites = Sites(x, y, crs)
    coords = carried_coords(
        fit.drop_vars([name for name in fit.coords if is_reserved(name)]), response.dims
    )
    covariates = {
        name: part(fit, f"covariate_values_{index}") for index, name in enumerate(coding.names)
    }
    return CurveStudy(
        coords,
        description["response"],
        response,
        points,
        coding,
        covariates,
        part(fit, "observation_group"),
        sites,
        description,
    )
