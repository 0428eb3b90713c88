"""The sparse engine: one factorisation for each λ, on a mesh of any size."""

from typing import NamedTuple

import numpy as np

from xsrpde.arrays import Array, Sparse
from xsrpde.solvers.engine import Curve, Forms
from xsrpde.solvers.factor import SingularError
from xsrpde.solvers.saddle import Factor, PenaltyBlocks, SaddleSystem

_FAINT = 1e-10  # of the lightest observation's weight: a penalty that no observation feels


class _SliceForms(NamedTuple):
    """`Forms` for one slice at one λ."""

    gram: Array
    log_det: float
    squared: Array
    trace: float


class SparseEngine:
    sweeps = False

    def __init__(self, fixed: PenaltyBlocks, basis: Sparse) -> None:
        """`basis` is Ψ."""
        self._basis = basis
        self._system = SaddleSystem.of(fixed, basis)
        self._latest: tuple[float, Factor] | None = None
        self._traces: dict[float, float] = {}

    def factor(self, smoothing: float) -> Factor:
        """The latest factor if it will serve, and otherwise a new one."""
        if self._latest is None or self._latest[0] != smoothing:
            self._latest = None  # never hold two factors at once
            self._latest = (smoothing, self._new_factor(smoothing))
        return self._latest[1]

    def _new_factor(self, smoothing: float) -> Factor:
        """A λ too small to work with asks for interpolation, which a larger one gives as well."""
        try:
            return self._system.factor(smoothing)
        except SingularError:
            lightest = self._basis.multiply(self._basis).sum(axis=1).min()
            interpolating = _FAINT * lightest / np.median(self._system.fixed.stiffness)
            if smoothing >= interpolating:
                raise
        return self._system.factor(interpolating)

    def _trace(self, factor: Factor) -> float:
        if not self._system.fixed.light:
            return factor.trace
        # A solve for each of a few observations compiles nothing.
        if factor.smoothing not in self._traces:
            self._traces[factor.smoothing] = float(factor.variances(self._basis).sum())
        return self._traces[factor.smoothing]

    def curve(self, columns: Array) -> Curve:
        n_slices, _, n_columns = columns.shape
        loads = [self._basis.T @ own for own in columns]

        def forms(smoothing: Array, exact: bool) -> Forms:
            n_candidates = smoothing.shape[1]
            shape = (n_slices, n_candidates)
            smoothing = np.broadcast_to(smoothing, shape)
            gram = np.empty((*shape, n_columns, n_columns))
            squared = np.empty_like(gram)
            log_det = np.empty(shape)
            trace = np.empty(shape)
            # The slices are the inner loop, so that those with the same λ share a factor.
            for candidate, index in np.ndindex(n_candidates, n_slices):
                at = (index, candidate)
                found = self._slice_forms(columns[index], loads[index], float(smoothing[at]), exact)
                gram[at] = found.gram
                log_det[at] = found.log_det
                squared[at] = found.squared
                trace[at] = found.trace
            return Forms(gram, log_det, squared, trace if exact else None)

        return forms

    def _slice_forms(
        self, columns: Array, load: Array, smoothing: float, exact: bool
    ) -> _SliceForms:
        """For columns V, whose `load` is `ΨᵀV`."""
        factor = self.factor(smoothing)
        residuals = columns - self._basis @ factor.solve(load)  # ΛV
        gram = columns.T @ residuals
        return _SliceForms(
            gram=(gram + gram.T) / 2,  # rounding leaves it not quite symmetric
            log_det=factor.log_det,
            squared=residuals.T @ residuals,
            trace=self._trace(factor) if exact else np.nan,
        )

    def field(self, values: Array, smoothing: Array) -> Array:
        # Each column starts as Ψᵀv, and is overwritten by its field to save memory.
        columns = self._basis.T @ values.T
        for value in np.unique(smoothing):
            chosen = smoothing == value
            columns[:, chosen] = self.factor(value).solve(columns[:, chosen])
        return columns.T
