"""`leave_one_out`: each observation predicted from the others, at the fit's own λ, with no refit."""

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.names import with_grid_mapping
from xsrpde.models.fitted import Modes
from xsrpde.models.space import FieldSpace
from xsrpde.parallel.slices import Output, map_slices
from xsrpde.workflows.fit import quantity_attrs
from xsrpde.workflows.refit import Fit, Refitted

_ALONE = 1e-10  # with 1 - leverage below this, nothing else speaks for the observation


def leave_one_out(fit: Fit, progress: bool | None) -> xr.Dataset:
    study, outputs = fit.study, {"residual": Output(per_point=True), "rmse": Output()}
    found = map_slices(_leave_out, fit.inputs, outputs, fit.plan(4, 0, progress), space=fit.space, modes=fit.modes())
    residual = found["residual"].transpose(*study.response.dims)
    results = {"prediction": study.response - residual, "residual": residual, "rmse": found["rmse"]}
    for name, values in results.items():
        values.attrs = quantity_attrs(study, name)
    results["rmse"].attrs["long_name"] = "root mean square of the leave-one-out residuals"
    result = with_grid_mapping(
        study.coords.assign(results), study.sites.crs, ("prediction", "residual"), study.sites.factor
    )
    return fit.settled(result, progress)


def _leave_out(space: FieldSpace, modes: Modes | None, **arrays: Array) -> dict[str, Array]:
    slices = Refitted(space, arrays, modes)
    residual = slices.blank(arrays["response"].shape[1])
    residual[slices.constant[:, None] & slices.batch.present] = 0.0
    for index, fitted in slices:
        left = 1 - fitted.leverage()
        residual[index, fitted.problem.rows] = (
            fitted.model_residuals / fitted.problem.root / np.where(left > _ALONE, left, np.nan)
        )
    count = np.isfinite(residual).sum(axis=1)
    return {"residual": residual, "rmse": np.sqrt(np.nansum(residual**2, axis=1) / np.where(count, count, np.nan))}
