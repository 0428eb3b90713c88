"""One field that is smooth in space and time: cubic B-splines in time, linear triangles in space."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from xsrpde.arrays import Array
from xsrpde.fem.splines import Splines
from xsrpde.geometry.locate import graph_voronoi
from xsrpde.models.space_time.core.system import SpaceTimeSystem
from xsrpde.regression import least_squares
from xsrpde.regression.problem import Batch, dependent_columns
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status

_TOLERANCE, _SEARCH_TOLERANCE = 3e-6, 3e-3
_HELD_OUT = 0.06  # of the observations, as single points; and as much again in patches
_PATCHES = 16  # that the domain is cut into at each time
_FEWEST_PATCHES = 30  # held out in all; a short series gives up a larger share to have them
_MAX_TRIALS = 24
_PROBE_VALUES = 20_000  # observations times probes, for the trace


@dataclass(frozen=True)
class Penalties:
    """None is to be chosen, by held-out error or by "gcv"."""

    smoothing: float | None
    time_smoothing: float | None
    criterion: str = "holdout"


class SpaceTimeProblem:
    """The slices of `batch` are the times. Each floating piece's level and trend, which no penalty sees, are
    taken out of `columns` (time, site, covariates and response) beforehand."""

    def __init__(self, space: FieldSpace, batch: Batch, times: Array, splines: Splines) -> None:
        self.space, self.batch, self.times, self.splines = space, batch, times, splines
        self.placement = placement = batch.placement(space, 0)
        present = (
            np.broadcast_to(batch.present, (len(times), len(placement.usable)))
            & ~batch.invalid.any()
        )
        for piece in np.unique(
            placement.floating[placement.floating >= 0]
        ):  # one time tells no trend
            own = placement.floating == piece
            present[:, own] &= present[:, own].any(axis=1).sum() > 1
        self.rows, self.n_obs = np.flatnonzero(present.any(axis=0)), int(present.sum())
        present = present[:, self.rows]
        self.weights = np.where(present, batch.weights[:, self.rows], 0.0)
        design = np.broadcast_to(
            batch.design[:, self.rows], (*present.shape, batch.design.shape[2])
        )
        response = (
            np.broadcast_to(batch.response[:, self.rows], present.shape) - placement.lift[self.rows]
        )
        columns = np.where(
            present[..., None], np.concatenate([design, response[..., None]], axis=2), 0.0
        )
        sizes = self._lengths(columns)
        self.trends = self._detrend(columns)
        self.lengths = self._lengths(columns)
        self.flat = self.lengths <= 1e-11 * sizes
        self.lengths[self.flat] = 1.0
        self.columns = np.where(self.flat, 0.0, columns / self.lengths)
        self.to_splines = splines.cardinal()

    def _lengths(self, columns: Array) -> Array:
        return np.sqrt(np.einsum("ts,tsc,tsc->c", self.weights, columns, columns))

    def _line(self, times: Array) -> Array:
        return np.column_stack(
            [np.ones(len(times)), (times - self.times.mean()) / np.ptp(self.times)]
        )

    def _detrend(self, columns: Array) -> Array:
        """(piece + 1, level and trend, column). It changes `columns` in place."""
        floating, line = self.placement.floating[self.rows], self._line(self.times)
        trends = np.zeros((self.space.penalty.n_floating + 1, 2, columns.shape[2]))
        for piece in np.unique(floating[floating >= 0]):
            own = floating == piece
            sums = np.einsum("ts,tsc->tc", self.weights[:, own], columns[:, own])
            trends[piece] = np.linalg.solve(
                line.T * self.weights[:, own].sum(axis=1) @ line, line.T @ sums
            )
            columns[:, own] -= (line @ trends[piece])[:, None]
        return trends

    def collinear_columns(self) -> Array:
        design = self.columns[..., :-1]
        return dependent_columns(np.einsum("ts,tsi,tsj->ij", self.weights, design, design))

    def status(self) -> Status:
        if self.batch.invalid.any():
            return Status.INVALID_VALUES
        if (
            self.n_obs
            < self.columns.shape[2] + 2 * np.count_nonzero(self.trends.any(axis=(1, 2))) + 4
        ):
            return Status.TOO_FEW_OBSERVATIONS if self.n_obs else Status.EMPTY
        return Status.COLLINEAR_COVARIATES if self.collinear_columns().any() else Status.OK

    def system(self, weights: Array) -> SpaceTimeSystem:
        basis = self.placement.weighted_basis(self.rows, np.ones(len(self.rows)))
        grams = [self.to_splines.T @ self.splines.gram(order) @ self.to_splines for order in (0, 2)]
        return SpaceTimeSystem(
            self.space.penalty,
            self.space.blocks,
            basis,
            self.splines.at(self.times) @ self.to_splines,
            grams,
            weights,
        )

    def spline_field(self, modes: Array, combination: Array) -> Array:
        """(spline, node): the field with the trends of a combination of the columns, and the lift, put back."""
        trends = self._line(self.splines.centres) @ (self.trends @ combination).T
        field = (
            self.space.nodal(self.to_splines @ modes)
            + trends[:, self.space.floating]
            + self.space.lift
        )
        field[:, self.placement.unobserved_nodes(self.rows)] = np.nan
        return field


def _partial(
    system: SpaceTimeSystem, columns: Array, smoothed: Array
) -> tuple[Array, Array, Array]:
    """`Λ[W, z]`, `WᵀΛ[W, z]`, and the combination `(-β, 1)`."""
    rough = columns - smoothed
    gram = np.einsum("ts,tsi,tsj->ij", system.weights, columns[..., :-1], rough)
    return rough, gram, np.r_[-np.linalg.solve(gram[:, :-1], gram[:, -1]), 1.0]


def _with_probes(problem: SpaceTimeProblem, rng: np.random.Generator) -> Array:
    """The columns, and then random signs for Hutchinson's estimate of the trace."""
    count = int(np.clip(_PROBE_VALUES // problem.n_obs, 1, 16))
    signs = rng.choice([-1.0, 1.0], (*problem.weights.shape, count))
    return np.concatenate(
        [
            problem.columns,
            signs / np.sqrt(np.where(problem.weights, problem.weights, np.inf))[..., None],
        ],
        axis=2,
    )


def _summaries(
    problem: SpaceTimeProblem, system: SpaceTimeSystem, values: Array, coef: Array
) -> dict[str, Array]:
    k, smoothed = problem.columns.shape[2], system.at_sites(coef)
    rough, gram, combination = _partial(system, problem.columns, smoothed[..., :k])
    squared, inverse = (
        np.einsum("ts,tsi,tsj->ij", system.weights, rough, rough),
        np.linalg.inv(gram[:, :-1]),
    )
    edf = np.einsum(
        "ts,tsc,tsc->c", system.weights, values[..., k:], smoothed[..., k:]
    ).mean() + np.trace(inverse @ squared[:-1, :-1])
    left = max(problem.n_obs - edf, 1e-9)
    variance = max(combination @ squared @ combination, 0.0) / left
    return {
        "combination": combination,
        "edf": edf,
        "variance": variance,
        "gcv": problem.n_obs * variance / left,
        "inverse": inverse,
        "sandwich": inverse @ squared[:-1, :-1] @ inverse,
    }


def _held_out(problem: SpaceTimeProblem, rng: np.random.Generator) -> Array:
    """Single points, which judge the smoothing of noise, and patches, which judge the filling of gaps."""
    mesh, present = problem.space.mesh, problem.weights > 0
    node = problem.placement.nearest_node[problem.rows]
    held, nodes = rng.uniform(size=present.shape) < _HELD_OUT, np.unique(node)
    share = np.clip(_FEWEST_PATCHES / (_PATCHES * len(held)), _HELD_OUT, 0.25)
    for row in held:
        cell = graph_voronoi(
            mesh.graph, mesh.pieces, rng.choice(nodes, min(_PATCHES, len(nodes)), replace=False)
        )
        row |= (rng.uniform(size=cell.max() + 1) < share)[cell[node]]
    piece = problem.placement.piece[problem.rows]
    for own in (piece == number for number in np.unique(piece)):  # each piece keeps its trend
        held[:, own] &= (present & ~held)[:, own].any(axis=1).sum() > 1
    return held & present


def _first_guess(problem: SpaceTimeProblem) -> Array:
    """REML's λ for the fullest times alone, and a λ_t that smooths over less than one step."""
    batch, step = problem.batch, np.median(np.diff(np.sort(problem.times)))
    fullest = np.argsort(-np.count_nonzero(problem.weights, axis=1), kind="stable")[:3]
    weight = problem.weights[fullest].sum(axis=1).mean()
    alone = Batch(
        batch.triangle,
        batch.barycentric,
        batch.response[fullest],
        batch.design[:1, :, :0],
        problem.batch.weights[fullest % len(batch.weights)],
    )
    found = least_squares.fit_batch(problem.space, alone, "reml")
    good = np.log(found["smoothing"][found["status"] == Status.OK])
    level = (
        np.median(good)
        if len(good)
        else problem.space.log_smoothing_for(len(problem.rows) / 4, weight)
    )
    return np.array(
        [level - np.log(step), np.log(0.01 * weight / problem.space.mesh.areas.sum() * step**3)]
    )


def _choose(
    problem: SpaceTimeProblem, given: Penalties, values: Array, rng: np.random.Generator
) -> tuple[Array, Array | None]:
    """The two λ, and a solution near theirs."""
    fixed = np.array([given.smoothing, given.time_smoothing], float)
    free = np.isnan(fixed)
    if not free.any():
        return fixed, None
    by_gcv = given.criterion == "gcv"
    held = np.zeros(problem.weights.shape, bool) if by_gcv else _held_out(problem, rng)
    system, columns = problem.system(problem.weights * ~held), values if by_gcv else problem.columns
    best: list = [np.inf, None]

    def penalties(logs: Array) -> Array:
        both = fixed.copy()
        both[free] = np.exp(logs)
        return both

    def score(logs: Array) -> float:
        coef = system.solve(columns, *penalties(logs), tolerance=_SEARCH_TOLERANCE, start=best[1])[
            0
        ]  # type: ignore[misc]
        if by_gcv:
            error = float(_summaries(problem, system, values, coef)["gcv"])
        else:
            rough, _, combination = _partial(system, columns, system.at_sites(coef))
            error = float((problem.weights * (rough @ combination) ** 2)[held].sum())
        best[:] = (error, coef) if error < best[0] else best
        return np.log(max(error, 1e-300))

    start = _first_guess(problem)[free]
    options = {
        "initial_simplex": np.vstack([start, start + 2.5 * np.eye(len(start))]),
        "maxfev": _MAX_TRIALS,
        "xatol": 0.7,
        "fatol": 0.004,
    }
    found = minimize(
        score,
        start,
        method="Nelder-Mead",
        bounds=list(zip(start - 12, start + 20)),
        options=options,
    )
    return penalties(found.x), np.pad(
        best[1], ((0, 0), (0, 0), (0, values.shape[2] - columns.shape[2]))
    )


def fit_space_time(
    problem: SpaceTimeProblem, given: Penalties, rng: np.random.Generator
) -> dict[str, Array]:
    values, k = _with_probes(problem, rng), problem.columns.shape[2]
    (smoothing, time_smoothing), start = _choose(problem, given, values, rng)
    system = problem.system(problem.weights)
    modes, converged = system.solve(values, smoothing, time_smoothing, _TOLERANCE, start)
    found, unit = _summaries(problem, system, values, modes), problem.lengths[-1]
    combination, units = found["combination"] * unit / problem.lengths, unit / problem.lengths[:-1]
    spline_coef = problem.spline_field(modes[..., :k] @ found["combination"] * unit, combination)
    field, coef = problem.splines.at(problem.times) @ spline_coef, -combination[:-1]
    status = (
        Status.CONSTANT if problem.flat[-1] else Status.OK if converged else Status.NOT_CONVERGED
    )
    return {
        "field": field,
        "spline_coef": spline_coef,
        "fitted": problem.placement.predictor(field, problem.batch.design, coef[None]),
        "coef": coef,
        "coef_covariance": found["variance"] * found["inverse"] * np.outer(units, units),
        "wald_covariance": found["variance"] * found["sandwich"] * np.outer(units, units),
        "smoothing": smoothing,
        "time_smoothing": time_smoothing,
        "edf": found["edf"],
        "residual_std": np.sqrt(found["variance"]) * unit,
        "gcv": found["gcv"] * unit**2,
        "n_obs": np.array(problem.n_obs),
        "status": np.array(status),
    }
