"""Sending each verb on a result to the workflow of its model."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from xsrpde.fits import maps as predicting
from xsrpde.fits import regions as aggregating
from xsrpde.fits import residuals as leaving_out
from xsrpde.fits.hypotheses import Request
from xsrpde.fits.reopened import Fit
from xsrpde.fits.restoring import as_fitted
from xsrpde.fits.storage import kind_of, read_mesh
from xsrpde.messages import check_choice
from xsrpde.models.density.model import aggregate_density, predict_density
from xsrpde.models.field.model import pending_field
from xsrpde.models.functional.model import of_curves, pending_functional, predict_curves
from xsrpde.models.mixed.model import pending_mixed
from xsrpde.models.mixed.study import UnitStudy
from xsrpde.models.space_time import model as space_time
from xsrpde.models.space_time.model import pending_space_time
from xsrpde.options import Functional, Mixed, SpaceTime
from xsrpde.regression.families import FAMILIES
from xsrpde.studies.arguments import FitOptions
from xsrpde.studies.prepare import Pending
from xsrpde.verbs import variogram as variograms

_FIELDS = ("field", "mixed", "space-time")


def _each_field(fit: Fit, work: Callable[[Fit], xr.Dataset]) -> xr.Dataset:
    kind = fit.study.settings["kind"]
    if kind == "mixed":
        return UnitStudy.read(fit).by_unit(fit, work)
    return work(space_time.as_stack(fit) if kind == "space-time" else fit)


def predict(
    result: Any,
    target: Any,
    resolution: Any,
    se: bool,
    rasters: Any,
    time: Any,
    progress: bool | None,
) -> xr.Dataset:
    kind = kind_of(result, "predict", (*_FIELDS, "functional", "density"))
    if kind == "density":
        if se or rasters is not None or time is not None:
            raise ValueError("se=, rasters= and time= do not apply to a density. Leave them out.")
        return predict_density(result, target, resolution, progress)
    if kind == "functional":
        if resolution is not None or rasters is not None:
            raise ValueError(
                "resolution= and rasters= do not apply to a functional fit. Pass a table of covariates."
            )
        return predict_curves(as_fitted(result, "predict"), target, time, se)
    fit = Fit.read(result, "predict", se)
    where = predicting.resolve_target(fit, target, resolution)
    if kind == "space-time":
        return space_time.predict_space_time(fit, where, time, se, rasters, progress)
    if time is not None:
        raise ValueError(
            "time= applies to a space-time or a functional fit. Here, select a slice: fit.sel(time=...)."
        )
    return _each_field(fit, lambda one: predicting.predict(one, where, se, rasters, progress))


def aggregate(
    result: Any, regions: Any, how: str | None, rasters: Any, progress: bool | None
) -> xr.Dataset:
    kind = kind_of(result, "aggregate", (*_FIELDS, "density"))
    how = how or ("sum" if kind == "density" else "mean")
    check_choice("how", how, ("mean", "sum"))
    if kind == "density":
        return aggregating.named(aggregate_density(result, regions, how))
    if (
        "node_unit" in result.variables
    ):  # a region need not touch every unit's domain, but should touch one
        aggregating.Regions.read(regions, read_mesh(result))
    fit = Fit.read(result, "aggregate", kind != "space-time")
    return aggregating.named(
        _each_field(fit, lambda one: aggregating.aggregate(one, regions, how, rasters, progress))
    )


def leave_one_out(result: Any, progress: bool | None) -> xr.Dataset:
    kind, fit = (
        kind_of(result, "leave_one_out", ("field", "mixed")),
        Fit.read(result, "leave_one_out"),
    )
    if kind == "field":
        return leaving_out.leave_one_out(fit, progress)
    units = UnitStudy.read(fit)
    by_unit = units.by_unit(fit, lambda one: leaving_out.residuals(one, progress))
    return leaving_out.labelled(
        fit, units.as_given(by_unit["residual"].variable), list(units.others), progress
    )


def variogram(result: Any, n_bins: int, max_distance: float | None, request: Request) -> xr.Dataset:
    kind = kind_of(result, "variogram", (*_FIELDS, "functional"))
    if kind == "functional":
        residuals = of_curves(as_fitted(result, "variogram"))
    elif kind == "mixed":
        units = UnitStudy.read(fit := Fit.read(result, "variogram"))
        residuals = leaving_out.of_field(units.stack, units.as_stacked(fit["residual"]))
    else:
        fit = Fit.read(result, "variogram")
        residuals = leaving_out.of_field(fit.study, fit["residual"])
    return variograms.variogram(residuals, n_bins, max_distance, request)


def fit(obj: Any, response: Any, covariates: Any, options: FitOptions) -> xr.Dataset:
    study, run = pending(obj, response, covariates, options)
    return run(study)


def pending(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    workflows = {
        type(None): pending_field,
        Mixed: pending_mixed,
        SpaceTime: pending_space_time,
        Functional: pending_functional,
    }
    if type(options.model) not in workflows:
        raise TypeError(
            f"model must be None, or an xsrpde.Mixed, SpaceTime or Functional, not {options.model!r}."
        )
    check_choice("family", options.family, FAMILIES)
    if not FAMILIES[options.family].has_trials:
        options.refuse(["trials"], f"family={options.family!r}")
    return workflows[type(options.model)](obj, response, covariates, options)
