"""Solving `BᵀWB + λ (M_t ⊗ P) + λ_t (P_t ⊗ R₀)` by conjugate gradients, without forming it.

Unknowns are (mode, node, right-hand side). The modes are cardinal splines, so that with a knot at every
time the data never couple two of them.
Two preconditioners are added. One has a block for each mode, with the true gaps, and serves a field that is
rough in time. The other works in the eigenbasis of P_t, with the gaps averaged, and serves one that is smooth.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.fem.penalty import Penalty
from xsrpde.progress import tick
from xsrpde.solvers.factor import factorise
from xsrpde.solvers.saddle import Factor, SaddleSystem

_MAX_ITERATIONS = 1_000
_BAND = 3.0  # temporal frequencies whose penalties are within this factor share a factorisation


class SpaceTimeSystem:
    def __init__(
        self,
        penalty: Penalty,
        fixed: Sparse,
        basis: Sparse,
        modes: Array,
        grams: list[Array],
        weights: Array,
    ) -> None:
        """`modes` are their values at the times, `grams` are M_t and P_t, and `weights` (time, site) is 0 in gaps."""
        self._penalty, self._fixed, self._basis, self._modes = penalty, fixed, basis, modes
        (self._overlap, self._curvature), self.weights, self._mass = (
            grams,
            weights,
            factorise(penalty.mass.tocsc()),
        )

    def _in_space(self, operator: Callable[[Array], Array], values: Array) -> Array:
        flat = np.ascontiguousarray(values.transpose(1, 0, 2)).reshape(values.shape[1], -1)
        return operator(flat).reshape(-1, values.shape[0], values.shape[2]).transpose(1, 0, 2)

    def at_sites(self, coef: Array) -> Array:
        """(time, site, right-hand side)."""
        return self._in_space(self._basis.dot, np.tensordot(self._modes, coef, 1))

    def loads(self, values: Array) -> Array:
        """`BᵀW values`."""
        return np.tensordot(
            self._modes.T, self._in_space(self._basis.T.dot, values * self.weights[..., None]), 1
        )

    def _penalised(self, values: Array) -> Array:
        operator, result = self._penalty.operator, np.empty(values.shape)
        for start in range(0, values.shape[1], 32):
            result[:, start : start + 32] = operator.T @ self._mass.solve(
                operator @ values[:, start : start + 32]
            )
        return result

    def _apply(self, coef: Array, smoothing: float, time_smoothing: float) -> Array:
        in_time = self._in_space(
            self._penalty.mass.dot, np.tensordot(time_smoothing * self._curvature, coef, 1)
        )
        return (
            self.loads(self.at_sites(coef))
            + self._in_space(self._penalised, np.tensordot(smoothing * self._overlap, coef, 1))
            + in_time
        )

    def _factor(self, site_weights: Array, ridge: float, smoothing: float) -> Factor:
        gram = (
            self._basis.T @ sp.diags_array(site_weights) @ self._basis + ridge * self._penalty.mass
        )
        return SaddleSystem(self._penalty, gram, self._fixed).factor(smoothing)

    def _preconditioner(self, smoothing: float, time_smoothing: float) -> Callable[[Array], Array]:
        felt, ridges = (self._modes**2).T @ self.weights, time_smoothing * np.diag(self._curvature)
        local = [
            self._factor(*own) for own in zip(felt, ridges, smoothing * np.diag(self._overlap))
        ]
        # The data see the ends of the range more than M_t does, so the averaged system needs some of each.
        sampled = self._modes.T @ self._modes
        step = np.median(np.diag(self._overlap)) / np.median(np.diag(sampled))
        mean = self.weights.mean(axis=0) / step
        rates, waves = scipy.linalg.eigh(
            time_smoothing * self._curvature, (self._overlap + step * sampled) / 2
        )
        rates[:2] = 0.0  # a constant and a trend
        floor = 1e-3 * mean.sum() / self._penalty.mass.sum()
        bands = np.floor(np.log1p(np.maximum(rates, 0) / floor) / np.log(_BAND))
        groups = [np.flatnonzero(bands == band) for band in np.unique(bands)]
        averaged = [self._factor(mean, max(rates[group].mean(), 0), smoothing) for group in groups]

        def apply(residual: Array) -> Array:
            rotated = np.tensordot(waves.T, residual, 1)
            for group, factor in zip(groups, averaged):
                rotated[group] = self._in_space(factor.solve, rotated[group])
            return np.tensordot(waves, rotated, 1) + np.array(
                [factor.solve(own) for factor, own in zip(local, residual)]
            )

        return apply

    def solve(
        self,
        values: Array,
        smoothing: float,
        time_smoothing: float,
        tolerance: float,
        start: Array | None = None,
    ) -> tuple[Array, bool]:
        """The coefficients that smooth each column of `values`, and whether they converged.

        It stops when the error's energy is below `tolerance²` times the minimum of the functional.
        """
        precondition, loads = self._preconditioner(smoothing, time_smoothing), self.loads(values)
        coef = np.zeros(loads.shape) if start is None else start.copy()
        residual = loads if start is None else loads - self._apply(coef, smoothing, time_smoothing)
        total = np.einsum("ts,tsc,tsc->c", self.weights, values, values)
        direction, energy = np.zeros(loads.shape), np.ones(len(total))
        for _ in range(_MAX_ITERATIONS):
            step = precondition(residual)
            energy, previous = _dot(residual, step), energy
            functional = np.maximum(total - _dot(coef, loads + residual), 1e-12 * total)
            if (energy <= tolerance**2 * functional).all():
                return coef, True
            direction = step + energy / np.maximum(previous, 1e-300) * direction
            applied = self._apply(direction, smoothing, time_smoothing)
            length = energy / np.maximum(_dot(direction, applied), 1e-300)
            coef, residual = coef + length * direction, residual - length * applied
            tick()
        return coef, False


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("knc,knc->c", first, second)
