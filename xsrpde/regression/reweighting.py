"""Counts, proportions and positive amounts: reweighted least squares round the Gaussian solve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xsrpde.arrays import Array, row
from xsrpde.regression import least_squares
from xsrpde.regression.families import NEVER, WIDEST_OFFSET, Family
from xsrpde.regression.fitted_slice import FittedSlice
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import Smoothing, choose
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.sparse import SparseEngine

_MAX_STEPS = 100
_TOLERANCE, _SEARCH_TOLERANCE = 1e-9, 1e-6  # of the linear predictor
_FIRST = np.array([0])


@dataclass(frozen=True)
class Counts:
    """One slice at its used sites. `share` is the response over the trials, and `prior` the weights times them."""

    family: Family
    placement: Placement
    rows: Array
    share: Array
    prior: Array
    offset: Array
    design: Array

    def working(self, linear: Array) -> Problem:
        response, weights = self.family.working(self.share, self.family.mean(linear))
        return Problem(
            self.placement,
            self.rows,
            self.prior * weights,
            (response - self.offset)[None],
            self.design[None],
        )

    def deviance(self, linear: Array) -> float:
        return float(self.prior @ self.family.deviance(self.share, self.family.mean(linear)))

    def start(self) -> Array:
        """Each observation's own value, drawn a little towards the mean."""
        return self.family.link((self.share + np.average(self.share, weights=self.prior)) / 2)

    def holding(self, columns: list[int], values: Array) -> "Counts":
        """The model with some coefficients held at given values."""
        offset = self.offset + self.design[:, columns] @ values[columns]
        return replace(self, offset=offset, design=np.delete(self.design, columns, axis=1))


class Reweighting:
    """Fits at one λ after another, each starting from the last."""

    def __init__(self, counts: Counts, linear: Array | None = None) -> None:
        self.counts, self.linear = counts, counts.start() if linear is None else linear
        # The field at the sites, and `pull`, with `Ψᵀpull = Pf`. Their product is the penalty.
        self._state: tuple[Array, Array] | None = None
        self.change = np.inf

    def _objective(self, smoothing: float, linear: Array, field: Array, pull: Array) -> float:
        return self.counts.deviance(linear) + smoothing * max(float(field @ pull), 0.0)

    def run(self, smoothing: float, tolerance: float, most: int = _MAX_STEPS) -> FittedSlice:
        for _ in range(most):
            fit = FittedSlice(self.counts.working(self.linear), smoothing)
            problem, residual = fit.problem, fit.model_residuals
            working = self.counts.family.working(
                self.counts.share, self.counts.family.mean(self.linear)
            )[0]
            field = (fit.response - fit.design @ fit.coef - residual) / problem.root
            new = [working - residual / problem.root, field, residual * problem.root / smoothing]
            self.change = np.abs(new[0] - self.linear).max()
            if self._state is not None:
                new = self._halved(smoothing, new)
            self.linear, self._state = new[0], (new[1], new[2])
            if self.change < tolerance:
                break
        return fit

    def _halved(self, smoothing: float, new: list[Array]) -> list[Array]:
        """The step, shortened until it does not go uphill."""
        assert self._state is not None
        old = [self.linear, *self._state]
        level = self._objective(smoothing, *old)
        for _ in range(30):
            if self.change < 1e-2 or self._objective(smoothing, *new) <= level * (1 + 1e-9):
                break
            new = [(before + after) / 2 for before, after in zip(old, new)]
        return new

    def score(self, smoothing: float, by_gcv: bool) -> float:
        """Laplace's approximation of REML, or GCV of the deviance."""
        fit, counts = self.run(smoothing, _SEARCH_TOLERANCE, 30), self.counts
        problem, deviance = fit.problem, counts.deviance(self.linear)
        if by_gcv:
            edf = _least_squares(problem, smoothing)["edf"][0]
            return float(
                problem.n_obs * np.log(max(deviance, 1e-300) / max(problem.n_obs - edf, 1e-9) ** 2)
            )
        assert self._state is not None
        misfit = self._objective(smoothing, self.linear, *self._state)
        misfit = (
            problem.free_observations * np.log(max(misfit, 1e-300))
            if counts.family.has_dispersion
            else misfit
        )
        return float(
            misfit
            + fit.factor.log_det
            + np.linalg.slogdet(fit.gram[:, :-1])[1]
            + 2 * np.log(fit.scales).sum()
        )

    def scores(self, log_smoothing: Array, smoothing: Smoothing) -> Array:
        """From the smoothest down, which is the steadier way."""
        scores = np.empty(log_smoothing.size)
        for index in np.argsort(-log_smoothing.ravel()):
            scores[index] = self.score(
                float(np.exp(log_smoothing.flat[index])), smoothing != "reml"
            )
        return scores.reshape(log_smoothing.shape)


def _least_squares(problem: Problem, smoothing: float) -> dict[str, Array]:
    engine = SparseEngine(problem.space.penalty, problem.basis, problem.space.blocks)
    return least_squares.fit_problem(problem, _FIRST, engine, (smoothing,))


def counts_of(
    family: Family,
    placement: Placement,
    rows: Array,
    index: int,
    batch: Batch,
    offset: Array,
    trials: Array,
) -> Counts:
    response, weights, design, offset, trials = (
        row(part, index)[rows]
        for part in (batch.response, batch.weights, batch.design, offset, trials)
    )
    return Counts(family, placement, rows, response / trials, weights * trials, offset, design)


def _slices(
    space: FieldSpace, batch: Batch, family: Family, offset: Array, trials: Array
) -> Iterator[tuple[int, Status, Reweighting | None, Array]]:
    """Each slice's status and, if it can be fitted, its fit at the heaviest smoothing. The last item is the sign
    of each floating piece whose counts are all 0, or all successes: its field is infinite, and it is left out."""
    placement = batch.placement(space, 0)
    for index in range(len(batch)):
        rows = np.flatnonzero(
            row(batch.present, index)
            & ~np.isnan(row(offset, index) + row(trials, index))
            & (row(trials, index) != 0)
        )
        ends, faults = (
            np.zeros(space.penalty.n_floating + 1),
            family.faults(row(batch.response, index)[rows], row(trials, index)[rows]),
        )
        offsets = row(offset, index)[rows]
        wild = np.isinf(offsets).any() or (len(rows) and np.ptp(offsets) > WIDEST_OFFSET)
        if row(batch.invalid, index) or wild or any(map(np.any, faults.values())):
            yield index, Status.INVALID_VALUES, None, ends
            continue
        share, floating = (
            row(batch.response, index)[rows] / row(trials, index)[rows],
            placement.floating[rows],
        )
        for piece in np.unique(floating[floating >= 0]):
            ends[piece] = (
                float((share[floating == piece] == 1).all() and 1 in family.ends)
                - (share[floating == piece] == 0).all()
            )
        if not len(rows := rows[ends[floating] == 0]):
            yield index, Status.CONSTANT if ends.any() else Status.EMPTY, None, ends
            continue
        counts = counts_of(family, placement, rows, index, batch, offset, trials)
        problem, fit = counts.working(counts.start()), Reweighting(counts)
        status = Status(problem.status()[0])
        if status in (Status.OK, Status.CONSTANT):
            # Only what the penalty does not see can run off to infinity.
            fit.run(
                float(np.exp(space.log_bounds(problem.n_obs, problem.total_weight[0])[1])), 1e-3, 25
            )
            status = Status.SEPARATION if fit.change > 0.1 and family.ends else Status.OK
        yield index, status, fit if status == Status.OK else None, ends


def fit_batch(
    space: FieldSpace,
    batch: Batch,
    smoothing: Smoothing,
    family: Family,
    offset: Array,
    trials: Array,
) -> dict[str, Array]:
    results, placement = (
        least_squares.blank_results(batch, len(space.mesh.nodes)),
        batch.placement(space, 0),
    )
    results.update(deviance=np.full(len(batch), np.nan), dispersion=np.full(len(batch), np.nan))
    for index, status, fit, ends in _slices(space, batch, family, offset, trials):
        results["status"][index] = status
        if status == Status.CONSTANT:
            for name in ("coef", "coef_covariance", "residual_std", "deviance"):
                results[name][index] = 0.0
        for name, values in (_fit(fit, smoothing) if fit else {}).items():
            results[name][index : index + 1] = values
        field = np.where(
            ends[space.floating] != 0, NEVER * ends[space.floating], results["field"][index]
        )
        linear = placement.predictor(field[None], row(batch.design, index), results["coef"][index])[
            0
        ] + row(offset, index)
        results["field"][index], results["fitted"][index] = (
            field,
            row(trials, index) * family.mean(linear),
        )
    return results


def _fit(fit: Reweighting, smoothing: Smoothing) -> dict[str, Array]:
    counts, start = fit.counts, fit.counts.working(fit.linear)
    value, status = choose(
        lambda at: fit.scores(at, smoothing),
        smoothing,
        start.space,
        start.n_obs,
        start.total_weight,
        False,
    )
    fit.run(float(value[0]), _TOLERANCE)
    problem = counts.working(fit.linear)
    found, deviance = _least_squares(problem, float(value[0])), counts.deviance(fit.linear)
    found.update(
        dispersion=found["residual_std"] ** 2,
        deviance=np.array(deviance),
        n_obs=np.array(problem.n_obs),
    )
    found["gcv"] = problem.n_obs * deviance / np.maximum(problem.n_obs - found["edf"], 1e-9) ** 2
    found["status"] = status if fit.change < 1e-5 else np.array(Status.NOT_CONVERGED)
    if not counts.family.has_dispersion:
        rebuilt = FittedSlice(problem, float(value[0]))
        found.update(
            residual_std=np.ones(1),
            coef_covariance=np.linalg.inv(rebuilt.gram[:, :-1])
            / np.outer(rebuilt.scales, rebuilt.scales),
        )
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
    scores = np.zeros((len(batch), len(log_smoothing)))
    for index, _, fit, _ in _slices(space, batch, family, offset, trials):
        scores[index] = fit.scores(log_smoothing, smoothing) if fit else 0.0
    return scores


def at_null(counts: Counts, smoothing: float, columns: list[int], null: Array) -> FittedSlice:
    """The whole model, linearised at the fit with `columns` held at their null values."""
    fit = Reweighting(counts.holding(columns, null))
    fit.run(smoothing, _SEARCH_TOLERANCE)
    return FittedSlice(counts.working(fit.linear), smoothing)
