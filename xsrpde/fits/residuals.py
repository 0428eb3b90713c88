"""`leave_one_out`: each observation predicted from the others, at the fit's own λ, with no refit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.fits.results import quantity_attrs
from xsrpde.labelled.names import with_grid_mapping
from xsrpde.labelled.times import SPLINE
from xsrpde.messages import warn
from xsrpde.parallel.slices import Output, Plan, map_slices
from xsrpde.regression.fitted_slice import Modes
from xsrpde.regression.space import FieldSpace
from xsrpde.studies.study import Study

_ALONE = 1e-10  # with 1 - leverage below this, nothing else speaks for the observation


def leave_one_out(fit: Fit, progress: bool | None) -> xr.Dataset:
    if fit.study.generalized:
        raise ValueError(
            f"`leave_one_out` does not apply to family={fit.study.family.name!r}, where it would not be exact."
        )
    return labelled(
        fit, residuals(fit, progress)["residual"].variable, list(fit.study.slices), progress
    )


def residuals(fit: Fit, progress: bool | None) -> xr.Dataset:
    inputs = {**fit.inputs, **{name: fit[name] for name in ("coef", "coef_covariance")}}
    outputs, plan = {"residual": Output(per_point=True)}, fit.plan(4, 0, progress)
    return xr.Dataset(
        map_slices(_leave_out, inputs, outputs, plan, space=fit.space, modes=fit.modes())
    )


def labelled(
    fit: Fit, residual: xr.Variable, slices: list[Any], progress: bool | None
) -> xr.Dataset:
    study = fit.study
    residual, within = (
        residual.transpose(*study.response.dims),
        [dim for dim in residual.dims if dim not in slices],
    )
    count = residual.count(within)
    rmse = ((residual**2).sum(within) / count.where(count > 0)) ** 0.5
    results = {"prediction": study.response - residual, "residual": residual, "rmse": rmse}
    for name, values in results.items():
        values.attrs = quantity_attrs(study, name)
    results["rmse"].attrs["long_name"] = "root mean square of the leave-one-out residuals"
    result = with_grid_mapping(
        study.coords.assign(results),
        study.sites.crs,
        ("prediction", "residual"),
        study.sites.factor,
    )
    result = fit.settled(result, progress)
    if not fit.lazy:
        _report_alone(fit, result)
    return result


def _report_alone(fit: Fit, result: xr.Dataset) -> None:
    fitted, found = fit["residual"].notnull(), result.variables["residual"].notnull()
    fitted = fitted & (fit.study.inputs["weights"] > 0)
    if count := int((fitted & ~found).sum()):
        warn(
            f"{count:,} of the observations cannot be predicted from the others, being alone in a category or on an "
            "island. Their residuals are NaN, and `rmse` leaves them out."
        )


def _leave_out(
    space: FieldSpace, modes: Modes | None, coef: Array, coef_covariance: Array, **arrays: Array
) -> dict[str, Array]:
    slices = Refitted(space, arrays, modes)
    residual = slices.blank(arrays["response"].shape[1])
    residual[slices.constant[:, None] & slices.batch.present] = 0.0
    for index, fitted in slices:
        scales, variance = fitted.scales, max(slices.variance(index), 1e-300)
        left = 1 - fitted.leverage(coef_covariance[index] * np.outer(scales, scales) / variance)
        own = fitted.rough @ np.r_[-coef[index] * scales, 1.0] / fitted.problem.root
        residual[index, fitted.problem.rows] = own / np.where(left > _ALONE, left, np.nan)
    return {"residual": residual}


@dataclass(frozen=True)
class Residuals:
    """`values` has one dimension of its own: the coordinates of a curve, or a single number."""

    values: xr.Variable
    x: xr.Variable
    y: xr.Variable
    crs: Any
    plan: Plan
    coords: xr.Dataset


def of_field(study: Study, residual: xr.Variable) -> Residuals:
    weighted = residual * study.inputs["weights"].where(study.inputs["weights"] > 0) ** 0.5
    if study.generalized:  # Pearson's residuals
        trials = study.exposure["trials"].where(study.exposure["trials"] > 0)
        mean = study.family.inside((study.response - residual) / trials)
        weighted = weighted / (trials * study.family.variance(mean)) ** 0.5
    values = weighted.set_dims({**weighted.sizes, SPLINE: 1})
    return Residuals(
        values,
        study.site_x,
        study.site_y,
        study.mesh.crs,
        Plan(study.slices, study.points, 0.2),
        study.slice_coords(),
    )
