"""`model=Anomalies(...)`: a pattern that lasts, and each slice's own departure from it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.fits import residuals
from xsrpde.fits.model import FIELD_VERBS, Model, Work
from xsrpde.fits.parts import once, part
from xsrpde.fits.reopened import Fit
from xsrpde.fits.restoring import with_coefficients_in_order
from xsrpde.fits.scales import check_transform, with_scale, with_typical_weight_of_one
from xsrpde.fits.screening import Stack
from xsrpde.fits.storage import description_of, read_study
from xsrpde.fits.working import last_step
from xsrpde.inference.choice import ROBUST, SITE
from xsrpde.labelled.names import KNOWN_SITE, UNIT_POSITION
from xsrpde.labelled.observations import read_observations
from xsrpde.models.anomalies.fitting import estimates, fit_anomalies
from xsrpde.models.anomalies.methods import AnomalyFlips, AnomalyWald, ValidFlips
from xsrpde.models.anomalies.stacks import SliceStack, screened_stacks
from xsrpde.models.anomalies.study import (
    OWN_NAMES,
    AnomalySettings,
    AnomalyStudy,
    prepare_anomalies,
)
from xsrpde.options import Anomalies
from xsrpde.parallel.replicates import seed_from
from xsrpde.parallel.slices import Variables
from xsrpde.studies.arguments import FitOptions
from xsrpde.studies.prepare import check_response, with_options
from xsrpde.studies.study import Study

_ESTIMATES_ALL = "Anomalies, which estimates the ranges and the variances of its fields"


class AnomalyModel(Model):
    kind = AnomalySettings.kind
    noun = "a fit with anomalies"
    title = "Lasting pattern and anomalies"
    option = Anomalies
    verbs = FIELD_VERBS - {"variogram"}
    methods = (AnomalyFlips(SITE), AnomalyFlips(ROBUST), AnomalyWald())
    chooser = ValidFlips(SITE)
    fills_slices = True

    def prepare(
        self, data: Labelled, response: Any, covariates: Terms, options: FitOptions
    ) -> AnomalyStudy:
        if options.is_auto:  # which is what this model does in any case
            options = replace(options, operator=None)
        options.refuse(["smoothing", "pool_smoothing", "operator"], _ESTIMATES_ALL)
        own_names = (*OWN_NAMES, *options.own_names)
        observations = read_observations(data, response, covariates, own_names)
        study = prepare_anomalies(observations, options.inputs, options.model.dim)
        study = replace(study, seed=seed_from(0 if options.rng is None else options.rng))
        study = with_options(study, options, "reml")
        check_response(study)
        check_transform(study)
        return _with_scale(with_typical_weight_of_one(study, [study.unit]), options.progress)

    def fit(self, study: AnomalyStudy, options: FitOptions) -> xr.Dataset:
        return fit_anomalies(study, options.progress)

    def restore(self, result: xr.Dataset, verb: str) -> xr.Dataset:
        return with_coefficients_in_order(result, verb, ["lasting_absorbed", "lasting_design"])

    def read_study(self, restored: xr.Dataset, verb: str) -> AnomalyStudy:
        unit = AnomalySettings.read(description_of(restored, verb)).unit
        x, y = (once(restored, f"lasting_site_{axis}", (KNOWN_SITE,)) for axis in "xy")
        if x is None or y is None or unit in part(restored, "residual_std").dims:
            raise ValueError(
                "This result was joined from fits that each have a lasting pattern of their own. "
                "Call the verb on each fit, and join what it returns."
            )
        study = read_study(restored, verb, AnomalySettings, [unit])
        if "unit" in study.extras:
            study = _with_chosen_units(study, part(restored, UNIT_POSITION))
        return AnomalyStudy.extending(study, distinct_xy=np.column_stack([x, y]).astype(float))

    def each_field(self, fit: Fit, work: Work) -> xr.Dataset:
        return work(SliceStack.of(fit))

    def stacks(self, fit: Fit) -> list[Stack]:
        return screened_stacks(fit)

    def independent(self, study: AnomalyStudy) -> list[Hashable]:
        return list(study.others)

    def unseen(self, study: AnomalyStudy, like: Fit, progress: bool | None) -> Variables:
        study.check_whole("cross_validate")
        study = _with_scale(study, progress)
        results = estimates(study, progress)
        sizes = results["fitted"].sizes
        refit = Fit(xr.Dataset({**results, "fitted": study.as_given(results["fitted"])}), study)
        noise = SliceStack.of(refit).noise
        found = {name: study.as_given(values.set_dims(sizes)) for name, values in noise.items()}
        centre = refit.predictor if study.generalized else refit["fitted"]
        return {**found, "centre": centre, "spread": self.site_spreads(refit, progress)}

    def site_spreads(self, fit: Fit, progress: bool | None) -> xr.Variable:
        variances = SliceStack.of(fit).site_variances(progress)
        return cast(AnomalyStudy, fit.study).as_given(variances) ** 0.5

    def leave_one_out(self, result: xr.Dataset, progress: bool | None) -> xr.Dataset:
        fit = self.read(result, "leave_one_out")
        study = cast(AnomalyStudy, fit.study)
        variance = self.site_spreads(fit, progress) ** 2
        left_out = residuals.from_variances(fit, last_step(fit), variance)
        return residuals.labelled_left_out(fit, left_out, list(study.others), progress)


def _with_scale(study: AnomalyStudy, progress: bool | None) -> AnomalyStudy:
    return with_scale(study, [study.unit], progress, lambda own: [own.stack])


def _with_chosen_units(study: Study, positions: xr.Variable) -> Study:
    """A long table keeps all its rows when some of its slices are selected."""
    extras = dict(study.extras)
    stored = extras.pop("unit")
    codes = stored.copy(data=pd.Index(np.ravel(positions)).get_indexer(pd.Index(stored.values)))
    if positions.ndim:
        return replace(study, extras={**extras, "unit": codes})
    response = study.response.copy(data=study.response.where(codes == 0).data)
    return replace(study, response=response, extras=extras)
