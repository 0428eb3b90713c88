"""The density of a point pattern: by penalised likelihood, or by diffusing the points like heat.

Either estimator gives a density f that integrates to 1 over the mesh. Its smoothing is chosen by
cross-validation: estimate f without some of the events, and see how well it foretells them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.triangulation import Triangulation, triangle_rule
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.factor import Analysis

LOG_ZERO = -700.0  # stands for the log of no density at all

_QUADRATURE_DEGREE = 4
_PENALIZED_TRIALS = 14
_BELOW_SMOOTHEST = 5  # in log λ: where the trials start, as heavier ones are all nearly uniform
_FEWEST_DEGREES = 4  # of freedom, in the roughest trial
_MAX_NEWTON_STEPS = 200
_LONGEST_STEP = 10.0  # upwards, of the log density
_SHORTEST_LENGTH = 1e-8  # as a share of Newton's step
_SAFE_DECREMENT = 1e-6  # a step that promises less is taken unchecked
_ENOUGH_FALL = 0.1  # of the fall that a step's slope promises

_HEAT_TRIALS = 18
_HEAT_STEPS = 8
_TIMES_PER_EDGE = 30  # the shortest trial is the time to diffuse along an edge, over this

_FOLD_TOLERANCE = 1e-2
_NARROW = 1e-3  # a range of exponents below which their differences lose too many digits
_TINY = 1e-300


class Estimator(Protocol):
    """Works on the free nodes, in the solver's order."""

    def trials(self, n_events: int) -> Array:
        """Values of the smoothing to choose from, the heaviest first."""

    def path(
        self, counts: Array, smoothing: Array, tolerance: float
    ) -> Iterator[tuple[Array, bool]]:
        """The estimate at each smoothing in turn, and whether it converged.

        `counts` is the sum of the basis over the events: each is shared among its three corners.
        """

    def loss(self, estimate: Array, held_out: Sparse) -> float:
        """`∫f² - 2 mean f` over the held-out events: the squared error, up to a constant."""

    def density(self, estimate: Array) -> Array:
        """At the mesh's nodes."""


class _Field(NamedTuple):
    """A log density g, or a step in it."""

    values: Array
    #: Pg. P is dense and never formed, so this is carried along. Each solve gives it for nothing.
    rough: Array


class Penalized:
    """Minimises `-Σ g(xᵢ) + n ∫ exp g + λ gᵀPg` over the log density g, by Newton's method.

    The n events are at xᵢ, and `gᵀPg` is the roughness. At the minimum, `exp g` integrates to 1.
    """

    def __init__(self, space: FieldSpace) -> None:
        self._space = space
        basis, self._areas = quadrature(space.mesh, _QUADRATURE_DEGREE)
        self._basis = basis[:, space.penalty.free]

    def trials(self, n_events: int) -> Array:
        space = self._space
        _, log_smoothest = space.log_bounds(n_events, n_events)
        most_edf = max(min(n_events, space.penalty.size) / 2, _FEWEST_DEGREES)
        log_heaviest = log_smoothest - _BELOW_SMOOTHEST
        log_lightest = space.log_smoothing_for(most_edf, n_events)
        return np.exp(np.linspace(log_heaviest, log_lightest, _PENALIZED_TRIALS))

    def path(
        self, counts: Array, smoothing: Array, tolerance: float
    ) -> Iterator[tuple[Array, bool]]:
        piece = self._space.penalty.floating
        n_events = counts.sum()
        piece_counts = np.bincount(piece, counts)
        piece_areas = np.bincount(piece, self._basis.T @ self._areas)

        # A piece with no events has no density, so it is left out of the integral.
        alive = piece_counts[piece] > 0
        point_is_alive = (self._basis @ alive) > 0.5
        weights = n_events * self._areas * point_is_alive

        # Start from a density that is even on each piece, and then from the last estimate.
        even = (piece_counts / piece_areas)[piece] / n_events
        estimate = _Field(np.log(np.where(alive, even, 1.0)), np.zeros(len(counts)))
        for value in smoothing:
            estimate, converged = self._newton(counts, weights, value, estimate, tolerance)
            yield np.where(alive, np.maximum(estimate.values, LOG_ZERO), LOG_ZERO), converged

    def _newton(
        self, counts: Array, weights: Array, smoothing: float, estimate: _Field, tolerance: float
    ) -> tuple[_Field, bool]:
        for _ in range(_MAX_NEWTON_STEPS):
            # The events that the estimate expects at each quadrature point.
            expected = weights * np.exp(self._basis @ estimate.values)
            gradient = self._basis.T @ expected - counts + 2 * smoothing * estimate.rough
            step = self._newton_step(expected, gradient, smoothing)
            decrement = -gradient @ step.values  # twice the fall that the whole step promises

            length = min(1.0, _LONGEST_STEP / max(step.values.max(), _TINY))
            while length > _SHORTEST_LENGTH and decrement > _SAFE_DECREMENT:
                change = self._change(counts, expected, smoothing, estimate, step, length)
                if change <= -_ENOUGH_FALL * length * decrement:
                    break
                length /= 2

            estimate = _Field(
                estimate.values + length * step.values, estimate.rough + length * step.rough
            )
            if decrement < tolerance:
                return estimate, True
        return estimate, False

    def _newton_step(self, expected: Array, gradient: Array, smoothing: float) -> _Field:
        """Solves `(H + 2λP) step = -gradient`, where H is the curvature of `n ∫ exp g`."""
        curvature = self._basis.T @ sp.diags_array(expected) @ self._basis
        factor = self._space.system(curvature).factor(2 * smoothing)
        step = -factor.solve(gradient[:, None])[:, 0]
        # The same equation, rearranged for `P step`.
        rough = -(gradient + curvature @ step) / (2 * smoothing)
        return _Field(step, rough)

    def _change(
        self,
        counts: Array,
        expected: Array,
        smoothing: float,
        estimate: _Field,
        step: _Field,
        length: float,
    ) -> float:
        """Of the functional, along `length` of a step. Taken term by term, it keeps its digits."""
        of_integral = expected @ np.expm1(length * (self._basis @ step.values))
        at_events = (length * counts) @ step.values
        rough_at_both_ends = 2 * estimate.rough + length * step.rough
        of_penalty = (smoothing * length * rough_at_both_ends) @ step.values
        return of_integral - at_events + of_penalty

    def loss(self, estimate: Array, held_out: Sparse) -> float:
        integral_of_square = self._areas @ np.exp(2 * (self._basis @ estimate))
        mean_at_events = np.exp(held_out @ estimate).mean()
        return float(integral_of_square - 2 * mean_at_events)

    def density(self, estimate: Array) -> Array:
        mesh = self._space.mesh
        log_density = self._space.nodal(estimate)
        # The quadrature's own error is taken out, so that the exact integral is 1.
        integral = mesh.areas @ mean_exponential(log_density[mesh.triangles])
        return np.where(log_density > LOG_ZERO, np.exp(log_density), 0.0) / integral


class Heat:
    """Lets the events diffuse. The smoothing is the time for which they do.

    Each implicit step of length dt solves `(M + dt K) new = M old`. K is the stiffness matrix, and
    M holds the nodes' areas on its diagonal (the lumped mass matrix). That conserves the total.
    """

    def __init__(self, space: FieldSpace) -> None:
        self._space = space
        self._node_areas = space.mesh.node_areas[space.penalty.free]
        # An obtuse triangle would conduct heat backwards, and the density could fall below 0.
        conductance = (-space.penalty.operator).maximum(0)
        self._stiffness = sp.diags_array(conductance.sum(axis=1)) - conductance
        self._analysis = Analysis(space.penalty.mass)

    def trials(self, n_events: int) -> Array:
        mesh = self._space.mesh
        # Heat spreads over a distance in a time of about its square.
        longest = mesh.extent**2
        shortest = mesh.resolution**2 / _TIMES_PER_EDGE
        return np.geomspace(longest, shortest, _HEAT_TRIALS)

    def path(
        self, counts: Array, smoothing: Array, tolerance: float
    ) -> Iterator[tuple[Array, bool]]:
        analysis = self._analysis
        mass = analysis.values(sp.diags_array(self._node_areas))
        stiffness = analysis.values(self._stiffness)
        for time in smoothing:
            time_step = time / _HEAT_STEPS
            factor = analysis.factorise(mass + time_step * stiffness)
            heat = counts / counts.sum() / self._node_areas
            for _ in range(_HEAT_STEPS):
                heat = factor.solve(self._node_areas * heat)
            yield heat, True

    def loss(self, estimate: Array, held_out: Sparse) -> float:
        integral_of_square = estimate @ self._space.penalty.mass @ estimate
        mean_at_events = (held_out @ estimate).mean()
        return float(integral_of_square - 2 * mean_at_events)

    def density(self, estimate: Array) -> Array:
        integral = self._node_areas @ estimate
        return self._space.nodal(estimate) / integral


ESTIMATORS: dict[str, Callable[[FieldSpace], Estimator]] = {"penalized": Penalized, "heat": Heat}


def fold_losses(estimator: Estimator, basis: Sparse, held: Array, trials: Array) -> Array:
    """At each trial, the loss on the `held` events of an estimate from the others."""
    held_out = basis[np.flatnonzero(held)]
    counts = basis.T @ ~held
    path = estimator.path(counts, trials, _FOLD_TOLERANCE)
    return np.array([estimator.loss(estimate, held_out) for estimate, _ in path])


def best_trial(trials: Array, losses: Array, between: bool) -> float:
    """The trial with the lowest loss or, `between` them, the low point of a parabola.

    For that, the trials must be evenly spaced in their logarithm.
    """
    best = int(np.argmin(losses))
    if not between or best in (0, len(trials) - 1):
        return float(trials[best])
    before, at, after = losses[best - 1 : best + 2]
    curvature = before - 2 * at + after
    shift = (before - after) / max(2 * curvature, _TINY)  # in steps from one trial to the next
    ratio = trials[1] / trials[0]
    return float(trials[best] * ratio**shift)


def quadrature(mesh: Triangulation, degree: int) -> tuple[Sparse, Array]:
    """The basis at every triangle's quadrature points, and the area that each point stands for."""
    barycentric, weights = triangle_rule(degree)
    n_triangles = len(mesh.triangles)
    n_points = n_triangles * len(weights)
    # Each point's row has three entries, one for each corner of its triangle.
    entries = np.tile(barycentric, (n_triangles, 1)).ravel()
    corners = np.repeat(mesh.triangles, len(weights), axis=0).ravel()
    row_starts = np.arange(0, 3 * n_points + 1, 3)
    basis = sp.csr_array((entries, corners, row_starts), shape=(n_points, len(mesh.nodes)))
    return basis, np.outer(mesh.areas, weights).ravel()


def mean_exponential(corners: Array) -> Array:
    """The exact mean of `exp` over triangles, from a linear function's values at their corners.

    It is twice the second divided difference of `exp` at those three values.
    """
    low, middle, high = np.moveaxis(np.sort(corners, axis=-1), -1, 0)
    wide = high - low > _NARROW
    slope_rise = _chord_slope(middle, high) - _chord_slope(low, middle)
    exact = 2 * slope_rise / np.where(wide, high - low, 1.0)

    # Where that difference would cancel, use its Taylor series about the centre.
    centre = (low + middle + high) / 3
    scatter = ((corners - centre[..., None]) ** 2).sum(axis=-1)
    series = np.exp(centre) * (1 + scatter / 24)
    return np.where(wide, exact, series)


def _chord_slope(start: Array, end: Array) -> Array:
    """`(exp(end) - exp(start)) / (end - start)`, without cancellation, for `end >= start`."""
    gap = np.maximum(end - start, _TINY)
    return -np.exp(end) * np.expm1(-gap) / gap
