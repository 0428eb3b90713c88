"""Cubic B-splines on one axis, with the Gram matrices of their values and of their curvature.

A curve is a weighted sum of the splines. With c those weights and G a Gram matrix, `cᵀGc` is the
integral of the curve's square, or of the square of a derivative.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

from xsrpde.arrays import Array
from xsrpde.caching import cached_property

_DEGREE = 3
_GAUSS_POINTS = 4  # exact for a product of two cubics


@dataclass(frozen=True, eq=False)
class Splines:
    """`breaks` are the distinct knots, ends included. If `periodic`, the two ends are one point."""

    breaks: Array
    periodic: bool = False

    def __reduce__(self) -> tuple[type["Splines"], tuple[Array, bool]]:
        # Leave the cached `_curves` behind: SciPy's splines refuse arrays that were pickled.
        return Splines, (self.breaks, self.periodic)

    @property
    def size(self) -> int:
        n_intervals = len(self.breaks) - 1
        return n_intervals if self.periodic else n_intervals + _DEGREE

    @cached_property
    def _curves(self) -> BSpline:
        """All the splines, as one curve with a component for each."""
        breaks = self.breaks.astype(float)
        if not self.periodic:
            knots = np.pad(breaks, _DEGREE, mode="edge")
            return BSpline(knots, np.eye(self.size), _DEGREE)

        period = self.breaks[-1] - self.breaks[0]
        before = breaks[-_DEGREE - 1 : -1] - period
        after = breaks[1 : _DEGREE + 1] + period
        knots = np.r_[before, breaks, after]
        # The splines that run off the end are the first ones again.
        spline = np.arange(self.size + _DEGREE) % self.size
        return BSpline(knots, np.eye(self.size)[spline], _DEGREE, extrapolate="periodic")

    @property
    def centres(self) -> Array:
        """Greville's abscissae: a straight line's values there are its coefficients."""
        running_mean = np.ones(_DEGREE) / _DEGREE
        return np.convolve(self._curves.t[1:-1], running_mean, "valid")

    def at(self, points: Array) -> Array:
        """(point, spline)."""
        return self._curves(np.asarray(points).astype(float))

    def cardinal(self) -> Array:
        """The coefficients of another basis, with a column for each of its curves.

        First, for each knot, comes the smallest curve that is 1 there and 0 at the other knots.
        With B the splines at the knots and G their Gram matrix, these are `G⁻¹Bᵀ(BG⁻¹Bᵀ)⁻¹`. Then
        come the two curves that are 0 at every knot, made orthogonal under G.
        """
        at_knots = self.at(self.breaks)
        gram = self.gram()
        spread = np.linalg.solve(gram, at_knots.T)
        interpolating = spread @ np.linalg.inv(at_knots @ spread)

        vanishing = scipy.linalg.null_space(at_knots)
        _, rotation = np.linalg.eigh(vanishing.T @ gram @ vanishing)
        return np.hstack([interpolating, vanishing @ rotation])

    def gram(self, derivative: int = 0) -> Array:
        """`G[i, j] = ∫ Bᵢ Bⱼ`, for the splines B or one of their derivatives."""
        unit_points, unit_weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)  # on [-1, 1]
        starts = self.breaks[:-1, None]
        half_widths = np.diff(self.breaks)[:, None] / 2
        points = (starts + half_widths * (1 + unit_points)).ravel()
        weights = (half_widths * unit_weights).ravel()
        values = self._curves(points, derivative)
        return values.T @ (values * weights[:, None])
