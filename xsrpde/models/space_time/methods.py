"""The test on a space-time fit."""

import numpy as np
import xarray as xr

from xsrpde.fits.hypotheses import WALD, Fitted, Request, column_names, labelled_test
from xsrpde.fits.reopened import Fit
from xsrpde.inference.wald import normal_test
from xsrpde.labelled.design import COVARIATE
from xsrpde.models.space_time.study import SpaceTimeStudy
from xsrpde.parallel.slices import stacked_outputs


class SpaceTimeWald:
    """From the covariance that the fit stored."""

    name = WALD

    def check(self, study: SpaceTimeStudy, request: Request) -> None:
        request.check_method(self.name, resamples=False)
        request.refuse_varying()
        request.hypothesis(study.coding)

    def run(self, study: SpaceTimeStudy, fitted: Fitted, request: Request) -> xr.Dataset:
        fit = Fit(fitted(), study)
        others = study.others
        hypothesis = request.hypothesis(study.coding)
        n_columns = len(study.coding.columns)
        estimates = fit["coef"].transpose(*others, COVARIATE).values.reshape(-1, n_columns)
        covariances = fit["wald_covariance"].transpose(*others, ...).values
        covariances = covariances.reshape(-1, n_columns, n_columns)
        found = [
            normal_test(estimate, covariance, hypothesis) if np.trace(covariance) > 0 else {}
            for estimate, covariance in zip(estimates, covariances, strict=True)
        ]
        columns = column_names(hypothesis, study.coding)
        outputs = request.outputs(others, len(hypothesis.terms), len(columns), resamples=False)
        results = stacked_outputs(found, outputs, others)
        coords = study.slice_coords().drop_dims([study.dim], errors="ignore")
        terms = request.tested(study.coding)
        return labelled_test(results, coords, request, self.name, terms, columns)
