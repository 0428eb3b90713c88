"""`fit` and `predict` with `model=Functional(...)`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, row
from xsrpde.fem.splines import Splines
from xsrpde.fits.reporting import status_notes
from xsrpde.fits.residuals import Residuals
from xsrpde.fits.restoring import guarded
from xsrpde.fits.storage import part
from xsrpde.labelled.alignment import aligned_along, check_same_slice
from xsrpde.labelled.design import COVARIATE, Column
from xsrpde.labelled.frames import as_dataset_of_sites
from xsrpde.labelled.names import carried_coords
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.times import SPLINE, as_days, check_in_range, like
from xsrpde.messages import listing, warn
from xsrpde.models.functional import study as curves
from xsrpde.models.functional.core.curves import MIN_POINTS, fit_curves, standardise
from xsrpde.models.functional.study import CurveStudy, read_curves, write_curves
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Output, Plan, map_slices, stacked
from xsrpde.regression.problem import dependent_columns
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.status import Status
from xsrpde.studies.arguments import FitOptions, parse_smoothing
from xsrpde.studies.covariates import check_categories
from xsrpde.studies.prepare import Pending


def _outputs(study: CurveStudy) -> dict[str, Output]:
    q, k, steps = len(study.coding.columns), study.splines.size, {study.dim: len(study.times)}
    return {
        **dict.fromkeys(
            ("coef", "coef_se", "coef_low", "coef_high"), Output({COVARIATE: q, **steps})
        ),
        **dict.fromkeys(("fitted", "curves"), Output(steps, per_point=True)),
        **dict.fromkeys(("r_squared", "rmse", "nrmse"), Output()),
        **dict.fromkeys(("smoothing", "group_variance"), Output(per_point=True)),
        "n_obs": Output(dtype=np.int64),
        "status": Output(dtype=np.int8),
        "curve_coef": Output({SPLINE: k}, per_point=True),
        "spline_coef": Output({COVARIATE: q, SPLINE: k}),
        "coef_covariance": Output({COVARIATE: q, f"{COVARIATE}_2": q}),
        "spline_covariance": Output({SPLINE: k, f"{SPLINE}_2": k}),
    }


def fit_functional(study: CurveStudy, progress: bool | None) -> xr.Dataset:
    outputs, size = _outputs(study), int(np.prod(list(study.points.values()))) * len(study.times)
    _check_design(study)
    shared = {
        "splines": study.splines,
        "times": study.times,
        "smoothing": study.settings["smoothing"],
        "outputs": outputs,
    }
    plan = Plan(study.slices, study.points, 3e-3 + 2e-7 * size, size, progress=progress)
    results = map_slices(_fit, {"series": study.response, **study.inputs}, outputs, plan, **shared)
    results.update(
        {name: results[name].transpose(*study.response.dims) for name in ("fitted", "curves")}
    )
    results["residual"] = study.response - results["fitted"]
    for name in ("fitted", "curves", "residual"):
        results[name].attrs = dict(study.response.attrs)
    fit = write_curves(study, results)
    if study.lazy:
        return fit
    fit = computed(fit, progress)
    _report(fit, study)
    return fit


def _fit(
    splines: Splines,
    times: Array,
    smoothing: Smoothing,
    outputs: Any,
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
    design, groups = study.inputs["design"], study.inputs["groups"]
    if design.chunks is not None or set(study.slices) & {*design.dims, *groups.dims}:
        return
    used = design.notnull().all(COVARIATE) & groups.notnull()
    if not study.lazy:
        used = used & (study.response.count([study.dim]) >= MIN_POINTS).any(list(study.slices))
    rows = used.transpose(*study.points).values
    columns, codes = (
        design.transpose(*study.points, COVARIATE).values[rows],
        groups.transpose(*study.points).values[rows],
    )
    if len(columns) <= columns.shape[1]:
        raise ValueError(
            f"{len(columns)} usable curves are too few for {columns.shape[1]} coefficients."
        )
    if len(alone := np.flatnonzero(np.bincount(codes.astype(int)) == 1)):
        names = np.array(study.settings["group_labels"])[alone]
        raise ValueError(
            f"The group {listing(names)} has one curve only, so it has no variance. Merge it with another."
        )
    scaled = standardise(columns)[0]
    if (faults := dependent_columns(scaled.T @ scaled)).any():
        raise ValueError(
            f"The covariates {listing(np.array(study.coding.columns)[faults])} are constant or collinear. "
            "Leave one out."
        )


def _report(fit: xr.Dataset, study: CurveStudy) -> None:
    status = fit["status"].values.ravel()
    if len(status) == 1 and status[0] not in (Status.OK, Status.CONSTANT):
        raise ValueError(
            "A group has no more curves than coefficients of its own, so it has no variance. Merge groups."
        )
    notes, counts = status_notes(status), study.response.count([study.dim])
    short = (counts < MIN_POINTS) & (
        (counts > 0) | (len(study.points) == 1)
    )  # a grid's empty cells are no curves
    short = short.any(list(study.slices)).transpose(*study.points)
    if short.any():
        names = zip(
            *(fit[dim].values[at] for dim, at in zip(study.points, np.nonzero(short.values)))
        )
        named = listing(", ".join(map(str, name)) for name in names)
        notes.append(
            f"{int(short.sum()):,} series have too few points for a curve (under {MIN_POINTS}) and were dropped: "
            f"{named}."
        )
    if notes:
        warn(" ".join(notes))


def predict_curves(fit: xr.Dataset, target: Any, time: Any, se: bool) -> xr.Dataset:
    study = read_curves(fit, "predict")
    dim, own = study.dim, fit[study.dim].values
    if target is None:
        data, values, sizes = study.coords, study.covariates, study.points
    else:
        data = as_dataset_of_sites(target)[0]
        values = {name: _covariate(study, data, name) for name in study.coding.names}
        sizes = {}
    time = like(
        time if time is not None else data[dim].values if dim in data.variables else own,
        own,
        "time",
    )
    days = (
        as_days(np.ravel(time))
        if study.splines.periodic
        else check_in_range(np.ravel(time), study.splines.breaks, own)
    )
    basis, design = (
        xr.Variable((dim, SPLINE), study.splines.at(days)),
        study.coding.design(values, sizes),
    )
    results = {"prediction": _dot(design, _dot(part(fit, "spline_coef"), basis, SPLINE), COVARIATE)}
    if se:
        results["se"] = (
            _quadratic(design, part(fit, "coef_covariance"), COVARIATE)
            * _quadratic(basis, part(fit, "spline_covariance"), SPLINE)
        ) ** 0.5
        results["se"] = results["se"].where(
            part(guarded(fit), "status").notnull()
        )  # so that a lazy one is checked too
    results = {
        name: xr.Variable(found.dims, found.data, study.response.attrs).transpose(
            *study.slices, ..., dim
        )
        for name, found in results.items()
    }
    coords = carried_coords(
        data.drop_vars([dim], errors="ignore"), set(design.dims) - set(study.slices)
    )
    coords = study.slice_coords().drop_dims([dim]).merge(coords, compat="override")
    curves = coords.assign(results).assign_coords({dim: np.ravel(time)})
    return curves if np.ndim(time) else curves.isel({dim: 0})


def _covariate(study: CurveStudy, data: xr.Dataset, name: str) -> xr.Variable:
    if name not in data.variables or study.dim in data[name].dims:
        raise ValueError(f"The target needs the covariate {name!r}, with one value for each curve.")
    levels = study.coding.levels_of(name)
    column = Column.read(data.variables[name], name, levels is not None)
    check_categories(column, levels, name)
    values, fitted, what = (
        (column if levels is None else column.recoded(levels)).values,
        study.slice_coords(),
        f"target's {name!r}",
    )
    check_same_slice(data, study.slices.keys() & study.covariates[name].dims, fitted, what)
    for dim in values.dims:
        values = aligned_along(values, dim, data.indexes.get(dim), fitted, study.slices, what)
    return values


def _dot(first: xr.Variable, second: xr.Variable, dim: str) -> xr.Variable:
    return xr.dot(xr.DataArray(first), xr.DataArray(second), dim=dim).variable


def _quadratic(vectors: xr.Variable, matrix: xr.Variable, dim: str) -> xr.Variable:
    twin = xr.Variable([f"{dim}_2" if own == dim else own for own in vectors.dims], vectors.data)
    return _dot(_dot(vectors, matrix, dim), twin, f"{dim}_2").clip(min=0)


def of_curves(fit: xr.Dataset) -> Residuals:
    study = read_curves(fit, "variogram")
    if study.sites is None:
        raise ValueError(
            "A variogram needs the stations' coordinates, and this fit has none. Fit with x= and y=."
        )
    residual = part(fit, "curve_coef") - (study.inputs["design"] * part(fit, "spline_coef")).sum(
        COVARIATE, skipna=False
    )
    variance = part(fit, "group_variance")
    residual = (
        residual * (variance.mean(list(study.points)) / variance) ** 0.5
    )  # every group at the mean variance
    root = xr.Variable((SPLINE, f"{SPLINE}_2"), np.linalg.cholesky(study.splines.gram()))
    values = xr.dot(xr.DataArray(residual), xr.DataArray(root), dim=SPLINE).variable
    coords = study.slice_coords().drop_dims([study.dim])
    return Residuals(
        values,
        study.sites.x,
        study.sites.y,
        study.sites.crs,
        Plan(study.slices, study.points, 0.2),
        coords,
    )


def pending_functional(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    spatial = [
        "domain",
        "resolution",
        "buffer",
        "pool_smoothing",
        "operator",
        "weights",
        "rasters",
        "outside",
    ]
    options.refuse([*spatial, "family", "offset"], "a functional model, which has no mesh")
    smoothing, observations = (
        parse_smoothing(options.smoothing, ("gcv",)),
        read_observations(obj, response, covariates, curves.OWN_NAMES),
    )
    study = curves.prepare_curves(
        observations, options.model, {"x": options.x, "y": options.y, "crs": options.crs}
    )
    return replace(
        study, settings={**study.settings, "smoothing": smoothing}
    ), lambda study: fit_functional(study, options.progress)
