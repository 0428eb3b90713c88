"""What the Poisson, binomial and gamma families add to the ordinary workflows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xsrpde.arrays import Array, Sparse, row
from xsrpde.labelled.study import Study
from xsrpde.messages import warn
from xsrpde.models.families import NEVER, WIDEST_OFFSET, Family
from xsrpde.models.space import FieldSpace
from xsrpde.workflows.refit import Refitted

_WIDE_OFFSET = 20  # exposures from one person to 500 million
_LARGEST_OFFSET = 55  # the log of all the Earth's square metres times the seconds of 50 years
_CURES = {
    "poisson": "Fit the counts themselves, with the log of the exposure as offset=.",
    "binomial": "Fit the number of successes, and give the number of trials as trials=.",
    "gamma": "Mask those values, or use another family.",
}


def check_response(study: Study) -> None:
    """Lazy values are checked inside the tasks, which set `status`."""
    if study.generalized and "offset" in study.extras and study.extras["offset"].chunks is None:
        _check_offset(study.extras["offset"].where(study.site_x.notnull()), study)
    if study.lazy:
        return
    trials = study.extras.get("trials", xr.Variable((), 1.0))
    for reason, where in study.family.faults(study.response, trials).items():
        if count := int((where & study.site_x.notnull()).sum()):
            raise ValueError(f"{count:,} values of {study.name!r} {reason}. {_CURES[study.family.name]}")


def _check_offset(offset: xr.Variable, study: Study) -> None:
    """An exposure that was not logged is the usual slip."""
    low, high = float(offset.min()), float(offset.max())
    sites = list(study.points)
    span = float((offset.fillna(-np.inf).max(sites) - offset.fillna(np.inf).min(sites)).max())
    fact = f"offset runs from {low:.4g} to {high:.4g}, but it is on the scale of the link. Pass the log of an exposure."
    if span > WIDEST_OFFSET:
        raise ValueError(fact)
    if low >= 0 and (span > _WIDE_OFFSET or high > _LARGEST_OFFSET):
        warn(fact)


def mean_over_regions(
    space: FieldSpace,
    family: Family,
    basis: Sparse,
    weights_of_points: Sparse,
    at_points: Array,
    field: Array,
    coef: Array,
    coef_covariance: Array,
    **arrays: Any,
) -> dict[str, Array]:
    """The mean response over regions, and its standard error by the delta method."""
    slices = Refitted(space, arrays)
    means = family.mean((basis @ field.T).T + (at_points @ coef[..., None])[..., 0])
    variance = slices.blank(weights_of_points.shape[0])
    variance[slices.constant] = 0.0
    for index, fitted in slices:
        gradient = weights_of_points @ sp.diags_array(np.nan_to_num(family.slope(means[index])))
        functionals = (gradient @ basis @ sp.diags_array((np.abs(field[index]) < NEVER).astype(float))).tocsr()
        variance[index] = slices.functional_variance(
            index, fitted, functionals, gradient @ row(at_points, index), coef_covariance[index]
        )
    prediction = (weights_of_points @ means.T).T
    return {"prediction": prediction, "se": np.where(np.isnan(prediction), np.nan, np.sqrt(np.maximum(variance, 0)))}
