"""The mixed model `zᵢ = Wᵢβ + Vᵢbᵢ + fᵢ + ε`, from small matrices that are summed over the units.

Unit i has the response zᵢ and a field fᵢ of its own. The covariates V have slopes bᵢ in each unit,
and the covariates W share the slopes β. Each unit gives the products of its columns `[V, W, z]`
with their rough part, which is what a smooth field leaves of them. Eliminating bᵢ within each unit,
and adding up, leaves one small system for β.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xsrpde.arrays import Array, transposed
from xsrpde.caching import cached_property
from xsrpde.models.mixed.core import units
from xsrpde.models.mixed.core.units import Scaled
from xsrpde.regression.least_squares import confounding
from xsrpde.regression.problem import dependent_columns
from xsrpde.regression.search import Trial, walk
from xsrpde.regression.smoothing import (
    Smoothing,
    bound_status,
    criterion_for,
    residual_variance,
    trial_of,
)
from xsrpde.regression.status import Status
from xsrpde.solvers.engine import Forms

_COLLINEAR = 1e-12  # of a unit-length column's square, this little is rounding error


class UnitMap(Protocol):
    def __call__(
        self, function: Callable[..., dict[str, Array]], *arguments: object, **per_unit: Array
    ) -> dict[str, Array]:
        """Run `function(batch, *arguments, **per_unit)` on every batch, and join the results."""


def summed(forms: Forms) -> Forms:
    """Over the units."""
    return Forms(
        gram=forms.gram.sum(axis=0),
        log_det=forms.log_det.sum(axis=0),
        squared=None if forms.squared is None else forms.squared.sum(axis=0),
        trace=None if forms.trace is None else forms.trace.sum(axis=0),
    )


class MixedProblem:
    """Apart from `survey` and `usable`, arrays are over the usable units, and in scaled columns."""

    def __init__(self, each: UnitMap, n_random: int) -> None:
        self.each = each
        self.n_random = n_random
        self.survey = each(units.survey)
        self.usable = self.survey["usable"]

        lengths = np.sqrt(np.diag(self.survey["plain"].sum(axis=0)))
        #: What each column of `[V, W, z]` is divided by, to have length 1 over all the units.
        self.scale = np.where(lengths > 0, lengths, 1.0)
        scale_of_products = np.outer(self.scale, self.scale)
        self.plain = self.survey["plain"][self.usable] / scale_of_products
        self.loads = self.survey["loads"][self.usable] / scale_of_products

        self.n_shared = len(self.scale) - n_random - 1
        self.n_obs = int(self.survey["n_obs"][self.usable].sum())
        n_levels = self.survey["null_dim"].sum()
        n_own_slopes = n_random * self.usable.sum()
        n_unpenalised = n_levels + n_own_slopes + self.n_shared
        self.free_observations = int(self.n_obs - n_unpenalised)

    def unit_status(self) -> Array:
        """For every unit, usable or not."""
        return np.select(
            [self.usable, self.survey["invalid"], self.survey["n_obs"] == 0],
            [Status.OK, Status.INVALID_VALUES, Status.EMPTY],
            default=Status.TOO_FEW_OBSERVATIONS,
        )

    def random_faults(self) -> Array:
        """(unit, random column): whether the unit cannot tell that slope."""
        random = slice(self.n_random)
        return dependent_columns(self.plain[:, random, random])

    def shared_faults(self) -> Array:
        """For each shared column, whether the other columns leave no way to tell its slope."""
        without_own = Forms(self.plain, np.zeros(1)).absorb(self.n_random)
        gram = without_own.gram.sum(axis=0)[:-1, :-1]
        # `dependent_columns` would scale up what rounding has left of a column.
        vanished = np.diag(gram) < _COLLINEAR
        return dependent_columns(np.where(vanished, 0.0, gram))

    def forms(self, smoothing: float, exact: bool) -> Forms:
        """Each unit's forms of `[V, W, z]`, from one pass over the units."""
        found = self.each(units.forms, Scaled(smoothing, self.scale), exact)
        return Forms(**{name: values[self.usable] for name, values in found.items()})

    def response_forms(self, forms: Forms) -> Forms:
        """The whole model's forms of z, with all the slopes eliminated."""
        return summed(forms.absorb(self.n_random)).absorb(self.n_shared)

    def choose(self, smoothing: Smoothing, noise: float | None = None) -> tuple[float, int]:
        """λ and its status. Each trial is a pass over the units. `noise` is a known variance."""

        def curve(value: Array, exact: bool) -> Forms:
            return self.response_forms(self.forms(float(value), exact))

        def with_known_noise(log_smoothing: Array) -> Array:
            forms = curve(np.exp(log_smoothing), False)
            return forms.gram[0, 0] * self.scale[-1] ** 2 / noise + forms.log_det

        criterion = criterion_for(curve, smoothing, self.n_obs, self.free_observations)
        if noise is not None and smoothing == "reml":
            criterion = with_known_noise
        if not isinstance(smoothing, str):
            if len(smoothing) == 1:
                return smoothing[0], Status.OK
            scores = [criterion(np.log(value)) for value in smoothing]
            return smoothing[int(np.argmin(scores))], Status.OK

        def trial(log_smoothing: float) -> Trial:
            return trial_of(criterion, np.array(log_smoothing))

        lows, highs, starts, roughs = self.survey["log_smoothing"][self.usable].T
        low = lows.min()
        high = highs.max()
        found = walk(trial, low, high, np.median(starts), np.median(roughs))
        status = bound_status(np.array(found), low, high)
        return float(np.exp(found)), int(status)

    def padded(self, values: Array, fill: float = np.nan) -> Array:
        """Values of the usable units, over all of them."""
        full = np.full((len(self.usable), *values.shape[1:]), fill)
        full[self.usable] = values
        return full


@dataclass(frozen=True)
class Solution:
    """Estimates at one λ, in scaled columns. Covariances are in units of the noise's variance."""

    problem: MixedProblem
    forms: Forms
    given_shared: Array | None = None  # β from an iteration, in place of the exact one

    @cached_property
    def reduced(self) -> Forms:
        """Each unit's forms of `[W, z]`, with its own slopes eliminated."""
        return self.forms.absorb(self.problem.n_random)

    @cached_property
    def shared_inverse(self) -> Array:
        """The covariance of β."""
        return np.linalg.inv(self.reduced.gram.sum(axis=0)[:-1, :-1])

    @cached_property
    def own_inverse(self) -> Array:
        """The covariance that each unit's own slopes would have if β were known."""
        random = slice(self.problem.n_random)
        return np.linalg.inv(self.forms.gram[:, random, random])

    @cached_property
    def regressions(self) -> Array:
        """Of `[W, z]` on V, in each unit."""
        return self.forms.coefficients(self.problem.n_random)

    @cached_property
    def slopes(self) -> Array:
        """(unit, column): each unit's own slopes, and then the shared ones."""
        shared = self.given_shared
        if shared is None:
            shared = self.shared_inverse @ self.reduced.gram.sum(axis=0)[:-1, -1]
        own = self.regressions @ np.r_[-shared, 1.0]  # the regression of `z - Wβ` on V
        return np.column_stack([own, np.tile(shared, (len(own), 1))])

    @cached_property
    def _loadings(self) -> Array:
        """How each unit's slopes move with β."""
        n_units = len(self.regressions)
        identity = np.tile(np.eye(self.problem.n_shared), (n_units, 1, 1))
        return np.concatenate([-self.regressions[..., :-1], identity], axis=1)

    def _covariance(self, own: Array, left: Array, right: Array) -> Array:
        """Between slopes with the loadings `left` and `right`.

        It is what they both take from β, and the part `own` that they would have if β were known.
        """
        random = slice(self.problem.n_random)
        covariance = left @ self.shared_inverse @ transposed(right)
        covariance[..., random, random] += own
        return covariance

    @property
    def unit_covariance(self) -> Array:
        """Of each unit's slopes."""
        return self._covariance(self.own_inverse, self._loadings, self._loadings)

    @property
    def mean_covariance(self) -> Array:
        """Of the mean of the units' slopes."""
        own = self.own_inverse.mean(axis=0) / len(self.own_inverse)
        mean_loadings = self._loadings.mean(axis=0)
        return self._covariance(own, mean_loadings, mean_loadings)

    @property
    def cross_covariance(self) -> Array:
        """Of each unit's slopes with their mean."""
        own = self.own_inverse / len(self.own_inverse)
        return self._covariance(own, self._loadings, self._loadings.mean(axis=0))

    @property
    def deviation_variance(self) -> Array:
        """Of each unit's own slopes less their mean."""
        covariance = self.unit_covariance - 2 * self.cross_covariance + self.mean_covariance
        return np.diagonal(covariance, axis1=1, axis2=2)[:, : self.problem.n_random]

    def results(self, smoothing: float, noise: float | None = None) -> dict[str, Array]:
        """In the user's units. This makes one more pass over the units, for the fields."""
        problem = self.problem
        random = slice(problem.n_random)
        response_forms = problem.response_forms(self.forms)
        variance, gcv = residual_variance(response_forms, problem.n_obs)

        response_scale = problem.scale[-1]
        if noise is not None:
            variance = noise / response_scale**2
        slope_scales = response_scale / problem.scale[:-1]
        covariance_scales = variance * np.outer(slope_scales, slope_scales)

        slopes = self.slopes * slope_scales
        mean_slopes = slopes.mean(axis=0)
        deviations = (slopes - mean_slopes)[:, random]
        deviation_variance = np.maximum(self.deviation_variance, 0)
        deviation_se = np.sqrt(deviation_variance * np.diag(covariance_scales)[random])
        without_fields = Solution(problem, Forms(problem.plain, np.zeros(1)))
        return {
            **problem.each(units.fields, smoothing, slopes=problem.padded(slopes)),
            "coef": mean_slopes,
            "coef_covariance": self.mean_covariance * covariance_scales,
            "confounding": confounding(without_fields.mean_covariance, self.mean_covariance),
            "unit_coef": problem.padded(deviations),
            "unit_coef_se": problem.padded(deviation_se),
            "unit_covariance": problem.padded(self.unit_covariance * covariance_scales),
            "smoothing": np.array(smoothing),
            "edf": np.array(response_forms.trace),
            "residual_std": np.sqrt(variance) * response_scale,
            "gcv": gcv * response_scale**2,
            "n_obs": np.array(problem.n_obs),
        }
