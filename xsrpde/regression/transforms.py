"""Fitting a skewed response as `g(z + c)`, and bringing the answers back to its own scale.

On the scale of g a new observation is normal. The way back undoes the shift c too, and stops at a
floor of 0. The true surface is the mean of a new observation, given the linear predictor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import special

from xsrpde.arrays import Array

#: Values that differ by less than this share are the same.
ROUNDING = 1e-12
#: Of a field, over its data's. A barrier reflects variance: a right-angled corner has four times
#: that of open water, and an inlet behind a narrow neck any amount. A skewed mean would follow it.
MOST_VARIANCE = 4

_LARGEST_EXPONENT = 700
_LEAST_DEVIATION = 1e-150


class Transform(IntEnum):
    """The numbers are stored in results, so they never change."""

    NONE = 0
    SQRT = 1
    LOG = 2


def _exp(values: Array) -> Array:
    return np.exp(np.minimum(values, _LARGEST_EXPONENT))


@dataclass(frozen=True)
class Scale:
    """The arrays broadcast against those that the methods are given."""

    transform: Array
    shift: Array
    #: 0, or minus infinity for data that has negative values and is left as it is.
    floor: Array

    def _each(self, function: Callable[..., Array], *arrays: Array | float) -> Array:
        """`function(transform, shift, floor, *arrays)`, where each transform holds."""
        kinds = np.unique(self.transform)
        if len(kinds) == 1 and np.isfinite(kinds[0]):
            return function(Transform(int(kinds[0])), self.shift, self.floor, *arrays)
        kind, *full = np.broadcast_arrays(self.transform, self.shift, self.floor, *arrays)
        result = np.full(kind.shape, np.nan)
        for transform in Transform:
            own = kind == transform
            result[own] = function(transform, *(values[own] for values in full))
        return result

    def forward(self, values: Array | float) -> Array:
        """A value below the floor has no place on this scale, and becomes infinite."""
        return self._each(_forward, values)

    def backward(self, linear: Array) -> Array:
        return self._each(_backward, linear)

    def mean(self, centre: Array, variance: Array) -> Array:
        """Of `backward`, for a normal variable."""
        return self._each(_mean, centre, variance)

    def deviation(self, centre: Array, variance: Array) -> Array:
        """The standard deviation of the same."""
        return self._each(_deviation, centre, variance)


def _forward(transform: Transform, shift: Array, floor: Array, values: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        shifted = values + shift
        mapped = (np.positive, np.sqrt, np.log)[transform](shifted)
    return np.where(values < floor, np.inf, mapped)


def _backward(transform: Transform, shift: Array, floor: Array, linear: Array) -> Array:
    if transform == Transform.SQRT:
        linear = np.maximum(linear, 0) ** 2
    elif transform == Transform.LOG:
        linear = _exp(linear)
    return np.where(
        np.abs(linear - shift) < ROUNDING * shift, 0.0, np.maximum(linear - shift, floor)
    )


def _moments(
    transform: Transform, shift: Array, centre: Array, variance: Array, count: int
) -> list[Array]:
    """`E[uᵏ; u > c]` for k below `count`, where g(u) is normal. Elsewhere the response is 0."""
    deviation = np.maximum(np.sqrt(variance), _LEAST_DEVIATION)
    cut = _forward(transform, shift, np.zeros(1), np.zeros(1))
    score = np.clip((centre - cut) / deviation, -1e150, 1e150)
    if transform == Transform.LOG:
        return [
            _exp(k * centre + k**2 * variance / 2) * special.ndtr(score + k * deviation)
            for k in range(count)
        ]
    # Integrating by parts gives each power of a cut normal variable from the two below it.
    step = 2 if transform == Transform.SQRT else 1
    at_cut = deviation * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    powers = [special.ndtr(score)]
    for k in range(1, step * (count - 1) + 1):
        from_lower = (k - 1) * variance * powers[-2] if k > 1 else 0.0
        powers.append(centre * powers[-1] + from_lower + at_cut * cut ** (k - 1))
    return powers[::step]


def _mean(
    transform: Transform, shift: Array, floor: Array, centre: Array, variance: Array
) -> Array:
    above, first = _moments(transform, shift, centre, variance, 2)
    is_plain = (floor < 0) | (variance == 0)
    plain = _backward(transform, shift, floor, centre)
    return np.where(is_plain, plain, np.maximum(first - shift * above, 0))


def _deviation(
    transform: Transform, shift: Array, floor: Array, centre: Array, variance: Array
) -> Array:
    above, first, second = _moments(transform, shift, centre, variance, 3)
    with np.errstate(over="ignore", invalid="ignore"):
        spread = second - 2 * shift * first + shift**2 * above - (first - shift * above) ** 2
    return np.sqrt(np.where((floor < 0) | (variance == 0), variance, np.maximum(spread, 0)))
