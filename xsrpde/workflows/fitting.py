"""From the arguments of `fit` to a study, and the function that fits it. `test` and `select` step in between."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xarray as xr

from xsrpde.labelled import curves
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.operator import estimated, read_operator
from xsrpde.labelled.study import Study
from xsrpde.messages import check_choice
from xsrpde.models.space_time import Penalties
from xsrpde.options import Functional, Mixed, SpaceTime
from xsrpde.parallel.replicates import seed_from
from xsrpde.workflows import mixed, space_time
from xsrpde.workflows.arguments import FitOptions
from xsrpde.workflows.fit import fit_slices, parse_smoothing
from xsrpde.workflows.functional import fit_functional
from xsrpde.workflows.generalized import check_response
from xsrpde.workflows.prepare import prepare

Pending = tuple[Any, Callable[[Any], xr.Dataset]]


def fit(obj: Any, response: Any, covariates: Any, options: FitOptions) -> xr.Dataset:
    study, run = pending(obj, response, covariates, options)
    return run(study)


def pending(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    workflows = {type(None): _field, Mixed: _mixed, SpaceTime: _space_time, Functional: _functional}
    if type(options.model) not in workflows:
        raise TypeError(f"model must be None, or an xsrpde.Mixed, SpaceTime or Functional, not {options.model!r}.")
    check_choice("family", options.family, ("gaussian", "poisson", "binomial", "gamma"))
    if options.family != "binomial":
        options.refuse(["trials"], f"family={options.family!r}")
    return workflows[type(options.model)](obj, response, covariates, options)


def _with_model(study: Study, options: FitOptions, kind: str, smoothing: Any) -> Study:
    estimate = estimated(options.operator)
    settings = {**study.settings, "kind": kind, "smoothing": smoothing, "estimate": estimate, "family": options.family}
    settings["offset"] = options.offset if isinstance(options.offset, str) else None
    coding = replace(study.coding, intercept="reaction" in estimate)
    return replace(study, pde=read_operator(options.operator, study.mesh), coding=coding, settings=settings)


def _field(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    smoothing = parse_smoothing(options.smoothing)
    if estimated(options.operator):
        options.refuse(["pool_smoothing"], "an estimated operator, which differs from slice to slice")
    if options.family != "gaussian":
        _refuse_estimates(options, f"family={options.family!r}")
    study = _with_model(
        prepare(read_observations(obj, response, covariates), options.inputs), options, "field", smoothing
    )
    check_response(study)
    return study, lambda study: fit_slices(study, smoothing, options.pool_smoothing, options.progress)


def _refuse_extensions(options: FitOptions, model: str) -> None:
    options.refuse(["pool_smoothing", "family"], model)
    _refuse_estimates(options, model)


def _refuse_estimates(options: FitOptions, model: str) -> None:
    if estimated(options.operator):
        raise ValueError(
            f"'estimate' does not apply to {model}. Estimate the operator on one slice, and pass its values."
        )


def _mixed(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    _refuse_extensions(options, "a mixed model")
    smoothing, observations = (
        parse_smoothing(options.smoothing),
        read_observations(obj, response, covariates, mixed.OWN_NAMES),
    )
    study, meshes = mixed.prepare_mixed(observations, options.inputs, options.model)
    return _with_model(study, options, "mixed", smoothing), lambda study: mixed.fit_mixed(
        study, meshes, options.model, options.progress
    )


def _space_time(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    _refuse_extensions(options, "a space-time model")
    smoothing = parse_smoothing(options.smoothing, ("holdout", "gcv"))
    if isinstance(smoothing, str):
        penalties = Penalties(None, options.model.time_smoothing, smoothing)
    elif len(smoothing) == 1:
        penalties = Penalties(smoothing[0], options.model.time_smoothing)
    else:
        raise ValueError("A list for smoothing does not apply to a space-time model. Pass one number, or 'auto'.")
    seed = seed_from(0 if options.rng is None else options.rng)  # a fit is repeatable unless asked otherwise
    observations = read_observations(obj, response, covariates, space_time.OWN_NAMES)
    study = _with_model(
        space_time.prepare_space_time(observations, options.inputs, options.model), options, "space-time", smoothing
    )
    return study, lambda study: space_time.fit_space_time_study(study, penalties, seed, options.progress)


def _functional(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    spatial = ["domain", "resolution", "buffer", "pool_smoothing", "operator", "weights", "rasters", "outside"]
    options.refuse([*spatial, "family", "offset"], "a functional model, which has no mesh")
    smoothing, observations = (
        parse_smoothing(options.smoothing, ("gcv",)),
        read_observations(obj, response, covariates, curves.OWN_NAMES),
    )
    study = curves.prepare_curves(observations, options.model, {"x": options.x, "y": options.y, "crs": options.crs})
    return replace(study, settings={**study.settings, "smoothing": smoothing}), lambda study: fit_functional(
        study, options.progress
    )
