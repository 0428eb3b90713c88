"""Minimising a smooth criterion over log λ, with many cheap trials or with few dear ones.

`sweep` is for cheap trials. It scans the whole range, for all the slices at once, and then fits a
polynomial in a window round each one's lowest point. `walk` is for trials that cost a factorisation
each. It steps out from a guess until the score has clearly risen, and then closes in on the valley.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial, chebyshev
from scipy.optimize import brentq

from xsrpde.arrays import Array

# For `sweep`. A window is mapped onto [-1, 1], and its polynomial is a Chebyshev series there.
WINDOW_SIZE = 11
_SCAN_STEP = 1.25
_WINDOW = chebyshev.chebpts2(WINDOW_SIZE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_WINDOW, WINDOW_SIZE - 1)).T
_DERIVATIVE = np.vstack([chebyshev.chebder(np.eye(WINDOW_SIZE)), np.zeros(WINDOW_SIZE)])
_GRID_SIZE = 129
_GRID_STEP = 2 / (_GRID_SIZE - 1)
_NEWTON_STEPS = 3

# For `walk`. Steps, widths and distances are in log λ.
_WALK_STEP = 2.0
_CLEAR_RISE = 20.0  # of -2 log likelihood; beyond such a rise the walk stops looking
_MAX_VALLEYS = 2
_MAX_REFINEMENTS = 30
_NEAREST = 5  # trials that a polynomial goes through
_TOLERANCE = 2e-6
_ERROR_DIVISOR = 60  # the minimum is off by about a product of distances over this
_SAME_PLACE = 1e-4
_SHORTEST_MOVE = 1e-5
_NARROW_AT_END = 0.3  # a width at which a minimum at the bracket's end is believed
_NUDGE_AT_END = 0.25  # of the way to the neighbouring trial
_NUDGE_INSIDE = 0.01
_REAL = 1e-9  # a root with a smaller imaginary part is real
_SLOPED_REACH = 4.5  # trials further off than this tell nothing of a valley's shape
_FEWEST_SLOPED = 3
_POWERS = np.array([-0.5, -0.25, -0.75])  # of λ in the log-determinant, the weightiest first


class Trial(NamedTuple):
    """A score. If it is a log-determinant plus a misfit, the misfit's slope may be known too."""

    score: float
    log_det: float = np.nan
    misfit_slope: float = np.nan


def scan_points(low: float, high: float, step: float = _SCAN_STEP) -> Array:
    """Evenly spaced from `low` to `high`, at most `step` apart."""
    n_steps = int(np.ceil((high - low) / step))
    return np.linspace(low, high, n_steps + 1)


def window_points(points: Array, scores: Array) -> Array:
    """For each row of `scores` at `points`, Chebyshev points between the lowest's neighbours."""
    best = np.clip(np.argmin(scores, axis=1), 1, len(points) - 2)
    spacing = points[1] - points[0]
    window = points[best, None] + spacing * _WINDOW
    # Exactly, so that rounding takes no window beyond the bounds.
    window[:, 0] = points[best - 1]
    window[:, -1] = points[best + 1]
    return window


def window_minimum(window: Array, scores: Array) -> Array:
    """The minimum of the polynomial through each row of `scores`.

    A fine grid finds the right valley, and Newton's method then finds the bottom of it.
    """
    rises = scores - scores.min(axis=1, keepdims=True)
    series = (rises @ _TO_SERIES).T  # (degree, slice)
    grid = np.linspace(-1, 1, _GRID_SIZE)
    on_grid = chebyshev.chebvander(grid, WINDOW_SIZE - 1) @ series
    at = grid[np.argmin(on_grid, axis=0)]

    slope_series = _DERIVATIVE @ series
    curvature_series = _DERIVATIVE @ _DERIVATIVE @ series
    degrees = np.arange(WINDOW_SIZE)[:, None]
    for _ in range(_NEWTON_STEPS):
        polynomials = np.cos(degrees * np.arccos(at))  # Chebyshev's, of each degree
        slope = (polynomials * slope_series).sum(axis=0)
        curvature = (polynomials * curvature_series).sum(axis=0)
        step = np.divide(slope, curvature, out=np.zeros_like(slope), where=curvature > 0)
        step = np.clip(step, -_GRID_STEP, _GRID_STEP)
        at = np.clip(at - step, -1, 1)
    return window[:, 0] * (1 - at) / 2 + window[:, -1] * (1 + at) / 2


def sweep(criterion: Callable[[Array], Array], low: float, high: float) -> Array:
    """The minimiser for each slice. `criterion` maps (slice or 1, trial) to (slice, trial)."""
    points = scan_points(low, high)
    window = window_points(points, criterion(points[None]))
    return window_minimum(window, criterion(window))


def walk(
    criterion: Callable[[float], Trial], low: float, high: float, start: float, rough: float
) -> float:
    """The minimiser, in few trials. `rough` is a small log λ, where a second valley may lie."""
    trials = _Trials(criterion, low, high)
    trials.visit(start)
    trials.spread_out()

    reached = trials.leftmost
    if max(rough, low) < reached - _WALK_STEP / 2:
        trials.visit(rough)
        if trials.scores[trials.leftmost] < trials.scores[reached]:
            # The score falls again beyond the rise that stopped the walk.
            for point in scan_points(trials.leftmost, reached, _WALK_STEP):
                trials.visit(point)
            trials.spread_out()

    _, minimiser = min(_refine(trials, bracket) for bracket in _valleys(trials))
    return minimiser


class _Trials:
    """The points that a walk has tried, with their scores."""

    def __init__(self, criterion: Callable[[float], Trial], low: float, high: float) -> None:
        self._criterion = criterion
        self._low = low
        self._high = high
        self.found: dict[float, Trial] = {}
        self.scores: dict[float, float] = {}

    @property
    def points(self) -> Array:
        return np.array(sorted(self.scores))

    @property
    def leftmost(self) -> float:
        return min(self.scores)

    @property
    def rightmost(self) -> float:
        return max(self.scores)

    def scores_at(self, points: Array) -> Array:
        return np.array([self.scores[point] for point in points])

    def visit(self, point: float) -> None:
        point = float(np.clip(point, self._low, self._high))
        if point not in self.scores:
            self.found[point] = self._criterion(point)
            self.scores[point] = self.found[point].score

    def spread_out(self) -> None:
        """Step outwards until, on each side, the score has clearly risen or the range has ended."""
        while True:
            ceiling = min(self.scores.values()) + _CLEAR_RISE
            if self.leftmost > self._low and self.scores[self.leftmost] < ceiling:
                self.visit(self.leftmost - _WALK_STEP)
            elif self.rightmost < self._high and self.scores[self.rightmost] < ceiling:
                self.visit(self.rightmost + _WALK_STEP)
            else:
                return


def _neighbours(points: Array, index: int) -> tuple[float, float]:
    """The points on either side of one. At an end, it is its own neighbour."""
    before = max(index - 1, 0)
    after = min(index + 1, len(points) - 1)
    return points[before], points[after]


def _valleys(trials: _Trials) -> list[tuple[float, float]]:
    """Brackets round the two lowest local minima, if the second could still win."""
    points = trials.points
    scores = trials.scores_at(points)
    padded = np.r_[np.inf, scores, np.inf]
    minima = np.flatnonzero((scores <= padded[:-2]) & (scores <= padded[2:]))
    lowest = minima[np.argsort(scores[minima])][:_MAX_VALLEYS]
    contenders = lowest[scores[lowest] <= scores.min() + _CLEAR_RISE]
    return [_neighbours(points, index) for index in contenders]


def _refine(trials: _Trials, bracket: tuple[float, float]) -> tuple[float, float]:
    """The lowest score in a bracket, and the minimiser, by polynomials through nearby trials."""
    for _ in range(_MAX_REFINEMENTS):
        points = trials.points
        inside = points[(points >= bracket[0]) & (points <= bracket[1])]
        index = int(np.argmin(trials.scores_at(inside)))
        best = inside[index]
        best_score = trials.scores[best]
        left, right = _neighbours(inside, index)
        width = right - left
        at_end = best in (left, right)

        near = points[np.argsort(np.abs(points - best))[:_NEAREST]]
        sloped = _sloped_minima(trials, near[np.abs(near - best) < _SLOPED_REACH], left, right)
        if len(sloped) == 2 and np.ptp(sloped) < _TOLERANCE:
            # The best trial's factor may still be at hand.
            return best_score, best if abs(sloped[0] - best) < _TOLERANCE else sloped[0]
        if sloped:
            proposal = sloped[0]
        else:
            proposal = _polynomial_minimum(near, trials.scores_at(near) - best_score, left, right)
        distances = np.sort(np.abs(near - proposal))

        if _is_accurate(distances) or width < _SAME_PLACE:
            return best_score, proposal
        if at_end and proposal == best and width < _NARROW_AT_END:
            return best_score, best
        if distances[0] < _SAME_PLACE:
            # There is nothing new to learn there, so look a little to the wider side.
            wider = left if best - left > right - best else right
            nudge = _NUDGE_AT_END if at_end else _NUDGE_INSIDE
            proposal = best + (wider - best) * nudge
            if abs(proposal - best) < _SHORTEST_MOVE:
                return best_score, best
        trials.visit(proposal)
    return best_score, best


def _sloped_minima(trials: _Trials, near: Array, left: float, right: float) -> list[float]:
    """The minimum by the trials `near`, and by all but the last. The two show each other's error.

    There is none if the slopes are not known, or the bracket holds no level place.
    """
    minima = []
    for points in (near, near[:-1]):
        found = np.array([trials.found[point] for point in points])
        if len(points) < _FEWEST_SLOPED or np.isnan(found).any():
            break
        slope = _interpolated_slope(points, *found.T)
        if not slope(left) < 0 < slope(right):
            break
        minima.append(brentq(slope, left, right))
    return minima


def _interpolated_slope(
    points: Array, scores: Array, log_dets: Array, misfit_slopes: Array
) -> Callable[[float], float]:
    """Of the score. The misfit's polynomial goes through its values and its slopes.

    By Weyl's law the log-determinant has a term in `1/√λ` from the area, one in its root from the
    shore, and one in log λ. Those follow it far better than a polynomial in log λ does.
    """
    offsets = points - points[0]
    misfits = scores - log_dets
    degrees = np.arange(1, 2 * len(points))
    slope_terms = degrees * offsets[:, None] ** (degrees - 1)
    terms = np.vstack([offsets[1:, None] ** degrees, slope_terms])
    of_misfit = np.linalg.solve(terms, np.r_[misfits[1:] - misfits[0], misfit_slopes])

    powers = _POWERS[: len(points) - 2]
    terms = np.column_stack([offsets, np.expm1(np.outer(offsets, powers))])
    of_log_det = np.linalg.solve(terms[1:], log_dets[1:] - log_dets[0])

    def slope(point: float) -> float:
        offset = point - points[0]
        misfit = (degrees * offset ** (degrees - 1)) @ of_misfit
        log_det = of_log_det[0] + (powers * np.exp(powers * offset)) @ of_log_det[1:]
        return float(misfit + log_det)

    return slope


def _is_accurate(distances: Array) -> bool:
    """Whether to trust a polynomial's minimum, from its sorted distances to the trials.

    The polynomial's slope is off by about the product of the distances to all but the nearest.
    """
    return len(distances) == _NEAREST and distances[1:].prod() < _ERROR_DIVISOR * _TOLERANCE


def _polynomial_minimum(points: Array, scores: Array, left: float, right: float) -> float:
    """Where the polynomial through the scores is lowest, from `left` to `right`."""
    # `full` keeps NumPy from warning about points that are very close together.
    curve = Polynomial.fit(points, scores, len(points) - 1, full=True)[0]
    roots = curve.deriv().roots()
    level = roots.real[np.abs(roots.imag) < _REAL]
    candidates = np.r_[level[(level > left) & (level < right)], left, right]
    return float(candidates[np.argmin(curve(candidates))])
