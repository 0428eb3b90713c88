"""One field that is smooth in space and time: cubic B-splines in time, linear triangles in space.

The response z is fitted by covariates W with slopes β, and by the field. λ penalises the field's
roughness in space, and λ_t its curvature in time. Λ takes values to their rough part, which is what
such a field leaves of them, so that `β = (WᵀΛW)⁻¹WᵀΛz`. All the products are weighted.

The system is solved by iteration and gives no determinant, so REML is out of reach. The two λ are
chosen by the error on held-out values, or by generalised cross-validation (GCV).
"""

from dataclasses import dataclass
from typing import NamedTuple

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

_TOLERANCE = 3e-6
_CONSTANT = 1e-11  # a column that detrending shrinks by this much is nothing but a trend
_SPARE_OBSERVATIONS = 4  # beyond one for each column, level and trend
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


class SpaceTimeProblem:
    """The slices of `batch` are the times.

    On a floating piece of the mesh, neither penalty sees a level or a straight trend in time.
    Those are taken out of the data beforehand, and put back into the field afterwards.
    """

    def __init__(self, space: FieldSpace, batch: Batch, times: Array, splines: Splines) -> None:
        self.space = space
        self.batch = batch
        self.times = times
        self.splines = splines
        self.placement = batch.placement(space, 0)

        present = self._usable_observations()
        self.n_obs = int(present.sum())
        #: The sites that are ever observed. The arrays below are over these.
        self.rows = np.flatnonzero(present.any(axis=0))
        present = present[:, self.rows]
        #: (time, site), with 0 in the gaps.
        self.weights = np.where(present, batch.weights[:, self.rows], 0.0)

        columns = self._raw_columns(present)
        raw_lengths = self._lengths(columns)
        self.trends = self._detrend(columns)
        self.lengths = self._lengths(columns)
        self.flat = self.lengths <= _CONSTANT * raw_lengths
        self.lengths[self.flat] = 1.0
        #: (time, site, column): `[W, z]`, detrended and divided by `lengths`.
        self.columns = np.where(self.flat, 0.0, columns / self.lengths)
        #: From the modes in which the system is solved, to B-splines.
        self.to_splines = splines.cardinal()

    def _usable_observations(self) -> Array:
        """(time, site). One invalid value spoils them all, since the times are fitted together."""
        floating = self.placement.floating
        shape = (len(self.times), len(floating))
        present = np.broadcast_to(self.batch.present, shape) & ~self.batch.invalid.any()
        for piece in np.unique(floating[floating >= 0]):
            own = floating == piece
            if not _tells_a_trend(present[:, own]):
                present[:, own] = False
        return present

    def _raw_columns(self, present: Array) -> Array:
        """`[W, z]`, with the lift taken from z, and 0 in the gaps."""
        batch = self.batch
        n_covariates = batch.design.shape[2]
        design = np.broadcast_to(batch.design[:, self.rows], (*present.shape, n_covariates))
        response = np.broadcast_to(batch.response[:, self.rows], present.shape)
        response = response - self.placement.lift[self.rows]
        columns = np.concatenate([design, response[..., None]], axis=2)
        return np.where(present[..., None], columns, 0.0)

    def _lengths(self, columns: Array) -> Array:
        return np.sqrt(np.einsum("ts,tsc,tsc->c", self.weights, columns, columns))

    def _line(self, times: Array) -> Array:
        """The design of a level and a trend, well scaled."""
        centred = (times - self.times.mean()) / np.ptp(self.times)
        return np.column_stack([np.ones(len(times)), centred])

    def _detrend(self, columns: Array) -> Array:
        """Take each floating piece's best line out of `columns`, in place.

        It gives the lines, as (piece, level and trend, column). A further piece of zeros comes
        last, which the index -1 of the pieces that do not float finds.
        """
        floating = self.placement.floating[self.rows]
        line = self._line(self.times)
        trends = np.zeros((self.space.penalty.n_floating + 1, 2, columns.shape[2]))
        for piece in np.unique(floating[floating >= 0]):
            own = floating == piece
            weight_by_time = self.weights[:, own].sum(axis=1)
            sums_by_time = np.einsum("ts,tsc->tc", self.weights[:, own], columns[:, own])
            gram = (line.T * weight_by_time) @ line
            trends[piece] = np.linalg.solve(gram, line.T @ sums_by_time)
            columns[:, own] -= (line @ trends[piece])[:, None]
        return trends

    def collinear_columns(self) -> Array:
        """For each covariate, whether it follows from the others and the trends."""
        design = self.columns[..., :-1]
        return dependent_columns(_products(self.weights, design, design))

    def status(self) -> Status:
        if self.batch.invalid.any():
            return Status.INVALID_VALUES
        if self.n_obs == 0:
            return Status.EMPTY
        n_lines = np.count_nonzero(self.trends.any(axis=(1, 2)))
        if self.n_obs < self.columns.shape[2] + 2 * n_lines + _SPARE_OBSERVATIONS:
            return Status.TOO_FEW_OBSERVATIONS
        if self.collinear_columns().any():
            return Status.COLLINEAR_COVARIATES
        return Status.OK

    def system(self, weights: Array) -> SpaceTimeSystem:
        """For these weights, which may hold some observations out."""
        to_splines = self.to_splines
        return SpaceTimeSystem(
            self.space.penalty,
            self.space.blocks,
            basis=self.placement.weighted_basis(self.rows, np.ones(len(self.rows))),
            modes=self.splines.at(self.times) @ to_splines,
            overlap=to_splines.T @ self.splines.gram(0) @ to_splines,
            curvature=to_splines.T @ self.splines.gram(2) @ to_splines,
            weights=weights,
        )

    def spline_field(self, modes: Array, combination: Array) -> Array:
        """(spline, node): the field of a combination of the columns, with trends and lift back."""
        space = self.space
        # A line's spline coefficients are its values at the splines' centres.
        trends = self._line(self.splines.centres) @ (self.trends @ combination).T
        field = space.nodal(self.to_splines @ modes) + trends[:, space.floating] + space.lift
        field[:, self.placement.unobserved_nodes(self.rows)] = np.nan
        return field


def _tells_a_trend(present: Array) -> bool:
    """Whether observations, as (time, site), are at more than one time."""
    return present.any(axis=1).sum() > 1


def _products(weights: Array, left: Array, right: Array) -> Array:
    """`leftᵀ right`, as a weighted sum over the times and the sites."""
    return np.einsum("ts,tsi,tsj->ij", weights, left, right)


def _regress(weights: Array, columns: Array, smoothed: Array) -> tuple[Array, Array, Array]:
    """`Λ[W, z]`, `WᵀΛW`, and the combination `(-β, 1)` of the columns that gives `z - Wβ`."""
    rough = columns - smoothed
    products = _products(weights, columns[..., :-1], rough)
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
    squared = _products(weights, rough, rough)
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
        if not _tells_a_trend(present[:, own] & ~held[:, own]):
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
        coef, _ = self._system.solve(
            self._values, smoothing, time_smoothing, _SEARCH_TOLERANCE, self.best_solution
        )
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


def fit_space_time(
    problem: SpaceTimeProblem, given: Penalties, rng: np.random.Generator
) -> dict[str, Array]:
    """The results, in the user's units."""
    values = _with_probes(problem, rng)
    (smoothing, time_smoothing), start = _choose(problem, given, values, rng)
    system = problem.system(problem.weights)
    modes, converged = system.solve(values, smoothing, time_smoothing, _TOLERANCE, start)
    summary = _summarise(problem, system, values, modes)

    response_scale = problem.lengths[-1]
    slope_scales = response_scale / problem.lengths[:-1]
    covariance_scales = np.outer(slope_scales, slope_scales)
    combination = summary.combination * response_scale / problem.lengths
    coef = -combination[:-1]

    # Smoothing is linear, so the field of `z - Wβ` is that combination of the columns' fields.
    n_columns = problem.columns.shape[2]
    field_modes = (modes[..., :n_columns] @ summary.combination) * response_scale
    spline_coef = problem.spline_field(field_modes, combination)
    field = problem.splines.at(problem.times) @ spline_coef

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
        "smoothing": smoothing,
        "time_smoothing": time_smoothing,
        "edf": np.array(summary.edf),
        "residual_std": np.sqrt(summary.variance) * response_scale,
        "gcv": summary.gcv * response_scale**2,
        "n_obs": np.array(problem.n_obs),
        "status": np.array(status),
    }
