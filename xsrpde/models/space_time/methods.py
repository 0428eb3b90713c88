"""The tests on a space-time fit."""

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.fits.hypotheses import WALD, Fitted, Request, column_names, labelled_test
from xsrpde.fits.reopened import Fit
from xsrpde.fits.visits import warn_if_sites_repeat
from xsrpde.inference.choice import SITE
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.sign_flip import SignFlips
from xsrpde.inference.wald import normal_test
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.times import as_days
from xsrpde.models.space_time.core.problem import SpaceTimeProblem
from xsrpde.models.space_time.core.scores import site_flips
from xsrpde.models.space_time.fitting import inputs_over_time, over_times
from xsrpde.models.space_time.study import SpaceTimeStudy
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Output, Plan, Variables, stacked_outputs
from xsrpde.regression.space import FieldSpace


class _SpaceTimeTest:
    """Checks the request and labels the result. A subclass says how the slices are tested."""

    name: str
    resamples: bool

    def check(self, study: SpaceTimeStudy, request: Request) -> None:
        request.check_method(self.name, self.resamples)
        request.refuse_varying()
        request.hypothesis(study.coding)

    def run(self, study: SpaceTimeStudy, fitted: Fitted, request: Request) -> xr.Dataset:
        fit = Fit(fitted(), study)
        hypothesis = request.hypothesis(study.coding)
        columns = column_names(hypothesis, study.coding)
        outputs = request.outputs(study.others, len(hypothesis.terms), len(columns), self.resamples)
        results = self._test_slices(fit, study, hypothesis, outputs, request)
        coords = study.slice_coords().drop_dims([study.dim], errors="ignore")
        terms = request.tested(study.coding)
        result = labelled_test(results, coords, request, self.name, terms, columns)
        return computed(result, request.progress)

    def _test_slices(
        self,
        fit: Fit,
        study: SpaceTimeStudy,
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        request: Request,
    ) -> Variables:
        raise NotImplementedError


class SpaceTimeFlips(_SpaceTimeTest):
    """It solves the fit's system once more, for the covariates and the response."""

    name = SITE
    resamples = True

    def _test_slices(
        self,
        fit: Fit,
        study: SpaceTimeStudy,
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        request: Request,
    ) -> Variables:
        dim = study.dim
        if (
            dim not in study.slices
            or (study.present.sum([dim, *study.points]) < fit["n_obs"]).any()
        ):
            raise ValueError(
                f"This fit was cut along {dim!r}, which method={SITE!r} needs whole. "
                "Test the whole fit."
            )
        inputs = inputs_over_time(study)
        timed = [name for name, values in inputs.items() if dim in values.dims]
        inputs.update({name: fit[name] for name in ("smoothing", "time_smoothing", "residual_std")})
        return map_resampled(
            _flips,
            inputs,
            outputs,
            Plan(study.others, study.points, seconds=np.inf, progress=request.progress),
            request.replicates(),
            space=fit.space,
            timed=timed,
            times=as_days(study.coords[dim].values),
            splines=study.splines,
            hypothesis=hypothesis,
        )


def _flips(
    space: FieldSpace,
    timed: list[str],
    times: Array,
    splines: Splines,
    hypothesis: Hypothesis,
    smoothing: Array,
    time_smoothing: Array,
    residual_std: Array,
    **arrays: Array,
) -> list[SignFlips | None]:
    if not residual_std.item() > 0:  # the slice failed, or has no noise
        return [None]
    problem = SpaceTimeProblem(space, over_times(arrays, timed), times, splines)
    return [site_flips(problem, smoothing.item(), time_smoothing.item(), hypothesis)]


class SpaceTimeWald(_SpaceTimeTest):
    """From the covariance that the fit stored."""

    name = WALD
    resamples = False

    def _test_slices(
        self,
        fit: Fit,
        study: SpaceTimeStudy,
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        request: Request,
    ) -> Variables:
        others = study.others
        n_columns = len(study.coding.columns)
        estimates = fit["coef"].transpose(*others, COVARIATE).values.reshape(-1, n_columns)
        covariances = fit["wald_covariance"].transpose(*others, ...).values
        covariances = covariances.reshape(-1, n_columns, n_columns)
        found = [
            normal_test(estimate, covariance, hypothesis) if np.trace(covariance) > 0 else {}
            for estimate, covariance in zip(estimates, covariances, strict=True)
        ]
        if study.dim in study.slices:
            warn_if_sites_repeat(study, self.name, (study.dim,))
        return stacked_outputs(found, outputs, others)
