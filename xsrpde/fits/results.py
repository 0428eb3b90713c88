"""The variables of a fit, with their names and units."""

import numpy as np
import xarray as xr

from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import NODE
from xsrpde.parallel.slices import Output, Variables
from xsrpde.regression import least_squares
from xsrpde.studies.study import Study

_LONG_NAMES = {
    "coef": "coefficient",
    "coef_se": "standard error of the coefficient",
    "smoothing": "smoothing parameter",
    "edf": "effective degrees of freedom",
    "residual_std": "standard deviation of the noise",
    "gcv": "generalized cross-validation score",
    "n_obs": "observations used",
    "anisotropy_angle": "direction of the strongest smoothing, in degrees anticlockwise from east",
    "anisotropy_ratio": "ratio of the diffusion tensor's eigenvalues",
    "correlation_range": "distance at which the field's correlation falls to 0.14",
}


def fit_outputs(study: Study) -> dict[str, Output]:
    q = len(study.coding.columns)
    return {
        "field": Output({NODE: study.n_nodes}),
        "coef": Output({COVARIATE: q}),
        "coef_covariance": Output({COVARIATE: q, f"{COVARIATE}_2": q}),
        "fitted": Output(per_point=True),
        **{name: Output() for name in least_squares.SCALARS},
        **dict.fromkeys(("deviance", "dispersion") if study.generalized else (), Output()),
        "n_obs": Output(dtype=np.int64),
        "status": Output(dtype=np.int8),
    }


def with_derived(study: Study, results: Variables) -> Variables:
    covariance = results["coef_covariance"]
    diagonal = xr.Variable(COVARIATE, np.arange(covariance.sizes[COVARIATE]))
    fitted = results["fitted"] + study.extras["offset"] if study.shifted else results["fitted"]
    fitted = fitted.transpose(*study.response.dims)
    identity = diagonal == xr.Variable(f"{COVARIATE}_2", diagonal.values)
    results = {
        "field": results["field"],
        "coef": results["coef"],
        "coef_se": covariance.where(identity, 0).sum(f"{COVARIATE}_2", skipna=False) ** 0.5,
        **results,
        "fitted": fitted,
        "residual": study.response - fitted,
    }
    for name in ("field", "fitted", "residual", "residual_std"):
        results[name].attrs = quantity_attrs(study, name)
    for name in _LONG_NAMES.keys() & results.keys():
        results[name].attrs = {**results[name].attrs, "long_name": _LONG_NAMES[name]}
    return results


def quantity_attrs(study: Study, role: str) -> dict[str, str]:
    """The response's units and long name, for something that is derived from it."""
    name = study.response.attrs.get("long_name", study.name)
    if study.generalized and role in ("field", "residual_std"):
        return {"long_name": f"spatial field of {study.family.link_name} {name}"}
    pattern = {
        "field": "spatial field of {}",
        "residual": "residual of {}",
        "se": "standard error of {}",
    }
    return {**study.response.attrs, "long_name": pattern.get(role, "{}").format(name)}
