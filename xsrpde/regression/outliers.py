"""Gross outliers: a cheap screen of many slices, and a fit of one slice without its suspects.

An outlier hides in its own fit. It flattens the map, which swells every other residual, or the map
bends to meet it. So the screen only picks suspects, and the other observations judge them.

The robust scale is a residual near the top, and not the median. It so grows with the noise's tail
and with the number of observations, and skewed or heavy-tailed noise raises no alarm.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.regression import least_squares, reweighting
from xsrpde.regression.families import Family
from xsrpde.regression.fitted_slice import FittedSlice
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import FITTED

MOST_SUSPECTS = 32  # in one slice

_SUSPECT = 4.0  # robust scales, in the screen
_GROSS = 20.0  # robust scales, once the suspects are left out
_GROSS_DEVIANCE = 8.0  # the same for a family, whose deviance residuals have shorter tails
_BEYOND_STACK = 6.0  # times what the worst values of the other sites reach in a stack
_MATTERS = 0.25  # of the others' range. A smaller error is harmless, however exact they are
_TAIL = 3  # the largest of n values may grow as n to 1 over this, as Student's t with 3 degrees
_FEWEST = 10  # observations that give a scale
_TOP_SHARE = 0.1  # of the observations may be above the scale
_TOP_COUNTS = (2, 10)  # and so many, at least and at most
_HEAPED = 0.1  # of the observations at their least or greatest value make it a bound
_TINY = 1e-300


@dataclass(frozen=True)
class Sample:
    """Some slices' observations, as (slice, site). `observed` is NaN where none was fitted."""

    family: Family
    observed: Array
    weights: Array
    offset: Array
    trials: Array

    @cached_property
    def share(self) -> Array:
        """The response for each trial."""
        return self.per_trial(self.observed)

    def per_trial(self, values: Array) -> Array:
        return values / self.trials if self.family.has_trials else values

    @cached_property
    def values(self) -> Array:
        """The response on a map's scale, which for a family is one trial at an offset of 0."""
        if not self.family.reweights:
            return self.observed
        return self.family.mean(self.family.link(self.share) - self.offset)

    @cached_property
    def count(self) -> Array:
        return np.count_nonzero(~np.isnan(self.observed), axis=1)

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self.values, axis=1)  # NaN comes last

    @property
    def least(self) -> Array:
        return self._sorted[:, 0]

    @property
    def median(self) -> Array:
        return _pick(self._sorted, self.count // 2)

    @property
    def greatest(self) -> Array:
        return _pick(self._sorted, self.count - 1)

    @cached_property
    def _tells_scale(self) -> Array:
        """Values that are heaped at a bound, such as dry gauges, say nothing about the noise."""
        tells = ~np.isnan(self.observed)
        for bound in (self.least, self.greatest):
            at_bound = self.values == bound[:, None]
            n_there = np.count_nonzero(at_bound, axis=1)
            heaped = n_there > np.maximum(_HEAPED * self.count, _TOP_COUNTS[0])
            tells &= ~(at_bound & heaped[:, None])
        return tells

    def misfits(self, mean: Array) -> Array:
        """The sizes of the weighted deviance residuals, for a mean of each trial."""
        deviance = self.family.deviance(self.share, mean)
        return np.sqrt(np.abs(deviance) * (self.weights * self.trials))

    def scale(self, sizes: Array) -> Array:
        """For each slice, a size near the top. It is infinite if too few values tell it."""
        count = np.count_nonzero(self._tells_scale, axis=1)
        ordered = np.sort(np.where(self._tells_scale, np.fmax(sizes, 0), 0), axis=1)
        last = ordered.shape[1] - 1
        few = _n_above_scale(count)
        # Many outliers would hide each other, so the top is also foretold from further down.
        many = np.maximum((_TOP_SHARE * count).astype(int), few)
        foretold = _pick(ordered, last - many) * (many / few) ** (1 / _TAIL)
        scale = np.minimum(_pick(ordered, last - few), foretold)
        return np.where((count >= _FEWEST) & (scale > 0), scale, np.inf)

    def scores(self, sizes: Array) -> Array:
        """Sizes over their robust scale, and 0 where there is none."""
        return np.fmax(sizes / self.scale(sizes)[:, None], 0)


def _pick(values: Array, positions: Array) -> Array:
    """One value from each row."""
    return values[np.arange(len(values)), np.maximum(positions, 0)]


def _n_above_scale(count: Array | int) -> Array:
    return np.clip(_TOP_SHARE * count, *_TOP_COUNTS).astype(int)


def screen(sample: Sample, fitted: Array) -> dict[str, Array]:
    """Each slice's highest `score`, its `worst_site`, and its `suspects`, padded with -1."""
    by_residual = sample.scores(sample.misfits(sample.per_trial(fitted)))
    # A map that bends to meet an outlier leaves it no residual, but its value still stands out.
    departures = np.abs(sample.values - sample.median[:, None]) * np.sqrt(sample.weights)
    scores = np.maximum(by_residual, sample.scores(departures))
    score = scores.max(axis=1)

    suspects = np.full((len(scores), MOST_SUSPECTS), -1)
    for index in np.flatnonzero(score > _SUSPECT):
        sites = np.flatnonzero(scores[index] > _SUSPECT)
        worst_first = sites[np.argsort(-scores[index, sites], kind="stable")][:MOST_SUSPECTS]
        suspects[index, : len(worst_first)] = worst_first
    return {"score": score, "worst_site": scores.argmax(axis=1), "suspects": suspects}


def worst_by_site(score: Array, worst_site: Array) -> Array:
    """The slices from the highest score down, leaving out those that blame a site once more."""
    order = np.argsort(-score, kind="stable")
    _, first = np.unique(worst_site[order], return_index=True)
    return order[np.sort(first)]


def limits(family: Family, site_scores: Array, n_slices: int) -> tuple[float, float]:
    """The scores above which a slice is worth judging, and a judged value is a gross outlier.

    Among thousands of slices, heavy tails pass the limits for one. `site_scores`, from the highest
    down, show by how much.
    """
    alone = _GROSS_DEVIANCE if family.reweights else _GROSS
    rank = _n_above_scale(len(site_scores))
    if len(site_scores) <= rank:
        return _SUSPECT, alone
    most = alone * n_slices ** (1 / _TAIL)
    gross = float(np.clip(_BEYOND_STACK * site_scores[rank], alone, most))
    return _SUSPECT + (gross - alone) / 2, gross


class Outlier(NamedTuple):
    site: int
    observed: float
    predicted: float  # from the other observations of its slice
    score: float  # the difference, in robust scales


def judge(
    space: FieldSpace, batch: Batch, sample: Sample, suspects: Array, smoothing: Smoothing
) -> list[Outlier]:
    """Those of one slice's suspects whose error matters, by a fit of its other observations."""
    family = sample.family
    others = _without(batch, suspects, space.pde.has_intercept)
    if family.reweights:
        found = reweighting.fit_batch(
            space, others, smoothing, family, sample.offset, sample.trials
        )
    else:
        found = least_squares.fit_batch(space, others, smoothing, None)
    if found["status"][0] not in FITTED:
        return []

    if family.shape_name:
        family = family.shaped(found[family.shape_name][0])
        sample = replace(sample, family=family)
    placement = others.placement(space, 0)
    linear = placement.predictor(found["field"], others.design, found["coef"])
    mean = family.mean(linear + sample.offset)
    _, working_weights = family.working(sample.share, mean)
    weights = (working_weights * sample.weights * sample.trials)[0]
    rows = np.flatnonzero(others.present[0] & (weights > 0))
    no_response = np.zeros((1, len(rows)))
    problem = Problem(placement, rows, weights[rows], no_response, others.design[:, rows])
    fitted = FittedSlice(problem, found["smoothing"][0])

    # A residual varies less than the noise, and the error of a prediction varies more.
    variance = np.full(len(weights), max(1 - found["edf"][0] / found["n_obs"][0], _TINY))
    unsure = _prediction_variance(fitted, suspects, others.design[0, suspects])
    variance[suspects] = 1 + weights[suspects] * unsure
    sizes = sample.misfits(mean) / np.sqrt(variance)
    scale = sample.scale(sizes)[0]
    if not family.has_dispersion:  # counts may agree by chance better than their noise allows
        scale = max(scale, np.sqrt(np.median(sample.weights[0, rows])))

    values = sample.values if family.reweights else batch.response
    errors = np.abs(values - family.mean(linear))[0]
    matter = suspects[errors[suspects] > _MATTERS * np.ptp(values[0, rows])]
    predicted = (mean * sample.trials)[0]
    return [
        Outlier(site, sample.observed[0, site], predicted[site], sizes[0, site] / scale)
        for site in matter
    ]


def _without(batch: Batch, suspects: Array, has_intercept: bool) -> Batch:
    """The slice's other observations."""
    response = batch.response.copy()
    response[0, suspects] = np.nan
    # A covariate of a model over many slices may be constant in this one.
    varies = np.ptp(batch.design[0, batch.present[0]], axis=0) > 0
    varies[:1] |= has_intercept
    design = batch.design[..., varies & ~batch.absent[0]]
    return Batch(batch.triangle, batch.barycentric, response, design, batch.weights)


def _prediction_variance(fitted: FittedSlice, sites: Array, design: Array) -> Array:
    """`ψᵀ(A + λP)⁻¹ψ + (w - Hψ)ᵀ(WᵀΛW)⁻¹(w - Hψ)` at a few sites, by a solve for each."""
    functionals = fitted.problem.placement.basis[sites]
    from_field = fitted.functional_variance(functionals)
    if not design.shape[1]:
        return from_field
    unabsorbed = (design - functionals @ fitted.covariate_fields().T) / fitted.scales
    solved = np.linalg.solve(fitted.gram[:, :-1], unabsorbed.T)
    return from_field + (unabsorbed * solved.T).sum(axis=1)
