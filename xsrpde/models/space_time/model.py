"""`fit`, `predict` and `test` with `model=SpaceTime(...)`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.fits import maps as predicting
from xsrpde.fits.hypotheses import Request, labelled_test, method_name
from xsrpde.fits.reopened import Fit
from xsrpde.fits.reporting import mesh_notes
from xsrpde.fits.results import fit_outputs, with_derived
from xsrpde.fits.storage import write_study
from xsrpde.inference.wald import normal_test
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import MISFIT, NODE
from xsrpde.labelled.observations import Observations, read_observations
from xsrpde.labelled.targets import Target
from xsrpde.labelled.times import (
    SPLINE,
    TIME_NAMES,
    as_days,
    check_in_range,
    knots_for,
    like,
    time_axis,
)
from xsrpde.limits import MAX_SPACE_TIME_UNKNOWNS
from xsrpde.messages import listing, warn
from xsrpde.models.space_time.core.problem import Penalties, SpaceTimeProblem, fit_space_time
from xsrpde.options import SpaceTime
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import seed_from
from xsrpde.parallel.slices import Output, Plan, map_slices, stacked, stacked_outputs
from xsrpde.regression.problem import Batch
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.studies.arguments import FitOptions, Inputs, parse_smoothing
from xsrpde.studies.prepare import Pending, prepare, refuse_extensions, with_model
from xsrpde.studies.study import Study, field_space

OWN_NAMES = (SPLINE, "spline_coef", "time_smoothing", "wald_covariance")
_MOST_KNOTS = 400
_DEFAULT_UNKNOWNS = 300_000  # nodes times splines, above which the default mesh is coarser
_MAX_TRACK_VALUES = 50_000_000


def prepare_space_time(observations: Observations, inputs: Inputs, model: SpaceTime) -> Study:
    times = time_axis(observations.data, model.dim, observations.variable)
    if len(times) < 3:
        raise ValueError(
            f"{model.dim!r} has {len(times)} steps, and SpaceTime needs 3 or more. Leave model= out."
        )
    breaks = knots_for(times, model.knots, observations.data[model.dim].values, _MOST_KNOTS)
    study = prepare(
        observations,
        replace(inputs, area=replace(inputs.area, most_nodes=_DEFAULT_UNKNOWNS // len(breaks))),
    )
    if model.dim not in study.slices:
        raise ValueError(
            f"The sites lie along {model.dim!r}. SpaceTime needs a time dimension beside those of space."
        )
    if (unknowns := study.n_nodes * (len(breaks) + 2)) > MAX_SPACE_TIME_UNKNOWNS:
        raise ValueError(
            f"{study.n_nodes:,} nodes and {len(breaks):,} knots make {unknowns:,} unknowns, and the limit is "
            f"{MAX_SPACE_TIME_UNKNOWNS:,}. Use a larger resolution, or fewer knots."
        )
    settings = {"dim": model.dim, "breaks": breaks.tolist(), "own_names": OWN_NAMES}
    return replace(
        study,
        coords=study.coords.assign_coords({model.dim: observations.data[model.dim].variable}),
        settings={**study.settings, **settings},
    )


def _others(study: Study) -> dict[Hashable, int]:
    return {dim: size for dim, size in study.slices.items() if dim != study.settings["dim"]}


def fit_space_time_study(
    study: Study, penalties: Penalties, seed: int, progress: bool | None
) -> xr.Dataset:
    dim, splines, outputs = (
        study.settings["dim"],
        Splines(np.array(study.settings["breaks"])),
        fit_outputs(study),
    )
    steps = {dim: study.slices[dim]}
    outputs.update(
        field=Output({**steps, NODE: study.n_nodes}),
        fitted=Output(steps, per_point=True),
        spline_coef=Output({SPLINE: splines.size, NODE: study.n_nodes}),
        time_smoothing=Output(),
        wald_covariance=outputs["coef_covariance"],
    )
    # Time becomes the last of each input's own dimensions.
    inputs = {
        name: values.transpose(..., dim, missing_dims="ignore")
        for name, values in study.inputs.items()
    }
    shared = {
        "times": as_days(study.coords[dim].values),
        "splines": splines,
        "penalties": penalties,
        "seed": seed,
        "outputs": outputs,
    }
    plan = Plan(_others(study), study.points, np.inf, progress=progress)
    results = map_slices(
        _fit,
        inputs,
        outputs,
        plan,
        space=field_space(study),
        timed=[name for name in inputs if dim in inputs[name].dims],
        **shared,
    )
    done = computed(xr.Dataset(results), progress)
    fit = computed(
        write_study(study, with_derived(study, {name: done[name].variable for name in results})),
        False,
        ["residual", MISFIT],
    )
    _report(fit, study)
    return fit


def _fit(
    space: FieldSpace,
    timed: list[str],
    times: Array,
    splines: Splines,
    penalties: Penalties,
    seed: int,
    outputs: Any,
    **arrays: Array,
) -> dict[str, Array]:
    """One slice, whose times become the slices of a Batch."""
    batch = Batch(
        **{
            name: np.moveaxis(values[0], -1, 0) if name in timed else values
            for name, values in arrays.items()
        }
    )
    problem = SpaceTimeProblem(space, batch, times, splines)
    found = {"status": np.array(problem.status()), "n_obs": np.array(problem.n_obs)}
    if found["status"] == Status.OK:
        found = fit_space_time(problem, penalties, np.random.default_rng(seed))
        found["fitted"] = found["fitted"].T
    elif found["status"] == Status.COLLINEAR_COVARIATES:
        found["coef"] = np.where(
            problem.collinear_columns(), np.nan, 0.0
        )  # marks them for the message
    return stacked([found], outputs, arrays["response"].shape[1])


def _report(fit: xr.Dataset, study: Study) -> None:
    status = fit["status"].values
    if (collinear := status == Status.COLLINEAR_COVARIATES).any():
        names = np.array(study.coding.columns)[np.isnan(fit["coef"].values[collinear][0])]
        raise ValueError(
            f"The covariate {listing(names)} is constant, collinear, or a straight line in time, which the field "
            "already carries. Leave it out."
        )
    failed = np.isnan(fit["edf"].values)
    if failed.all():
        raise ValueError(
            f"{study.name!r} has invalid values, or too few at two or more times, so nothing can be fitted."
        )
    notes = mesh_notes(fit[["field", "n_obs"]].assign(edf=fit["edf"] / fit.sizes[SPLINE]), study)
    notes += [f"{failed.sum()} slices could not be fitted; see `status`."] * bool(failed.any())
    if (status == Status.NOT_CONVERGED).any():
        notes.append(
            "The solver did not converge. Use a larger smoothing or time_smoothing, or fewer knots."
        )
    if notes:
        warn(" ".join(notes))


def as_stack(fit: Fit, wanted: Array | None = None) -> Fit:
    """The fit at some times, as a stack of ordinary fits. What varies in time is kept only at its own times."""
    study, dim = fit.study, fit.study.settings["dim"]
    breaks, own = np.array(study.settings["breaks"]), fit.data[dim].values
    wanted = own if wanted is None else wanted
    basis = xr.Variable(
        (dim, SPLINE), Splines(breaks).at(check_in_range(np.ravel(wanted), breaks, own))
    )
    field = xr.dot(xr.DataArray(basis), xr.DataArray(fit["spline_coef"]), dim=SPLINE).variable
    at = pd.Index(as_days(np.ravel(own))).get_indexer(pd.Index(as_days(np.ravel(wanted))))
    view = (
        study.isel({dim: np.maximum(at, 0)})
        if dim in study.slices
        else replace(study, slices={**study.slices, dim: len(at)})
    )
    view = _between_times(view, dim) if (at < 0).any() else view
    view = replace(
        view,
        coords=view.coords.drop_dims([dim] if dim in view.coords.dims else []).assign_coords(
            {dim: np.ravel(wanted)}
        ),
    )
    return Fit(xr.Dataset({"field": field, "coef": fit["coef"], "status": fit["status"]}), view)


def _between_times(study: Study, dim: Hashable) -> Study:
    """The study without what it knows only at its own times."""

    def timed(name: str, dims: Any) -> bool:
        return dim in dims or dim in study.varies_along(name)

    rasters = {
        name: raster for name, raster in study.rasters.items() if not timed(name, raster.slices)
    }
    # Values that lie along the sites serve no map.
    lost = {
        name: study.over_sites(values)
        for name, values in study.covariates.items()
        if timed(name, values.dims)
    }
    offset = study.shifted and timed(
        study.settings["offset"] or "offset", study.extras["offset"].dims
    )
    settings = {**study.settings, "unknown": ["offset"] * offset}
    return replace(
        study, rasters=rasters, covariates={**study.covariates, **lost}, settings=settings
    )


def predict_space_time(
    fit: Fit, target: Target, time: Any, se: bool, rasters: Any, progress: bool | None
) -> xr.Dataset:
    if se:
        raise ValueError(
            "se=True does not apply to a space-time fit, which has standard errors for `coef` only."
        )
    dim = fit.study.settings["dim"]
    own, given = fit.data[dim].values, target.data.variables.get(dim)
    if time is None and given is not None and set(given.dims) & set(target.sites.sizes):
        wanted, position = np.unique(
            like(given.values, own, "The target's time"), return_inverse=True
        )
        if len(wanted) * given.size > _MAX_TRACK_VALUES:
            raise ValueError(
                "The target has too many points with times of their own. Predict it in parts."
            )
        maps = predicting.predict(
            as_stack(fit, wanted),
            replace(target, data=target.data.drop_vars([dim])),
            False,
            rasters,
            progress,
        )
        return maps.isel({dim: xr.Variable(given.dims, position.reshape(given.shape))})
    if time is None and given is None:
        _check_other_times(target, dim)
    elif (
        time is None and given is not None and not given.ndim
    ):  # it may be text, and is the time of the map in any case
        time, target = given.values, replace(target, data=target.data.drop_vars([dim]))
    time = time if time is not None else own if given is None else given.values
    maps = predicting.predict(
        as_stack(fit, like(time, own, "time")), target, False, rasters, progress
    )
    return maps if np.ndim(time) else maps.isel({dim: 0})


def _check_other_times(target: Target, dim: Hashable) -> None:
    if dated := [
        name for name in target.data.variables if str(name).lower() in TIME_NAMES and not target.own
    ]:
        warn(
            f"The fit's times are called {dim!r}, so the target's {dated[0]!r} is not used and the maps are for every "
            f"time of the fit. Rename it to {dim!r}, or pass time=."
        )


def check_space_time_test(study: Study, method: Any, request: Request) -> None:
    request.check_method(method_name(method, ("wald",), "a space-time fit"), False)
    request.refuse_varying()
    request.hypothesis(study.coding)


def space_time_test(fit: Fit, method: Any, request: Request) -> xr.Dataset:
    coding, others, q = fit.study.coding, _others(fit.study), len(fit.study.coding.columns)
    hypothesis = request.hypothesis(coding)
    estimates = fit["coef"].transpose(*others, COVARIATE).values.reshape(-1, q)
    covariances = fit["wald_covariance"].transpose(*others, ...).values.reshape(-1, q, q)
    found = [
        normal_test(*pair, hypothesis) if np.trace(pair[1]) > 0 else {}
        for pair in zip(estimates, covariances)
    ]
    results = stacked_outputs(
        found,
        request.outputs(others, len(hypothesis.terms), len(hypothesis.columns), False),
        others,
    )
    coords = fit.study.slice_coords().drop_dims([fit.study.settings["dim"]], errors="ignore")
    return labelled_test(
        results,
        coords,
        request,
        "wald",
        request.tested(coding),
        [coding.columns[k] for k in hypothesis.columns],
    )


def pending_space_time(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    refuse_extensions(options, "a space-time model")
    smoothing = parse_smoothing(options.smoothing, ("holdout", "gcv"))
    if isinstance(smoothing, str):
        penalties = Penalties(None, options.model.time_smoothing, smoothing)
    elif len(smoothing) == 1:
        penalties = Penalties(smoothing[0], options.model.time_smoothing)
    else:
        raise ValueError(
            "A list for smoothing does not apply to a space-time model. Pass one number, or 'auto'."
        )
    seed = seed_from(
        0 if options.rng is None else options.rng
    )  # a fit is repeatable unless asked otherwise
    observations = read_observations(obj, response, covariates, OWN_NAMES)
    study = with_model(
        prepare_space_time(observations, options.inputs, options.model),
        options,
        "space-time",
        smoothing,
    )
    return study, lambda study: fit_space_time_study(study, penalties, seed, options.progress)
