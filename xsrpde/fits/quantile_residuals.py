"""Residuals of a family that are standard normal if the model is right.

They are those of Dunn and Smyth, "Randomized quantile residuals".
"""

import numpy as np
import xarray as xr
from scipy import special

from xsrpde.arrays import Array
from xsrpde.fits.reopened import Fit
from xsrpde.regression.outcomes import Belief, outcome_of

_RAREST = 1e-12  # chance, which keeps a residual finite


def quantile_residuals(fit: Fit, chosen: tuple[Array, ...]) -> Array:
    """Of the observations at this index. A value that has a chance of its own is spread over it."""
    study = fit.study

    def at_chosen(values: xr.Variable) -> Array:
        return values.set_dims(fit["residual"].sizes).values[chosen]

    # Each observation is a slice of its own, with one place.
    noise = {name: at_chosen(values) for name, values in fit.noise.items()}
    observed, weights, trials, linear = (
        at_chosen(values)[:, None]
        for values in (
            study.response,
            study.inputs["weights"].where(fit.used),
            study.exposure["trials"],
            fit.predictor + study.exposure["offset"],
        )
    )
    outcome = outcome_of(study.family, weights=weights, trials=trials, **noise)
    belief = Belief(linear, 0 * weights)
    below = 1 - outcome.at_least(observed, belief)
    up_to = 1 - outcome.exceedance(observed, belief, True)
    level = below + np.random.default_rng(0).uniform(size=below.shape) * (up_to - below)
    return special.ndtri(np.clip(level[:, 0], _RAREST, 1 - _RAREST))
