"""What the Poisson, binomial and gamma families add to the ordinary workflows."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, row
from xsrpde.fits.reopened import Refitted
from xsrpde.regression.families import NEVER, Family
from xsrpde.regression.space import FieldSpace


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
