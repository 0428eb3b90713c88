"""The ordinary fit: covariates and one smooth field, for each slice on its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.fits import held_out
from xsrpde.fits.model import FIELD_VERBS, Model
from xsrpde.fits.reopened import Fit
from xsrpde.fits.reporting import check_design, report
from xsrpde.fits.results import where_known, with_derived
from xsrpde.fits.scales import check_transform, with_scale, with_typical_weight_of_one
from xsrpde.fits.storage import write_study
from xsrpde.inference.choice import EIGEN
from xsrpde.labelled.names import MISFIT
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.operator import estimated
from xsrpde.models.field.fitting import fit_results
from xsrpde.models.field.methods import COEFFICIENT_TESTS, ValidTest
from xsrpde.models.field.random_shift import ShiftTest
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Variables
from xsrpde.regression.status import Status
from xsrpde.studies.arguments import FitOptions, parse_smoothing
from xsrpde.studies.prepare import check_response, prepare, with_options
from xsrpde.studies.settings import FieldSettings
from xsrpde.studies.study import Study, field_space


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
        if estimated(options.operator) and not options.is_auto:
            reason = "an estimated operator, which differs from slice to slice"
            options.refuse(["pool_smoothing"], reason)
        observations = read_observations(data, response, covariates, options.own_names)
        study = with_options(prepare(observations, options.inputs), options, smoothing)
        study = replace(study, slices_are_apart=True)
        check_response(study)
        check_transform(study)
        pooled = study.slices if options.pool_smoothing else ()
        return with_scale(with_typical_weight_of_one(study, pooled), pooled, options.progress)

    def fit(self, study: Study, options: FitOptions) -> xr.Dataset:
        """Unless the input is lazy, the result is computed and its problems are reported."""
        space = field_space(study)
        # With a transform, a fitted value depends on its own variance.
        with_variances = bool(study.scale)
        results = fit_results(
            study, space, options.pool_smoothing, with_variances, options.progress
        )
        results = with_derived(study, results)
        fit = write_study(study, results)
        if study.lazy:
            check_design(study, space)
            return fit
        # By name, so that a lazy raster that the fit keeps stays lazy.
        fit = computed(fit, options.progress, {*results, MISFIT})
        report(fit, study, space)
        return fit

    def read_study(self, restored: xr.Dataset, verb: str) -> Study:
        return replace(super().read_study(restored, verb), slices_are_apart=True)

    def unseen(self, study: Study, like: Fit, progress: bool | None) -> Variables:
        space = field_space(study)
        pool = _was_pooled(like)
        study = with_scale(study, study.slices if pool else (), progress)
        results = fit_results(study, space, pool, not study.generalized, progress)
        if not study.generalized:
            deviation = results["residual_std"]
            spread = held_out.within_ceiling(deviation * results["variance"] ** 0.5, study)
            belief = {"centre": where_known(study, results["fitted"]), "spread": spread}
            return {**belief, "residual_std": deviation, **study.scale}
        refit = Fit(xr.Dataset(with_derived(study, results)), study, space)
        found = held_out.unseen(refit, progress)
        found["centre"] = where_known(study, found["centre"].variable)
        return {str(name): values.variable for name, values in found.items()}


def _was_pooled(fit: Fit) -> bool:
    """A file may not say so. But searches of their own do not end at one λ, to the last bit."""
    settings = fit.study.settings
    if settings.pool_smoothing or fit.lazy or not isinstance(settings.smoothing, str):
        return settings.pool_smoothing
    found = fit["smoothing"].values[fit["status"].values == Status.OK]
    return len(found) > 1 and bool(np.ptp(found) == 0)
