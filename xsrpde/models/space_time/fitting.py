"""Fitting a space-time model. One task takes all the times of a slice."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.fits.reopened import Fit
from xsrpde.fits.reporting import map_notes, mesh_notes, warn_once
from xsrpde.fits.results import fit_outputs, with_derived
from xsrpde.fits.screening import Stack
from xsrpde.fits.storage import write_study
from xsrpde.labelled.names import MISFIT, NODE
from xsrpde.labelled.times import SPLINE, as_days
from xsrpde.messages import listing
from xsrpde.models.space_time.core.estimation import Penalties, fit_space_time
from xsrpde.models.space_time.core.problem import SpaceTimeProblem
from xsrpde.models.space_time.study import SpaceTimeStudy
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices, stacked
from xsrpde.regression.problem import Batch
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.studies.study import field_space


def fit_over_time(
    study: SpaceTimeStudy, penalties: Penalties, seed: int, progress: bool | None
) -> xr.Dataset:
    dim = study.dim
    outputs = _outputs(study)
    inputs = inputs_over_time(study)
    results = map_slices(
        _fit,
        inputs,
        outputs,
        Plan(study.others, study.points, seconds=np.inf, progress=progress),  # one slice a task
        space=field_space(study),
        timed=[name for name, values in inputs.items() if dim in values.dims],
        times=as_days(study.coords[dim].values),
        splines=study.splines,
        penalties=penalties,
        seed=seed,
        outputs=outputs,
    )
    done = computed(xr.Dataset(results), progress)
    results = with_derived(study, {name: done[name].variable for name in results})
    fit = computed(write_study(study, results), False, ["residual", MISFIT])
    _report(fit, study)
    return fit


def inputs_over_time(study: SpaceTimeStudy) -> Variables:
    """A task's inputs, with time as the last of each one's own dimensions."""
    return {
        name: values.transpose(..., study.dim, missing_dims="ignore")
        for name, values in study.inputs.items()
    }


def over_times(arrays: Mapping[str, Array], timed: list[str]) -> Batch:
    """Inside a task: its one slice, whose times become the slices of a Batch."""
    moved = {name: np.moveaxis(arrays[name][0], -1, 0) for name in timed}
    return Batch(**{**arrays, **moved})


def _outputs(study: SpaceTimeStudy) -> dict[str, Output]:
    outputs = fit_outputs(study)
    steps = {study.dim: study.slices[study.dim]}
    outputs["field"] = Output({**steps, NODE: study.n_nodes})
    outputs["fitted"] = Output(steps, per_point=True)
    outputs["spline_coef"] = Output({SPLINE: study.splines.size, NODE: study.n_nodes})
    outputs["time_smoothing"] = Output()
    outputs["wald_covariance"] = outputs["coef_covariance"]
    return outputs


def _fit(
    space: FieldSpace,
    timed: list[str],
    times: Array,
    splines: Splines,
    penalties: Penalties,
    seed: int,
    outputs: Mapping[str, Output],
    **arrays: Array,
) -> dict[str, Array]:
    n_sites = arrays["response"].shape[1]
    problem = SpaceTimeProblem(space, over_times(arrays, timed), times, splines)
    status = problem.status()
    if status == Status.OK:
        found = fit_space_time(problem, penalties, np.random.default_rng(seed))
        found["fitted"] = found["fitted"].T
    else:
        found = {"status": np.array(status), "n_obs": np.array(problem.n_obs)}
    if status == Status.COLLINEAR_COVARIATES:  # NaN marks the columns for the message
        found["coef"] = np.where(problem.collinear_columns(), np.nan, 0.0)
    return stacked([found], outputs, n_sites)


def _report(fit: xr.Dataset, study: SpaceTimeStudy) -> None:
    status = fit["status"].values
    collinear = status == Status.COLLINEAR_COVARIATES
    if collinear.any():
        marked = np.isnan(fit["coef"].values[collinear][0])
        names = np.array(study.coding.columns)[marked]
        raise ValueError(
            f"The covariate {listing(names)} is constant, collinear, or a straight line in time, "
            "which the field already carries. Leave it out."
        )
    failed = np.isnan(fit["edf"].values)
    if failed.all():
        raise ValueError(
            f"{study.name!r} has invalid values, or too few at two or more times, "
            "so nothing can be fitted."
        )
    per_spline = fit[["field", "n_obs"]].assign(edf=fit["edf"].variable / fit.sizes[SPLINE])
    notes = mesh_notes(per_spline, study)
    if failed.any():
        notes.append(f"{failed.sum()} slices could not be fitted; see `status`.")
    if (status == Status.NOT_CONVERGED).any():
        notes.append(
            "The solver did not converge. Use a larger smoothing or time_smoothing, or fewer knots."
        )
    warn_once([*notes, *map_notes([Stack(Fit(fit, study), study)])])
