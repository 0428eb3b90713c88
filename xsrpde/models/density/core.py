"""The density of a point pattern: by penalised likelihood, or by diffusing the points like heat."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.triangulation import Triangulation, triangle_rule
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.factor import factorise

LOG_ZERO = -700.0
_MAX_NEWTON_STEPS = 200
_LONGEST_STEP = 10.0  # upwards, of the log density
_HEAT_STEPS = 8
_TRIALS = 14


class Estimator(Protocol):
    """Works on the free nodes, in the solver's order. `counts` is the sum of the basis over the events."""

    def trials(self, n_events: int) -> Array:
        """Values of the smoothing to choose from, the heaviest first."""

    def path(
        self, counts: Array, smoothing: Array, tolerance: float
    ) -> Iterator[tuple[Array, bool]]:
        """The estimate at each smoothing in turn, and whether it converged."""

    def loss(self, estimate: Array, held_out: Sparse) -> float:
        """`∫f² - 2 mean f`, over the held-out events."""

    def density(self, estimate: Array) -> Array:
        """At the mesh's nodes."""


class Penalized:
    """Minimises `-Σ g(xᵢ) + n ∫ exp g + λ gᵀPg` over the log density g, by Newton's method."""

    def __init__(self, space: FieldSpace) -> None:
        self._space, (basis, self._areas) = space, quadrature(space.mesh, 4)
        self._basis = basis[:, space.penalty.free]

    def trials(self, n_events: int) -> Array:
        space = self._space
        most = max(min(n_events, space.penalty.size) / 2, 4)
        return np.exp(
            np.linspace(
                space.log_bounds(n_events, n_events)[1] - 5,
                space.log_smoothing_for(most, n_events),
                _TRIALS,
            )
        )

    def path(
        self, counts: Array, smoothing: Array, tolerance: float
    ) -> Iterator[tuple[Array, bool]]:
        piece = self._space.penalty.floating
        totals, n_events = np.bincount(piece, counts), counts.sum()
        alive = totals[piece] > 0  # a piece with no events has no density
        weights = n_events * self._areas * (self._basis @ alive > 0.5)
        areas = np.bincount(piece, self._basis.T @ self._areas)
        g, rough = (
            np.log(np.where(alive, (totals / areas)[piece] / n_events, 1.0)),
            np.zeros(len(counts)),
        )
        for value in smoothing:
            g, rough, converged = self._newton(counts, weights, value, g, rough, tolerance)
            yield np.where(alive, np.maximum(g, LOG_ZERO), LOG_ZERO), converged

    def _newton(
        self,
        counts: Array,
        weights: Array,
        smoothing: float,
        g: Array,
        rough: Array,
        tolerance: float,
    ) -> tuple[Array, Array, bool]:
        """`rough` is Pg, which each solve gives for nothing."""
        basis = self._basis
        for _ in range(_MAX_NEWTON_STEPS):
            mass = weights * np.exp(basis @ g)
            gram, expected = basis.T @ sp.diags_array(mass) @ basis, basis.T @ mass
            gradient = expected - counts + 2 * smoothing * rough
            step = -self._space.system(gram).factor(2 * smoothing).solve(gradient[:, None])[:, 0]
            bend, decrement = -(gradient + gram @ step) / (2 * smoothing), -gradient @ step
            length = min(1.0, _LONGEST_STEP / max(step.max(), 1e-300))
            while length > 1e-8 and decrement > 1e-6:
                growth = mass @ np.expm1(length * (basis @ step))
                change = (
                    growth
                    - length * counts @ step
                    + smoothing * length * (2 * rough + length * bend) @ step
                )
                if change <= -0.1 * length * decrement:
                    break
                length /= 2
            g, rough = g + length * step, rough + length * bend
            if decrement < tolerance:
                return g, rough, True
        return g, rough, False

    def loss(self, estimate: Array, held_out: Sparse) -> float:
        return float(
            self._areas @ np.exp(2 * (self._basis @ estimate))
            - 2 * np.exp(held_out @ estimate).mean()
        )

    def density(self, estimate: Array) -> Array:
        # The quadrature's own error is taken out, so that the exact integral is 1.
        mesh, g = self._space.mesh, self._space.nodal(estimate)
        return np.where(g > LOG_ZERO, np.exp(g), 0.0) / (
            mesh.areas @ mean_exponential(g[mesh.triangles])
        )


class Heat:
    """Implicit steps with the lumped mass matrix, which conserve the total. The smoothing is the time."""

    def __init__(self, space: FieldSpace) -> None:
        self._space, self._lumped = space, space.mesh.node_areas[space.penalty.free]
        # An obtuse triangle would conduct heat backwards, and the density could fall below 0.
        conductance = (-space.penalty.operator).maximum(0)
        self._stiffness = sp.diags_array(conductance.sum(axis=1)) - conductance

    def trials(self, n_events: int) -> Array:
        mesh = self._space.mesh
        return np.geomspace(mesh.extent**2, mesh.resolution**2 / 30, _TRIALS + 4)

    def path(
        self, counts: Array, smoothing: Array, tolerance: float
    ) -> Iterator[tuple[Array, bool]]:
        for time in smoothing:
            factor = factorise(
                (sp.diags_array(self._lumped) + time / _HEAT_STEPS * self._stiffness).tocsc()
            )
            heat = counts / counts.sum() / self._lumped
            for _ in range(_HEAT_STEPS):
                heat = factor.solve(self._lumped * heat)
            yield heat, True

    def loss(self, estimate: Array, held_out: Sparse) -> float:
        return float(
            estimate @ self._space.penalty.mass @ estimate - 2 * (held_out @ estimate).mean()
        )

    def density(self, estimate: Array) -> Array:
        return self._space.nodal(estimate) / (self._lumped @ estimate)


ESTIMATORS: dict[str, Callable[[FieldSpace], Estimator]] = {"penalized": Penalized, "heat": Heat}


def fold_losses(estimator: Estimator, basis: Sparse, held: Array, trials: Array) -> Array:
    held_out = basis[np.flatnonzero(held)]
    return np.array(
        [
            estimator.loss(estimate, held_out)
            for estimate, _ in estimator.path(basis.T @ ~held, trials, 1e-2)
        ]
    )


def best_trial(trials: Array, losses: Array, between: bool) -> float:
    """The trial with the lowest loss or, `between` them, the low point of a parabola."""
    best = int(np.argmin(losses))
    if not between or best in (0, len(trials) - 1):
        return float(trials[best])
    before, at, after = losses[best - 1 : best + 2]
    shift = (before - after) / max(2 * (before - 2 * at + after), 1e-300)
    return float(trials[best] * (trials[1] / trials[0]) ** shift)


def quadrature(mesh: Triangulation, degree: int) -> tuple[Sparse, Array]:
    """The basis at every triangle's quadrature points, and the area that each point stands for."""
    points, weights = triangle_rule(degree)
    count = len(mesh.triangles) * len(weights)
    entries = (
        np.tile(points, (len(mesh.triangles), 1)).ravel(),
        np.repeat(mesh.triangles, len(weights), axis=0).ravel(),
    )
    basis = sp.csr_array((*entries, np.arange(0, 3 * count + 1, 3)), shape=(count, len(mesh.nodes)))
    return basis, np.outer(mesh.areas, weights).ravel()


def mean_exponential(corners: Array) -> Array:
    """The exact mean of `exp` over triangles, from a linear function's values at their corners."""
    low, middle, high = np.moveaxis(np.sort(corners, axis=-1), -1, 0)

    def chord(start: Array, end: Array) -> Array:
        gap = np.maximum(end - start, 1e-300)
        return -np.exp(end) * np.expm1(-gap) / gap

    # Twice the second divided difference of exp, or its series where that would cancel.
    centre, wide = (low + middle + high) / 3, high - low > 1e-3
    series = np.exp(centre) * (1 + ((corners - centre[..., None]) ** 2).sum(axis=-1) / 24)
    return np.where(
        wide,
        2 * (chord(middle, high) - chord(low, middle)) / np.where(wide, high - low, 1.0),
        series,
    )
