"""Choosing the ranges and variances together, by REML on the pilot's blocks.

As in the search of `operator="auto"`, a field's strength is measured between near sites, where the
data tell it nearly whatever the range. A point has, for the anomaly and then for the lasting field,
the log of that strength, the log range, and half the log roughness squared. Last comes the log of
the offsets' variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from xsrpde.arrays import Array
from xsrpde.models.anomalies.core.likelihood import scores
from xsrpde.models.anomalies.core.priors import Part, Variances
from xsrpde.regression.anisotropy import OUT_OF_TRIALS
from xsrpde.regression.shape_search import (
    FAILED,
    LONGEST_RANGE,
    USUAL_RANGE,
    shape_limits,
)
from xsrpde.regression.shapes import open_variance, semivariance

_LOG_RANGES = [1, 4]  # their places in a point
_STRENGTH_BOUNDS = (-9.0, 9.0)  # logs, beside the noise's variance
_FAINT = -3.0
_FIRST_RANGES = (0.1, 0.3, 1.0)  # in spans of the sites
_FIRST_ROUGHNESS = 0.5
_STEP = 1e-4
_SMALL_SAMPLE = 500  # observations; with more, the tolerances grow in proportion
_OPTIONS = {"ftol": 2e-4, "gtol": 0.02, "maxfun": 100}
_TINY = 1e-300


class Scales(NamedTuple):
    """Of the data, so that the search does not depend on their units."""

    span: float
    edge: float  # of the mesh
    near: float  # about the distance between neighbours in a slice
    near_in_all: float  # the same among the sites of all the slices
    weight: float
    sites_repeat: bool

    @property
    def longest_range(self) -> float:
        return LONGEST_RANGE * self.span


class Found(NamedTuple):
    variances: Variances
    point: Array
    converged: bool


class Search:
    def __init__(
        self,
        each_block: Callable[..., dict[str, Array]],
        scales: Scales,
        noise: float | None,
        smooth: bool,
    ) -> None:
        """`each_block(function, *arguments)` joins what the function gives for every block.

        `noise` is its variance, if that is known. `smooth` is as for `operator="auto"`.
        """
        self._smooth = smooth
        self._noise = noise
        self._each_block = each_block
        self._scales = scales

    def _part(self, log_strength: float, log_range: float, roughness: float) -> Part:
        part = Part(1.0, np.exp(log_range), np.exp(2 * np.sqrt(roughness)))
        near_share = semivariance(part.shape, self._scales.near) / open_variance(part.shape)
        return part._replace(variance=np.exp(log_strength) / self._scales.weight / near_share)

    def variances(self, point: Array) -> Variances:
        site = np.exp(point[6]) / self._scales.weight if self._scales.sites_repeat else 0.0
        return Variances(self._part(*point[:3]), self._part(*point[3:6]), site)

    def _score(self, point: Array, with_gradient: bool = True) -> tuple[float, Array, int]:
        """-2 log restricted likelihood, its gradient, and its degrees of freedom."""
        steps = _STEP * np.eye(len(point))[: len(point) * with_gradient]
        nearby = [self.variances(point + step) for step in steps]
        found = self._each_block(scores, self.variances(point), nearby)
        misfit, log_det = found["parts"].sum(axis=0)
        degrees = int(found["degrees"].sum())
        if np.isnan(misfit):
            return FAILED, np.zeros(len(point)), degrees

        misfit = max(misfit, _TINY)
        too_long = np.maximum(point[_LOG_RANGES] - np.log(USUAL_RANGE * self._scales.span), 0)
        noise = self._noise or misfit / degrees
        score = misfit / noise + degrees * np.log(noise) + log_det + too_long @ too_long
        gradient = found["changes"].sum(axis=0) @ [1 / noise, 1.0] / _STEP
        if with_gradient:
            gradient[_LOG_RANGES] += 2 * too_long
        return score, gradient, degrees

    def _bounds(self) -> Array:
        scales = self._scales
        bounds = []
        for near in (scales.near, scales.near_in_all):
            shortest, roughest = shape_limits(scales.edge, near, self._smooth)
            ranges = np.log([min(shortest, scales.span), scales.longest_range])
            bounds += [_STRENGTH_BOUNDS, tuple(ranges), (0, roughest)]
        return np.array(bounds + [_STRENGTH_BOUNDS] * scales.sites_repeat)

    def first_points(self) -> list[Array]:
        bounds = self._bounds()
        points = []
        for share in _FIRST_RANGES:
            of_field = [0.0, np.log(share * self._scales.span), _FIRST_ROUGHNESS]
            points.append(np.clip([*of_field, *of_field, -1.0][: len(bounds)], *bounds.T))
        return points

    def revived(self, point: Array) -> Array:
        """A start near an earlier answer. A part that has faded has no gradient to return by."""
        point = point.copy()
        point[::3] = np.maximum(point[::3], _FAINT)
        return point

    def run(self, starts: list[Array]) -> Found:
        """From the best of these points."""
        tried = [self._score(point, with_gradient=False) for point in starts]
        best = int(np.argmin([score for score, _, _ in tried]))
        level, _, degrees = tried[best]  # taken out, so that the tolerance is one of differences
        unit = max(degrees / _SMALL_SAMPLE, 1.0)

        def objective(point: Array) -> tuple[float, Array]:
            score, gradient, _ = self._score(point)
            return (score - level) / unit, gradient / unit

        found = minimize(
            objective,
            starts[best],
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds(),
            options=_OPTIONS,
        )
        converged = found.status != OUT_OF_TRIALS and level < FAILED
        return Found(self.variances(found.x), found.x, converged)
