"""`fit`: one field for each slice."""

from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.reporting import check_design, report
from xsrpde.fits.results import fit_outputs, with_derived
from xsrpde.fits.storage import write_study
from xsrpde.labelled.names import MISFIT
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.operator import estimated
from xsrpde.models.field.smoothing import pooled_smoothing
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.parallel.tasks import Shared
from xsrpde.regression import anisotropy, least_squares, reweighting
from xsrpde.regression.engine_choice import Decomposition, decompose
from xsrpde.regression.families import FAMILIES, Family
from xsrpde.regression.problem import Batch
from xsrpde.regression.smoothing import Smoothing, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.costs import prefers_gaps, prefers_spectral, sparse_seconds
from xsrpde.studies.arguments import FitOptions, parse_smoothing
from xsrpde.studies.prepare import Pending, check_response, prepare, refuse_estimates, with_model
from xsrpde.studies.study import Study, field_space, shape_names


def fit_slices(study: Study, smoothing: Smoothing, pool: bool, progress: bool | None) -> xr.Dataset:
    space = field_space(study)
    if estimate := study.settings.get("estimate"):
        return _fit_shapes(study, space, smoothing, estimate, progress)
    shared, seconds = _sharing(study, space, smoothing)
    plan = Plan(
        study.slices,
        study.points,
        seconds,
        study.n_nodes + 8 * min(study.n_sites, 4000),
        progress=progress,
    )
    chosen: Any = (smoothing, Status.OK)
    if pool and searches(smoothing):
        chosen = pooled_smoothing(study, space, shared, smoothing, plan)
    options = {"space": space, "chosen": chosen, "shared": shared, "family": study.family}
    results = map_slices(
        _fit, {**study.inputs, **study.exposure}, fit_outputs(study), plan, **options
    )
    return finish_fit(study, results, space, progress)


def _fit(
    space: FieldSpace,
    chosen: tuple[Smoothing, int],
    shared: Decomposition | None,
    family: Family,
    **arrays: Array,
) -> dict[str, Array]:
    if "trials" in arrays:
        offset, trials = arrays.pop("offset"), arrays.pop("trials")
        results = reweighting.fit_batch(space, Batch(**arrays), chosen[0], family, offset, trials)
    else:
        results = least_squares.fit_batch(space, Batch(**arrays), chosen[0], shared)
    results["status"][results["status"] == Status.OK] = chosen[1]
    return results


def _fit_shapes(
    study: Study, space: Shared, smoothing: Smoothing, estimate: list[str], progress: bool | None
) -> xr.Dataset:
    outputs = {**fit_outputs(study), **dict.fromkeys(shape_names(study), Output())}
    plan = Plan(
        study.slices,
        study.points,
        15 * sparse_seconds(study.n_nodes, True),
        study.n_nodes,
        progress=progress,
    )
    results = map_slices(
        _learn, study.inputs, outputs, plan, space=space, smoothing=smoothing, estimate=estimate
    )
    return finish_fit(study, results, space, progress)


def _learn(
    space: FieldSpace, smoothing: Smoothing, estimate: list[str], **arrays: Array
) -> dict[str, Array]:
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
        share = float(
            np.mean([not count or prefers_gaps(count, n_sites, n_nodes, search) for count in gaps])
        )
        if not gaps.any():
            seconds = 2e-4 + seconds / 20 if search else alone / 1000
            if not search:  # one factorisation serves a whole batch
                return None, seconds
    if not prefers_spectral(n_sites, n_nodes, round(share * study.n_slices), search):
        return None, alone
    places = [study.places[name] for name in ("triangle", "barycentric")]
    weights = weights.transpose(..., *study.points)
    return Shared(decompose, space, *places, weights, smoothing), share * seconds + (
        1 - share
    ) * alone


def finish_fit(
    study: Study, results: Variables, space: Shared, progress: bool | None
) -> xr.Dataset:
    """The labelled result. Unless the input is lazy it is computed, and its problems are reported."""
    fit = write_study(study, with_derived(study, results))
    if study.lazy:
        check_design(study, space)
        return fit
    fit = computed(fit, progress, results.keys() | {"coef_se", "residual", MISFIT})
    report(fit, study, space)
    return fit


def pending_field(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    smoothing = parse_smoothing(options.smoothing)
    if estimated(options.operator):
        options.refuse(
            ["pool_smoothing"], "an estimated operator, which differs from slice to slice"
        )
    if FAMILIES[options.family].reweights:
        refuse_estimates(options, f"family={options.family!r}")
    study = with_model(
        prepare(read_observations(obj, response, covariates), options.inputs),
        options,
        "field",
        smoothing,
    )
    check_response(study)
    return study, lambda study: fit_slices(
        study, smoothing, options.pool_smoothing, options.progress
    )
