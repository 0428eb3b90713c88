"""The variables of a fit, with their names and units."""

import numpy as np
import xarray as xr

from xsrpde.fits.storage import COVARIATE_TWIN
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import NODE
from xsrpde.parallel.slices import Output, Variables
from xsrpde.regression import least_squares
from xsrpde.studies.scale import LINEAR, on_scale
from xsrpde.studies.study import Study

_PREFIXES = {
    "field": "spatial field of ",
    "residual": "residual of ",
    "se": "standard error of ",
    "new": "a new observation of ",
    "new_se": "standard deviation of a new observation of ",
    "draw": "draw of ",
    "new_draw": "draw of a new observation of ",
    "expected": "expected ",
}


def family_names(study: Study) -> list[str]:
    """The numbers that a family adds to a fit."""
    if not study.generalized:
        return []
    shape_name = study.family.shape_name
    return ["deviance", "dispersion", *([shape_name] if shape_name else [])]


def fit_outputs(study: Study) -> dict[str, Output]:
    """What the task that fits a slice gives back."""
    n_columns = len(study.coding.columns)
    scalars = [*least_squares.SCALARS, *family_names(study)]
    return {
        "field": Output({NODE: study.n_nodes}),
        "coef": Output({COVARIATE: n_columns}),
        "coef_covariance": Output({COVARIATE: n_columns, COVARIATE_TWIN: n_columns}),
        "confounding": Output({COVARIATE: n_columns}),
        "fitted": Output(per_point=True),
        **dict.fromkeys(scalars, Output()),
        "n_obs": Output(dtype=np.int64),
        "status": Output(dtype=np.int8),
    }


def where_known(study: Study, at_sites: xr.Variable) -> xr.Variable:
    """With NaN at a site whose category its slice lacks."""
    if study.lacking is not None:
        for name in study.lacking.has_level:
            codes = study.lacking.known(name, study.covariates[name], study.points)
            at_sites = at_sites.where(codes.notnull())
    return at_sites


def without_absent(study: Study, variables: Variables, fill: float) -> Variables:
    """Those of the variables that have a value for each column, with `fill` for one left out."""
    assert study.lacking is not None
    absent = study.lacking.absent
    twin = xr.Variable((*absent.dims[:-1], COVARIATE_TWIN), absent.data)
    return {
        name: values.where(~(absent | twin) if COVARIATE_TWIN in values.dims else ~absent, fill)
        for name, values in variables.items()
        if COVARIATE in values.dims
    }


def with_derived(study: Study, results: Variables) -> Variables:
    """The tasks' results, with `coef_se`, `residual` and their descriptions."""
    fitted = where_known(study, results["fitted"])
    if study.lacking is not None:
        results = {**results, **without_absent(study, results, np.nan)}
    if study.shifted:
        fitted = fitted + study.extras["offset"]
    fitted = fitted.transpose(*study.response.dims)
    if study.scale:
        results = {**results, LINEAR: fitted}
        noise = results["residual_std"] ** 2
        of_predictor = np.minimum(noise * results.pop("variance"), study.variance_ceiling)
        fitted = on_scale("mean", study.scale, fitted, noise + of_predictor)
    results = {
        "field": results["field"],  # named first, so that a fit shows them first
        "coef": results["coef"],
        "coef_se": _diagonal(results["coef_covariance"]) ** 0.5,
        **results,
        "fitted": fitted,
        "residual": study.response - fitted,
    }
    for name in ("field", "fitted", "residual"):
        results[name].attrs = quantity_attrs(study, name)
    for name, attrs in _noise_attrs(study).items():
        results[name].attrs = attrs
    return results


def _noise_attrs(study: Study) -> dict[str, dict[str, str]]:
    """A family's noise is relative to its own variance, so it has no units."""
    if study.scale:
        return {"residual_std": {"long_name": "standard deviation of the transformed noise"}}
    if not study.generalized:
        attrs = {**study.response.attrs, "long_name": "standard deviation of the noise"}
        return {"residual_std": attrs}
    if study.family.has_dispersion:
        scale = "standard deviation of the Pearson residuals, the root of the dispersion"
    else:
        scale = "root of the dispersion that the standard errors assume"
    dispersion = f"dispersion: the noise's variance over the {study.family.name} variance function"
    return {"residual_std": {"long_name": scale}, "dispersion": {"long_name": dispersion}}


def _diagonal(covariance: xr.Variable) -> xr.Variable:
    """By a mask and a sum, which keeps a lazy stack's chunks."""
    identity = xr.Variable(
        (COVARIATE, COVARIATE_TWIN), np.eye(covariance.sizes[COVARIATE], dtype=bool)
    )
    return covariance.where(identity, 0).sum(COVARIATE_TWIN, skipna=False)


def quantity_attrs(study: Study, role: str) -> dict[str, str]:
    """The response's units and long name, for something that is derived from it."""
    name = study.response.attrs.get("long_name", study.name)
    if study.generalized and role == "field":  # on the link's scale: no units
        return {"long_name": f"spatial field of {study.family.link_name} {name}"}
    if study.scale and role == "field":
        return {"long_name": f"spatial field of transformed {name}"}
    return {**study.response.attrs, "long_name": f"{_PREFIXES.get(role, '')}{name}"}
