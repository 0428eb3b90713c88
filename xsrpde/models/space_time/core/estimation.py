"""Choosing the two λ of a space-time problem, and fitting it. problem.py has the symbols.

A large system is solved by iteration and gives no determinant, so REML is out of reach. The two λ
are chosen by the error on held-out values, or by generalised cross-validation (GCV).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from xsrpde.arrays import Array
from xsrpde.geometry.locate import graph_voronoi
from xsrpde.models.space_time.core.problem import (
    SpaceTimeProblem,
    tells_a_trend,
    weighted_products,
)
from xsrpde.models.space_time.core.solver import TOLERANCE, Solver
from xsrpde.models.space_time.core.system import SpaceTimeSystem
from xsrpde.regression import least_squares
from xsrpde.regression.problem import Batch
from xsrpde.regression.status import Status

_FEWEST_DEGREES = 1e-9  # of freedom left to the residuals
_TINY = 1e-300
_PROBE_VALUES = 20_000  # observations times probes, for the trace
_MAX_PROBES = 16
_HELD_OUT = 0.06  # of the observations, as single points; and as much again in patches
_PATCHES = 16  # that the domain is cut into at each time
_FEWEST_PATCHES = 30  # held out in all; a short series gives up a larger share to have them
_LARGEST_PATCH_SHARE = 0.25
_GUESS_TIMES = 3  # that are fitted alone, for a first λ
_SITES_PER_DEGREE = 4  # of freedom, for a first λ if those fits fail
_FIRST_TIME_SMOOTHING = 0.01  # of the λ_t that smooths over about one time step
# The search is in the logs of the two λ, and scores the log of the error.
_SEARCH_TOLERANCE = 3e-3
_SEARCH_OPTIONS = {"maxfev": 24, "xatol": 0.7, "fatol": 0.004}
_FIRST_STEP = 2.5
_ROOM_BELOW = 12
_ROOM_ABOVE = 20


@dataclass(frozen=True)
class Penalties:
    """λ and λ_t. One that is None is to be chosen, by the criterion "holdout" or "gcv"."""

    smoothing: float | None
    time_smoothing: float | None
    criterion: str = "holdout"


def _regress(weights: Array, columns: Array, smoothed: Array) -> tuple[Array, Array, Array]:
    """`Λ[W, z]`, `WᵀΛW`, and the combination `(-β, 1)` of the columns that gives `z - Wβ`."""
    rough = columns - smoothed
    products = weighted_products(weights, columns[..., :-1], rough)
    gram = products[:, :-1]
    slopes = np.linalg.solve(gram, products[:, -1])
    return rough, gram, np.r_[-slopes, 1.0]


def _with_probes(problem: SpaceTimeProblem, rng: np.random.Generator) -> Array:
    """The columns, and then random signs v, for Hutchinson's estimate: `vᵀSv` has the mean tr S."""
    weights = problem.weights
    n_probes = int(np.clip(_PROBE_VALUES // problem.n_obs, 1, _MAX_PROBES))
    probes = rng.choice([-1.0, 1.0], (*weights.shape, n_probes))
    # The products are weighted, so the signs are divided by the √weights. They are 0 in the gaps.
    probes /= np.sqrt(np.where(weights != 0, weights, np.inf))[..., None]
    return np.concatenate([problem.columns, probes], axis=2)


class _Summary(NamedTuple):
    """Of one fit, in the problem's scaled columns."""

    combination: Array  # (-β, 1)
    edf: float
    variance: float  # of the noise
    gcv: float
    inverse: Array  # (WᵀΛW)⁻¹
    sandwich: Array  # (WᵀΛW)⁻¹ WᵀΛ²W (WᵀΛW)⁻¹


def _summarise(
    problem: SpaceTimeProblem, system: SpaceTimeSystem, values: Array, coef: Array
) -> _Summary:
    """`values` are the columns and the probes, and `coef` are the fields that smooth them."""
    weights = system.weights
    n_columns = problem.columns.shape[2]
    smoothed = system.at_sites(coef)
    rough, gram, combination = _regress(weights, problem.columns, smoothed[..., :n_columns])
    squared = weighted_products(weights, rough, rough)
    inverse = np.linalg.inv(gram)

    probes = slice(n_columns, None)
    traces = np.einsum("ts,tsc,tsc->c", weights, values[..., probes], smoothed[..., probes])
    covariates_edf = np.trace(inverse @ squared[:-1, :-1])
    edf = traces.mean() + covariates_edf

    degrees_left = max(problem.n_obs - edf, _FEWEST_DEGREES)
    sum_of_squares = max(combination @ squared @ combination, 0.0)
    variance = sum_of_squares / degrees_left
    return _Summary(
        combination=combination,
        edf=edf,
        variance=variance,
        gcv=problem.n_obs * variance / degrees_left,
        inverse=inverse,
        sandwich=inverse @ squared[:-1, :-1] @ inverse,
    )


def _held_out(problem: SpaceTimeProblem, rng: np.random.Generator) -> Array:
    """(time, site): the observations to hold out.

    Single points judge the smoothing of noise, and patches judge the filling of gaps.
    """
    mesh = problem.space.mesh
    present = problem.weights > 0
    held = rng.uniform(size=present.shape) < _HELD_OUT

    node_of_site = problem.placement.nearest_node[problem.rows]
    nodes = np.unique(node_of_site)
    n_times = len(held)
    share = np.clip(_FEWEST_PATCHES / (_PATCHES * n_times), _HELD_OUT, _LARGEST_PATCH_SHARE)
    for time in range(n_times):
        centres = rng.choice(nodes, min(_PATCHES, len(nodes)), replace=False)
        patch_of_node = graph_voronoi(mesh.graph, mesh.pieces, centres)
        patch_is_held = rng.uniform(size=patch_of_node.max() + 1) < share
        held[time] |= patch_is_held[patch_of_node[node_of_site]]

    piece_of_site = problem.placement.piece[problem.rows]
    for piece in np.unique(piece_of_site):
        own = piece_of_site == piece
        if not tells_a_trend(present[:, own] & ~held[:, own]):
            held[:, own] = False
    return held & present


def _first_guess(problem: SpaceTimeProblem) -> Array:
    """Logs of REML's λ for the fullest times alone, and of a λ_t that smooths less than a step."""
    space = problem.space
    batch = problem.batch
    counts = np.count_nonzero(problem.weights, axis=1)
    fullest = np.argsort(-counts, kind="stable")[:_GUESS_TIMES]
    weight = problem.weights[fullest].sum(axis=1).mean()

    without_covariates = Batch(
        batch.triangle,
        batch.barycentric,
        response=batch.response[fullest],
        design=batch.design[:1, :, :0],
        weights=batch.weights[fullest % len(batch.weights)],  # one row may stand for every time
    )
    found = least_squares.fit_batch(space, without_covariates, "reml")
    chosen = found["smoothing"][found["status"] == Status.OK]
    if len(chosen):
        log_alone = np.median(np.log(chosen))
    else:
        log_alone = space.log_smoothing_for(len(problem.rows) / _SITES_PER_DEGREE, weight)

    # The penalties are integrals over time, so each time bears one step's worth of them.
    step = np.median(np.diff(np.sort(problem.times)))
    log_smoothing = log_alone - np.log(step)
    time_smoothing = _FIRST_TIME_SMOOTHING * weight / space.mesh.areas.sum() * step**3
    return np.array([log_smoothing, np.log(time_smoothing)])


class _Trials:
    """Scores pairs of λ. Each solve starts from the best solution so far."""

    def __init__(
        self, problem: SpaceTimeProblem, criterion: str, values: Array, rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._by_gcv = criterion == "gcv"
        if self._by_gcv:
            self._held = np.zeros(problem.weights.shape, bool)
            self._values = values
        else:
            self._held = _held_out(problem, rng)
            self._values = problem.columns  # with no trace to find, the probes can wait
        self._system = problem.system(problem.weights * ~self._held)
        self._lowest_error = np.inf
        self.best_solution: Array | None = None

    def score(self, smoothing: float, time_smoothing: float) -> float:
        solver = Solver(self._system, smoothing, time_smoothing)
        coef, _ = solver.smooth(self._values, _SEARCH_TOLERANCE, self.best_solution)
        error = self._error(coef)
        if error < self._lowest_error:
            self._lowest_error = error
            self.best_solution = coef
        return np.log(max(error, _TINY))

    def _error(self, coef: Array) -> float:
        system = self._system
        if self._by_gcv:
            return float(_summarise(self._problem, system, self._values, coef).gcv)
        rough, _, combination = _regress(system.weights, self._values, system.at_sites(coef))
        squared_errors = self._problem.weights * (rough @ combination) ** 2
        return float(squared_errors[self._held].sum())


def _choose(
    problem: SpaceTimeProblem, given: Penalties, values: Array, rng: np.random.Generator
) -> tuple[Array, Array | None]:
    """The two λ and, if there was a search, a solution for `values` that is near theirs."""
    fixed = np.array([given.smoothing, given.time_smoothing], float)  # None becomes NaN
    free = np.isnan(fixed)
    if not free.any():
        return fixed, None
    trials = _Trials(problem, given.criterion, values, rng)

    def penalties(free_logs: Array) -> Array:
        both = fixed.copy()
        both[free] = np.exp(free_logs)
        return both

    start = _first_guess(problem)[free]
    simplex = np.vstack([start, start + _FIRST_STEP * np.eye(len(start))])
    found = minimize(
        lambda free_logs: trials.score(*penalties(free_logs)),
        start,
        method="Nelder-Mead",
        bounds=[(guess - _ROOM_BELOW, guess + _ROOM_ABOVE) for guess in start],
        options={"initial_simplex": simplex, **_SEARCH_OPTIONS},
    )

    solution = trials.best_solution
    assert solution is not None
    n_unsolved = values.shape[2] - solution.shape[2]  # the probes, unless the search used them
    return penalties(found.x), np.pad(solution, ((0, 0), (0, 0), (0, n_unsolved)))


def rough_columns(problem: SpaceTimeProblem, smoothing: float, time_smoothing: float) -> Array:
    """`Λ[W, z]` at given λ, as (time, site, column)."""
    system = problem.system(problem.weights)
    coef, _ = Solver(system, smoothing, time_smoothing).smooth(problem.columns, TOLERANCE)
    return problem.columns - system.at_sites(coef)


def fit_space_time(
    problem: SpaceTimeProblem, given: Penalties, rng: np.random.Generator
) -> dict[str, Array]:
    """The results, in the user's units."""
    values = _with_probes(problem, rng)
    (smoothing, time_smoothing), start = _choose(problem, given, values, rng)
    system = problem.system(problem.weights)
    fields, converged = Solver(system, smoothing, time_smoothing).smooth(values, TOLERANCE, start)
    summary = _summarise(problem, system, values, fields)

    response_scale = problem.lengths[-1]
    slope_scales = response_scale / problem.lengths[:-1]
    covariance_scales = np.outer(slope_scales, slope_scales)
    combination = summary.combination * response_scale / problem.lengths
    coef = -combination[:-1]

    # Smoothing is linear, so the field of `z - Wβ` is that combination of the columns' fields.
    n_columns = problem.columns.shape[2]
    detrended = (fields[..., :n_columns] @ summary.combination) * response_scale
    spline_coef = problem.spline_field(detrended, combination) + problem.space.lift
    spline_coef[:, problem.placement.unobserved_nodes(problem.rows)] = np.nan
    field = problem.splines.at(problem.times) @ spline_coef

    design = problem.columns[..., :-1]
    without_field = np.linalg.inv(weighted_products(problem.weights, design, design))

    if problem.flat[-1]:
        status = Status.CONSTANT
    elif converged:
        status = Status.OK
    else:
        status = Status.NOT_CONVERGED
    return {
        "field": field,
        "spline_coef": spline_coef,
        "fitted": problem.placement.predictor(field, problem.batch.design, coef[None]),
        "coef": coef,
        "coef_covariance": summary.variance * summary.inverse * covariance_scales,
        "wald_covariance": summary.variance * summary.sandwich * covariance_scales,
        "confounding": least_squares.confounding(without_field, summary.inverse),
        "smoothing": smoothing,
        "time_smoothing": time_smoothing,
        "edf": np.array(summary.edf),
        "residual_std": np.sqrt(summary.variance) * response_scale,
        "gcv": summary.gcv * response_scale**2,
        "n_obs": np.array(problem.n_obs),
        "status": np.array(status),
    }
