"""Cubic B-splines on one axis, with the Gram matrices of their values and of their curvature."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

from xsrpde.arrays import Array


@dataclass(frozen=True, eq=False)
class Splines:
    """`breaks` are the distinct knots, ends included. If `periodic`, the two ends are one point."""

    breaks: Array
    periodic: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Splines, (
            self.breaks,
            self.periodic,
        )  # SciPy's splines refuse arrays that were pickled

    @property
    def size(self) -> int:
        return len(self.breaks) + (-1 if self.periodic else 2)

    @cached_property
    def _curves(self) -> BSpline:
        breaks, period = self.breaks.astype(float), self.breaks[-1] - self.breaks[0]
        if self.periodic:
            knots = np.r_[breaks[-4:-1] - period, breaks, breaks[1:4] + period]
            return BSpline(
                knots,
                np.eye(self.size)[np.arange(self.size + 3) % self.size],
                3,
                extrapolate="periodic",
            )
        return BSpline(np.r_[[breaks[0]] * 3, breaks, [breaks[-1]] * 3], np.eye(self.size), 3)

    @property
    def centres(self) -> Array:
        """Greville's abscissae: a straight line's values there are its coefficients."""
        return np.convolve(self._curves.t[1:-1], np.ones(3) / 3, "valid")

    def at(self, points: Array) -> Array:
        """(point, spline)."""
        return self._curves(np.asarray(points).astype(float))

    def cardinal(self) -> Array:
        """The coefficients of another basis: for each knot, the smallest spline that is 1 there and 0 at the
        others; and then the two that are 0 at every knot."""
        at_knots, gram = self.at(self.breaks), self.gram()
        spread = np.linalg.solve(gram, at_knots.T)
        silent = scipy.linalg.null_space(at_knots)
        return np.hstack(
            [
                spread @ np.linalg.inv(at_knots @ spread),
                silent @ np.linalg.eigh(silent.T @ gram @ silent)[1],
            ]
        )

    def gram(self, derivative: int = 0) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(4)  # exact for a product of two cubics
        half = np.diff(self.breaks)[:, None] / 2
        values = self._curves((self.breaks[:-1, None] + half * (1 + nodes)).ravel(), derivative)
        return values.T @ (values * (half * weights).reshape(-1, 1))
