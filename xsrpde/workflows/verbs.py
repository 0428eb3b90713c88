"""Sending each verb to the workflow of its model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import xarray as xr

from xsrpde.labelled.domain import DomainOptions
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.operator import estimated, read_operator
from xsrpde.labelled.storage import description_of, is_result
from xsrpde.labelled.study import Study
from xsrpde.messages import listing, suggestion
from xsrpde.options import PDE
from xsrpde.workflows import aggregate as aggregating
from xsrpde.workflows import leave_one_out as leaving_out
from xsrpde.workflows import predict as predicting
from xsrpde.workflows.coefficient_tests import check_test, coefficient_test
from xsrpde.workflows.fit import fit_slices, parse_smoothing
from xsrpde.workflows.hypotheses import Request
from xsrpde.workflows.prepare import Inputs, prepare
from xsrpde.workflows.refit import Fit


@dataclass(frozen=True)
class FitOptions:
    """The keyword arguments of `fit`."""

    domain: Any = None
    resolution: float | None = None
    buffer: float = 0
    smoothing: Any = "auto"
    pool_smoothing: bool = False
    operator: PDE | None = None
    weights: Any = None
    rasters: Mapping[str, Any] | None = None
    x: Any = None
    y: Any = None
    crs: Any = None
    outside: str = "warn"
    progress: bool | None = None

    @classmethod
    def read(cls, options: Mapping[str, Any], also: Any = ()) -> "FitOptions":
        """`also` are the calling verb's own arguments, which a misspelt name may have meant."""
        known = [item.name for item in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"{unknown[0]!r} is not an argument. {suggestion(unknown[0], [*known, *also])}")
        return cls(**options)

    @property
    def inputs(self) -> Inputs:
        area = DomainOptions(self.domain, self.resolution, self.buffer, self.outside)
        return Inputs(area, self.rasters, {"weights": self.weights}, self.x, self.y, self.crs)


def _study(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Study:
    smoothing, estimate = parse_smoothing(options.smoothing), estimated(options.operator)
    if estimate and options.pool_smoothing:
        raise ValueError("pool_smoothing needs one operator for all slices, but 'estimate' gives each its own.")
    study = prepare(read_observations(obj, response, covariates), options.inputs)
    return replace(
        study,
        pde=read_operator(options.operator, study.mesh),
        coding=replace(study.coding, intercept="reaction" in estimate),
        settings={**study.settings, "kind": "field", "smoothing": smoothing, "estimate": estimate},
    )


def _fit_study(study: Study, options: FitOptions) -> xr.Dataset:
    return fit_slices(study, study.settings["smoothing"], options.pool_smoothing, options.progress)


def fit(obj: Any, response: Any, covariates: Any, options: FitOptions) -> xr.Dataset:
    return _fit_study(_study(obj, response, covariates, options), options)


def test(
    obj: Any, response: Any, covariates: Any, method: Any, request: Request, options: Mapping[str, Any]
) -> xr.Dataset:
    settings = FitOptions.read(
        {**options, "progress": request.progress}, ["method", *(f.name for f in fields(request))]
    )
    if is_result(obj):
        given = [name for name, value in options.items() if value is not None]
        if given := ["response"] * (response is not None) + ["covariates"] * bool(covariates) + given:
            raise ValueError(
                f"This Dataset is already a fit, so {listing(given)} does not apply. Choose what to test with "
                "terms=, or call `test` on the observations to fit anew."
            )
        return coefficient_test(_read(obj, "test"), method, request)
    study = _study(obj, response, covariates, settings)
    check_test(study, method, request)
    return coefficient_test(Fit(_fit_study(study, settings), study), method, request)


def _read(result: Any, verb: str) -> Fit:
    if (kind := description_of(result, verb)["kind"]) != "field":
        raise ValueError(f"`{verb}` does not apply to the result of `{kind}`. Call it on a fit.")
    return Fit.read(result, verb)


def predict(result: Any, target: Any, resolution: Any, se: bool, rasters: Any, progress: bool | None) -> xr.Dataset:
    fitted = _read(result, "predict")
    return predicting.predict(
        fitted, predicting.resolve_target(fitted, target, resolution), bool(se), rasters, progress
    )


def aggregate(result: Any, regions: Any, how: str, rasters: Any, progress: bool | None) -> xr.Dataset:
    return aggregating.aggregate(_read(result, "aggregate"), regions, how, rasters, progress)


def leave_one_out(result: Any, progress: bool | None) -> xr.Dataset:
    return leaving_out.leave_one_out(_read(result, "leave_one_out"), progress)
