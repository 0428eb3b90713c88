"""Sending each verb to the workflow of its model."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, replace
from typing import Any

import xarray as xr

from xsrpde.labelled.design import Term
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.operator import estimated, read_operator
from xsrpde.labelled.storage import description_of, is_result, read_mesh
from xsrpde.labelled.study import Study
from xsrpde.messages import listing
from xsrpde.options import Mixed
from xsrpde.parallel.replicates import seed_from
from xsrpde.workflows import aggregate as aggregating
from xsrpde.workflows import leave_one_out as leaving_out
from xsrpde.workflows import mixed
from xsrpde.workflows import predict as predicting
from xsrpde.workflows.arguments import FitOptions
from xsrpde.workflows.coefficient_tests import check_test, coefficient_test
from xsrpde.workflows.fit import fit_slices, parse_smoothing
from xsrpde.workflows.hypotheses import Request
from xsrpde.workflows.mixed_tests import check_mixed_test, mixed_test
from xsrpde.workflows.prepare import prepare
from xsrpde.workflows.random_shift import is_random_shift, shift_test
from xsrpde.workflows.refit import Fit
from xsrpde.workflows.select import backward_selection
from xsrpde.workflows.units import UnitStudy

#: A study, and what fits it. A test checks its arguments between the two.
Pending = tuple[Study, Callable[[Study], xr.Dataset]]

_KINDS = {"field": "an ordinary fit", "mixed": "a mixed fit", "test": "the result of a test", "select": "a selection"}


def _with_model(study: Study, options: FitOptions, kind: str) -> Study:
    estimate = estimated(options.operator)
    settings = {"kind": kind, "smoothing": parse_smoothing(options.smoothing), "estimate": estimate}
    coding = replace(study.coding, intercept="reaction" in estimate)
    return replace(
        study, pde=read_operator(options.operator, study.mesh), coding=coding, settings={**study.settings, **settings}
    )


def _field(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    if estimated(options.operator):
        options.refuse(["pool_smoothing"], "an estimated operator, which differs from slice to slice")
    study = _with_model(prepare(read_observations(obj, response, covariates), options.inputs), options, "field")
    return study, lambda study: fit_slices(study, study.settings["smoothing"], options.pool_smoothing, options.progress)


def _refuse_estimates(options: FitOptions, model: str) -> None:
    options.refuse(["pool_smoothing"], model)
    if estimated(options.operator):
        raise ValueError(
            f"'estimate' does not apply to {model}. Estimate the operator on one slice, and pass its values."
        )


def _mixed(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    _refuse_estimates(options, "a mixed model")
    observations = read_observations(obj, response, covariates, mixed.OWN_NAMES)
    study, meshes = mixed.prepare_mixed(observations, options.inputs, options.model)
    study = _with_model(study, options, "mixed")
    return study, lambda study: mixed.fit_mixed(study, meshes, options.model, options.progress)


def _pending(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    workflows = {type(None): _field, Mixed: _mixed}
    if type(options.model) not in workflows:
        raise TypeError(f"model must be None or an xsrpde.Mixed, not {options.model!r}.")
    parse_smoothing(options.smoothing)
    return workflows[type(options.model)](obj, response, covariates, options)


def fit(obj: Any, response: Any, covariates: Any, options: FitOptions) -> xr.Dataset:
    study, run = _pending(obj, response, covariates, options)
    return run(study)


_TESTS: dict[str, tuple[Callable[..., Any], Callable[..., xr.Dataset]]] = {
    "field": (check_test, coefficient_test),
    "mixed": (check_mixed_test, mixed_test),
}


def test(
    obj: Any, response: Any, covariates: Any, method: Any, request: Request, options: Mapping[str, Any]
) -> xr.Dataset:
    own = ["method", *(item.name for item in fields(request))]
    settings = FitOptions.read({**options, "progress": request.progress}, own)
    if is_result(obj):
        given = [name for name, value in options.items() if value is not None]
        if given := ["response"] * (response is not None) + ["covariates"] * bool(covariates) + given:
            raise ValueError(
                f"This Dataset is already a fit, so {listing(given)} does not apply. Choose what to test with "
                "terms=, or call `test` on the observations to fit anew."
            )
        kind_of(obj, "test", _TESTS)
        return _test_study(Fit.read(obj, "test").study, lambda _: obj, method, request)
    return _test_study(*_pending(obj, response, covariates, settings), method, request)


def _test_study(study: Study, run: Callable[[Study], xr.Dataset], method: Any, request: Request) -> xr.Dataset:
    if study.settings["kind"] == "field" and is_random_shift(method):
        return shift_test(study, method, request)
    check, make = _TESTS[study.settings["kind"]]
    check(study, method, request)
    return make(Fit(run(study), study), method, request)


def select(
    obj: Any, response: Any, covariates: Any, method: Any, alpha: float, request: Request, options: Mapping[str, Any]
) -> xr.Dataset:
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, like 0.05, not {alpha!r}.")
    settings = FitOptions.read({**options, "progress": request.progress}, ("method", "alpha", "n_resamples", "rng"))
    study, run = _pending(obj, response, covariates, settings)
    seed = request.rng if isinstance(request.rng, int) else seed_from(request.rng)  # the same draws at every step
    request = replace(request, confidence_level=1 - alpha, rng=seed)
    request.tested(study.coding)

    def test_some(terms: tuple[Term, ...], at: dict[Hashable, Any]) -> xr.Dataset:
        with warnings.catch_warnings():
            if len(terms) < len(study.coding.terms):  # the first step has said it all
                warnings.simplefilter("ignore", UserWarning)
            return _test_study(study.isel(at).with_terms(terms), run, method, request)

    return backward_selection(test_some, study.coding.terms, alpha)


def kind_of(result: Any, verb: str, kinds: Any) -> str:
    """The kind of a result, or an error if the verb does not apply to it."""
    if (kind := description_of(result, verb)["kind"]) not in kinds:
        raise ValueError(
            f"`{verb}` does not apply to {_KINDS[kind]}. It works on {' or '.join(map(_KINDS.__getitem__, kinds))}."
        )
    return kind


def _each_field(result: Any, verb: str, work: Callable[[Fit], xr.Dataset]) -> xr.Dataset:
    kind, fitted = kind_of(result, verb, ("field", "mixed")), Fit.read(result, verb)
    return work(fitted) if kind == "field" else UnitStudy.read(fitted).by_unit(fitted, work)


def predict(result: Any, target: Any, resolution: Any, se: bool, rasters: Any, progress: bool | None) -> xr.Dataset:
    kind_of(result, "predict", ("field", "mixed"))
    where = predicting.resolve_target(Fit.read(result, "predict"), target, resolution)
    return _each_field(result, "predict", lambda fit: predicting.predict(fit, where, bool(se), rasters, progress))


def aggregate(result: Any, regions: Any, how: str, rasters: Any, progress: bool | None) -> xr.Dataset:
    kind_of(result, "aggregate", ("field", "mixed"))
    if "node_unit" in result.variables:  # a region need not touch every unit's domain, but should touch one
        aggregating.Regions.read(regions, read_mesh(result))
    return _each_field(result, "aggregate", lambda fit: aggregating.aggregate(fit, regions, how, rasters, progress))


def leave_one_out(result: Any, progress: bool | None) -> xr.Dataset:
    kind, fitted = kind_of(result, "leave_one_out", ("field", "mixed")), Fit.read(result, "leave_one_out")
    if kind == "field":
        return leaving_out.leave_one_out(fitted, progress)
    units = UnitStudy.read(fitted)
    by_unit = units.by_unit(fitted, lambda fit: leaving_out.residuals(fit, progress))
    residual = units.as_given(by_unit["residual"].variable)
    return leaving_out.labelled(fitted, residual, list(units.others), progress)
