"""Solving `BᵀWB + λ (M_t ⊗ P) + λ_t (P_t ⊗ R₀)` by conjugate gradients, without forming it.

B takes the unknowns to the observations, whose weights are W. In space, P is the penalty and R₀ the
mass matrix. In time, M_t and P_t are the Gram matrices of the modes and of their curvature. `⊗`
applies one matrix along time and the other along space.

Unknowns are (mode, node, right-hand side). The modes are cardinal splines, so that with a knot at
every time the data never couple two of them.

Two preconditioners are added. One has a block for each mode, with the true gaps, and serves a field
that is rough in time. The other works in the eigenbasis of P_t, with the gaps averaged, and serves
one that is smooth.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.progress import tick
from xsrpde.solvers.factor import factorise
from xsrpde.solvers.saddle import Factor, PenaltyBlocks, SaddleSystem

_Linear: TypeAlias = Callable[[Array], Array]

_MAX_ITERATIONS = 1_000
_SOLVE_BLOCK = 32  # right-hand sides at a time; more fall out of the cache
_BAND = 3.0  # temporal frequencies whose penalties are within this factor share a factorisation
_SLIGHT = 1e-3  # of the data's weight; all the penalties well below this make one band
_SMALLEST_MINIMUM = 1e-12  # of the functional at zero, so that an exact fit can converge too
_TINY = 1e-300


class SpaceTimeSystem:
    def __init__(
        self,
        fixed: PenaltyBlocks,
        basis: Sparse,
        modes: Array,
        overlap: Array,
        curvature: Array,
        weights: Array,
    ) -> None:
        self._penalty = fixed.penalty
        self._fixed = fixed  # the penalty's part of each block's sparse matrix
        self._basis = basis  # (site, node)
        self._modes = modes  # (time, mode)
        self._overlap = overlap  # M_t
        self._curvature = curvature  # P_t
        self._mass = factorise(fixed.penalty.mass, fixed.light)
        #: (time, site), with 0 in the gaps.
        self.weights = weights

    def at_sites(self, coef: Array) -> Array:
        """`B coef`, as (time, site, right-hand side)."""
        return _in_space(self._basis.dot, _in_time(self._modes, coef))

    def loads(self, values: Array) -> Array:
        """`BᵀW values`."""
        at_nodes = _in_space(self._basis.T.dot, values * self.weights[..., None])
        return _in_time(self._modes.T, at_nodes)

    def _penalised(self, values: Array) -> Array:
        """`P values`, where `P = R₁ᵀR₀⁻¹R₁` for the operator's matrix R₁."""
        operator = self._penalty.operator
        result = np.empty(values.shape)
        for block in blocks(values.shape[1], _SOLVE_BLOCK):
            result[:, block] = operator.T @ self._mass.solve(operator @ values[:, block])
        return result

    def _apply(self, coef: Array, smoothing: float, time_smoothing: float) -> Array:
        """The system's matrix times `coef`: the data's term, and then each penalty's."""
        mass = self._penalty.mass
        result = self.loads(self.at_sites(coef))
        result += _in_space(self._penalised, _in_time(smoothing * self._overlap, coef))
        result += _in_space(mass.dot, _in_time(time_smoothing * self._curvature, coef))
        return result

    def _factor(self, site_weights: Array, ridge: float, smoothing: float) -> Factor:
        """Of a system in space alone, where the penalty in time acts as `ridge` times R₀."""
        from_data = self._basis.T @ sp.diags_array(site_weights) @ self._basis
        gram = from_data + ridge * self._penalty.mass
        return SaddleSystem(self._fixed, gram).factor(smoothing)

    def _mode_preconditioner(self, smoothing: float, time_smoothing: float) -> _Linear:
        """Solves each mode's own block of the system, as if the modes were not coupled."""
        site_weights = (self._modes**2).T @ self.weights
        ridges = time_smoothing * np.diag(self._curvature)
        smoothings = smoothing * np.diag(self._overlap)
        factors = [
            self._factor(site_weights[mode], ridges[mode], smoothings[mode])
            for mode in range(len(ridges))
        ]

        def apply(residual: Array) -> Array:
            pairs = zip(factors, residual, strict=True)
            return np.array([factor.solve(own) for factor, own in pairs])

        return apply

    def _wave_preconditioner(self, smoothing: float, time_smoothing: float) -> _Linear:
        """Solves the system that has each site's mean weight at every time.

        That one falls apart into a system in space for each wave, or eigenvector of P_t.
        """
        sampled = self._modes.T @ self._modes
        time_step = np.median(np.diag(self._overlap)) / np.median(np.diag(sampled))
        mean_weights = self.weights.mean(axis=0) / time_step
        # The data see the ends of the range more than M_t does, so take some of each.
        blended = (self._overlap + time_step * sampled) / 2
        ridges, waves = scipy.linalg.eigh(time_smoothing * self._curvature, blended)
        ridges[:2] = 0.0  # a constant and a trend

        slight = _SLIGHT * mean_weights.sum() / self._penalty.mass.sum()
        band_of_wave = np.floor(np.log1p(np.maximum(ridges, 0) / slight) / np.log(_BAND))
        bands = [np.flatnonzero(band_of_wave == band) for band in np.unique(band_of_wave)]
        factors = [
            self._factor(mean_weights, max(ridges[band].mean(), 0), smoothing) for band in bands
        ]

        def apply(residual: Array) -> Array:
            rotated = _in_time(waves.T, residual)
            for band, factor in zip(bands, factors, strict=True):
                rotated[band] = _in_space(factor.solve, rotated[band])
            return _in_time(waves, rotated)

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

        It stops when the error's energy is below `tolerance²` times the minimum of the functional,
        which is the weighted sum of squares with both penalties.
        """
        by_mode = self._mode_preconditioner(smoothing, time_smoothing)
        by_wave = self._wave_preconditioner(smoothing, time_smoothing)
        loads = self.loads(values)
        if start is None:
            coef = np.zeros(loads.shape)
            residual = loads
        else:
            coef = start.copy()
            residual = loads - self._apply(coef, smoothing, time_smoothing)

        at_zero = np.einsum("ts,tsc,tsc->c", self.weights, values, values)
        direction = np.zeros(loads.shape)
        previous_energy = np.ones(len(at_zero))
        for _ in range(_MAX_ITERATIONS):
            # The preconditioned residual is about the error, so this is about the error's energy.
            step = by_wave(residual) + by_mode(residual)
            energy = _dot(residual, step)
            functional = at_zero - _dot(coef, loads + residual)
            functional = np.maximum(functional, _SMALLEST_MINIMUM * at_zero)
            if (energy <= tolerance**2 * functional).all():
                return coef, True

            direction = step + energy / np.maximum(previous_energy, _TINY) * direction
            applied = self._apply(direction, smoothing, time_smoothing)
            length = energy / np.maximum(_dot(direction, applied), _TINY)
            coef = coef + length * direction
            residual = residual - length * applied
            previous_energy = energy
            tick()
        return coef, False


def _in_time(matrix: Array, values: Array) -> Array:
    """A matrix, applied along the first axis."""
    return np.tensordot(matrix, values, 1)


def _in_space(operator: _Linear, values: Array) -> Array:
    """An operator on columns, applied along the second axis in one call."""
    n_rows, n_places, n_sides = values.shape
    columns = np.ascontiguousarray(values.transpose(1, 0, 2)).reshape(n_places, -1)
    return operator(columns).reshape(-1, n_rows, n_sides).transpose(1, 0, 2)


def _dot(first: Array, second: Array) -> Array:
    """For each right-hand side."""
    return np.einsum("knc,knc->c", first, second)
