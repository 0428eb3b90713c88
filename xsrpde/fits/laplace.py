"""Warning where a family's distributions cannot be trusted.

They take the linear predictor as normal round its fit. Where counts are all 0, the data bound it
from above only. A normal distribution is then wide on both sides, and expects counts that the very
same sites did not have.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xsrpde.fits.reopened import Fit
from xsrpde.messages import warn
from xsrpde.regression.mixtures import SCORE_WEIGHTS, SCORES

_FEWEST_COUNTS = 3.0  # that are wrongly expected, in a slice


def warn_if_too_wide(fit: Fit, spreads: Callable[[], xr.Variable]) -> None:
    """`spreads` gives the linear predictor's at each site. A lazy fit is not looked at."""
    study = fit.study
    family = study.family
    if not family.ends or fit.lazy:
        return
    trials = study.exposure["trials"]
    at_end = (
        fit.used
        & xr.DataArray(study.response / trials.where(trials > 0)).isin(family.ends).variable
    )
    if not at_end.any():
        return

    centre = fit.predictor + study.exposure["offset"]
    spread = spreads().where(fit["fitted"] != study.response, 0.0)  # a certain end has none
    terms = zip(SCORES, SCORE_WEIGHTS, strict=True)
    expected = trials * sum(
        weight * family.mean(centre + score * spread) for score, weight in terms
    )
    points = [dim for dim in at_end.dims if dim not in fit["n_obs"].dims]
    surplus = abs(expected - fit["fitted"]).where(at_end).sum(points)
    as_fitted = abs(fit["residual"]).where(at_end).sum(points)
    # For amounts, a count stands for one that is typical of those above 0.
    above = fit.used & ~at_end
    count = 1 if family.is_discrete else study.response.where(above).sum(points) / above.sum(points)
    fails = surplus > np.maximum(as_fitted, _FEWEST_COUNTS * count)
    if fails.any():
        which = f" in {int(fails.sum()):,} of {fails.size:,} slices" if fails.ndim else ""
        ends = "0, or all successes" if family.has_trials else "0"
        warn(
            f"Over part of the domain{which}, {study.name!r} is always {ends}. Laplace's "
            "approximation fails there, so upper quantiles, exceedances, draws and their scores "
            "are too extreme. `prediction` is not affected. Use a larger `smoothing`, or leave "
            "that part out of the domain."
        )
