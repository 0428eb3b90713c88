"""The ordinary fit: covariates and one smooth field, for each slice on its own."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.arrays import Array
from xsrpde.fits import held_out
from xsrpde.fits.model import FIELD_VERBS, Model
from xsrpde.fits.reopened import Fit
from xsrpde.fits.reporting import check_design, report
from xsrpde.fits.results import fit_outputs, with_derived
from xsrpde.fits.storage import write_study
from xsrpde.inference.choice import EIGEN
from xsrpde.labelled.names import MISFIT
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.operator import estimated
from xsrpde.models.field.methods import COEFFICIENT_TESTS, ValidTest
from xsrpde.models.field.random_shift import ShiftTest
from xsrpde.models.field.smoothing import Choice, pooled_smoothing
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
from xsrpde.studies.prepare import check_response, prepare, with_options
from xsrpde.studies.settings import FieldSettings
from xsrpde.studies.study import Study, field_space, shape_names

# Rough costs, which only decide how many slices go into one task.
_REWEIGHTING_COST = 5  # in Gaussian fits
_ESTIMATING_COST = 15
_VALUES_PER_SITE = 8  # held for each slice, by the spectral engine
_MOST_SPECTRAL_SITES = 4000


class FieldModel(Model):
    kind = FieldSettings.kind
    noun = "an ordinary fit"
    title = "SR-PDE fit"
    tested_noun = "this fit"
    option = type(None)
    verbs = FIELD_VERBS
    methods = (*COEFFICIENT_TESTS, ShiftTest())
    chooser = ValidTest(EIGEN)

    def prepare(
        self, data: Labelled, response: Any, covariates: Terms, options: FitOptions
    ) -> Study:
        smoothing = parse_smoothing(options.smoothing)
        if estimated(options.operator):
            reason = "an estimated operator, which differs from slice to slice"
            options.refuse(["pool_smoothing"], reason)
        if FAMILIES[options.family].reweights:
            options.refuse_estimates(f"family={options.family!r}")
        observations = read_observations(data, response, covariates)
        study = with_options(prepare(observations, options.inputs), options, smoothing)
        check_response(study)
        return study

    def fit(self, study: Study, options: FitOptions) -> xr.Dataset:
        """Unless the input is lazy, the result is computed and its problems are reported."""
        space = field_space(study)
        results = _results(study, space, options.pool_smoothing, options.progress)
        fit = write_study(study, with_derived(study, results))
        if study.lazy:
            check_design(study, space)
            return fit
        # By name, so that a lazy raster that the fit keeps stays lazy.
        fit = computed(fit, options.progress, {*results, "coef_se", "residual", MISFIT})
        report(fit, study, space)
        return fit

    def unseen(self, study: Study, like: Fit, progress: bool | None) -> Variables:
        space = field_space(study)
        results = _results(study, space, _was_pooled(like), progress)
        refit = Fit(xr.Dataset(with_derived(study, results)), study, space)
        found = held_out.unseen(refit, progress)
        return {str(name): values.variable for name, values in found.items()}


def _was_pooled(fit: Fit) -> bool:
    """A file may not say so. But searches of their own do not end at one λ, to the last bit."""
    settings = fit.study.settings
    if settings.pool_smoothing or fit.lazy or not isinstance(settings.smoothing, str):
        return settings.pool_smoothing
    found = fit["smoothing"].values[fit["status"].values == Status.OK]
    return len(found) > 1 and bool(np.ptp(found) == 0)


def _results(study: Study, space: Shared, pool: bool, progress: bool | None) -> Variables:
    if study.settings.estimate:
        return _fit_with_own_operators(study, space, progress)
    return fit_slices(study, space, pool, progress)


def fit_slices(study: Study, space: Shared, pool: bool, progress: bool | None) -> Variables:
    smoothing = study.settings.smoothing
    shared, seconds = _sharing(study, space)
    values_held = study.n_nodes + _VALUES_PER_SITE * min(study.n_sites, _MOST_SPECTRAL_SITES)
    plan = Plan(study.slices, study.points, seconds, values_held, progress=progress)
    choice: Choice | Shared = Choice(smoothing)
    if pool and searches(smoothing):
        choice = pooled_smoothing(study, space, shared, plan)
    return map_slices(
        _fit,
        {**study.inputs, **study.exposure},
        fit_outputs(study),
        plan,
        space=space,
        choice=choice,
        shared=shared,
        family=study.family,
    )


def _fit(
    space: FieldSpace, choice: Choice, shared: Decomposition | None, family: Family, **arrays: Array
) -> dict[str, Array]:
    if family.reweights:
        offset = arrays.pop("offset")
        trials = arrays.pop("trials")
        batch = Batch(**arrays)
        results = reweighting.fit_batch(space, batch, choice.smoothing, family, offset, trials)
    else:
        results = least_squares.fit_batch(space, Batch(**arrays), choice.smoothing, shared)
    status = results["status"]
    status[status == Status.OK] = choice.status
    return results


def _fit_with_own_operators(study: Study, space: Shared, progress: bool | None) -> Variables:
    outputs = {**fit_outputs(study), **dict.fromkeys(shape_names(study), Output())}
    seconds = _ESTIMATING_COST * sparse_seconds(study.n_nodes, True)
    return map_slices(
        _learn,
        study.inputs,
        outputs,
        Plan(study.slices, study.points, seconds, study.n_nodes, progress=progress),
        space=space,
        smoothing=study.settings.smoothing,
        estimate=study.settings.estimate,
    )


def _learn(
    space: FieldSpace, smoothing: Smoothing, estimate: Collection[str], **arrays: Array
) -> dict[str, Array]:
    return anisotropy.fit_batch(space, Batch(**arrays), smoothing, estimate)


def _sharing(study: Study, space: Shared) -> tuple[Shared | None, float]:
    """One decomposition for the whole stack if that pays, and the seconds that a slice takes."""
    smoothing = study.settings.smoothing
    search = searches(smoothing)
    n_sites = study.n_sites
    n_nodes = study.n_nodes
    seconds_alone = sparse_seconds(n_nodes, search)
    if study.generalized:  # each slice has weights of its own at each step
        return None, _REWEIGHTING_COST * seconds_alone
    if study.n_slices == 1 or study.varies("weights"):
        return None, seconds_alone

    weights = study.inputs["weights"]
    seconds_borrowing = _borrowing_seconds(n_sites, n_nodes)
    share_borrowing = 1.0  # the gaps of a lazy stack are not known yet
    if not study.lazy:
        present = study.present
        ever = present.any(list(study.slices))
        weights = weights.where(ever)
        n_sites = int(ever.sum())
        n_gaps = n_sites - present.sum(list(study.points)).values.ravel()
        borrows = [not gaps or prefers_gaps(gaps, n_sites, n_nodes, search) for gaps in n_gaps]
        share_borrowing = float(np.mean(borrows))
        if not n_gaps.any():
            if not search:  # one factorisation serves a whole batch
                return None, seconds_alone / 1000
            seconds_borrowing = 2e-4 + seconds_borrowing / 20  # one matrix product does
    if not prefers_spectral(n_sites, n_nodes, round(share_borrowing * study.n_slices), search):
        return None, seconds_alone

    places = study.places
    weights = weights.transpose(..., *study.points)
    shared = Shared(decompose, space, places["triangle"], places["barycentric"], weights, smoothing)
    return shared, share_borrowing * seconds_borrowing + (1 - share_borrowing) * seconds_alone


def _borrowing_seconds(n_sites: int, n_nodes: int) -> float:
    """For a slice with gaps: some overhead, and a product with the decomposition's fields."""
    return 1e-3 + 2e-9 * n_nodes * min(n_sites, n_nodes)
