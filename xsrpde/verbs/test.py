"""`test`: picking one of the model's methods, and running it on a fit or on observations."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.fits import confounding
from xsrpde.fits.hypotheses import Fitted, Method, Request, with_usual_method
from xsrpde.fits.identity import recognised
from xsrpde.fits.model import Model
from xsrpde.fits.reporting import warn_once
from xsrpde.fits.restoring import guarded
from xsrpde.fits.storage import check_operator
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import is_result
from xsrpde.messages import check_choice, listing
from xsrpde.studies.arguments import FitOptions
from xsrpde.verbs.dispatch import MODELS, model_asked_for, model_of


def fit_options(given: Mapping[str, Any], request: Request) -> FitOptions:
    """The arguments of a test that are for its fit."""
    own = ["alpha", *(item.name for item in fields(request))]
    return FitOptions.read({**given, "progress": request.progress, "rng": request.rng}, own)


def test(
    data: Labelled, response: Any, covariates: Terms, request: Request, given: Mapping[str, Any]
) -> xr.Dataset:
    options = fit_options(given, request)
    if response is None:
        data = recognised(data)
    if is_result(data):
        _refuse_fitting(response, covariates, given)
        model, result = model_of(data, "test")
        fit = model.restore(result, "test")
        check_operator(fit, "test")
        return run_test(model, model.read_study(fit, "test"), lambda: guarded(fit), request)
    model = model_asked_for(options)
    study = model.prepare(data, response, covariates, options)
    return run_test(model, study, lambda: model.fit(study, options), request)


def _refuse_fitting(response: Any, covariates: Terms, given: Mapping[str, Any]) -> None:
    arguments = {"response": response, "covariates": covariates or None, **given}
    if names := [name for name, value in arguments.items() if value is not None]:
        raise ValueError(
            f"This Dataset is already a fit, so {listing(names)} does not apply. Choose what to "
            "test with terms=, or call `test` on the observations to fit anew."
        )


def run_test(model: Model, study: Any, fitted: Fitted, request: Request) -> xr.Dataset:
    method = _method_asked_for(model, request)
    method.check(study, request)
    fitted = _Once(fitted)
    result = with_usual_method(method.run(study, fitted, request))
    if fitted.fit is not None:
        result = _with_confounding(result, fitted.fit)
    return result


class _Once:
    """Gives the fit, and keeps it. A method that needs none never asks."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.fit: xr.Dataset | None = None

    def __call__(self) -> xr.Dataset:
        if self.fit is None:
            self.fit = self._fitted()
        return self.fit


def _with_confounding(result: xr.Dataset, fit: xr.Dataset) -> xr.Dataset:
    """The test keeps the confounding of what it tested, so that a lazy one's summary can tell."""
    if confounding.NAME not in fit or COVARIATE not in result.dims:
        return result
    shares = fit[confounding.NAME].sel({COVARIATE: result[COVARIATE].values}).variable
    if result["pvalue"].chunks is None:
        shares = shares.compute()
    result = result.assign({confounding.NAME: shares.transpose(*result["estimate"].dims)})
    warn_once(confounding.confounding_notes(result))
    return result


def _method_asked_for(model: Model, request: Request) -> Method:
    if request.method is None:
        return model.chooser or model.methods[0]
    name = request.method_name
    every_name = [method.name for other in MODELS.values() for method in other.methods]
    check_choice("method", name, dict.fromkeys(every_name))
    own = {method.name: method for method in model.methods}
    if name not in own:
        noun = model.tested_noun or model.noun
        raise ValueError(f"method={name!r} does not apply to {noun}. Use {listing(own, 20)}.")
    return own[name]
