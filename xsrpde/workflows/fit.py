"""`fit`: one field for each slice."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import MISFIT, NODE
from xsrpde.labelled.storage import write_study
from xsrpde.labelled.study import Study
from xsrpde.messages import check_choice, check_positive
from xsrpde.models import anisotropy, generalized, regression
from xsrpde.models.engines import Decomposition, decompose
from xsrpde.models.families import Family
from xsrpde.models.problem import Batch
from xsrpde.models.smoothing import Smoothing, searches
from xsrpde.models.space import FieldSpace
from xsrpde.models.status import Status
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.parallel.tasks import Shared
from xsrpde.solvers.choice import prefers_gaps, prefers_spectral, sparse_seconds
from xsrpde.workflows.pooling import pooled_smoothing
from xsrpde.workflows.reporting import check_design, report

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


def parse_smoothing(
    smoothing: Any, criteria: tuple[str, ...] = ("reml", "gcv"), argument: str = "smoothing"
) -> Smoothing:
    """The first of `criteria` is what "auto" means."""
    if isinstance(smoothing, str):
        check_choice(argument, smoothing, ("auto", *criteria))
        return criteria[0] if smoothing == "auto" else smoothing
    if isinstance(smoothing, xr.DataArray | np.ndarray):
        if isinstance(smoothing, xr.DataArray) and smoothing.name == argument and smoothing.size > 1:
            raise ValueError(f"{argument} takes one value for all slices, or a list to choose from. Select one slice.")
        smoothing = np.ravel(smoothing).tolist()
    values = list(smoothing) if isinstance(smoothing, Iterable) else [smoothing]
    if not values or not all(isinstance(value, numbers.Real) for value in values):
        raise ValueError(f"{argument} must be 'auto', a criterion, a number or a list of numbers, not {smoothing!r}.")
    for value in values:
        check_positive(argument, value)
    return tuple(map(float, values))


def field_space(study: Study) -> Shared:
    """The mesh travels, and is assembled once where the tasks run."""
    return Shared(anisotropy.starting_space, study.mesh._core, study.pde, study.settings.get("estimate", ()))


def fit_outputs(study: Study) -> dict[str, Output]:
    q = len(study.coding.columns)
    return {
        "field": Output({NODE: study.n_nodes}),
        "coef": Output({COVARIATE: q}),
        "coef_covariance": Output({COVARIATE: q, f"{COVARIATE}_2": q}),
        "fitted": Output(per_point=True),
        **{name: Output() for name in regression.SCALARS},
        **dict.fromkeys(("deviance", "dispersion") if study.generalized else (), Output()),
        "n_obs": Output(dtype=np.int64),
        "status": Output(dtype=np.int8),
    }


def fit_slices(study: Study, smoothing: Smoothing, pool: bool, progress: bool | None) -> xr.Dataset:
    space = field_space(study)
    if estimate := study.settings.get("estimate"):
        return _fit_shapes(study, space, smoothing, estimate, progress)
    shared, seconds = _sharing(study, space, smoothing)
    plan = Plan(study.slices, study.points, seconds, study.n_nodes + 8 * min(study.n_sites, 4000), progress=progress)
    chosen: Any = (smoothing, Status.OK)
    if pool and searches(smoothing):
        chosen = pooled_smoothing(study, space, shared, smoothing, plan)
    options = {"space": space, "chosen": chosen, "shared": shared, "family": study.family}
    results = map_slices(_fit, {**study.inputs, **study.exposure}, fit_outputs(study), plan, **options)
    return finish_fit(study, results, space, progress)


def _fit(
    space: FieldSpace, chosen: tuple[Smoothing, int], shared: Decomposition | None, family: Family, **arrays: Array
) -> dict[str, Array]:
    if "trials" in arrays:
        offset, trials = arrays.pop("offset"), arrays.pop("trials")
        results = generalized.fit_batch(space, Batch(**arrays), chosen[0], family, offset, trials)
    else:
        results = regression.fit_batch(space, Batch(**arrays), chosen[0], shared)
    results["status"][results["status"] == Status.OK] = chosen[1]
    return results


def shape_names(study: Study) -> list[str]:
    """The variables that hold each slice's own, estimated operator."""
    return [name for part in study.settings.get("estimate", ()) for name in anisotropy.OUTPUTS[part]]


def _fit_shapes(
    study: Study, space: Shared, smoothing: Smoothing, estimate: list[str], progress: bool | None
) -> xr.Dataset:
    outputs = {**fit_outputs(study), **dict.fromkeys(shape_names(study), Output())}
    plan = Plan(study.slices, study.points, 15 * sparse_seconds(study.n_nodes, True), study.n_nodes, progress=progress)
    results = map_slices(_learn, study.inputs, outputs, plan, space=space, smoothing=smoothing, estimate=estimate)
    return finish_fit(study, results, space, progress)


def _learn(space: FieldSpace, smoothing: Smoothing, estimate: list[str], **arrays: Array) -> dict[str, Array]:
    return anisotropy.fit_batch(space, Batch(**arrays), smoothing, estimate)


def _sharing(study: Study, space: Shared, smoothing: Smoothing) -> tuple[Shared | None, float]:
    """One decomposition for the whole stack if that pays, and the seconds that a slice then takes."""
    n_sites, n_nodes, search = study.n_sites, study.n_nodes, searches(smoothing)
    alone = sparse_seconds(n_nodes, search)
    if study.generalized:
        return None, 5 * alone
    if study.n_slices == 1 or study.varies("weights"):
        return None, alone
    weights, share = study.inputs["weights"], 1.0
    seconds = 1e-3 + 2e-9 * n_nodes * min(n_sites, n_nodes)
    if not study.lazy:
        present = study.response.notnull() & study.site_x.notnull()
        ever = present.any(list(study.slices))
        weights, n_sites = weights.where(ever), int(ever.sum())
        gaps = n_sites - present.sum(list(study.points)).values.ravel()
        share = float(np.mean([not count or prefers_gaps(count, n_sites, n_nodes, search) for count in gaps]))
        if not gaps.any():
            seconds = 2e-4 + seconds / 20 if search else alone / 1000
            if not search:  # one factorisation serves a whole batch
                return None, seconds
    if not prefers_spectral(n_sites, n_nodes, round(share * study.n_slices), search):
        return None, alone
    places = [study.places[name] for name in ("triangle", "barycentric")]
    weights = weights.transpose(..., *study.points)
    return Shared(decompose, space, *places, weights, smoothing), share * seconds + (1 - share) * alone


def finish_fit(study: Study, results: Variables, space: Shared, progress: bool | None) -> xr.Dataset:
    """The labelled result. Unless the input is lazy it is computed, and its problems are reported."""
    fit = write_study(study, with_derived(study, results))
    if study.lazy:
        check_design(study, space)
        return fit
    fit = computed(fit, progress, results.keys() | {"coef_se", "residual", MISFIT})
    report(fit, study, space)
    return fit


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
        return {"long_name": f"spatial field of {'logit' if study.family.name == 'binomial' else 'log'} {name}"}
    pattern = {"field": "spatial field of {}", "residual": "residual of {}", "se": "standard error of {}"}
    return {**study.response.attrs, "long_name": pattern.get(role, "{}").format(name)}
