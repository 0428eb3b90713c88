"""The tests on a fit with anomalies."""

from typing import cast

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.dispersion import warn_of_dispersion
from xsrpde.fits.hypotheses import WALD, Fitted, Request, column_names, labelled_test
from xsrpde.fits.reopened import Fit
from xsrpde.fits.visits import stations_repeat
from xsrpde.fits.working import last_step
from xsrpde.inference.choice import ROBUST, SITE
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.sign_flip import SignFlips
from xsrpde.inference.wald import normal_test
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import KNOWN_SITE, NODE
from xsrpde.models.anomalies.core import scores
from xsrpde.models.anomalies.core.lasting import Lasting
from xsrpde.models.anomalies.passes import Stack
from xsrpde.models.anomalies.stacks import stored_part
from xsrpde.models.anomalies.study import AnomalyStudy
from xsrpde.parallel.replicates import resample_each
from xsrpde.parallel.slices import Output, Plan, Variables, stacked_outputs


class _AnomalyTest:
    """Checks the request and labels the result. A subclass says how the models are tested."""

    name: str
    resamples: bool

    def check(self, study: AnomalyStudy, request: Request) -> None:
        request.check_method(self.name, self.resamples)
        request.refuse_varying()
        request.hypothesis(study.coding)
        study.check_whole("test")

    def run(self, study: AnomalyStudy, fitted: Fitted, request: Request) -> xr.Dataset:
        fit = Fit(fitted(), study)
        fit["status"].load()  # which refuses a fit that was changed
        hypothesis = request.hypothesis(study.coding)
        columns = column_names(hypothesis, study.coding)
        outputs = request.outputs(study.others, len(hypothesis.terms), len(columns), self.resamples)
        results = self._test_models(fit, study, hypothesis, outputs, request)
        coords = study.slice_coords().drop_dims([study.unit], errors="ignore")
        terms = request.tested(study.coding)
        result = labelled_test(results, coords, request, self._method(study), terms, columns)
        return fit.settled(result, request.progress)

    def _method(self, study: AnomalyStudy) -> str:
        return self.name

    def _test_models(
        self,
        fit: Fit,
        study: AnomalyStudy,
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        request: Request,
    ) -> Variables:
        raise NotImplementedError


class AnomalyFlips(_AnomalyTest):
    """It takes one more pass over the slices, and holds a row for each observation."""

    resamples = True

    def __init__(self, name: str) -> None:
        self.name = name

    def _test_models(
        self,
        fit: Fit,
        study: AnomalyStudy,
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        request: Request,
    ) -> Variables:
        method = self._method(study)
        tests = []
        for at, one in zip(study.positions(), study.each_slice(), strict=True):
            own = Fit(fit.data.isel(at), one)
            stack = Stack(cast(AnomalyStudy, last_step(own)), fit.space, request.progress)
            tests.append(_flips(own, stack, hypothesis, method))
        return resample_each(tests, outputs, Plan(study.others), request.replicates())


class ValidFlips(AnomalyFlips):
    """`method=None`."""

    def _method(self, study: AnomalyStudy) -> str:
        is_survey = study.family.is_heavy_tailed and not stations_repeat(study.stack, (study.unit,))
        return ROBUST if is_survey else SITE


def _flips(fit: Fit, stack: Stack, hypothesis: Hypothesis, method: str) -> SignFlips | None:
    stored = stored_part(fit, {})
    if stored is None:
        return None
    field = np.nan_to_num(fit["lasting_field"].transpose(NODE).values)
    values = (
        stack.study.known_sites.basis @ field + fit["lasting_offset"].transpose(KNOWN_SITE).values
    )
    found = stack.total(
        scores.pulls,
        field=stack.field(stored.variances.anomaly),
        lasting=Lasting(fit["coef"].values, values),
        absorbed=stored.absorbed,
    )
    if method == ROBUST:
        return scores.robust_flips(found["pulls"], stack.placement, float(fit["edf"]), hypothesis)
    return scores.site_flips(found["pulls"], stack.placement, stack.study.times, hypothesis)


class AnomalyWald(_AnomalyTest):
    """From the covariance that the fit stored, which counts the sites' offsets and both fields."""

    name = WALD
    resamples = False

    def _test_models(
        self,
        fit: Fit,
        study: AnomalyStudy,
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        request: Request,
    ) -> Variables:
        warn_of_dispersion(fit.data, study, self.name)
        found: list[dict[str, Array]] = []
        for at in study.positions():
            estimate = fit["coef"].isel(at).values
            covariance = fit["coef_covariance"].isel(at).transpose(COVARIATE, ...).values
            has_errors = np.trace(covariance) > 0
            found.append(normal_test(estimate, covariance, hypothesis) if has_errors else {})
        return stacked_outputs(found, outputs, study.others)
