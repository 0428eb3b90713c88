"""`fit` with `model=Mixed(...)`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.reporting import mesh_notes
from xsrpde.fits.results import with_derived
from xsrpde.fits.storage import write_study
from xsrpde.labelled.design import COVARIATE, parse_terms
from xsrpde.labelled.domain import place, station_labels
from xsrpde.labelled.names import NODE, RANDOM, SUFFIX, UNIT_POSITION, labels
from xsrpde.labelled.observations import Observations, read_observations, valid_cells
from xsrpde.messages import listing, suggestion, warn
from xsrpde.models.mixed.core.iteration import iterate
from xsrpde.models.mixed.core.problem import MixedProblem, Solution
from xsrpde.models.mixed.domains import UnitMeshes, domains_by_unit, place_by_unit
from xsrpde.models.mixed.study import UnitStudy
from xsrpde.options import Mixed
from xsrpde.parallel.slices import Variables
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.status import Status
from xsrpde.studies.arguments import FitOptions, Inputs, parse_smoothing
from xsrpde.studies.prepare import Pending, check_names, refuse_extensions, study_of, with_model
from xsrpde.studies.study import Study

ITERATION = "iteration"
_UNIT_NAMES = (
    "unit_coef",
    "unit_coef_se",
    "unit_covariance",
    "unit_n_obs",
    "node_unit",
    "unit_boundaries",
)
_RECORD = ("functional", "relative_residual", "n_iterations", "converged")
OWN_NAMES = (*_UNIT_NAMES, *_RECORD, RANDOM, ITERATION, UNIT_POSITION, "unit_boundary_byte")


def prepare_mixed(
    observations: Observations, inputs: Inputs, model: Mixed
) -> tuple[Study, UnitMeshes | None]:
    terms = [":".join(term) for term in observations.terms]
    random = [":".join(term) for term in parse_terms(model.random, "random")]
    for name in random:
        if name not in terms:
            raise ValueError(
                f"random has {name!r}, which is not a covariate. {suggestion(name, terms)}"
            )
    check_names(observations, inputs)
    data, unit, response = observations.data, model.unit, observations.response()
    sites = inputs.sites(observations, (unit,) if unit in response.dims else ())
    codes, names = _unit_codes(observations, unit, sites.sizes)
    if len(names) < 2:
        raise ValueError(
            f"{unit!r} has one unit only, and a mixed model needs two or more. Leave model= out."
        )
    stations, meshes = station_labels(data, sites), None
    if (domains := domains_by_unit(inputs.area.domain, unit, names)) is not None:
        sizes = {**codes.sizes, **sites.all_sizes}
        sites = sites if sites.all_sizes.keys() == sizes.keys() else _repeated(sites, sizes)
        seen = response.notnull().any([dim for dim in response.dims if dim not in sizes])
        flat = codes.where(seen, -1).set_dims(sites.all_sizes).values.ravel()
        placed, meshes = place_by_unit(
            sites, flat, domains, inputs.area, station_labels(data, sites)
        )
    else:
        largest = (
            np.bincount(codes.values.ravel() + 1)[1:].max()
            if unit not in codes.dims
            else np.prod(list(sites.sizes.values()))
        )
        placed = place(
            sites,
            replace(inputs.area, most_sites=int(largest)),
            lambda: valid_cells(response, sites),
            stations,
        )
    study = study_of(observations, inputs, placed)
    settings = {
        "unit": unit,
        "random": random,
        "n_units": len(names),
        "solver": model.solver,
        "own_names": OWN_NAMES,
    }
    if unit not in response.dims:
        coords = study.coords.rename(
            {unit: f"{unit}{SUFFIX}"} if unit in study.coords.variables else {}
        )
        index = labels(str(unit), names) if names.dtype.kind in "OU" else xr.Variable(unit, names)
        study = replace(
            study,
            coords=coords.assign_coords({unit: index}),
            extras={**study.extras, "unit": codes},
        )
    return replace(
        study, settings={**study.settings, **settings, "extras": list(study.extras)}
    ), meshes


def _repeated(sites: Any, sizes: dict[Any, int]) -> Any:
    """The same sites for every unit, so that each may use a different part of them."""
    x, y = (
        xr.Variable(tuple(sizes), axis.set_dims(sizes).values, axis.attrs)
        for axis in (sites.raw_x, sites.raw_y)
    )
    return replace(sites, raw_x=x, raw_y=y)


def _unit_codes(
    observations: Observations, unit: Any, points: dict[Any, int]
) -> tuple[xr.Variable, Array]:
    """The position of each observation's unit among the units, and their labels."""
    data = observations.data
    if unit in observations.variable.dims:
        return xr.Variable(unit, np.arange(data.sizes[unit])), data[unit].values
    if unit not in data.variables:
        raise ValueError(
            f"The unit {unit!r} is not in the data. {suggestion(unit, [*data.dims, *data.variables])}"
        )
    if not data[unit].ndim:
        return data[unit].variable, np.ravel(data[unit].values)
    if data[unit].dims != tuple(points) or len(points) > 1:
        raise ValueError(
            f"The unit {unit!r} must be a dimension, or label the rows of a table, but lies along {data[unit].dims}. "
            "Make it a dimension (swap_dims), or stack the observations into one dimension."
        )
    codes, names = pd.factorize(np.asarray(data[unit].values), sort=True)
    if missing := np.count_nonzero(codes < 0):
        warn(f"{missing:,} of {len(codes):,} observations have no {unit!r}, and were dropped.")
    return xr.Variable(data[unit].dims, codes), np.asarray(names)


def fit_mixed(
    study: Study, meshes: UnitMeshes | None, model: Mixed, progress: bool | None
) -> xr.Dataset:
    units = UnitStudy(study, meshes)
    found = [
        _fit_one(one, model, study.settings["smoothing"], progress) for one in units.each_slice()
    ]
    results = _labelled(units, found)
    extra = {name: results.pop(name) for name in list(results) if name in OWN_NAMES}
    fit = write_study(study, {**with_derived(study, results), **extra})
    columns = np.array(study.coding.columns, object)[units.order[: units.n_random]]
    fit = fit.assign_coords({RANDOM: labels(RANDOM, columns)})
    if meshes is not None or "unit" in study.extras:
        fit = fit.assign_coords({UNIT_POSITION: (units.unit, np.arange(len(units.labels)))})
    if meshes is not None:
        shores = np.frombuffer(
            shapely.GeometryCollection(list(meshes.boundaries)).wkb, np.uint8
        ).copy()
        owner = units.labels[meshes.node_unit]
        fit = fit.assign_coords(
            node_unit=(NODE, owner), unit_boundaries=("unit_boundary_byte", shores)
        )
    _report(fit, units)
    return fit


def _fit_one(
    units: UnitStudy, model: Mixed, smoothing: Smoothing, progress: bool | None
) -> dict[str, Any]:
    problem = units.problem(progress)
    status, counts = problem.unit_status(), problem.survey["n_obs"]
    if problem.usable.sum() < 2 or problem.free_observations < 2:
        if units.alone:
            raise ValueError(
                f"Only {problem.usable.sum()} of the units of {model.unit!r} have enough observations, and a mixed "
                "model needs two or more. Leave model= out."
            )
        return {
            "status": np.where(status, status, Status.TOO_FEW_OBSERVATIONS),
            "unit_n_obs": counts,
            "n_obs": counts.sum(),
        }
    _check_design(problem, units)
    value, flag = problem.choose(smoothing)
    solution, record = Solution(problem, problem.forms(value, True)), {}
    if model.solver == "iterative":
        run = iterate(problem, solution.reduced, model.tolerance, model.max_iterations)
        solution, flag = (
            replace(solution, given_shared=run.shared),
            flag if run.converged else Status.NOT_CONVERGED,
        )
        record = {"functional": run.functional, "relative_residual": run.relative_residual}
        record.update(n_iterations=np.array(len(run.functional)), converged=np.array(run.converged))
    flag = flag if problem.plain[:, -1, -1].any() else Status.CONSTANT
    return {
        **solution.results(value),
        **record,
        "status": np.where(status, status, flag),
        "unit_n_obs": counts,
    }


def _check_design(problem: MixedProblem, units: UnitStudy) -> None:
    columns, r = np.array(units.study.coding.columns, object)[units.order], problem.n_random
    if (faults := problem.random_faults()).any():
        raise ValueError(
            f"The random covariate {listing(columns[:r][faults.any(axis=0)])} is constant, or collinear, inside the "
            f"{units.unit} {listing(units.labels[problem.usable][faults.any(axis=1)])}, so it has no slope there. "
            "Drop that unit, or take the covariate out of random."
        )
    if (faults := problem.shared_faults()).any():
        raise ValueError(
            f"The shared covariate {listing(columns[r:][faults])} is constant, or collinear with the others, inside "
            f"every {units.unit}, so the units' own fields absorb it. Leave it out."
        )


def _layouts(units: UnitStudy, length: int) -> Iterator[tuple[str, dict[Any, int]]]:
    unit, q = {units.unit: len(units.labels)}, len(units.order)
    square: dict[Any, int] = {COVARIATE: q, f"{COVARIATE}_2": q}
    yield (
        "field",
        {NODE: units.study.n_nodes} if units.meshes else {**unit, NODE: units.study.n_nodes},
    )
    yield from (
        ("coef", {COVARIATE: q}),
        ("coef_covariance", square),
        ("unit_covariance", {**unit, **square}),
    )
    yield "fitted", {**unit, **units.stack.points}
    yield from ((name, {**unit, RANDOM: units.n_random}) for name in ("unit_coef", "unit_coef_se"))
    yield from ((name, unit) for name in ("status", "unit_n_obs"))
    yield from ((name, {}) for name in ("smoothing", "edf", "residual_std", "gcv", "n_obs"))
    if units.study.settings["solver"] == "iterative":
        yield from ((name, {ITERATION: length}) for name in ("functional", "relative_residual"))
        yield from ((name, {}) for name in ("n_iterations", "converged"))


def _labelled(units: UnitStudy, found: list[dict[str, Any]]) -> Variables:
    types = {
        "status": np.int8,
        "unit_n_obs": np.int64,
        "n_obs": np.int64,
        "n_iterations": np.int64,
        "converged": bool,
    }
    results, back = {}, np.argsort(units.order)
    values: Any
    for name, sizes in _layouts(units, max(len(one.get("functional", ())) for one in found)):
        values = np.full(
            (len(found), *sizes.values()), 0 if name in types else np.nan, types.get(name, float)
        )
        for index, one in enumerate(found):
            if name in one:
                own = (
                    np.concatenate(list(one[name]))
                    if name == "field" and units.meshes
                    else one[name]
                )
                own = own if ITERATION in sizes else np.reshape(own, values.shape[1:])
                values[(index, *map(slice, own.shape))] = own
        variable = xr.Variable(
            (*units.others, *sizes), values.reshape((*units.others.values(), *sizes.values()))
        )
        results[name] = variable.isel(
            dict.fromkeys((COVARIATE, f"{COVARIATE}_2"), back), missing_dims="ignore"
        )
    results["fitted"] = units.as_given(results["fitted"])
    return results


def _report(fit: xr.Dataset, units: UnitStudy) -> None:
    status, notes = fit["status"], []
    dropped = status.isin([Status.EMPTY, Status.TOO_FEW_OBSERVATIONS, Status.INVALID_VALUES]).any(
        list(units.others)
    )
    if dropped.any():
        notes.append(
            f"The {units.unit} {listing(units.labels[dropped.values])} is empty, or has too few usable observations, "
            "and was dropped. See `status`."
        )
    if (status == Status.NOT_CONVERGED).any():
        notes.append(
            f"The iterative solver did not converge in {fit['n_iterations'].max().item():,} sweeps. "
            "Raise max_iterations, or use solver='direct', which is exact."
        )
    if not units.meshes:
        notes += mesh_notes(
            fit[["field"]].assign(
                edf=fit["edf"] / (fit["unit_n_obs"] > 0).sum([units.unit]), n_obs=fit["unit_n_obs"]
            ),
            units.study,
        )
    if notes:
        warn(" ".join(notes))


def pending_mixed(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    refuse_extensions(options, "a mixed model")
    smoothing, observations = (
        parse_smoothing(options.smoothing),
        read_observations(obj, response, covariates, OWN_NAMES),
    )
    study, meshes = prepare_mixed(observations, options.inputs, options.model)
    return with_model(study, options, "mixed", smoothing), lambda study: fit_mixed(
        study, meshes, options.model, options.progress
    )
