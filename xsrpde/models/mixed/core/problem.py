"""The mixed model `zᵢ = Wᵢβ + Vᵢbᵢ + fᵢ + ε`, from small matrices that are summed over the units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from xsrpde.arrays import Array, transposed
from xsrpde.models.mixed.core import units
from xsrpde.models.mixed.core.units import Scaled
from xsrpde.regression.problem import dependent_columns
from xsrpde.regression.search import walk
from xsrpde.regression.smoothing import Smoothing, bound_status, criterion_for, residual_variance
from xsrpde.regression.status import Status
from xsrpde.solvers.engine import Forms

_COLLINEAR = 1e-12


class UnitMap(Protocol):
    def __call__(
        self, function: Callable[..., dict[str, Array]], *arguments: Any, **per_unit: Array
    ) -> dict[str, Any]:
        """Run `function(batch, *arguments, **per_unit)` on every batch, and join what it returns by unit."""


def summed(forms: Forms) -> Forms:
    parts = (forms.gram, forms.log_det, forms.squared, forms.trace)
    return Forms(*(None if part is None else part.sum(axis=0) for part in parts))  # type: ignore[arg-type]


class MixedProblem:
    """All arrays here are over the usable units, and in scaled columns."""

    def __init__(self, each: UnitMap, n_random: int) -> None:
        self.each, self.n_random = each, n_random
        self.survey = each(units.survey)
        self.usable = self.survey["usable"]
        lengths = np.sqrt(np.diag(self.survey["plain"].sum(axis=0)))
        self.scale = np.where(lengths > 0, lengths, 1.0)
        self.plain, self.loads = (
            self.survey[name][self.usable] / np.outer(self.scale, self.scale)
            for name in ("plain", "loads")
        )
        self.n_shared, self.n_obs = (
            len(self.scale) - n_random - 1,
            int(self.survey["n_obs"][self.usable].sum()),
        )
        unpenalised = self.survey["null_dim"].sum() + n_random * self.usable.sum() + self.n_shared
        self.free_observations = int(self.n_obs - unpenalised)

    def unit_status(self) -> Array:
        faults = [self.usable, self.survey["invalid"], self.survey["n_obs"] == 0]
        return np.select(
            faults, [Status.OK, Status.INVALID_VALUES, Status.EMPTY], Status.TOO_FEW_OBSERVATIONS
        )

    def random_faults(self) -> Array:
        """(unit, random column): whether the unit cannot tell that slope."""
        return dependent_columns(self.plain[:, : self.n_random, : self.n_random])

    def shared_faults(self) -> Array:
        gram = Forms(self.plain, np.zeros(1)).absorb(self.n_random).gram.sum(axis=0)[:-1, :-1]
        return dependent_columns(np.where(np.diag(gram) < _COLLINEAR, 0.0, gram))

    def forms(self, smoothing: float, exact: bool) -> Forms:
        found = self.each(units.forms, Scaled(smoothing, self.scale), exact)
        return Forms(**{name: values[self.usable] for name, values in found.items()})

    def response_forms(self, forms: Forms) -> Forms:
        return summed(forms.absorb(self.n_random)).absorb(self.n_shared)

    def choose(self, smoothing: Smoothing) -> tuple[float, int]:
        """λ and its status. Each trial is one pass over the units."""

        def curve(value: Array, exact: bool) -> Forms:
            return self.response_forms(self.forms(float(value), exact))

        criterion = criterion_for(curve, smoothing, self.n_obs, self.free_observations)
        if not isinstance(smoothing, str):
            scores = (
                [criterion(np.log(value)) for value in smoothing] if len(smoothing) > 1 else [0]
            )
            return smoothing[int(np.argmin(scores))], Status.OK
        low, high, start, rough = self.survey["log_smoothing"][self.usable].T
        found = walk(
            lambda at: float(criterion(np.array(at))),
            low.min(),
            high.max(),
            np.median(start),
            np.median(rough),
        )
        return float(np.exp(found)), int(bound_status(np.array(found), low.min(), high.max()))

    def padded(self, values: Array, fill: float = np.nan) -> Array:
        """Values of the usable units, over all of them."""
        full = np.full((len(self.usable), *values.shape[1:]), fill)
        full[self.usable] = values
        return full


@dataclass(frozen=True)
class Solution:
    """Estimates at one λ, in scaled columns. Covariances are in units of σ²."""

    problem: MixedProblem
    forms: Forms
    given_shared: Array | None = None  # β from an iteration, in place of the exact one

    @cached_property
    def reduced(self) -> Forms:
        """Each unit's forms of `[W, z]`, with its own slopes eliminated."""
        return self.forms.absorb(self.problem.n_random)

    @cached_property
    def shared_inverse(self) -> Array:
        return np.linalg.inv(self.reduced.gram.sum(axis=0)[:-1, :-1])

    @cached_property
    def own_inverse(self) -> Array:
        r = self.problem.n_random
        return np.linalg.inv(self.forms.gram[:, :r, :r])

    @cached_property
    def regressions(self) -> Array:
        """Of `[W, z]` on V, in each unit."""
        return self.forms.coefficients(self.problem.n_random)

    @cached_property
    def slopes(self) -> Array:
        """(unit, column): each unit's own slopes, and then the shared ones."""
        exact = self.shared_inverse @ self.reduced.gram.sum(axis=0)[:-1, -1]
        shared = exact if self.given_shared is None else self.given_shared
        own = self.regressions @ np.r_[-shared, 1.0]
        return np.column_stack([own, np.tile(shared, (len(own), 1))])

    @cached_property
    def _loadings(self) -> Array:
        """How each unit's slopes move with β."""
        identity = np.tile(np.eye(self.problem.n_shared), (len(self.regressions), 1, 1))
        return np.concatenate([-self.regressions[..., :-1], identity], axis=1)

    def _covariance(self, own: Array, left: Array, right: Array) -> Array:
        covariance = left @ self.shared_inverse @ transposed(right)
        covariance[..., : self.problem.n_random, : self.problem.n_random] += own
        return covariance

    @property
    def unit_covariance(self) -> Array:
        return self._covariance(self.own_inverse, self._loadings, self._loadings)

    @property
    def mean_covariance(self) -> Array:
        mean = self._loadings.mean(axis=0)
        return self._covariance(self.own_inverse.mean(axis=0) / len(self.own_inverse), mean, mean)

    @property
    def cross_covariance(self) -> Array:
        """Of each unit's slopes with their mean."""
        return self._covariance(
            self.own_inverse / len(self.own_inverse), self._loadings, self._loadings.mean(axis=0)
        )

    @property
    def deviation_variance(self) -> Array:
        covariance = self.unit_covariance - 2 * self.cross_covariance + self.mean_covariance
        return np.diagonal(covariance, axis1=1, axis2=2)[:, : self.problem.n_random]

    def results(self, smoothing: float) -> dict[str, Array]:
        """In the user's units. This makes the second pass, for the fields."""
        problem, r = self.problem, self.problem.n_random
        response, units_of = (
            problem.response_forms(self.forms),
            problem.scale[-1] / problem.scale[:-1],
        )
        variance, gcv = residual_variance(response, problem.n_obs)
        slopes, squares = self.slopes * units_of, variance * np.outer(units_of, units_of)
        return {
            **problem.each(units.fields, smoothing, slopes=problem.padded(slopes)),
            "coef": slopes.mean(axis=0),
            "coef_covariance": self.mean_covariance * squares,
            "unit_coef": problem.padded((slopes - slopes.mean(axis=0))[:, :r]),
            "unit_coef_se": problem.padded(
                np.sqrt(np.maximum(self.deviation_variance, 0) * np.diag(squares)[:r])
            ),
            "unit_covariance": problem.padded(self.unit_covariance * squares),
            "smoothing": np.array(smoothing),
            "edf": np.array(response.trace),
            "residual_std": np.sqrt(variance) * problem.scale[-1],
            "gcv": gcv * problem.scale[-1] ** 2,
            "n_obs": np.array(problem.n_obs),
        }
