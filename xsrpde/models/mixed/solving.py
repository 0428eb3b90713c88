"""Solving one mixed model, and labelling what the core finds."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.results import family_names
from xsrpde.fits.storage import COVARIATE_TWIN
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import NODE, RANDOM
from xsrpde.messages import listing
from xsrpde.models.mixed.core.iteration import iterate
from xsrpde.models.mixed.core.problem import MixedProblem, Solution
from xsrpde.models.mixed.study import ITERATION, MixedStudy
from xsrpde.options import Mixed
from xsrpde.parallel.slices import Output, Variables
from xsrpde.regression.problem import CollinearError
from xsrpde.regression.status import Status
from xsrpde.studies.study import shape_names

#: What the core finds for one slice. A slice that cannot be fitted has few of the names.
Found = dict[str, Any]


def solve_model(
    study: MixedStudy, model: Mixed, alone: bool, progress: bool | None, noise: float | None = None
) -> Found:
    """`alone` is whether a failure is an error. `noise` is its variance, if that is known."""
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
    smoothing, flag = problem.choose(study.settings.smoothing, noise)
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
    if not response_varies and noise is None:
        flag = Status.CONSTANT
    # A unit's own trouble comes before that of the model.
    status = np.where(unit_status, unit_status, flag)
    return {**solution.results(smoothing, noise), **record, "status": status, "unit_n_obs": counts}


def _check_design(problem: MixedProblem, study: MixedStudy) -> None:
    columns = np.array(study.coding.columns, object)[study.order]
    random, shared = np.split(columns, [problem.n_random])
    faults = problem.random_faults()
    if faults.any():
        units = study.labels[problem.usable][faults.any(axis=1)]
        raise CollinearError(
            f"The random covariate {listing(random[faults.any(axis=0)])} is constant, or "
            f"collinear, inside the {study.unit} {listing(units)}, so it has no slope there. "
            "Drop that unit, or take the covariate out of random."
        )
    faults = problem.shared_faults()
    if faults.any():
        raise CollinearError(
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
    if study.generalized:
        outputs.update(dict.fromkeys(family_names(study), Output()))
    if study.settings.solver == "iterative":
        outputs["functional"] = Output({ITERATION: n_iterations})
        outputs["relative_residual"] = Output({ITERATION: n_iterations})
        outputs["n_iterations"] = Output(dtype=np.int64)
        outputs["converged"] = Output(dtype=bool)
    return outputs


def labelled(study: MixedStudy, found: list[Found]) -> Variables:
    if study.meshes:  # each unit's field is on its own run of the nodes
        found = [
            {**one, "field": np.concatenate(list(one["field"]))} if "field" in one else one
            for one in found
        ]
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
