"""Slices with a few gaps, on the decomposition of all the sites.

Leaving out an observation is the same as giving it an indicator covariate of its own. Whatever value
stands in the gap then has no effect.
"""

from dataclasses import replace

import numpy as np

from xsrpde.arrays import Array, transposed
from xsrpde.solvers.engine import Curve, Forms
from xsrpde.solvers.spectral import SpectralEngine


class GappedEngine:
    sweeps = True

    def __init__(self, whole: SpectralEngine, gaps: Array) -> None:
        """`gaps` has a row of positions for each slice. The values there must be 0."""
        self._whole, self._count = whole, gaps.shape[1]
        self._indicators = whole.rows(gaps.ravel()).reshape(*gaps.shape, -1)

    def curve(self, columns: Array) -> Curve:
        n_slices, n_sites, count = columns.shape
        own = self._whole.coordinates(transposed(columns).reshape(-1, n_sites)).reshape(
            n_slices, count, -1
        )
        plain = None
        if not self._whole.complete:
            plain = np.tile(np.eye(self._count + count), (n_slices, 1, 1))
            plain[:, self._count :, self._count :] = transposed(columns) @ columns
        augmented = self._whole.curve_of(np.concatenate([self._indicators, own], axis=1), plain)

        def forms(smoothing: Array, exact: bool) -> Forms:
            result = augmented(smoothing, exact).absorb(self._count)
            return (
                result
                if result.trace is None
                else replace(result, trace=result.trace - self._count)
            )

        return forms

    def field(self, values: Array, smoothing: Array) -> Array:
        rotated = self._whole.coordinates(values)
        # Fill each gap with the value that the smoother itself predicts there.
        weighted = self._indicators * (1 - self._whole.eigenvalues(smoothing))[:, None, :]
        system = np.eye(self._count) - weighted @ transposed(self._indicators)
        filled = np.linalg.solve(system, weighted @ rotated[..., None])
        return self._whole.field_of(
            rotated + (transposed(filled) @ self._indicators)[:, 0], smoothing
        )
