"""Fitting a functional model: smoothing each series, and regressing the curves on covariates."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, row
from xsrpde.fem.splines import Splines
from xsrpde.fits.reporting import status_notes, warn_once
from xsrpde.fits.storage import COVARIATE_TWIN
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.times import SPLINE
from xsrpde.messages import listing
from xsrpde.models.functional.core.curves import fit_curves, standardise
from xsrpde.models.functional.core.series import MIN_POINTS
from xsrpde.models.functional.study import SPLINE_TWIN, CurveStudy, write_curves
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Output, Plan, map_slices, stacked
from xsrpde.regression.problem import dependent_columns
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.status import Status

_SECONDS_PER_SLICE = 3e-3
_SECONDS_PER_VALUE = 2e-7


def fit_functional(study: CurveStudy, progress: bool | None) -> xr.Dataset:
    _check_design(study)
    outputs = _outputs(study)
    n_values = math.prod(study.points.values()) * len(study.times)
    seconds = _SECONDS_PER_SLICE + _SECONDS_PER_VALUE * n_values
    results = map_slices(
        _fit,
        {"series": study.response, **study.inputs},
        outputs,
        Plan(study.slices, study.points, seconds, n_values, progress=progress),
        splines=study.splines,
        times=study.times,
        smoothing=study.settings.smoothing,
        outputs=outputs,
    )
    for name in ("fitted", "curves"):
        results[name] = results[name].transpose(*study.response.dims)
    results["residual"] = study.response - results["fitted"]
    for name in ("fitted", "curves", "residual"):
        results[name].attrs = dict(study.response.attrs)
    fit = write_curves(study, results)
    if study.lazy:
        return fit
    fit = computed(fit, progress)
    _report(fit, study)
    return fit


def _outputs(study: CurveStudy) -> dict[str, Output]:
    n_columns = len(study.coding.columns)
    n_splines = study.splines.size
    steps = {study.dim: len(study.times)}
    coefficient_curves = Output({COVARIATE: n_columns, **steps})
    return {
        **dict.fromkeys(("coef", "coef_se", "coef_low", "coef_high"), coefficient_curves),
        **dict.fromkeys(("fitted", "curves"), Output(steps, per_point=True)),
        **dict.fromkeys(("r_squared", "rmse", "nrmse"), Output()),
        **dict.fromkeys(("smoothing", "group_variance"), Output(per_point=True)),
        "n_obs": Output(dtype=np.int64),
        "status": Output(dtype=np.int8),
        "curve_coef": Output({SPLINE: n_splines}, per_point=True),
        "spline_coef": Output({COVARIATE: n_columns, SPLINE: n_splines}),
        "coef_covariance": Output({COVARIATE: n_columns, COVARIATE_TWIN: n_columns}),
        "spline_covariance": Output({SPLINE: n_splines, SPLINE_TWIN: n_splines}),
    }


def _fit(
    splines: Splines,
    times: Array,
    smoothing: Smoothing,
    outputs: Mapping[str, Output],
    series: Array,
    design: Array,
    groups: Array,
) -> dict[str, Array]:
    found = [
        fit_curves(splines, times, own, row(design, index), row(groups, index), smoothing)
        for index, own in enumerate(series)
    ]
    return stacked(found, outputs, series.shape[1])


def _check_design(study: CurveStudy) -> None:
    """What is wrong for every slice is a mistake in the call."""
    design = study.inputs["design"]
    groups = study.inputs["groups"]
    if design.chunks is not None or set(study.slices) & {*design.dims, *groups.dims}:
        return
    used = design.notnull().all(COVARIATE) & groups.notnull()
    if not study.lazy:
        has_curve = study.response.count([study.dim]) >= MIN_POINTS
        used = used & has_curve.any(list(study.slices))
    rows = used.transpose(*study.points).values
    columns = design.transpose(*study.points, COVARIATE).values[rows]
    n_curves, n_columns = columns.shape
    if n_curves <= n_columns:
        raise ValueError(f"{n_curves} usable curves are too few for {n_columns} coefficients.")
    codes = groups.transpose(*study.points).values[rows].astype(int)
    alone = np.flatnonzero(np.bincount(codes) == 1)
    if len(alone):
        names = np.array(study.settings.group_labels)[alone]
        raise ValueError(
            f"The group {listing(names)} has one curve only, so it has no variance. "
            "Merge it with another."
        )
    scaled, _ = standardise(columns)
    faults = dependent_columns(scaled.T @ scaled)
    if faults.any():
        names = np.array(study.coding.columns)[faults]
        raise ValueError(
            f"The covariates {listing(names)} are constant or collinear. Leave one out."
        )


def _report(fit: xr.Dataset, study: CurveStudy) -> None:
    status = fit["status"].values.ravel()
    if len(status) == 1 and status[0] not in (Status.OK, Status.CONSTANT):
        raise ValueError(
            "A group has no more curves than coefficients of its own, so it has no variance. "
            "Merge groups."
        )
    notes = status_notes(status)
    counts = study.response.count([study.dim])
    short = counts < MIN_POINTS
    if len(study.points) > 1:  # a grid's empty cells are no curves
        short = short & (counts > 0)
    short = short.any(list(study.slices)).transpose(*study.points)
    if short.any():
        positions = np.nonzero(short.values)
        labels = [fit[dim].values[at] for dim, at in zip(study.points, positions, strict=True)]
        names = [", ".join(map(str, label)) for label in zip(*labels, strict=True)]
        notes.append(
            f"{len(names):,} series have too few points for a curve (under {MIN_POINTS}) "
            f"and were dropped: {listing(names)}."
        )
    warn_once(notes)
