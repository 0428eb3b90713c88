"""Sending `test` and `select` to the workflow of the model and the method."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, replace
from typing import Any

import xarray as xr

from xsrpde.fits.hypotheses import Request
from xsrpde.fits.reopened import Fit
from xsrpde.fits.restoring import as_fitted, guarded
from xsrpde.fits.storage import kind_of, read_study
from xsrpde.labelled.design import Term
from xsrpde.labelled.names import is_result
from xsrpde.messages import listing
from xsrpde.models.field.methods import check_test, coefficient_test
from xsrpde.models.field.random_shift import is_random_shift, shift_test
from xsrpde.models.functional.methods import check_functional_test, functional_test
from xsrpde.models.functional.study import read_curves
from xsrpde.models.mixed.methods import check_mixed_test, mixed_test
from xsrpde.models.space_time.model import check_space_time_test, space_time_test
from xsrpde.parallel.replicates import seed_from
from xsrpde.studies.arguments import FitOptions
from xsrpde.verbs.dispatch import pending
from xsrpde.verbs.select import backward_selection

# For each kind of fit: what checks the arguments before any fitting, and what tests.
_TESTS: dict[str, tuple[Callable[..., Any], Callable[..., xr.Dataset]]] = {
    "field": (check_test, coefficient_test),
    "mixed": (check_mixed_test, mixed_test),
    "space-time": (check_space_time_test, space_time_test),
    "functional": (
        check_functional_test,
        lambda fit, *rest: functional_test(fit.data, fit.study, *rest),
    ),
}


def _fit_options(options: Mapping[str, Any], request: Request) -> FitOptions:
    own = ["method", "alpha", *(item.name for item in fields(request))]
    return FitOptions.read({**options, "progress": request.progress, "rng": request.rng}, own)


def test(
    obj: Any,
    response: Any,
    covariates: Any,
    method: Any,
    request: Request,
    options: Mapping[str, Any],
) -> xr.Dataset:
    settings = _fit_options(options, request)
    if not is_result(obj):
        return _test_study(*pending(obj, response, covariates, settings), method, request)
    given = [name for name, value in options.items() if value is not None]
    if given := ["response"] * (response is not None) + ["covariates"] * bool(covariates) + given:
        raise ValueError(
            f"This Dataset is already a fit, so {listing(given)} does not apply. Choose what to test with "
            "terms=, or call `test` on the observations to fit anew."
        )
    read = read_curves if kind_of(obj, "test", _TESTS) == "functional" else read_study
    fit = as_fitted(obj, "test")
    return _test_study(read(fit, "test"), lambda _: guarded(fit), method, request)


def _test_study(
    study: Any, run: Callable[[Any], xr.Dataset], method: Any, request: Request
) -> xr.Dataset:
    if study.settings["kind"] == "field" and is_random_shift(method):
        return shift_test(study, method, request)
    check, make = _TESTS[study.settings["kind"]]
    check(study, method, request)
    return make(Fit(run(study), study), method, request)


def select(
    obj: Any,
    response: Any,
    covariates: Any,
    method: Any,
    alpha: float,
    request: Request,
    options: Mapping[str, Any],
) -> xr.Dataset:
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, like 0.05, not {alpha!r}.")
    if method == "equal-variance":
        raise ValueError(
            "method='equal-variance' tests no covariate, so it does not apply to `select`."
        )
    study, run = pending(obj, response, covariates, _fit_options(options, request))
    seed = (
        request.rng if isinstance(request.rng, int) else seed_from(request.rng)
    )  # the same draws at every step
    request = replace(request, confidence_level=1 - alpha, rng=seed)
    request.tested(study.coding)

    def test_some(terms: tuple[Term, ...], at: dict[Hashable, Any]) -> xr.Dataset:
        with warnings.catch_warnings():
            if len(terms) < len(study.coding.terms):  # the first step has said it all
                warnings.simplefilter("ignore", UserWarning)
            return _test_study(study.isel(at).with_terms(terms), run, method, request)

    return backward_selection(test_some, study.coding.terms, alpha)
