"""Fitting a mixed model, and labelling what the core finds."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr

from xsrpde.arrays import Array, spread_over
from xsrpde.fits import held_out
from xsrpde.fits.pilots import MOST_SLICES, shared_shape
from xsrpde.fits.reopened import Fit
from xsrpde.fits.reporting import map_notes, mesh_notes, warn_once
from xsrpde.fits.results import with_derived
from xsrpde.fits.storage import COVARIATE_TWIN, column_labels, write_study
from xsrpde.fits.ugrid import geometry_bytes
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import NODE, RANDOM, UNIT_POSITION
from xsrpde.messages import listing
from xsrpde.models.mixed.core.iteration import iterate
from xsrpde.models.mixed.core.problem import MixedProblem, Solution
from xsrpde.models.mixed.stacks import each_unit, unit_stacks
from xsrpde.models.mixed.study import ITERATION, OWN_NAMES, MixedStudy
from xsrpde.options import Mixed
from xsrpde.parallel.compute import compute, computed
from xsrpde.parallel.slices import Output, Variables
from xsrpde.regression.shapes import Shape
from xsrpde.regression.status import Status
from xsrpde.studies.study import field_space, shape_names

#: What the core finds for one slice. A slice that cannot be fitted has few of the names.
Found = dict[str, Any]

_DROPPED = (Status.EMPTY, Status.TOO_FEW_OBSERVATIONS, Status.INVALID_VALUES)


def fit_mixed(study: MixedStudy, model: Mixed, progress: bool | None) -> xr.Dataset:
    alone = not study.others
    found = [_fit_one(one, model, alone, progress) for one in study.each_slice()]
    results = _labelled(study, found)
    if study.scale:
        results["variance"] = _variances(Fit(xr.Dataset(results), study), study, progress)
    own = {name: results.pop(name) for name in list(results) if name in OWN_NAMES}
    fit = write_study(study, {**with_derived(study, results), **own})
    fit = _with_units(fit, study)
    _report(fit, study)
    return fit


def _variances(fit: Fit, study: MixedStudy, progress: bool | None) -> xr.Variable:
    """Of the linear predictor at each site, over the noise's variance."""
    found = each_unit(fit, lambda one: held_out.unseen(one, progress, seen_too=True))
    spread = study.as_given(computed(found[["spread"]], progress)["spread"].variable)
    return (spread / fit["residual_std"].where(fit["residual_std"] > 0, 1.0)) ** 2


def refitted(study: MixedStudy, progress: bool | None) -> Fit:
    """With no reports, and by the direct solver, to whose answer the other one converges."""
    study = replace(study, settings=replace(study.settings, solver="direct"))
    found = [_fit_one(one, Mixed(study.unit), False, progress) for one in study.each_slice()]
    return Fit(xr.Dataset(_labelled(study, found)), study)


def _fit_one(study: MixedStudy, model: Mixed, alone: bool, progress: bool | None) -> Found:
    """`alone` is whether this is the call's only slice, so that a failure is an error."""
    if study.settings.is_auto:
        study = replace(study, shape=_learnt_shape(study, progress))
    return {**_fit_with_shape(study, model, alone, progress), **study.shape}


def _learnt_shape(study: MixedStudy, progress: bool | None) -> Shape:
    """From some of the units, each with slopes and noise of its own."""
    stacks = study.stacks
    chosen = [stacks[index] for index in spread_over(len(stacks), MOST_SLICES)]
    shape = shared_shape([(stack, field_space(stack)) for stack in chosen])
    return compute([shape.node], progress)[0] if shape.lazy else shape.value


def _fit_with_shape(study: MixedStudy, model: Mixed, alone: bool, progress: bool | None) -> Found:
    problem = study.problem(progress)
    unit_status = problem.unit_status()
    counts = problem.survey["n_obs"]
    n_usable = problem.usable.sum()
    if n_usable < 2 or problem.free_observations < 2:
        if alone:
            raise ValueError(
                f"Only {n_usable} of the units of {model.unit!r} have enough observations, "
                "and a mixed model needs two or more. Leave model= out."
            )
        status = np.where(unit_status, unit_status, Status.TOO_FEW_OBSERVATIONS)
        return {"status": status, "unit_n_obs": counts, "n_obs": counts.sum()}
    _check_design(problem, study)
    smoothing, flag = problem.choose(study.settings.smoothing)
    solution = Solution(problem, problem.forms(smoothing, True))
    record = {}
    if model.solver == "iterative":
        run = iterate(problem, solution.reduced, model.tolerance, model.max_iterations)
        solution = replace(solution, given_shared=run.shared)
        if not run.converged:
            flag = Status.NOT_CONVERGED
        record = {
            "functional": run.functional,
            "relative_residual": run.relative_residual,
            "n_iterations": np.array(len(run.functional)),
            "converged": np.array(run.converged),
        }
    response_varies = problem.plain[:, -1, -1].any()
    if not response_varies:
        flag = Status.CONSTANT
    # A unit's own trouble comes before that of the model.
    status = np.where(unit_status, unit_status, flag)
    return {**solution.results(smoothing), **record, "status": status, "unit_n_obs": counts}


def _check_design(problem: MixedProblem, study: MixedStudy) -> None:
    columns = np.array(study.coding.columns, object)[study.order]
    random, shared = np.split(columns, [problem.n_random])
    faults = problem.random_faults()
    if faults.any():
        units = study.labels[problem.usable][faults.any(axis=1)]
        raise ValueError(
            f"The random covariate {listing(random[faults.any(axis=0)])} is constant, or "
            f"collinear, inside the {study.unit} {listing(units)}, so it has no slope there. "
            "Drop that unit, or take the covariate out of random."
        )
    faults = problem.shared_faults()
    if faults.any():
        raise ValueError(
            f"The shared covariate {listing(shared[faults])} is constant, or collinear with the "
            f"others, inside every {study.unit}, so the units' own fields absorb it. Leave it out."
        )


def _outputs(study: MixedStudy, n_iterations: int) -> dict[str, Output]:
    units = {study.unit: len(study.labels)}
    n_columns = len(study.coding.columns)
    square = {COVARIATE: n_columns, COVARIATE_TWIN: n_columns}
    nodes = {NODE: study.n_nodes}
    per_slope = Output({**units, RANDOM: study.n_random})
    outputs = {
        "field": Output(nodes if study.meshes else {**units, **nodes}),
        "coef": Output({COVARIATE: n_columns}),
        "coef_covariance": Output(square),
        "confounding": Output({COVARIATE: n_columns}),
        "unit_covariance": Output({**units, **square}),
        "fitted": Output({**units, **study.stack.points}),
        "unit_coef": per_slope,
        "unit_coef_se": per_slope,
        "status": Output(units, dtype=np.int8),
        "unit_n_obs": Output(units, dtype=np.int64),
        **dict.fromkeys(("smoothing", "edf", "residual_std", "gcv"), Output()),
        **dict.fromkeys(shape_names(study), Output()),
        "n_obs": Output(dtype=np.int64),
    }
    if study.settings.solver == "iterative":
        outputs["functional"] = Output({ITERATION: n_iterations})
        outputs["relative_residual"] = Output({ITERATION: n_iterations})
        outputs["n_iterations"] = Output(dtype=np.int64)
        outputs["converged"] = Output(dtype=bool)
    return outputs


def _labelled(study: MixedStudy, found: list[Found]) -> Variables:
    if study.meshes:  # each unit's field is on its own run of the nodes
        for one in found:
            if "field" in one:
                one["field"] = np.concatenate(list(one["field"]))
    n_iterations = max(len(one.get("functional", ())) for one in found)
    users_order = dict.fromkeys((COVARIATE, COVARIATE_TWIN), np.argsort(study.order))
    results = {}
    for name, output in _outputs(study, n_iterations).items():
        sizes = {**study.others, **output.sizes}
        values = _stacked(found, name, output).reshape(tuple(sizes.values()))
        results[name] = xr.Variable(tuple(sizes), values).isel(users_order, missing_dims="ignore")
    results["fitted"] = study.as_given(results["fitted"])
    return results


def _stacked(found: list[Found], name: str, output: Output) -> Array:
    shape = tuple(output.sizes.values())
    blank = np.nan if output.dtype is float else 0
    values = np.full((len(found), *shape), blank, output.dtype)
    for index, one in enumerate(found):
        if name not in one:
            continue
        if ITERATION in output.sizes:  # some slices converge sooner than others
            values[index, : len(one[name])] = one[name]
        else:
            values[index] = np.reshape(one[name], shape)
    return values


def _with_units(fit: xr.Dataset, study: MixedStudy) -> xr.Dataset:
    """The coordinates that tie slopes, rows and nodes to their units."""
    random = np.array(study.coding.columns, object)[study.order[: study.n_random]]
    coords: dict[str, Any] = {RANDOM: column_labels(RANDOM, random)}
    meshes = study.meshes
    if meshes is not None or "unit" in study.extras:
        coords[UNIT_POSITION] = (study.unit, np.arange(len(study.labels)))
    if meshes is not None:
        shores = shapely.GeometryCollection(list(meshes.boundaries))
        coords["node_unit"] = (NODE, study.labels[meshes.node_unit])
        coords["unit_boundaries"] = ("unit_boundary_byte", geometry_bytes(shores))
    return fit.assign_coords(coords)


def _report(fit: xr.Dataset, study: MixedStudy) -> None:
    notes = []
    status = fit["status"]
    dropped = status.isin(_DROPPED).any(list(study.others))
    if dropped.any():
        notes.append(
            f"The {study.unit} {listing(study.labels[dropped.values])} is empty, or has too few "
            "usable observations, and was dropped. See `status`."
        )
    if (status == Status.NOT_CONVERGED).any():
        sweeps = fit["n_iterations"].max().item()
        notes.append(
            f"The iterative solver did not converge in {sweeps:,} sweeps. "
            "Raise max_iterations, or use solver='direct', which is exact."
        )
    if not study.meshes:
        n_units = (fit["unit_n_obs"] > 0).sum([study.unit])
        edf = fit["edf"] / n_units
        per_unit = fit[["field"]].assign(edf=edf.variable, n_obs=fit["unit_n_obs"].variable)
        notes += mesh_notes(per_unit, study)
    notes += map_notes(unit_stacks(Fit(fit, study), study))
    warn_once(notes)
