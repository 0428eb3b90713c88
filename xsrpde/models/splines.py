"""Cubic B-splines on one axis, with the Gram matrices of their values and of their curvature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from xsrpde.arrays import Array


@dataclass(frozen=True, eq=False)
class Splines:
    """`breaks` are the distinct knots, ends included. If `periodic`, the two ends are one point."""

    breaks: Array
    periodic: bool = False

    @property
    def size(self) -> int:
        return len(self.breaks) + (-1 if self.periodic else 2)

    @cached_property
    def _curves(self) -> BSpline:
        breaks, period = self.breaks, self.breaks[-1] - self.breaks[0]
        if self.periodic:
            knots = np.r_[breaks[-4:-1] - period, breaks, breaks[1:4] + period]
            return BSpline(knots, np.eye(self.size)[np.arange(self.size + 3) % self.size], 3, extrapolate="periodic")
        return BSpline(np.r_[[breaks[0]] * 3, breaks, [breaks[-1]] * 3], np.eye(self.size), 3)

    def at(self, points: Array) -> Array:
        """(point, spline)."""
        return self._curves(points)

    def gram(self, derivative: int = 0) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(4)  # exact for a product of two cubics
        half = np.diff(self.breaks)[:, None] / 2
        values = self._curves((self.breaks[:-1, None] + half * (1 + nodes)).ravel(), derivative)
        return values.T @ (values * (half * weights).reshape(-1, 1))
