"""Counts, proportions and positive amounts: reweighted least squares round the Gaussian solve.

The fit minimises `deviance + λ fᵀPf`, where `fᵀPf` is the roughness of the field f. Near the
present linear predictor, `field + covariates + offset`, the deviance is about a weighted sum of
squares. Each step solves that "working" problem, until the predictor settles.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xsrpde.arrays import Array, row
from xsrpde.regression import least_squares
from xsrpde.regression.families import NEVER, WIDEST_OFFSET, Family
from xsrpde.regression.fitted_slice import FittedSlice
from xsrpde.regression.noise_shape import Noise, best_noise
from xsrpde.regression.overdispersion import Ladder, Rung, scatter
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import Smoothing, choose
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.sparse import SparseEngine

# Tolerances and changes are of the linear predictor in one step, at the site where it moves most.
_MAX_STEPS = 100
_TOLERANCE = 1e-9
_CONVERGED_CHANGE = 1e-5  # a fit that misses the tolerance still passes below this
_SEARCH_STEPS = 30
_SEARCH_TOLERANCE = 1e-6
_SCREENING_STEPS = 25
_SCREENING_TOLERANCE = 1e-3
_RUNG_TOLERANCE = 1e-3
_RUNAWAY_CHANGE = 0.1  # a fit that still moves this much after screening is off to infinity
_SAFE_CHANGE = 1e-2  # a step this short is never halved

_NOISE_ROUNDS = 8
_MAX_HALVINGS = 30
_ROUNDING = 1e-9  # a relative rise of the objective that does not count as uphill
_FEWEST_DEGREES = 1e-9  # of freedom left to the residuals
_TINY = 1e-300
_ONLY_SLICE = np.array([0])


@dataclass(frozen=True)
class Counts:
    """One slice, at the sites that it uses."""

    family: Family
    placement: Placement
    rows: Array
    share: Array  # the response over the trials
    trials: Array
    prior: Array  # the user's weights times the trials
    offset: Array
    design: Array
    absent: Array  # as `Problem` takes it

    def working(self, linear: Array) -> Problem:
        """The least-squares problem that stands for the model near this linear predictor."""
        return self.problem(*self.family.working(self.share, self.family.mean(linear)))

    def problem(self, response: Array, weights: Array) -> Problem:
        """Of a working response and its weights, with the offset and the prior weights put in."""
        response = response - self.offset
        weights = self.prior * weights
        return Problem(
            self.placement,
            self.rows,
            weights,
            response[None],
            self.design[None],
            absent=self.absent,
        )

    def deviance(self, linear: Array) -> float:
        mean = self.family.mean(linear)
        return float(self.prior @ self.family.deviance(self.share, mean))

    def scatter(self, linear: Array, leverage: Array) -> tuple[float, float]:
        """The dispersion round this linear predictor, and its degrees of freedom."""
        mean = self.family.inside(self.family.mean(linear))
        variance = self.family.variance(mean)
        squares = self.prior * (self.share - mean) ** 2 / variance
        return scatter(squares, self.trials * variance, leverage)

    def start(self) -> Array:
        """Each observation's own value, drawn halfway to the mean so that its link is finite."""
        mean = np.average(self.share, weights=self.prior)
        return self.family.link((self.share + mean) / 2)

    def holding(self, columns: list[int], values: Array) -> "Counts":
        """The model with some coefficients held at given values."""
        offset = self.offset + self.design[:, columns] @ values[columns]
        design = np.delete(self.design, columns, axis=1)
        return replace(self, offset=offset, design=design, absent=np.delete(self.absent, columns))


class _Iterate(NamedTuple):
    """A fit, by its values at the sites."""

    linear: Array
    field: Array  # Ψf
    pull: Array  # with `Ψᵀpull = Pf`, so that `field @ pull` is the roughness `fᵀPf`

    def halfway_to(self, other: "_Iterate") -> "_Iterate":
        return _Iterate(
            linear=(self.linear + other.linear) / 2,
            field=(self.field + other.field) / 2,
            pull=(self.pull + other.pull) / 2,
        )


class Reweighting:
    """Fits at one λ after another, each starting from the last."""

    def __init__(self, counts: Counts, linear: Array | None = None) -> None:
        self.counts = counts
        self.linear = counts.start() if linear is None else linear
        #: How far the latest step, before any halving, moved the linear predictor.
        self.change = np.inf
        # The start is no fit, and has no field to take the roughness of.
        self._latest: _Iterate | None = None
        #: For a family with a shape, once `settle` has found the two.
        self.dispersion = 1.0

    def run(self, smoothing: float, tolerance: float, most: int = _MAX_STEPS) -> FittedSlice:
        """Step until the predictor settles, or `most` times. Gives the last working fit."""
        counts = self.counts
        for _ in range(most):
            response, weights = self._linearised()
            fit = FittedSlice(counts.problem(response, weights), smoothing)
            proposal = self._full_step(fit, response)
            self.change = np.abs(proposal.linear - self.linear).max()
            self._latest = self._shortened(proposal, smoothing)
            self.linear = self._latest.linear
            if self.change < tolerance:
                break
        if counts.family.is_canonical or counts.family.shape_name:
            return fit
        # The gamma family's criteria for λ take the expected curvature, as the standard errors do.
        return FittedSlice(counts.working(self.linear), smoothing)

    def _linearised(self) -> tuple[Array, Array]:
        """The response and the weights of the next step."""
        family = self.counts.family
        mean = family.mean(self.linear)
        if self._latest is None:
            # Newton's step can overshoot, and there is no fit yet to fall back towards.
            return family.working(self.counts.share, mean)
        return family.newton(self.counts.share, mean)

    def _full_step(self, fit: FittedSlice, working_response: Array) -> _Iterate:
        """Where the working fit leads. Its arrays are times the √weights, and ours are not."""
        root = fit.problem.root
        residual = fit.model_residuals
        return _Iterate(
            linear=working_response - residual / root,
            field=(fit.response - fit.design @ fit.coef - residual) / root,
            # At the minimum, the residuals pull on the field as hard as λPf pulls back.
            pull=residual * root / fit.smoothing,
        )

    def _shortened(self, proposal: _Iterate, smoothing: float) -> _Iterate:
        """The step, halved until it does not go uphill."""
        if self._latest is None or self.change < _SAFE_CHANGE:
            return proposal
        ceiling = self._objective(self._latest, smoothing) * (1 + _ROUNDING)
        for _ in range(_MAX_HALVINGS):
            if self._objective(proposal, smoothing) <= ceiling:
                break
            proposal = self._latest.halfway_to(proposal)
        return proposal

    def _objective(self, iterate: _Iterate, smoothing: float) -> float:
        roughness = max(float(iterate.field @ iterate.pull), 0.0)
        return self.counts.deviance(iterate.linear) + smoothing * roughness

    def score(self, smoothing: float, by_gcv: bool) -> float:
        """Fit at this λ, and judge the fit. Lower is better."""
        fit = self.run(smoothing, _SEARCH_TOLERANCE, _SEARCH_STEPS)
        return self._gcv_score(fit) if by_gcv else self._reml_score(fit)

    def _gcv_score(self, fit: FittedSlice) -> float:
        """`n log(deviance / (n - edf)²)`."""
        n_obs = fit.problem.n_obs
        deviance = max(self.counts.deviance(self.linear), _TINY)
        edf = _least_squares(fit.problem, fit.smoothing)["edf"][0]
        degrees_left = max(n_obs - edf, _FEWEST_DEGREES)
        return float(n_obs * np.log(deviance / degrees_left**2))

    def _reml_score(self, fit: FittedSlice) -> float:
        """Laplace's approximation of REML: the objective, and its curvature's log-determinant."""
        assert self._latest is not None
        misfit = self._objective(self._latest, fit.smoothing)
        if self.counts.family.shape_name:
            misfit /= self.dispersion
        elif self.counts.family.has_dispersion:
            # At the best dispersion, the objective counts through its logarithm.
            misfit = fit.problem.free_observations * np.log(max(misfit, _TINY))
        return float(misfit + _log_det(fit))

    def choose(self, smoothing: Smoothing) -> tuple[float, Array]:
        """λ and its status. A family's shape and dispersion are chosen in turn with it."""
        if not self.counts.family.shape_name:
            return self._best_smoothing(smoothing)
        self._take_noise(np.zeros(len(self.linear)))
        for _ in range(_NOISE_ROUNDS):
            best, status = self._best_smoothing(smoothing)
            if self._take_noise(self.run(best, _SEARCH_TOLERANCE).leverage()):
                break
        return best, status

    def _best_smoothing(self, smoothing: Smoothing) -> tuple[float, Array]:
        start = self.counts.working(self.linear)
        criterion = partial(self.scores, smoothing=smoothing)
        chosen, status = choose(
            criterion, smoothing, start.space, start.n_obs, start.total_weight, sweeps=False
        )
        return float(chosen[0]), status

    def _take_noise(self, leverage: Array) -> bool:
        """Take the best shape and dispersion for the present fit. True if they hardly moved."""
        counts = self.counts
        mean = counts.family.mean(self.linear)
        noise = best_noise(counts.family, counts.share, mean, counts.prior, leverage)
        is_settled = noise.is_near(Noise(counts.family, self.dispersion))
        self.counts = replace(counts, family=noise.family)
        self.dispersion = noise.dispersion
        return is_settled

    def rung(self, log_smoothing: float) -> Rung:
        """Fit at this log λ, and give what the search for the dispersion needs of the fit."""
        smoothing = float(np.exp(log_smoothing))
        fit = self.run(smoothing, _RUNG_TOLERANCE, _SEARCH_STEPS)
        assert self._latest is not None
        misfit = self._objective(self._latest, smoothing)
        dispersion, degrees = self.counts.scatter(self.linear, fit.leverage())
        return Rung(log_smoothing, misfit, _log_det(fit), dispersion, degrees)

    def scores(self, log_smoothing: Array, smoothing: Smoothing) -> Array:
        """The score at each log λ. It fits from the smoothest down, which is the steadier way."""
        by_gcv = smoothing != "reml"
        trials = log_smoothing.ravel()
        scores = np.empty(len(trials))
        for index in np.argsort(-trials):
            scores[index] = self.score(float(np.exp(trials[index])), by_gcv)
        return scores.reshape(log_smoothing.shape)


def _log_det(fit: FittedSlice) -> float:
    """Of the objective's curvature. It has a part for the field, and one for the coefficients."""
    _, log_det_coef = np.linalg.slogdet(fit.gram[:, :-1])
    # The columns' scales follow the working weights, and so λ. They must be put back.
    log_scales = 2 * np.log(fit.scales).sum()
    return float(fit.factor.log_det + log_det_coef + log_scales)


def _least_squares(problem: Problem, smoothing: float) -> dict[str, Array]:
    engine = SparseEngine(problem.space.blocks, problem.basis)
    return least_squares.fit_problem(problem, _ONLY_SLICE, engine, (smoothing,))


def counts_of(
    family: Family,
    placement: Placement,
    rows: Array,
    index: int,
    batch: Batch,
    offset: Array,
    trials: Array,
) -> Counts:
    """Slice `index` of the batch, at the sites `rows`."""

    def used(values: Array) -> Array:
        return row(values, index)[rows]

    return Counts(
        family,
        placement,
        rows,
        share=used(batch.response) / used(trials),
        trials=used(trials),
        prior=used(batch.weights) * used(trials),
        offset=used(offset),
        design=used(batch.design),
        absent=np.broadcast_to(row(batch.absent, index), batch.design.shape[2]),
    )


class _Screened(NamedTuple):
    """What is known of a slice before λ is chosen."""

    status: Status
    #: As `_infinite_pieces` gives them.
    ends: Array
    #: At the heaviest smoothing, if the slice can be fitted.
    fit: Reweighting | None = None


def _screened_slices(
    space: FieldSpace, batch: Batch, family: Family, offset: Array, trials: Array
) -> Iterator[_Screened]:
    placement = batch.placement(space, 0)
    for index in range(len(batch)):
        placement = batch.placement(space, index) if batch.sites_move else placement
        yield _screen(family, placement, index, batch, offset, trials)


def _screen(
    family: Family, placement: Placement, index: int, batch: Batch, offset: Array, trials: Array
) -> _Screened:
    own_offset = row(offset, index)
    own_trials = row(trials, index)
    exposed = ~np.isnan(own_offset + own_trials) & (own_trials != 0)
    rows = np.flatnonzero(row(batch.present, index) & exposed)
    response = row(batch.response, index)[rows]
    n_floating = placement.space.penalty.n_floating

    faults = family.faults(response, own_trials[rows])
    impossible = any(np.any(where) for where in faults.values())
    if row(batch.invalid, index) or impossible or _is_wild(own_offset[rows]):
        return _Screened(Status.INVALID_VALUES, np.zeros(n_floating + 1))

    floating = placement.floating[rows]
    ends = _infinite_pieces(family, response / own_trials[rows], floating, n_floating)
    if placement.space.pde.has_intercept and len(rows):  # one level serves all the pieces
        ends[-1] = _infinite_pieces(family, response / own_trials[rows], 0 * rows, 1)[0]
    rows = rows[ends[floating] == 0]
    if not len(rows):
        return _Screened(Status.CONSTANT if ends.any() else Status.EMPTY, ends)

    status, fit = _smoothest_fit(counts_of(family, placement, rows, index, batch, offset, trials))
    return _Screened(status, ends, fit)


def _is_wild(offset: Array) -> bool:
    if not len(offset):
        return False
    return bool(np.isinf(offset).any() or np.ptp(offset) > WIDEST_OFFSET)


def _infinite_pieces(family: Family, share: Array, floating: Array, n_floating: int) -> Array:
    """For each floating piece, -1 if its counts are all 0, 1 if they are all successes, or else 0.

    The field of such a piece is infinite, with that sign, so it is left out of the fit. There is a
    further 0 at the end, which the index -1 of the other pieces finds.
    """
    ends = np.zeros(n_floating + 1)
    for piece in np.unique(floating[floating >= 0]):
        own = share[floating == piece]
        if (own == 0).all():
            ends[piece] = -1.0
        elif (own == 1).all() and 1 in family.ends:
            ends[piece] = 1.0
    return ends


def _smoothest_fit(counts: Counts) -> tuple[Status, Reweighting | None]:
    """Whether a slice can be fitted and, if it can, its fit at the heaviest smoothing."""
    fit = Reweighting(counts)
    problem = counts.working(fit.linear)
    status = Status(problem.status()[0])
    if status not in (Status.OK, Status.CONSTANT):
        return status, None
    # Only what the penalty does not see can run off to infinity, so any λ shows it.
    _, log_heaviest = problem.space.log_bounds(problem.n_obs, problem.total_weight[0])
    fit.run(float(np.exp(log_heaviest)), _SCREENING_TOLERANCE, _SCREENING_STEPS)
    if counts.family.ends and fit.change > _RUNAWAY_CHANGE:
        return Status.SEPARATION, None
    return Status.OK, fit


def fit_batch(
    space: FieldSpace,
    batch: Batch,
    smoothing: Smoothing,
    family: Family,
    offset: Array,
    trials: Array,
) -> dict[str, Array]:
    """Like `least_squares.fit_batch`. `fitted` is on the response's scale, and `field` is not."""
    results = least_squares.blank_results(batch, len(space.mesh.nodes))
    results["deviance"] = np.full(len(batch), np.nan)
    results["dispersion"] = np.full(len(batch), np.nan)
    if family.shape_name:
        results[family.shape_name] = np.full(len(batch), np.nan)
    for index, screened in enumerate(_screened_slices(space, batch, family, offset, trials)):
        results["status"][index] = screened.status
        if screened.status == Status.CONSTANT:
            for name in ("coef", "coef_covariance", "residual_std", "deviance"):
                results[name][index] = 0.0
            # With weights of 1 over a NaN, a second fit would lose this slice.
            results["dispersion"][index] = 1.0
            if family.shape_name:  # any shape gives a mean of 0 the same distribution
                results[family.shape_name][index] = family.shape
        if screened.fit is not None:
            for name, values in _fit(screened.fit, smoothing).items():
                results[name][index : index + 1] = values

        end_of_node = screened.ends[space.floating]
        field = np.where(end_of_node != 0, NEVER * end_of_node, results["field"][index])
        results["field"][index] = field

        predictor = batch.placement(space, index).predictor(
            field[None], row(batch.design, index), results["coef"][index]
        )
        linear = predictor[0] + row(offset, index)
        results["fitted"][index] = row(trials, index) * family.mean(linear)
    return results


def working_batch(
    space: FieldSpace,
    batch: Batch,
    smoothing: Smoothing,
    family: Family,
    offset: Array,
    trials: Array,
) -> Batch:
    """The response and the weights of each slice's last step. One with no fit is left empty."""
    response = np.full((len(batch), batch.triangle.shape[1]), np.nan)
    weights = np.ones_like(response)
    for index, (_, _, fit) in enumerate(_screened_slices(space, batch, family, offset, trials)):
        if fit is not None:
            fit.run(fit.choose(smoothing)[0], _SEARCH_TOLERANCE)
            counts = fit.counts
            working, own_weights = counts.family.working(counts.share, family.mean(fit.linear))
            response[index, counts.rows] = working - counts.offset
            weights[index, counts.rows] = counts.prior * own_weights
    return replace(batch, response=response, weights=weights)


def _fit(fit: Reweighting, smoothing: Smoothing) -> dict[str, Array]:
    """Choose λ for one slice, and give its results there."""
    start = fit.counts.working(fit.linear)
    best, status = fit.choose(smoothing)
    counts = fit.counts
    fit.run(best, _TOLERANCE)
    converged = fit.change < _CONVERGED_CHANGE

    problem = counts.working(fit.linear)
    found = _least_squares(problem, best)
    deviance = counts.deviance(fit.linear)
    degrees_left = np.maximum(problem.n_obs - found["edf"], _FEWEST_DEGREES)
    found["dispersion"] = found["residual_std"] ** 2
    found["deviance"] = np.array(deviance)
    found["n_obs"] = np.array(problem.n_obs)
    found["gcv"] = problem.n_obs * deviance / degrees_left**2
    found["status"] = status if converged else np.array(Status.NOT_CONVERGED)
    family = counts.family
    if family.shape_name or not family.has_dispersion:
        # The noise's scale is 1, or the likelihood's, where least squares has estimated it.
        rebuilt = FittedSlice(problem, best)
        inverse_gram = fit.dispersion * np.linalg.inv(rebuilt.gram[:, :-1])
        found["residual_std"] = np.sqrt([fit.dispersion])
        found["coef_covariance"] = inverse_gram / np.outer(rebuilt.scales, rebuilt.scales)
    if family.shape_name:
        found[family.shape_name] = np.array(family.shape)
        if family.has_dispersion:
            found["dispersion"] = np.array(fit.dispersion)
    elif not family.has_dispersion:
        _, log_heaviest = start.space.log_bounds(start.n_obs, start.total_weight[0])
        ladder = Ladder(fit.rung, np.log(best), log_heaviest, problem.free_observations, smoothing)
        pearson = found["dispersion"].item()
        found["dispersion"] = np.array(ladder.dispersion(pearson, found["edf"].item()))
    return found


def score_batch(
    space: FieldSpace,
    batch: Batch,
    smoothing: Smoothing,
    log_smoothing: Array,
    family: Family,
    offset: Array,
    trials: Array,
) -> Array:
    """Each slice's criterion at each log λ. A slice that cannot be fitted scores 0."""
    scores = np.zeros((len(batch), len(log_smoothing)))
    for index, screened in enumerate(_screened_slices(space, batch, family, offset, trials)):
        if screened.fit is not None:
            if family.shape_name:
                screened.fit.choose(smoothing)
            scores[index] = screened.fit.scores(log_smoothing, smoothing)
    return scores


def at_null(counts: Counts, smoothing: float, columns: list[int], null: Array) -> FittedSlice:
    """The whole model, linearised at the fit with `columns` held at their null values."""
    fit = Reweighting(counts.holding(columns, null))
    fit.run(smoothing, _SEARCH_TOLERANCE)
    return FittedSlice(counts.working(fit.linear), smoothing)
