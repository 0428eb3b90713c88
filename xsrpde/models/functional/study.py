"""The study of a functional model: series at stations, with no mesh."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.fits.identity import with_identity
from xsrpde.fits.parts import part, stored_crs
from xsrpde.fits.storage import (
    STATUS_ATTRS,
    coding_description,
    description_of,
    misfit,
    read_coding,
    read_covariates,
    sizes_description,
    stamped,
    with_coefficient_labels,
)
from xsrpde.labelled.axes import read_axis, without_repeats
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.crs import LONLAT, check_degrees, parse_crs
from xsrpde.labelled.design import COVARIATE, Coding, Column, Term, code_columns
from xsrpde.labelled.detection import GEOGRAPHIC, kind_of
from xsrpde.labelled.names import MISFIT, carried_coords, is_reserved, with_grid_mapping
from xsrpde.labelled.observations import Observations, check_used_values, missing_covariate
from xsrpde.labelled.times import SPLINE, as_days, knots_for, time_axis
from xsrpde.labelled.values import variable_named
from xsrpde.limits import MAX_LEVELS
from xsrpde.messages import listing
from xsrpde.models.functional.core.series import MIN_POINTS
from xsrpde.options import Functional
from xsrpde.parallel.slices import Variables
from xsrpde.regression.smoothing import Smoothing
from xsrpde.studies.settings import Settings

SPLINE_TWIN = f"{SPLINE}_2"
#: The names that a functional fit and its tests add to an ordinary one's.
OWN_NAMES = (
    *(SPLINE, SPLINE_TWIN, "spline_coef", "spline_covariance", "curve_coef", "curves"),
    *("group_variance", "coef_low", "coef_high", "r_squared", "nrmse", "pointwise_pvalue"),
)
_MOST_KNOTS = 60
_FEWEST_PERIODIC_KNOTS = 4


@dataclass(frozen=True, kw_only=True)
class CurveSettings(Settings):
    kind = "functional"

    dim: Hashable
    #: The name of the label whose groups have variances of their own, and those groups.
    groups: Hashable | None
    group_labels: tuple[str, ...] | None
    n_times: int | None = None
    #: The splines' knots: numbers, or dates in days.
    breaks: tuple[float, ...]
    periodic: bool


@dataclass(frozen=True)
class CurveStudy:
    coords: xr.Dataset
    name: str
    response: xr.Variable
    points: dict[Hashable, int]  # the dimensions that index the curves
    coding: Coding
    covariates: Mapping[str, xr.Variable]
    groups: xr.Variable
    sites: Sites | None  # only a variogram needs them
    settings: CurveSettings

    @property
    def dim(self) -> Hashable:
        return self.settings.dim

    @property
    def slices(self) -> dict[Hashable, int]:
        claimed = (self.dim, *self.points)
        return {dim: size for dim, size in self.response.sizes.items() if dim not in claimed}

    @property
    def times(self) -> Array:
        return as_days(self.coords[self.dim].values)

    @property
    def splines(self) -> Splines:
        return Splines(np.array(self.settings.breaks), self.settings.periodic)

    @property
    def inputs(self) -> Variables:
        return {
            "design": self.coding.design(self.covariates, self.points),
            "groups": self.groups.set_dims({**self.groups.sizes, **self.points}),
        }

    @property
    def lazy(self) -> bool:
        variables = (self.response, *self.covariates.values())
        return any(values.chunks is not None for values in variables)

    def slice_coords(self) -> xr.Dataset:
        return self.coords.drop_dims(list(self.points), errors="ignore")

    def with_terms(self, terms: tuple[Term, ...]) -> "CurveStudy":
        coding = replace(self.coding, terms=terms)
        covariates = {name: self.covariates[name] for name in coding.names}
        return replace(self, coding=coding, covariates=covariates)

    def isel(self, at: Mapping[Hashable, Any]) -> "CurveStudy":
        """The study at some of its slices."""
        covariates = {
            name: values.isel(at, missing_dims="ignore") for name, values in self.covariates.items()
        }
        return replace(
            self,
            coords=self.coords.isel(at, missing_dims="ignore"),
            response=self.response.isel(at),
            covariates=covariates,
            groups=self.groups.isel(at, missing_dims="ignore"),
        )


def prepare_curves(
    observations: Observations, model: Functional, smoothing: Smoothing, location: dict[str, Any]
) -> CurveStudy:
    """`location` holds the x, y and crs arguments."""
    data = observations.data
    name = str(observations.name)
    response = observations.response()
    times = time_axis(data, model.dim, response)
    if len(times) < MIN_POINTS:
        raise ValueError(
            f"{model.dim!r} has {len(times)} steps, and a curve needs {MIN_POINTS} or more."
        )
    columns = {
        covariate: Column.read(_fixed_in_time(observations, covariate, model), covariate)
        for covariate in Coding(observations.terms).names
    }
    groups = _groups(observations, model)
    sites = _sites(observations, model, location)
    per_curve = [column.values for column in (*columns.values(), groups)]
    points = sites.sizes if sites is not None else _curve_dims(response, model, per_curve)

    if response.chunks:
        used = xr.Variable((), True).set_dims(points)
    else:
        used = response.count([model.dim]) >= MIN_POINTS
    check_used_values({name: response}, xr.Variable((), True), None)
    if not used.any():
        raise ValueError(
            f"No series of {observations.name!r} has the {MIN_POINTS} points that a curve needs."
        )
    coding, covariates = code_columns(observations.terms, columns, used)
    check_used_values(covariates, used, None)

    settings = CurveSettings(
        dim=model.dim,
        groups=model.groups,
        group_labels=groups.levels,
        n_times=len(times),
        breaks=tuple(_breaks(times, model, data[model.dim].values).tolist()),
        periodic=bool(model.periodic),
        smoothing=smoothing,
    )
    coords = carried_coords(data, response.dims, sites)
    return CurveStudy(
        coords=coords.assign_coords({model.dim: data[model.dim].variable}),
        name=name,
        response=response,
        points=points,
        coding=replace(coding, intercept=True),  # there is no field to carry it
        covariates=covariates,
        groups=groups.values,
        sites=sites,
        settings=settings,
    )


def _groups(observations: Observations, model: Functional) -> Column:
    if model.groups is None:
        return Column(xr.Variable((), 0.0))
    variable_named(observations.data, model.groups, "groups")
    labels = _fixed_in_time(observations, model.groups, model)
    groups = Column.read(labels, "groups", categorical=True)
    n_groups = len(groups.levels or ())
    if n_groups > MAX_LEVELS:
        raise ValueError(
            f"{model.groups!r} makes {n_groups:,} groups, and the limit is {MAX_LEVELS}. "
            "Merge some of them."
        )
    return groups


def _fixed_in_time(observations: Observations, name: Any, model: Functional) -> xr.Variable:
    """One value for each curve. A long table repeats it at every time."""
    if name not in observations.data.variables:
        raise missing_covariate(name, observations.data, {})
    variable = observations.data.variables[name]
    observations.check_dims(variable, name)
    if model.dim not in variable.dims:
        return variable
    values = observations.data[name].compute()
    known = values.notnull()
    first = values.isel({model.dim: known.argmax(model.dim)}).variable
    if ((values.variable != first) & known.variable).any():
        raise ValueError(
            f"{name!r} varies along {model.dim!r}, but under Functional a covariate has one value "
            f"for each curve. Average it over {model.dim!r}, or use model=SpaceTime({model.dim!r})."
        )
    return first


def _sites(observations: Observations, model: Functional, location: dict[str, Any]) -> Sites | None:
    """None if the curves have no places, unless the user named some."""
    if (location["x"] is None) != (location["y"] is None):
        return _transect(observations, model, location)
    try:
        sites = find_sites(observations.data, observations.variable, **location)
    except ValueError:
        if any(value is not None for value in location.values()):
            raise
        return None
    return sites if sites.sizes and model.dim not in sites.sizes else None


def _transect(observations: Observations, model: Functional, location: dict[str, Any]) -> Sites:
    """Sites on a line, from the one coordinate that was named. Latitudes lie on one meridian."""
    role = "y" if location["x"] is None else "x"
    name = location[role]
    kind = kind_of(name, variable_named(observations.data, name, role).attrs)
    values = _positions(observations, name, model)
    zeros = xr.Variable(values.dims, np.zeros(values.shape))
    # The data's own CRS is for its maps, and says nothing of a distance along a line.
    crs = parse_crs(location["crs"])
    if crs is None and kind in GEOGRAPHIC:
        crs = parse_crs(LONLAT)
    in_degrees = crs is not None and crs.is_geographic
    if role == "y" or (in_degrees and kind == "latitude"):
        sites = Sites(zeros, values, crs, (name,))
    else:
        sites = Sites(values, zeros, crs, (name,))
    if in_degrees and (kind == "longitude" or sites.raw_x is values):
        raise ValueError(
            f"{name!r} is read as a longitude, which gives no distance without a latitude. "
            "Pass both x= and y=, or the distance along the transect as x=, with no crs=."
        )
    check_degrees(sites.bounds, crs, "data")
    return sites


def _positions(observations: Observations, name: Hashable, model: Functional) -> xr.Variable:
    """Where each curve is on a transect."""
    axes = {name: _fixed_in_time(observations, name, model)}
    values = read_axis(without_repeats(axes, observations.data, ())[name], name)
    if values.ndim != 1:
        raise ValueError(
            f"One coordinate makes a transect, so {name!r} must have one dimension, that of the "
            f"curves, and it has {listing(values.dims) or 'none'}. Pass both x= and y=."
        )
    if values.isnull().all():
        raise ValueError(f"The data has no site with coordinates: {name!r} is all missing.")
    return values


def _curve_dims(
    response: xr.Variable, model: Functional, per_curve: list[xr.Variable]
) -> dict[Hashable, int]:
    """With no coordinates to go by: the one dimension that every covariate lies along."""
    others = {dim: size for dim, size in response.sizes.items() if dim != model.dim}
    varying = [values for values in per_curve if values.ndim]
    shared = [dim for dim in others if all(dim in values.dims for values in varying)]
    if len(shared) != 1:
        raise ValueError(
            f"Functional needs one dimension of curves beside {model.dim!r}, and the response has "
            f"{listing(others) or 'none'}. Give the stations coordinates, or stack their "
            "dimensions into one."
        )
    return {shared[0]: others[shared[0]]}


def _breaks(times: Array, model: Functional, own: Array) -> Array:
    if not model.periodic:
        return knots_for(times, model.knots, own, _MOST_KNOTS)
    period: Any = model.periodic
    if period is True:
        period = np.ptp(times) + np.median(np.diff(np.sort(times)))
    start = times.min()
    # Rounded, so that the same phase of two periods makes one knot.
    phases = np.round((times - start) % period / period, 9)
    within_a_period = np.r_[start + phases * period, start + period]
    breaks = knots_for(within_a_period, model.knots, own, _MOST_KNOTS)
    if len(breaks) < _FEWEST_PERIODIC_KNOTS:
        raise ValueError(f"A periodic curve needs {_FEWEST_PERIODIC_KNOTS} knots or more.")
    return breaks


def write_curves(study: CurveStudy, results: Variables) -> xr.Dataset:
    """The results, with all that later verbs need beside them."""
    inputs = {
        "observed": study.response,
        "observation_group": study.groups,
        MISFIT: misfit(results["residual"], study.points),
    }
    for index, name in enumerate(study.coding.names):
        inputs[f"covariate_values_{index}"] = study.covariates[name]
    crs = None
    if study.sites is not None:
        inputs["site_x"] = study.sites.x.set_dims(study.points)
        inputs["site_y"] = study.sites.y.set_dims(study.points)
        crs = study.sites.crs
    copies = {name: values.copy(deep=values.chunks is None) for name, values in inputs.items()}
    fit = with_coefficient_labels(study.coords.assign({**results, **copies}), study.coding)
    fit["status"].attrs.update(STATUS_ATTRS)
    fit = with_grid_mapping(fit, crs, ["site_x", "site_y"])
    description = {
        **study.settings.described(),
        "response": study.name,
        "coding": coding_description(study.coding),
        "points": sizes_description(study.points),
    }
    return with_identity(stamped(fit, description))


def read_curves(fit: xr.Dataset, verb: str) -> CurveStudy:
    """What `write_curves` wrote."""
    description = description_of(fit, verb)
    settings = CurveSettings.read(description)
    response = part(fit, "observed")
    coding = read_coding(description)
    points = dict(description["points"])
    # A prediction may keep to some times, but tests and variograms integrate over all of them.
    n_times = fit.sizes.get(settings.dim, 0)
    if verb != "predict" and settings.n_times is not None:
        n_times = settings.n_times
    whole = {**points, COVARIATE: len(coding.columns), settings.dim: n_times}
    if cut := [dim for dim, size in whole.items() if fit.sizes.get(dim) != size]:
        raise ValueError(
            f"This fit was cut along {listing(cut)}, which it needs whole. "
            "Select there before fitting."
        )
    sites = None
    if "site_x" in fit:
        x, y = (
            xr.Variable(tuple(points), part(fit, f"site_{axis}").transpose(*points).values)
            for axis in "xy"
        )
        sites = Sites(x, y, stored_crs(fit))
    ours = [name for name in fit.coords if is_reserved(name)]
    return CurveStudy(
        coords=carried_coords(fit.drop_vars(ours), response.dims),
        name=description["response"],
        response=response,
        points=points,
        coding=coding,
        covariates=read_covariates(fit, coding),
        groups=part(fit, "observation_group"),
        sites=sites,
        settings=settings,
    )
