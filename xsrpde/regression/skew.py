"""How far a family's linear predictor is expected to lie from its fit.

The fit is the posterior's mode. A skewed likelihood puts the mean elsewhere, by
`Σ Xᵀ(ℓ‴v / 2)` to second order, where v is the predictor's variance at each observation. At one
place that is small beside the error. In a total the errors cancel and the shifts do not.

That sum is the weighted least-squares fit of `skew · v / 2`, where `Family.skew` is ℓ‴ over the
weight. For Poisson counts it undoes the `exp(v / 2)` by which plain draws exceed the data.
"""

import numpy as np

from xsrpde.arrays import Array


def leaning(skew: Array, variance: Array) -> Array:
    """The response whose fit is the shift."""
    # The expansion fails where the data say little, and no mean is many deviations from its mode.
    deviation = np.sqrt(np.maximum(variance, 0))
    return np.clip(skew * variance / 2, -deviation, deviation)
