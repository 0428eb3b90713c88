"""The power and the dispersion of Tweedie's family, or the negative binomial's size, at a fit.

They minimise Laplace's approximation of -2 log restricted likelihood, with the field's prior held.
Its determinant then moves with the log of each observation's weight, times its leverage.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from xsrpde.arrays import Array
from xsrpde.regression.families import Family

_MOST_OBSERVATIONS = 20_000  # tell these well enough
_DISPERSION_REACH = 6.0  # in its log, from the deviance's
_SETTLED = 5e-3  # a change in the logs of the shape and the dispersion
_OPTIONS = {"eps": 1e-6, "ftol": 1e-10, "gtol": 1e-5}
_TINY = 1e-12


class Noise(NamedTuple):
    """A family with its shape, and its dispersion."""

    family: Family
    dispersion: float = 1.0

    def is_near(self, other: "Noise") -> bool:
        shapes = self.family.shape / other.family.shape
        ratios = [shapes, self.dispersion / other.dispersion]
        return bool(np.abs(np.log(ratios)).max() < _SETTLED)


def best_noise(family: Family, share: Array, mean: Array, prior: Array, leverage: Array) -> Noise:
    """From the family's present shape. `prior` are the user's weights."""
    step = math.ceil(len(share) / _MOST_OBSERVATIONS)
    share, mean, prior, leverage = (values[::step] for values in (share, mean, prior, leverage))
    mean = family.inside(mean)
    # The dispersion's units change with the power, unless the response is near 1.
    unit = float(np.average(mean, weights=prior)) if family.has_dispersion else 1.0
    share = share / unit
    mean = mean / unit

    def noise_at(point: Array) -> Noise:
        shaped = family.shaped(float(np.exp(point[0])))
        return Noise(shaped, float(np.exp(point[1])) if family.has_dispersion else 1.0)

    def score(point: Array) -> float:
        shaped, dispersion = noise_at(point)
        _, weights = shaped.newton(share, mean)
        likelihood = shaped.log_likelihood(share, mean, prior, dispersion).sum()
        return float(leverage @ np.log(weights / dispersion) - 2 * likelihood) / len(share)

    start = [np.log(family.shape)]
    bounds = [np.log(family.shape_bounds)]
    if family.has_dispersion:
        degrees = max(len(share) - leverage.sum(), 1.0)
        start.append(np.log(max(prior @ family.deviance(share, mean) / degrees, _TINY)))
        bounds.append(start[1] + np.array([-_DISPERSION_REACH, _DISPERSION_REACH]))
    shaped, dispersion = noise_at(minimize(score, start, bounds=bounds, options=_OPTIONS).x)
    if family.has_dispersion:
        dispersion *= unit**2 / shaped.variance(unit)
    return Noise(shaped, dispersion)
