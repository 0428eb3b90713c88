"""Minimising a smooth criterion over log λ, with many cheap trials or with few dear ones."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial, chebyshev

from xsrpde.arrays import Array

_SCAN_STEP = 1.25
WINDOW_SIZE = 11
_WINDOW = chebyshev.chebpts2(WINDOW_SIZE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_WINDOW, len(_WINDOW) - 1)).T
_DERIVATIVE = np.vstack([chebyshev.chebder(np.eye(WINDOW_SIZE)), np.zeros(WINDOW_SIZE)])
_WALK_STEP = 2.0
_CLEAR_RISE = 20.0  # of -2 log likelihood; beyond such a rise the walk stops looking
_TOLERANCE = 2e-6
_MAX_REFINEMENTS = 30


def scan_points(low: float, high: float, step: float = _SCAN_STEP) -> Array:
    return np.linspace(low, high, int(np.ceil((high - low) / step)) + 1)


def window_points(points: Array, scores: Array) -> Array:
    """For each row of `scores` over `points`, Chebyshev points that span the lowest one's neighbours."""
    best = np.clip(np.argmin(scores, axis=1), 1, len(points) - 2)
    window = points[best, None] + (points[1] - points[0]) * _WINDOW
    window[:, 0], window[:, -1] = points[best - 1], points[best + 1]
    return window


def window_minimum(window: Array, scores: Array) -> Array:
    """The minimum of the polynomial through each row of `scores`."""
    series = ((scores - scores.min(axis=1, keepdims=True)) @ _TO_SERIES).T
    grid = np.linspace(-1, 1, 129)
    at = grid[np.argmin(chebyshev.chebvander(grid, len(series) - 1) @ series, axis=0)]
    slope, curvature = _DERIVATIVE @ series, _DERIVATIVE @ _DERIVATIVE @ series
    for _ in range(3):
        terms = np.cos(np.arange(len(series))[:, None] * np.arccos(at))
        first, second = (terms * slope).sum(axis=0), (terms * curvature).sum(axis=0)
        step = np.divide(first, second, out=np.zeros_like(first), where=second > 0)
        at = np.clip(at - np.clip(step, -1 / 64, 1 / 64), -1, 1)
    return window[:, 0] * (1 - at) / 2 + window[:, -1] * (1 + at) / 2


def sweep(criterion: Callable[[Array], Array], low: float, high: float) -> Array:
    """The minimiser for each slice. `criterion` maps (slice or 1, trial) to (slice, trial)."""
    points = scan_points(low, high)
    window = window_points(points, criterion(points[None]))
    return window_minimum(window, criterion(window))


def walk(
    criterion: Callable[[float], float], low: float, high: float, start: float, rough: float
) -> float:
    """The minimiser, in few evaluations. `rough` is a small value at which to look for a second valley."""
    seen: dict[float, float] = {}

    def visit(point: float) -> None:
        point = float(np.clip(point, low, high))
        if point not in seen:
            seen[point] = criterion(point)

    def spread_out() -> None:
        while True:
            ceiling, first, last = min(seen.values()) + _CLEAR_RISE, min(seen), max(seen)
            if first > low and seen[first] < ceiling:
                visit(first - _WALK_STEP)
            elif last < high and seen[last] < ceiling:
                visit(last + _WALK_STEP)
            else:
                return

    visit(start)
    spread_out()
    reached = min(seen)
    if max(rough, low) < reached - _WALK_STEP / 2:
        visit(rough)
        if seen[min(seen)] < seen[reached]:
            for point in scan_points(min(seen), reached, _WALK_STEP):
                visit(point)
            spread_out()
    found = [_refine(seen, visit, bracket) for bracket in _valleys(seen)]
    return min(found)[1]


def _valleys(seen: dict[float, float]) -> list[tuple[float, float]]:
    """Brackets round the two lowest local minima, if the second could still win."""
    points = np.array(sorted(seen))
    scores = np.array([seen[point] for point in points])
    padded = np.r_[np.inf, scores, np.inf]
    minima = np.flatnonzero((scores <= padded[:-2]) & (scores <= padded[2:]))
    minima = minima[np.argsort(scores[minima])][:2]
    minima = minima[scores[minima] <= scores.min() + _CLEAR_RISE]
    return [(points[max(i - 1, 0)], points[min(i + 1, len(points) - 1)]) for i in minima]


def _refine(
    seen: dict[float, float], visit: Callable[[float], None], bracket: tuple[float, float]
) -> tuple[float, float]:
    """The lowest score and its place, by polynomials through the nearest evaluations."""
    for _ in range(_MAX_REFINEMENTS):
        points = np.array(sorted(seen))
        inside = points[(points >= bracket[0]) & (points <= bracket[1])]
        index = int(np.argmin([seen[point] for point in inside]))
        best, left, right = (
            inside[index],
            inside[max(index - 1, 0)],
            inside[min(index + 1, len(inside) - 1)],
        )
        near = points[np.argsort(np.abs(points - best))[:5]]
        proposal = _polynomial_minimum(
            near, np.array([seen[point] - seen[best] for point in near]), left, right
        )
        gaps = np.sort(np.abs(near - proposal))
        # The interpolant's slope is off by about the product of the distances to the other points.
        if (len(near) == 5 and gaps[1:].prod() < 60 * _TOLERANCE) or right - left < 1e-4:
            return seen[best], proposal
        if best in (left, right) and proposal == best and right - left < 0.3:
            return seen[best], best
        if gaps[0] < 1e-4:  # nothing new to learn there; look a little to the wider side
            wider = left if best - left > right - best else right
            proposal = best + (wider - best) * (0.25 if best in (left, right) else 0.01)
            if abs(proposal - best) < 1e-5:
                return seen[best], best
        visit(proposal)
    return seen[best], best


def _polynomial_minimum(points: Array, scores: Array, left: float, right: float) -> float:
    curve = Polynomial.fit(points, scores, len(points) - 1, full=True)[0]
    roots = curve.deriv().roots()
    roots = roots.real[(np.abs(roots.imag) < 1e-9) & (roots.real > left) & (roots.real < right)]
    candidates = np.r_[roots, left, right]
    return float(candidates[np.argmin(curve(candidates))])
