"""The sparse engine: one factorisation for each λ, on a mesh of any size."""

import numpy as np

from xsrpde.arrays import Array, Sparse
from xsrpde.fem.penalty import Penalty
from xsrpde.solvers.engine import Curve, Forms
from xsrpde.solvers.saddle import Factor, SaddleSystem


class SparseEngine:
    sweeps = False

    def __init__(self, penalty: Penalty, basis: Sparse, fixed: Sparse | None = None) -> None:
        self._basis = basis
        self._system = SaddleSystem(penalty, basis.T @ basis, fixed)
        self._latest: Factor | None = None

    def factor(self, smoothing: float, *, trace: bool = False) -> Factor:
        if (
            self._latest is None
            or self._latest.smoothing != smoothing
            or trace > self._latest.has_trace
        ):
            self._latest = None  # never hold two factors at once
            self._latest = self._system.factor(smoothing, trace=trace)
        return self._latest

    def curve(self, columns: Array) -> Curve:
        loads = [self._basis.T @ own for own in columns]

        def forms(smoothing: Array, exact: bool) -> Forms:
            smoothing = np.broadcast_to(smoothing, (len(columns), smoothing.shape[1]))
            gram, squared = np.empty((2, *smoothing.shape, columns.shape[2], columns.shape[2]))
            log_det, trace = np.empty((2, *smoothing.shape))
            for step, index in np.ndindex(smoothing.shape[::-1]):  # slices in turn reuse a factor
                at = index, step
                parts = self._forms(columns[index], loads[index], float(smoothing[at]), exact)
                gram[at], log_det[at], squared[at], trace[at] = parts
            return Forms(gram, log_det, squared, trace) if exact else Forms(gram, log_det)

        return forms

    def _forms(
        self, columns: Array, load: Array, smoothing: float, exact: bool
    ) -> tuple[Array, float, Array, float]:
        factor = self.factor(smoothing, trace=exact)
        residuals = columns - self._basis @ factor.solve(load)
        gram = columns.T @ residuals
        return (
            (gram + gram.T) / 2,
            factor.log_det,
            residuals.T @ residuals,
            factor.trace if exact else np.nan,
        )

    def field(self, values: Array, smoothing: Array) -> Array:
        loads = self._basis.T @ values.T
        for value in np.unique(smoothing):
            loads[:, smoothing == value] = self.factor(value).solve(loads[:, smoothing == value])
        return loads.T
